"""Structures in study files and in every command."""

import numpy as np
import pytest

import explorer
from explorer.solve.fem.tensor import refinement
from tests.cases import HEMT, REFERENCE, reference

SHUNT = explorer.examples()["hbt-mesa-shunt"]
SMALL = {"analysis.tolerance": 0.05, "fingers.count": 2}
SMALL |= {f"blocks.{name}": None for name in ("post", "pad", "bridge")}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"blocks.bridge.depth": "-6 um"}, r"blocks\.bridge is floating"),
        ({"fingers.depth": "-1 um", "fingers.length": "3 um"}, "fingers.* in empty space"),
        ({"probes.p": {"center": ["20 um", "0 um"], "depth": "-1 um"}}, r"probes\.p.* empty"),
        ({"blocks.pad1.center.x": "-95 um"}, r"blocks\.pad1 is off the die"),
        ({"blocks.pad1.height": "103 um"}, r"blocks\.pad1 reaches a depth of 101 um"),
        ({"blocks.bridge.size.x": "70 um"}, "touch only along an edge"),
        ({"blocks.pad1.height": None}, r"blocks\.pad1\.height is missing"),
        ({"blocks.pad1.material": "gol"}, "not a known material"),
        ({"blocks.pad1.margin": ["1 um", "1 um"]}, "Add repeat"),
        ({"blocks.pad1.repeat": "gaps", "blocks.pad1.margin": ["-8 um", "0 um"]}, "no volume"),
        ({"fingers.depth": "100 um", "fingers.height": "0 um"}, "isothermal bottom"),
        ({"sweep.layers.substrate.size.x": ["1 mm"]}, "the study does not set it"),
    ],
)
def test_impossible_structures_are_refused_by_name(changes, message):
    with pytest.raises(explorer.InputError, match=message):
        explorer.solve_study(reference("structure-bridge", changes)[0])


def test_unsupported_combinations_are_refused_by_name():
    with pytest.raises(explorer.InputError, match=r"unbounded.*not supported"):
        reference("structure-package", {"die": None})


def test_blocks_follow_the_fingers():
    via = {"material": "au", "repeat": "gaps", "margin": ["-3 um", "0 um"], "to_layer": "substrate"}
    study = explorer.parse_study(SHUNT, {"blocks.via": via})
    values = {"fingers.pitch": ["10 um", "20 um"], "layers.substrate.thickness": "60 um"}
    drawing = explorer.draw(study, values)
    boxes, names = drawing.block_boxes * 1e6, np.array(drawing.blocks)
    expected = {
        "mesa": [[-17.5, -12.5], [-7.5, -2.5], [12.5, 17.5]],
        "pad": [[-50, -30], [30, 50]],
        "bridge": [[-50, 50]],
        "via": [[-11, -9], [-1, 11]],
    }
    for name, spans in expected.items():
        np.testing.assert_allclose(boxes[names == name, 0], spans)
    np.testing.assert_allclose(boxes[-1, 1:], [[-10, 10], [0, 60]])


def test_a_sweep_equals_single_solves_and_explains_the_impossible(tmp_path):
    axes = {"fingers.count": [1, 2], "blocks.mesa.margin.x": ["-0.5 um", "1 um"]}
    study = explorer.parse_study(SHUNT, SMALL | {"sweep": axes})
    sweep = explorer.run_sweep(study, tmp_path / "a.h5")
    assert sweep.read("valid").tolist() == [[0, 1], [0, 1]]
    assert "empty space" in sweep.read("reason")[0, 0]
    for count in (1, 2):
        alone = explorer.solve_study(sweep.design((count - 1, 1)), dynamic=False)
        np.testing.assert_allclose(sweep.read("rise")[count - 1, 1, :count], alone.rise, rtol=1e-6)


def test_a_design_without_a_sink_is_marked_and_the_sweep_goes_on(tmp_path):
    study = reference("structure-via", {"sweep.bottom.h": ["0 W/m2K", "1e5 W/m2K"]})[0]
    reasons = explorer.run_sweep(study, tmp_path / "a.h5", store="metrics").read("reason")
    assert ["no heat leaves" in reason for reason in reasons] == [True, False]


def test_a_design_past_the_limits_is_marked_and_the_sweep_goes_on(tmp_path, monkeypatch):
    def too_large(mesh, fields):
        return "It is too large." * bool(mesh.design.stack.r_bottom < 2e-5 and fields > 1)

    monkeypatch.setattr(refinement, "too_large", too_large)
    monkeypatch.setattr("explorer.sweep.workers.WORKERS", 1)  # a process would not see that
    changes = {"sweep.bottom.h": ["1e5 W/m2K", "1e4 W/m2K"], "analysis.tolerance": 0.05}
    sweep = explorer.run_sweep(reference("structure-via", changes)[0], tmp_path / "a.h5")
    assert list(sweep.read("reason")) == ["It is too large.", ""]
    assert np.isnan(sweep.read("peak_rise")).tolist() == [True, False]


