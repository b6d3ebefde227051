import statistics
import time

import jax
import numpy as np
from scipy.optimize import LinearConstraint, differential_evolution, minimize

import explorer
from explorer.optimize.quantities import SolverModel
from explorer.optimize.space import make_space
from explorer.study.goal import goal_of
from tests.benchmarks.bench_wait import BASELINE
from tests.benchmarks.timing import process, show, warm, zth
from tests.cases import REFERENCE

FET = REFERENCE / "optimize-fet10.toml"
LARGE = {
    "fingers.count": 32,
    "die.size.x": "1400 um",
    "power.total": "3.2 W",
    "optimize.vary.fingers.width": {"min": "50 um", "max": "150 um", "each": True},
    "optimize.limits.span.max": "620 um",
    "optimize.limits.total_width": {"min": "3200 um", "max": "3200 um"},
}
BUDGET = 90  # seconds for each rival


def peaks_of(study):
    """Return the kernel as a function of the variables in micrometres, and their space."""
    space = make_space(study, goal_of(study))
    kernel = SolverModel(study, goal_of(study), space.choices())
    return lambda x: kernel(space.values(x * 1e-6))[1]["peak_rise"], space


def rivals(peaks, space):
    gaps, calls, start = np.arange(63) < 31, [], space.start * 1e6
    bounds = list(zip(space.low * 1e6, space.high * 1e6, strict=True))

    def counted(x):
        calls.append(None)
        return np.asarray(peaks(x))

    def out_of_time(*_, **__):
        if time.perf_counter() - began > BUDGET:
            raise StopIteration

    def mended(x):
        """Scale onto the limits, which random points never meet by themselves."""
        for _ in range(20):
            scale = np.where(gaps, min(1, 620 / x[gaps].sum()), 3200 / x[~gaps].sum())
            x = np.clip(x * scale, *np.transpose(bounds))
        return x

    def slsqp():
        sums = (
            LinearConstraint(np.append(gaps, 0), 0, 620),
            LinearConstraint(np.append(~gaps, 0), 3200, 3200),
        )
        rules = [{"type": "ineq", "fun": lambda v: v[-1] - counted(v[:-1])}, *sums]
        options = {"maxiter": 500, "eps": 1e-5}
        first = np.append(start, counted(start).max())
        return minimize(
            lambda v: v[-1],
            first,
            method="SLSQP",
            bounds=[*bounds, (0, None)],
            constraints=rules,
            options=options,
            callback=lambda intermediate_result: out_of_time(),
        ).x[:-1]

    def evolution():
        return differential_evolution(
            lambda x: counted(mended(x)).max(),
            bounds,
            popsize=2,
            x0=start,
            seed=0,
            polish=False,
            tol=1e-6,
            callback=lambda intermediate_result: out_of_time(),
        ).x

    for name, search in {
        "SLSQP, finite differences": slsqp,
        "differential evolution": evolution,
    }.items():
        calls.clear()
        began = time.perf_counter()
        best = float(peaks(mended(search())).max())
        show(
            f"32 fingers, {name}",
            f"{best:.3f} K",
            f"{len(calls):,} evaluations, {time.perf_counter() - began:.0f} s",
        )


def devices(folder):
    for name, (low, high, span, target) in {
        "gan-on-sic": (8, 80, 210, "200 evaluations, 25 s"),
        "hbt-full-cell": (12, 50, 125, "120 s"),
    }.items():
        gaps = {"min": f"{low} um", "max": f"{high} um", "each": True}
        changes = {"optimize.vary.fingers.pitch": gaps, "optimize.limits.span.max": f"{span} um"}
        (folder / "a.toml").write_text(
            explorer.parse_study(explorer.examples()[name], changes).text
        )
        files = "-o", folder / "best.toml", "--history", folder / "history.h5"
        seconds, best = (
            zth("optimize", folder / "a.toml", *files)[0],
            explorer.load_optimum(files[3]),
        )
        figure = f"{best.initial:.2f} to {best.final:.2f} K, {best.evaluations} in {seconds:.1f} s"
        show(f"the gaps of {name}, first run", figure, f"target {target}")


def questions(folder):
    start = statistics.median(process("-c", BASELINE)[0] for _ in range(3))
    die = explorer.parse_study(explorer.examples()["gan-die-size"])
    flange = {"material": "cu", "thickness": "1 mm", "size": ["4 mm", "4 mm"]}
    packaged = die.with_values({"layers.flange": flange, "power.total": "3.6 W"})
    tolerances = {"layers.buffer.interface": "20 %", "layers.substrate.thickness": "5 um"}
    tolerances |= {"materials.4h-sic.k": "4 %", "fingers.length": "30 nm", "power.total": "3 %"}
    held = {"tolerances": tolerances, "optimize.limits.temperature.sigmas": 3, "power.total": "3 W"}
    spans = {"column_pitch": (160, 500), "pitch_pattern[0]": (14, 60), "pitch_pattern[1]": (36, 80)}
    vary = {
        f"optimize.vary.transistors.out.{key}": {"min": f"{low} um", "max": f"{high} um"}
        for key, (low, high) in spans.items()
    }
    mmic = explorer.parse_study(
        explorer.examples()["gan-mmic"], vary | {"optimize.limits.area.max": "0.32 mm2"}
    )
    for label, (study, target) in {
        "the smallest die": (die, "12 starts"),
        "the smallest die on a flange": (packaged, "12 starts"),
        "gan-mmic's cell spacing and two pitches": (mmic, "180 s"),
        "the die on a flange at 3 sigma, with its sample": (packaged.with_values(held), "none"),
    }.items():
        (folder / "a.toml").write_text(study.text)
        files = "-o", folder / "best.toml", "--history", folder / "history.h5"
        seconds, best = (
            zth("optimize", folder / "a.toml", *files)[0],
            explorer.load_optimum(files[3]),
        )
        figure = f"{seconds:.1f} s, {seconds / start:.1f} starts"
        show(label, figure, f"{best.evaluations} evaluations; target {target}")
    seconds = zth("sensitivity", folder / "best.toml", "--samples", "20000")[0]
    show(
        "20,000 samples of that design",
        f"{seconds:.1f} s",
        f"yield {best.yield_share:.2%}; target 60 s",
    )


def run(folder):
    questions(folder)
    devices(folder)
    for label in ("first run", "repeated"):
        seconds, _ = zth("optimize", FET, "-o", folder / "best.toml")
        show(f"zth optimize on 10 fingers, {label}", f"{seconds:.1f} s", "target 15 s")
    for study in (explorer.load_study(FET), large := explorer.load_study(FET, LARGE)):
        peaks, space = peaks_of(study)
        value, both = jax.jit(peaks), jax.jit(jax.value_and_grad(lambda x, f=peaks: f(x).max()))
        x = space.start * 1e6
        once, gradient = warm(lambda f=value, x=x: f(x), lambda f=both, x=x: f(x), repeats=31)
        show(
            f"gradient over evaluation, {len(x)} variables",
            f"{gradient / once:.1f}x",
            f"target 4x; one takes {once * 1e3:.1f} ms",
        )
    best = explorer.optimize_layout(large.with_values({"optimize.starts": 1}))
    show(
        f"32 fingers from {best.initial:.3f} K, one start",
        f"{best.final:.3f} K",
        f"{best.evaluations:,} evaluations, {best.seconds:.0f} s",
    )
    rivals(value, space)
