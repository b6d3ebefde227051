"""A quick slice of the survey of the error figures."""

import re

import pytest

import explorer
from tests.cases import ROOT
from tests.validation.survey import cases
from tests.validation.survey.judge import FLOOR, verdicts

# Cases that the oracle decides in seconds: most kinds, and those that a fault has once exceeded.
SLICE = """
flat-steady-cold-22 flat-steady-hot-5 flat-steady-hot-13 flat-step-cold-0 flat-step-hot-0
flat-pulse-cold-0 flat-pulse-cold-1 flat-pulse-hot-6 flat-waveform-cold-1 flat-waveform-hot-1
flat-map-cold-1 flat-map-hot-2
packaged-steady-cold-4 packaged-steady-hot-1 packaged-step-hot-2 packaged-pulse-cold-8
packaged-waveform-cold-3 packaged-map-cold-0
blocks-steady-cold-18 blocks-steady-hot-4 blocks-step-cold-1 blocks-step-hot-5 blocks-pulse-cold-0
blocks-pulse-hot-1 blocks-waveform-cold-1 blocks-map-cold-1
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", SLICE.split())
def test_a_case_is_within_its_figures(name):
    for verdict in verdicts(name):
        assert verdict.decided or verdict.stated < FLOOR, verdict
        assert verdict.ratio <= 1, verdict


@pytest.mark.slow
def test_a_networks_error_is_that_of_the_solver_which_sampled_its_band():
    """This package passes from mode matching to a mesh only at the top of the band."""
    study = explorer.parse_study(cases.draw("packaged-step-cold-3").text)
    solved, network = explorer.solve_study(study), explorer.fit_network(study)
    miss = abs(network.impedance(solved.frequencies) - solved.z_real - 1j * solved.z_imag).max()
    assert miss <= (network.error + solved.error) * solved.r_th.max()


def test_a_name_always_draws_the_same_study():
    first, again, other = (cases.draw(f"flat-pulse-cold-{n}").text for n in (3, 3, 4))
    assert first == again != other


def test_the_page_counts_every_case():
    text = (ROOT / "docs" / "validation.md").read_text("utf-8")
    assert int(re.search(r"\| Any \| All kinds \| (\d+)", text)[1]) == len(cases.names()) >= 500
