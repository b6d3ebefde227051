"""The command that runs a deck."""

import numpy as np
import pytest

import explorer
from tests.cases import CUBE
from tests.studies.circuits.running import tables

DECK = """One <b>step</b>
* What it shows.
* zth export cube.toml -o zth.lib --set "ambient=85 degC"
* zth plot step.txt | Rise | Time (s) | Rise (K) | log x
.include zth.lib
.include drive.inc
X1 t 0 zth
.control
set wr_singlescale
set wr_vecnames
tran 10u 20m
wrdata step.txt v(t)
quit
.endc
.end
"""


@pytest.fixture
def deck(tmp_path):
    (folder := tmp_path / "my decks").mkdir()
    (folder / "cube.toml").write_text(CUBE.read_text())
    (folder / "drive.inc").write_text("I1 0 t PWL(0 0 1n 1)\n")
    (folder / "a.cir").write_text(DECK)
    return folder / "a.cir"


@pytest.mark.parametrize("end", ["quit\n.endc", " .ENDC"])
def test_a_deck_runs_with_its_study_and_gets_a_page(end, deck, zth, program, tmp_path):
    deck.write_text(DECK.replace("quit\n.endc", end))
    step = tables(zth, program, deck)["step.txt"]
    found = explorer.solve_study(explorer.load_study(CUBE))
    assert np.interp(1e-2, step["x"], step["v(t)"]) == pytest.approx(found.z_th[-1, 0, 0], 2e-3)
    page = (tmp_path / "page.html").read_text()
    assert "One &lt;b&gt;step" in page
    assert "What it shows." in page
    assert sorted(own.name for own in deck.parent.iterdir()) == ["a.cir", "cube.toml", "drive.inc"]


def test_the_exports_warnings_are_passed_on(deck, zth, program, tmp_path):
    program("ngspice")
    deck.write_text(DECK.replace("ambient=85 degC", "materials.m_gaas46.k_exponent=-1"))
    assert "zth.lib: This network is linear" in zth("circuit", deck).err
    assert "This network is linear" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("X1 t 0 zth", "X1 t 0 other", "ngspice failed"),
        ("85 degC", "85", "has no unit"),
        ("wrdata step.txt", "wrdata other.txt", "does not write"),
        ("set wr_vecnames\n", "", "wr_vecnames"),
        ("-o zth.lib", "-o ../zth.lib", "without a folder"),
        ("* zth plot", "* plot", "nothing to plot"),
    ],
)
def test_mistakes_are_named(old, new, words, deck, zth, program):
    program("ngspice")
    deck.write_text(DECK.replace(old, new))
    run = zth("circuit", deck)
    assert (run.code, words in run.err) == (2, True), run.err


def test_without_ngspice_it_says_how_to_get_it(deck, zth, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "apt install ngspice" in zth("circuit", deck).err
    assert "no file and no example" in zth("circuit", "absent").err
