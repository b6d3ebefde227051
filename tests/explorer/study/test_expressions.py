"""Parameters and expressions: what they read as, and that they equal plain numbers everywhere."""

import re

import jax
import numpy as np
import pytest
import tomlkit

import explorer
from explorer.study.expressions import FUNCTIONS

BASE = explorer.parse_study(explorer.examples()["gan-die-size"], {"sweep": None, "optimize": None})


def value_of(expression, **parameters):
    changes = {f"parameters.{name}": value for name, value in parameters.items()}
    return BASE.with_values(changes | {"parameters.x": expression}).value("parameters.x")


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("= 12 * (drain + source) + 500 um", 1388e-6),
        ("=2*drain-4um", 44e-6),
        ("= -drain^2", -576e-12),
        ("= 2^3^2 + 2 ** -1", 512.5),
        ("= 3 um^2 / (2 um)^2", 0.75),
        ("= 4 W/mm * gate", 0.4),
        ("= 4 W/gate", 4e4),
        ("= 150 W/(m K) / 1 W/mK", 150),
        ("= 0.1 K/um * drain", 2.4),
        ("= 25 % * 2 µm × 2", 1e-6),
        ("= ambient + 10 K", 368.15),
        ("= 175 °C − ambient", 90),
        ("= -40 degC", 233.15),
        ("= max(drain, 30 um, 1 nm) + min(source, 1 mm) + abs(-1 um)", 81e-6),
        ("= sqrt(drain * drain) * cos(60 deg) * log(exp(2)) * log10(10) * pi / pi", 24e-6),
        ("= floor(0.3 um / 0.1 um) + ceil(2.1) + round(2.5)", 9),
        ("= fingers.count * 'layers.buffer.thickness' + die.size.y + parameters.drain", 386e-6),
        ("= fingers.pitch_pattern[1]", 50e-6),
    ],
)
def test_values(expression, expected):
    assert value_of(expression) == pytest.approx(expected, rel=1e-14)


def test_a_name_after_a_slash_is_no_unit():
    assert value_of("= 6 W/m", m="2 mm") == pytest.approx(3000)
    assert value_of("= 1/(m*m)", m="2 mm") == pytest.approx(2.5e5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters.drain": "= gate", "parameters.gate": "= 2 * drain"}, "depends on itself"),
        ({"parameters.gate": "= die.size.y"}, r"die.size\[1\].*needs|needs.*die.size\[1\]"),
        ({"fingers.width": "= gaet"}, "fingers.width.*'gaet' is unknown.*Did you mean 'gate'"),
        ({"fingers.width": "= gate * gate"}, "fingers.width.*is an area, and a length is needed"),
        ({"fingers.width": "= 100"}, "is a plain number, and a length is needed"),
        ({"fingers.width": "= gate + 2"}, "fingers.width.*adds a length and a plain number"),
        ({"parameters.gate": "3 W"}, r"die.size\[1\].*adds a power and a length"),
        ({"fingers.width": "= gate - 1 mm"}, r"fingers.width.*-900 um.*must be positive"),
        ({"fingers.count": "= 15 / 2"}, "whole number"),
        ({"fingers.width": "= gate / 0"}, "no finite value"),
        ({"fingers.width": "= 9^9^9^9 * gate"}, "no finite value"),
        ({"fingers.width": "= exp(gate)"}, "needs a plain number"),
        ({"fingers.width": "= gate^fingers.count"}, "not constant"),
        ({"fingers.width": "= 2 gate"}, "'gate' is no unit"),
        ({"fingers.width": "= 1,5 um"}, "decimal point"),
        ({"fingers.width": "= (gate"}, "matching brackets"),
        ({"fingers.width": "= max(gate)"}, "two or more"),
        ({"fingers.width": "= sqr(gate)"}, "Did you mean 'sqrt'"),
        ({"fingers.width": "= die.size"}, "It is a list"),
        ({"fingers.width": "= " + "1 um + " * 99}, "longer than"),
        ({"top.h": "= 5 W/mK"}, "is a conductivity"),
        ({"reliability.max_temperature": "= ambient + 90 degC"}, "adds two temperatures"),
        ({"parameters.gate": "wide"}, "must be a number with any unit"),
        ({"parameters.min": "1 um"}, "has a meaning already"),
        ({"parameters.a-b": "1 um"}, "letters, digits"),
        ({"figures.x": "= pulse_rise"}, "needs power.pulse"),
        ({"figures.span": "= area"}, "Rename"),
        ({"parameters.span": "1 um", "figures.x": "= 2 * span"}, "results.span or parameters.span"),
    ],
)
def test_a_fault_is_named_with_its_key(changes, words):
    with pytest.raises(explorer.InputError, match=words):
        BASE.with_values(changes)


