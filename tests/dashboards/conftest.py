import pytest

from tests.dashboards.served import dashboard


@pytest.fixture(scope="module")
def url():
    with dashboard() as address:
        yield address
