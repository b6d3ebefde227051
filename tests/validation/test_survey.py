"""A quick slice of the survey of the error figures."""

import re

import pytest

from tests.cases import ROOT
from tests.validation.survey import cases
from tests.validation.survey.judge import verdicts

SLICE = ["flat-steady-cold-0"]


@pytest.mark.slow
@pytest.mark.parametrize("name", SLICE)
def test_a_case_is_within_its_figures(name):
    for verdict in verdicts(name):
        assert verdict.decided, verdict
        assert verdict.ratio <= 1, verdict


def test_a_name_always_draws_the_same_study():
    first, again, other = (cases.draw(f"flat-pulse-cold-{n}").text for n in (3, 3, 4))
    assert first == again != other


def test_the_page_counts_every_case():
    text = (ROOT / "docs" / "validation.md").read_text("utf-8")
    assert int(re.search(r"\| Any \| All kinds \| (\d+)", text)[1]) == len(cases.names()) >= 500
