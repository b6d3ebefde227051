import re

import numpy as np
import pytest
from distributed import Client, LocalCluster

import explorer
from explorer.solve.spectral.solver import SpectralSolver
from tests.cases import REFERENCE
from tests.explorer.solve.spectral.packages import device, layer
from tests.explorer.sweep.points import assert_as_alone, corners_and_random

HOT = explorer.load_study(REFERENCE / "nonlinear-hemt4.toml")
RISES = "rise", "peak_rise"


def span(low, high, points):
    return {"from": low, "to": high, "points": points}


def swept(axes, base=HOT):
    return base.with_values({f"sweep.{path}": own for path, own in axes.items()})


GRID = swept(
    {"fingers.pitch": span("15 um", "45 um", 24), "fingers.width": span("75 um", "150 um", 20)}
)


def both_ways(study, folder, **options):
    """Run a sweep with and without interpolation, and check each design against the other's."""
    quick, direct = (
        explorer.run_sweep(study, folder / f"{own}.h5", store="r_th", direct=own, **options)
        for own in (False, True)
    )
    assert direct.solved == np.prod(direct.shape)
    assert not direct.interpolates
    assert (quick.read("reason") == direct.read("reason")).all()
    marked, error = quick.read("interpolated") > 0, quick.read("error")
    assert not (marked & (quick.read("valid") == 0)).any()
    assert (error[marked] <= 1e-4 + study.tolerance).all()
    for name in RISES:
        found, expected = (own.read(name).reshape(*marked.shape, -1) for own in (quick, direct))
        assert (np.isnan(found) == np.isnan(expected)).all()
        # A direct sweep shares one k(T) mesh among its designs, so a single solve decides.
        disputed = np.argwhere((np.abs(found - expected) > error[..., None] * expected).any(-1))
        assert len(disputed) <= marked.size / 500
        for index in map(tuple, disputed):
            alone = np.ravel(getattr(explorer.solve_study(quick.design(index)), name))
            np.testing.assert_allclose(found[index][: len(alone)], alone, error[index])
    np.testing.assert_allclose(quick.read("r_th"), direct.read("r_th"), 1e-5)
    return quick, marked


def test_a_grid_with_k_of_t_takes_few_solves(tmp_path):
    quick, marked = both_ways(GRID, tmp_path)
    assert marked.all()
    assert quick.solved < 80


def test_scattered_designs_are_interpolated_too(tmp_path):
    quick, marked = both_ways(GRID, tmp_path, designs=explorer.sample_designs(GRID, 256))
    assert marked.all()
    assert quick.solved < 80


@pytest.mark.slow
def test_counts_materials_and_impossible_designs_are_kept_apart(tmp_path):
    axes = {"fingers.count": [2, 3], "layers.substrate.material": ["si", "4h-sic"]}
    axes |= {"fingers.pitch": span("0.1 um", "40 um", 800)}
    quick, marked = both_ways(swept(axes, HOT.with_values({"power.per_width": "2 W/mm"})), tmp_path)
    assert marked.sum() / quick.read("valid").sum() > 0.7
    assert not quick.read("valid").all()


def test_runaway_is_never_interpolated_over(tmp_path):
    quick, marked = both_ways(swept({"power.per_width": span("0 W/mm", "60 W/mm", 600)}), tmp_path)
    assert "runaway" in quick.read("reason", -1)
    assert marked.any()


@pytest.mark.slow
def test_a_source_that_passes_an_interface_parts_the_range(tmp_path):
    axes = {"fingers.depth": span("0.2 um", "4 um", 800)}
    _, marked = both_ways(swept(axes, HOT.with_values({"fingers.length": "4 um"})), tmp_path)
    assert marked.mean() > 0.8


def test_the_ambient_is_parted_at_the_rows_of_a_table(tmp_path):
    # The notch is too narrow for a sample of checks to find.
    table = {250: 200, 300: 150, 301: 146, 302: 149, 1500: 100}
    rows = [[f"{kelvin} K", f"{k} W/mK"] for kelvin, k in table.items()]
    film = {"k_table": rows, "density": "6000 kg/m3", "specific_heat": "500 J/kgK"}
    film = {f"materials.film.{key}": value for key, value in film.items()}
    base = HOT.with_values(film | {"layers.buffer.material": "film"})
    _, marked = both_ways(swept({"ambient": span("299 K", "450 K", 303)}, base), tmp_path)
    assert marked[10:].all()


def test_the_command_counts_its_solves(zth, tmp_path):
    (tmp_path / "a.toml").write_text(GRID.text)
    command = "sweep", "a.toml", "-o", "a.h5", "--store", "metrics"
    assert re.search("Interpolated +480, after", zth(*command).out)
    assert "have changed" in zth(*command, "--resume", "--direct").err
    assert zth(*command, "--direct", "--json").json["solved"] == 480
    assert zth(*command, "--resume", "--json").json["reused"] == 480


@pytest.mark.slow
def test_it_resumes_among_the_fits_solves_or_the_blocks_and_runs_on_a_cluster(tmp_path):
    options = {"store": "metrics", "memory": 2**24}
    whole = explorer.run_sweep(GRID, tmp_path / "whole.h5", **options)
    for name, stops in {"fit": lambda calls, _: calls == 3, "blocks": lambda _, done: done}.items():
        calls = []

        def progress(done, _, stops=stops, calls=calls):
            calls.append(done)
            if stops(len(calls), done):
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            explorer.run_sweep(GRID, tmp_path / f"{name}.h5", progress=progress, **options)
        resumed = explorer.run_sweep(GRID, tmp_path / f"{name}.h5", resume=True, **options)
        assert resumed.reused == calls[-1]
        assert resumed.solved < whole.solved
        np.testing.assert_allclose(resumed.read("rise"), whole.read("rise"), rtol=1e-9)

    where = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, scheduler_port=0, **where) as cluster,
        Client(cluster, set_as_default=False),
    ):
        found = explorer.run_sweep(
            GRID, tmp_path / "a.h5", scheduler=cluster.scheduler_address, **options
        )
    assert found.solved == whole.solved
    np.testing.assert_allclose(found.read("rise"), whole.read("rise"), rtol=1e-9)