@pytest.mark.parametrize(
    "code",
    [
        "__import__('os').mkdir('ran')",
        "open('ran', 'w')",
        "gate.__class__",
        "[gate for gate in (1, 2)]",
        "(lambda: gate)()",
        "gate if gate else gate",
        "gate < gate",
        "gate # more",
        "gate; gate",
        "_0",
        "max(*gate, gate)",
        "(" * 190 + "gate" + ")" * 189,
    ],
)
def test_nothing_runs_as_code(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(explorer.InputError, match=r"fingers.width"):
        BASE.with_values({"fingers.width": f"= {code}"})
    assert not list(tmp_path.iterdir())


def test_random_text_is_read_or_refused():
    rng, read = np.random.default_rng(0), 0
    words = [*"+-*/^(),. 2", "gate", "1.5", "um", "K", "%", "'", "[0]", "e", *FUNCTIONS[:4]]
    for _ in range(400):
        try:
            read += np.isfinite(value_of("= " + "".join(rng.choice(words, rng.integers(1, 6)))))
        except explorer.InputError as error:
            assert "parameters.x" in str(error)
    assert read > 5


def test_text_that_starts_with_an_equals_sign_stays_text():
    assert BASE.with_values({"name": "= gate"}).name == "= gate"


def test_a_mistyped_parameter_is_pointed_out(zth, tmp_path):
    (tmp_path / "a.toml").write_text(BASE.text)
    error = zth("solve", "a.toml", "--steady", "--set", "parameters.drian=30um").err
    assert "parameters.drian has no effect" in error and "'parameters.drain'" in error
    assert not BASE.notes


def test_parameters_may_have_the_names_of_keys():
    names = {"width": "90 um", "total_width": "720 um", "max_temperature": "1 K", "power": "3 W"}
    changes = {f"parameters.{name}": value for name, value in names.items()}
    changes |= {"fingers.width": "= (width + total_width / 8) / 2", "power.total": "= power"}
    varied = {"parameters.width": 80e-6, "parameters.total_width": 800e-6}
    solved = explorer.solve_study(BASE.with_values(changes), varied, dynamic=False)
    plain = explorer.solve_study(BASE, {"fingers.width": 90e-6, "power.total": 3}, dynamic=False)
    assert solved.peak_rise == pytest.approx(plain.peak_rise, rel=1e-9)


def twins(seed):
    """Return a random study with expressions, and its plain numbers as a function of a and b."""
    rng = np.random.default_rng(seed)
    c = rng.uniform(0.5, 1.5, 8).round(3).tolist()
    links = {
        "fingers.pitch_pattern[0]": (f"= {c[0]} * a", lambda a, b: c[0] * a),
        "fingers.pitch_pattern[1]": ("= a + a * b / 2", lambda a, b: a + a * b / 2),
        "fingers.width": (f"= sqrt(a * {c[1]} mm)", lambda a, b: (a * c[1] * 1e-3) ** 0.5),
        "die.size.x": ("= 8 * far + 100 um", lambda a, b: 8 * (a * (1 + b)) + 1e-4),
        "layers.substrate.thickness": (f"= {c[2]} * 100 um / b", lambda a, b: c[2] * 1e-4 / b),
        "layers.buffer.interface": (f"= {c[3]} * b * 50 MW/m2K", lambda a, b: 2e-8 / (c[3] * b)),
        "materials.gan.k": (f"= 150 W/mK * b^{c[4]}", lambda a, b: 150 * b ** c[4]),
        "ambient": (f"= 25 degC + {c[5]} K/um * a", lambda a, b: 298.15 + c[5] * 1e6 * a),
        "power.total": ("= 2 W/mm * fingers.count * 100 um * b", lambda a, b: 1.6 * b),
    }
    kept = {path: links[path] for path in links if rng.random() < 0.7 or path == "die.size.x"}
    plain = {"parameters": None, "die.size": ["500 um", "400 um"], "fingers.width": "100 um"}
    plain |= {"fingers.pitch_pattern": ["24 um", "40 um"], "materials.gan.k": "160 W/mK"}
    if seed % 2:
        plain["layers.flange"] = {"material": "cu", "thickness": "1 mm", "size": ["3 mm", "3 mm"]}
    twin = BASE.with_values(plain | {"analysis.times": ["1 us"], "reliability": None})
    changes = {"parameters.far": "= a * (1 + b)", "parameters.a": "25 um", "parameters.b": 1.1}
    linked = twin.with_values(changes | {path: text for path, (text, _) in kept.items()})
    return linked, twin, lambda a, b: {path: f(a, b) for path, (_, f) in kept.items()}


@pytest.mark.parametrize("seed", range(4))
def test_a_study_with_expressions_equals_its_twin(seed, tmp_path):
    linked, twin, numbers = twins(seed)
    expected = explorer.solve_study(twin, numbers(25e-6, 1.1), step=False)
    solved = explorer.solve_study(linked, step=False)
    for name in "peak_rise", "r_th", "z_th":
        np.testing.assert_allclose(getattr(solved, name), getattr(expected, name), 1e-9, 1e-9)

    axes = {"sweep.parameters.a": ["20 um", "31 um"], "sweep.parameters.b": [0.8, 1.0, 1.3]}
    a, b = (v.ravel() for v in np.meshgrid([20e-6, 31e-6], [0.8, 1.0, 1.3], indexing="ij"))
    swept = explorer.run_sweep(linked.with_values(axes), tmp_path / "a.h5")
    listed = explorer.run_sweep(twin, tmp_path / "b.h5", designs=numbers(a, b))
    allowed = np.max(swept.read("rise_error") if seed % 2 else 1e-4)
    np.testing.assert_allclose(swept.read("peak_rise").ravel(), listed.read("peak_rise"), allowed)
    assert "= 8 * far" in swept.design((1, 2)).text

    def peak(study, values):
        return explorer.solve_study(study, values, dynamic=False).peak_rise

    by_name = jax.grad(lambda a, b: peak(linked, {"parameters.a": a, "parameters.b": b}), (0, 1))
    by_hand = jax.grad(lambda a, b: peak(twin, numbers(a, b)), (0, 1))
    if seed < 2:
        np.testing.assert_allclose(by_name(27e-6, 0.9), by_hand(27e-6, 0.9), 1e-3)


@pytest.mark.slow
def test_expressions_follow_under_jit_and_on_a_mesh():
    linked, twin, numbers = twins(0)

    def peak(a, study=linked):
        options = {"dynamic": False, "ranges": {"parameters.a": (2e-5, 3e-5)}}
        return explorer.solve_study(study, {"parameters.a": a}, **options).peak_rise

    expected = explorer.solve_study(twin, numbers(28e-6, 1.1), dynamic=False).peak_rise
    assert jax.jit(peak)(28e-6) == pytest.approx(expected, rel=1e-4)
    via = {"material": "air", "size": ["= a / 3", "30 um"], "height": "20 um"}
    meshed = linked.with_values({"fingers.count": 2, "blocks.via": via | {"layer": "substrate"}})
    up, down = (peak(25e-6 * factor, meshed) for factor in (1.02, 0.98))
    assert jax.grad(peak)(25e-6, meshed) == pytest.approx((up - down) / 1e-6, rel=0.02)


def test_a_count_follows_a_parameter_through_a_sweep(tmp_path):
    changes = {"parameters.n": 4, "fingers.count": "= 2 * n", "fingers.width": "= 400 um / n"}
    study = BASE.with_values(changes | {"sweep.parameters.n": {"from": 0, "to": 4}})
    sweep = explorer.run_sweep(study, tmp_path / "a.h5", store="metrics")
    assert re.search(r"fingers.\w+ = '= .*n'", sweep.read("reason", 0))
    assert "off the die" in sweep.read("reason", 1)
    for n in 2, 3, 4:
        plain = {"fingers.count": 2 * n, "fingers.width": 4e-4 / n}
        expected = explorer.solve_study(BASE, plain, dynamic=False).peak_rise
        assert sweep.read("peak_rise", n) == pytest.approx(expected, rel=1e-4)


def test_no_interpolant_spans_a_step(tmp_path):
    changes = {"parameters.w": "100 um", "fingers.width": "= 20 um * round(w / 20 um)"}
    changes["sweep.parameters.w"] = {"from": "85 um", "to": "135 um", "points": 400}
    sweep = explorer.run_sweep(BASE.with_values(changes), tmp_path / "a.h5", store="metrics")
    assert len(np.unique(sweep.read("peak_rise").round(6))) == 4


@pytest.mark.parametrize(
    ("changes", "varied", "words"),
    [
        ({"analysis.times": ["= gate / 1 m * 1 s"]}, "parameters.gate", "sets analysis.times"),
        ({"parameters.gate": "= power.total / 40 W/mm"}, "power.per_width", "would not follow"),
        ({"power.total": "= 40 W/mm * gate"}, "power.per_width parameters.gate", "cannot both"),
    ],
)
def test_a_variation_that_an_expression_would_miss_is_refused(changes, varied, words):
    with pytest.raises(explorer.InputError, match=words):
        explorer.solve_study(BASE.with_values(changes), dict.fromkeys(varied.split(), 1e-4))


def test_a_varied_value_replaces_its_expression_as_set_does():
    values = {"fingers.width": "80 um", "parameters.gate": "140 um"}
    varied, written = (
        explorer.solve_study(*arguments, dynamic=False).peak_rise
        for arguments in ((BASE, values), (BASE.with_values(values),))
    )
    assert varied == pytest.approx(written, rel=1e-12)


@pytest.mark.slow
def test_a_macromodel_and_a_calibration_take_parameters():
    changes = {"parameters.film": "20 m2K/GW", "layers.buffer.interface": "= 1.5 * film"}
    study = BASE.with_values(changes | {"fingers.count": 2, "power.total": "1 mW"})
    model = explorer.build_macromodel(
        study.with_values({"sweep.parameters.drain": ["15 um", "40 um"]})
    )
    exact = explorer.solve_study(study, {"parameters.drain": 33e-6}, dynamic=False).r_th
    r_th = model.network({"parameters.drain": 33e-6}).r_th
    assert np.abs(r_th - exact).max() <= model.error * exact.max()

    curve = explorer.simulated_curve(study.with_values({"parameters.film": "31 m2K/GW"}))
    fitted = explorer.calibrate(study, [curve], ["parameters.film"])
    assert fitted.values[0] == pytest.approx(31e-9, rel=5e-3)
    assert tomlkit.loads(fitted.study.text)["layers"][0]["interface"] == "= 1.5 * film"
