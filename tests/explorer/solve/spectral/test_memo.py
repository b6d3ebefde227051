import numpy as np

from explorer.solve.spectral.memo import Memo


def test_a_cyclic_scan_reuses_the_first_results_that_fit_and_the_latest():
    memo, computed = Memo(16), []

    def double(x):
        computed.append(x.item())
        return 2 * x

    for x in (0, 1, 2, 3, 2, 3, 4, 0, 1, 3, 2):
        assert memo("stage", double, np.array([float(x)])) == 2 * x
    assert computed == [0, 1, 2, 3, 4, 2]
    memo("another stage", double, np.zeros(1))
    assert len(computed) == 7