@pytest.mark.slow
def test_a_structure_is_parted_where_a_block_passes_a_finger_and_resumes(tmp_path):
    cap = {"material": "au", "size": ["30 um", "100 um"], "depth": "-4 um", "height": "4 um"}
    changes = {"blocks.cap": cap, "fingers.count": 1, "analysis.tolerance": 0.05}
    changes |= {"analysis.times": ["1 ms"], "materials.si.k_exponent": 0}
    base = explorer.parse_study(device((300, 300), [layer("die", "si", 60)], 1), changes)
    study = swept({"blocks.cap.size.y": span("50 um", "200 um", 48)}, base)
    calls = []

    def progress(*_):
        calls.append(None)
        if len(calls) == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        explorer.run_sweep(study, tmp_path / "a.h5", progress=progress)
    sweep = explorer.run_sweep(study, tmp_path / "a.h5", resume=True)
    marked = sweep.read("interpolated")
    assert sweep.solved == 48 - marked.sum() - 4 < 24
    nearest = np.argsort(np.abs(sweep.read("blocks.cap.size.y") - 100e-6) + (marked == 0))[:2]
    for index in [*corners_and_random(sweep, 1), *zip(nearest)]:
        assert_as_alone(sweep, index)


PACKAGED = explorer.parse_study(explorer.examples()["gan-packaged"])


@pytest.mark.parametrize("scattered", [False, True], ids=["grid", "scattered"])
def test_a_large_packaged_sweep_takes_few_solves_and_meets_single_ones(scattered, tmp_path):
    designs = explorer.sample_designs(PACKAGED, 16384) if scattered else None
    sweep = explorer.run_sweep(PACKAGED, tmp_path / "a.h5", store="r_th", designs=designs)
    assert sweep.solved < 120
    assert sweep.read("interpolated").sum() >= 16384 - sweep.solved
    for index in corners_and_random(sweep, 4):
        assert_as_alone(sweep, index)
        alone = explorer.solve_study(sweep.design(index), step=False)
        for name in ("rise", "peak_rise", "r_th", "rise_time", "cutoff"):
            expected = getattr(alone, name)
            np.testing.assert_allclose(sweep.read(name, index), expected, 0, 1e-3 * expected.max())


@pytest.mark.parametrize("exponent", [0, -1.5], ids=["constant k", "k(T)"])
def test_all_results_of_a_flat_sample_are_interpolated_for_each_count(exponent, tmp_path):
    laws = {f"materials.{name}.k_exponent": exponent for name in ("gan", "4h-sic")}
    flat = explorer.parse_study(explorer.examples()["gan-on-sic"], {"sweep": None} | laws)
    axes = {"fingers.pitch": span("15 um", "45 um", 2), "fingers.width": span("75 um", "150 um", 2)}
    study = swept(axes | {"fingers.count": [2, 5]}, flat)
    designs = explorer.sample_designs(study, 8192)
    sweep = explorer.run_sweep(study, tmp_path / "a.h5", store="r_th", designs=designs)
    assert sweep.solved < 400
    assert sweep.read("error").max() <= study.tolerance + 1e-4 * bool(exponent)
    for index in corners_and_random(sweep, 6):
        assert_as_alone(sweep, index)


@pytest.mark.slow
def test_pulses_that_defy_interpolation_are_solved_once(tmp_path):
    axes = {
        "power.pulse.duty": span(0.001, 0.999, 9),
        "power.pulse.period": span("10 ns", "10 ms", 7),
    }
    axes = {path: own | {"scale": "log"} for path, own in axes.items()}
    pulsed = {"fingers.count": 2, "power.pulse": {"period": "10 us", "duty": 0.1}}
    quick, direct = (
        explorer.run_sweep(swept(axes, HOT.with_values(pulsed)), tmp_path / f"{own}.h5", direct=own)
        for own in (False, True)
    )
    assert quick.interpolates
    assert quick.solved + quick.read("interpolated").sum() == direct.solved == 63
    solved = quick.read("interpolated") == 0
    for name in ("pulse_peak_rise", "pulse_rise", "rise", "rise_error", "region_temperature"):
        np.testing.assert_allclose(quick.read(name)[solved], direct.read(name)[solved], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("study", [GRID, PACKAGED], ids=["correction", "results"])
def test_the_solves_behind_an_interpolant_are_the_same_on_jax(study, tmp_path, monkeypatch):
    plain = explorer.run_sweep(study, tmp_path / "a.h5", store="metrics")
    monkeypatch.setenv("ZTH_BACKEND", "jax")
    monkeypatch.setattr(SpectralSolver, "evaluate", refusing_batches_on_numpy)
    compiled = explorer.run_sweep(study, tmp_path / "b.h5", store="metrics")
    assert compiled.solved == plain.solved < 120
    for name in ("rise", "peak_rise", "cutoff"):
        np.testing.assert_allclose(compiled.read(name), plain.read(name), 1e-6)


def refusing_batches_on_numpy(solver, design, evaluate=SpectralSolver.evaluate):
    assert solver.compiled or not solver.rank
    return evaluate(solver, design)