def test_networks_and_models_reproduce_a_structure(zth):
    path = REFERENCE / "structure-via.toml"
    study, expected = reference("structure-via", {"analysis.tolerance": 0.05})
    rough = "--set", "analysis.tolerance=0.05"
    assert 1e-3 < zth("export", path, "-o", "a.lib", *rough, "--json").json["error"] < 0.02
    step = explorer.fit_network(study).step(expected["times"])
    assert np.abs(step - expected["z_th"]).max() < 0.01 * expected["r_th"].max()
    swept = study.with_values({"sweep.blocks.via2.center.x": ["45 um", "70 um"]})
    model = explorer.build_macromodel(swept, tolerance=5e-3)
    step = model.network().step(expected["times"])
    assert np.abs(step - expected["z_th"]).max() < 0.01 * expected["r_th"].max()


def test_the_optimiser_moves_a_via_and_the_solver_agrees():
    vary = {"blocks.via2.center.x": {"min": "35 um", "max": "120 um"}}
    changes = {
        "optimize": {"minimize": "peak_rise", "starts": 1, "vary": vary},
        "blocks.via1": None,
    }
    best = explorer.optimize_layout(reference("structure-via", changes)[0])
    assert best.final < best.initial
    assert best.after.value("blocks.via2.center.x") == pytest.approx(35e-6, rel=1e-3)
    assert explorer.solve_study(best.after).peak_rise == pytest.approx(best.final, rel=1e-6)


def test_a_value_that_cannot_move_is_listed_apart():
    changes = {
        "analysis.tolerance": 0.1,
        "fingers.count": 1,
        "blocks.post2": None,
        "blocks.pad1": None,
    }
    changes |= {
        "blocks.post1.center.x": "0 um",
        "blocks.pad2": None,
        "blocks.bridge.size.x": "9 um",
    }
    ranking = explorer.sensitivities(reference("structure-bridge", changes)[0])
    assert ranking.rigid == ("blocks.post1.depth",)
    assert ranking.per_percent[ranking.paths.index("power.total")] == pytest.approx(
        ranking.peak_rise / 100, rel=1e-3
    )


def test_waveforms_and_reports(zth, tmp_path):
    study = explorer.parse_study(SHUNT, SMALL)
    (tmp_path / "a.toml").write_text(study.text)
    (tmp_path / "p.csv").write_text("time (s),f1 (W),f2 (W)\n0,0.045,0.045\n1,0.045,0.045\n")
    waveform = explorer.simulate_power(study, *explorer.read_power(tmp_path / "p.csv", study))
    steady = explorer.solve_study(study, dynamic=False).rise
    np.testing.assert_allclose(waveform.rise[-1], steady, rtol=1e-4)
    assert zth("report", "a.toml", "-o", "a.html").code == 0
    assert "mesa (gaas)" in (tmp_path / "a.html").read_text()
    assert zth("field", "a.toml", "--depth=-1um", "--x=0um", "--y=0um").code == 2
    assert None in zth("field", "a.toml", "--depth=-1um", "--y=0um", "--json").json["rise"][0][0]


SOURCE = {"center": ["150 um", "0 um"], "size": ["20 um", "40 um"], "power": "0.3 W"}
ELL = SOURCE | {"parts": [[0, 0, 1, 0.25], [0, 0.25, 0.5, 1]]}


def test_a_source_of_parts_is_their_mean():
    base = explorer.load_study(HEMT, {"fingers.count": 2, "materials.m_gan.k_exponent": -1.4})
    foot = {"center": ["150 um", "-15 um"], "size": ["20 um", "10 um"], "power": "0.12 W"}
    leg = {"center": ["145 um", "5 um"], "size": ["10 um", "30 um"], "power": "0.18 W"}
    # This one lies in the corner that the L leaves free.
    nested = {"sources.c": {"center": ["156 um", "5 um"], "size": ["4 um", "4 um"]}}
    whole = explorer.solve_study(base.with_values({"sources.ell": ELL} | nested))
    split = explorer.solve_study(base.with_values({"sources.a": foot, "sources.b": leg} | nested))
    shares = np.eye(5)[[0, 1, 2, 4]]
    shares[2, 2:4] = 0.4, 0.6
    np.testing.assert_allclose(whole.z_th, shares @ split.z_th @ shares.T, atol=1e-7)
    np.testing.assert_allclose(whole.rise, shares @ split.rise, rtol=1e-9)
    np.testing.assert_allclose(whole.probe_rise, split.probe_rise, rtol=1e-9)
    assert whole.port_peak_rise[2] == pytest.approx(split.port_peak_rise[2:4].max())
    changes = {"sources.ell": ELL, "layers.buffer.size": ["800 um", "600 um"]}
    meshed = explorer.solve_study(base.with_values(changes), dynamic=False)
    np.testing.assert_allclose(meshed.rise, whole.rise[:3], rtol=5e-3)


@pytest.mark.parametrize("parts", [[], [[0, 0, 1]], [[0, 1, 1, 0]], [[0, 0, 1, 1], [0, 0, 0.5, 1]]])
def test_bad_parts_are_refused(parts):
    with pytest.raises(explorer.InputError, match=r"sources\.s\.parts"):
        explorer.load_study(HEMT, {"sources.s": SOURCE | {"parts": parts}})
