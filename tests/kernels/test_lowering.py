"""There is no GPU in the tests, so they check that every kernel lowers for one.

They also check that no kernel hands a CPU batched LAPACK, even under `vmap`.

Each of `CASES` returns a function and its arguments, which all become tracers. Nothing is compiled.
The last tests fail if some module or entry point of `kernels` is in no case.
"""

import importlib
import pkgutil
import re
import sys
from collections.abc import Callable
from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import kernels
from explorer.solve.family import families
from explorer.solve.protocol import Request
from kernels import pipeline
from kernels.dynamics import convolution, defect_correction, poles, root_interpolation, two_phonon
from kernels.electrothermal import devices, feedback, surrogate
from kernels.mesh import operator, reduction
from kernels.numerics import backend, trees
from tests.cases import hbt_row
from tests.explorer.solve.fem.blocks import model_of
from tests.explorer.solve.spectral.packages import package
from tests.kernels import known
from tests.lapack import batched_calls, lowered

NEVER_TRACED = {
    "kernels.design",  # data
    "kernels.plan",  # data
    "kernels.numerics.ridge",  # makes constant tables on the host
    "kernels.mesh.elements",  # likewise
    "kernels.mesh.axis",  # likewise
    # The nonlinear response in time chooses its own sizes as it goes, and so runs on the host.
    *(f"kernels.reduced.{name}" for name in ("model", "relaxation", "sampling")),
    "kernels.reduced.time_discretisation",
    "kernels.nonlinear.laws",
}

FEW = {"analysis.times": ["1 us"], "analysis.frequencies": ["1 kHz"]}
PULSED = {"power.pulse": {"period": "5 us", "duty": 0.2}}
K_OF_T = {
    "materials.a.k_table": [["250 K", "60 W/mK"], ["330 K", "45 W/mK"], ["900 K", "20 W/mK"]],
    "materials.b.k_exponent": -1.4,
}
SHEET = {"sources.a": known.source(0, 0, 8, 16, power="0.1 W")}
PARTS = {"sources.a.parts": [[0, 0, 1, 0.5], [0, 0.5, 0.5, 1]]}


def with_gradient(function):
    """Add the gradient of every real result with respect to every real argument."""

    def total(arguments):
        results = function(*arguments)
        real = [own for own in jax.tree.leaves(results) if jnp.issubdtype(own.dtype, jnp.floating)]
        return sum(own.sum() for own in real), results

    def both(*arguments):
        gradient, results = jax.grad(total, has_aux=True, allow_int=True)(arguments)
        return results, [own for own in jax.tree.leaves(gradient) if own.dtype != jax.dtypes.float0]

    return both


def prepared(study, **request):
    family = next(families(study, {}, Request(**request)))
    return getattr(family.solver, "inner", family.solver), family.lay_out({}).layout.design


@cache
def everything():
    """k(T) by a table and a power law, pulses, parts, a buried volume and a probe."""
    solver, design = prepared(known.die_study(known.SCATTERED | PARTS | K_OF_T | PULSED | FEW))
    assert solver.plan.faces and solver.plan.parts and design.pulse and design.laws.knots.size
    return solver, design


def stages():
    solver, design = everything()
    return solver.evaluate, design


def fields():
    solver, design = everything()
    return partial(both_fields, solver), design, [(np.zeros(2),) * 3], np.array(1e-6)


def both_fields(solver, design, grids, time):
    return [solver.fields(design, grids, own) for own in (time, None)]


def port_model():
    solver, design = everything()
    return lambda design: solver.port_response({}, design)[1], design


def block(solver, design, rank):
    """Vary the layout along the first axis, and the stack along the last."""
    designs = jax.tree.map(lambda leaf: leaf[(None,) * rank], design)
    designs = designs._replace(
        x=designs.x._replace(size=designs.x.size.repeat(2, 0)),
        stack=designs.stack._replace(thickness=designs.stack.thickness.repeat(2, rank - 1)),
    )
    return solver.for_batches(rank, compiled=False).evaluate, designs


def nonlinear_block():
    return block(*prepared(known.die_study(SHEET | K_OF_T), dynamic=False), rank=1)


def radiating():
    solver, design = prepared(known.die_study(SHEET | {"top.emissivity": 0.9}), dynamic=False)
    return solver.evaluate, design


def pulsed_block_in_float32():
    solver, design = prepared(known.die_study(SHEET | PULSED | FEW), float32=True)
    assert solver.plan.top_sheets
    return block(solver, design, rank=2)


def long_lattice(**request):
    """More ports than a table of all pairs may have, and one of them off the lattice."""
    pad = {"sources.pad": known.source(900, 40, 9, 9, power="9 mW"), "die.size.x": "2 mm"}
    solver, design = prepared(hbt_row(130, pad | FEW), **request)
    assert solver.plan.x.lattice[0] and solver.plan.ports > 128
    return solver.evaluate, design


def ewald():
    pitches = [f"{pitch:.2f} um" for pitch in np.random.default_rng(0).uniform(6, 18, 59)]
    probe = {"probes.point": {"center": ["0 um", "0 um"]}}
    solver, design = prepared(hbt_row(60, {"fingers.pitch": pitches} | probe), dynamic=False)
    assert solver.plan.x.ewald
    return partial(pipeline.lateral_stage, solver.plan, 0, "x", solver.scales), design.x


@cache
def packaged():
    """Three tiers with k(T) in each, pulses, and probes below the die."""
    return prepared(package("nested", PULSED | FEW))


def package_stages():
    solver, design = packaged()
    return solver.evaluate, design


def package_fields():
    solver, design = packaged()
    return partial(both_fields, solver), design, [(np.zeros(2),) * 3], np.array(1e-6)


def optical_phonons():
    study = hbt_row(2, {"two_phonon.relaxation_time": "5 ps"})
    family = next(families(study, {}, Request()))

    def added(design, model):
        local = two_phonon.local_resistance(design)
        return two_phonon.with_optical_poles(design.phonons, model, local)

    return (
        added,
        family.lay_out({}).layout.design,
        poles.PoleResidue(np.ones(3), np.ones((3, 2, 2))),
    )


def impedances():
    plan, scales, design = known.planned(known.die_study(SHEET))

    def at(design, s):
        fitted = pipeline.weights_at(plan, scales, (design.stack, design.levels, None), s)
        pairs = (pipeline.pair_factors(plan, axis, scales, getattr(design, axis)) for axis in "xy")
        z, error, _ = pipeline.impedances(plan, fitted, *pairs)
        return z.real, z.imag, error

    return at, design, np.array([1e3 + 1e5j])


def blended():
    knots, grid = (np.arange(2.0),) * 2, (2, 2)
    shapes = (*grid, 3), (*grid, 3, 2), (*grid, 3, 3, 2), (4, 4, 2, 2), (3,), (*grid, 2, 2, 3, 2, 2)
    return (
        root_interpolation.interpolate_roots,
        root_interpolation.RootMacromodels(knots, *map(np.ones, shapes)),
        np.ones(2),
    )


@cache
def loop():
    """Two ports with k(T), matched at one power."""
    ports = known.network([4, 2, 1], np.ones((3, 2, 2)), np.ones((3, 2, 2)))
    plain = surrogate.uncorrected(ports, known.power_laws(-1.3))
    return surrogate.match_value(plain, np.ones(2), np.full(2, 7.0))


def convolved():
    drive = np.zeros((3, 2)), np.ones(4), np.ones((5, 2))
    return convolution.convolve, loop().ports.poles, *drive


def matched():
    def both(loop, ones):
        return surrogate.broyden_update(surrogate.match_value(loop, ones, ones), ones, ones)

    return both, loop(), np.ones(2)


def corrected():
    return (
        defect_correction.corrected_rises,
        defect_correction.RisePair(*np.ones((2, 3, 2))),
        np.ones((3, 2)),
    )


def transistor(drive):
    """Return a device of two fingers and a bias for it, whose values do not matter."""
    if drive == "vgs":
        model, keys = devices.hemt, "vds vpk ipk alpha lambda p1 p2 p3 tc_vpk tc_p1 tc_ipk"
    else:
        model, keys = devices.hbt, "vce j0 vbe0 phi ideality beta beta_exponent"

    def device(rise, bias):
        power, current, valid = model(np.ones((2, 1)), 300 + rise[:, None], bias)
        return devices.Dissipation(power[:, 0], current[:, 0], valid)

    ballast = dict.fromkeys(["emitter_ballast", "base_ballast"], np.ones(2))
    return Partial(device), dict.fromkeys([drive, *keys.split()], np.ones(())) | ballast


def device(drive):
    model, bias = transistor(drive)
    return model, np.ones(2), bias


def steady_feedback():
    def solve(loop, device, bias, guess):
        rise = feedback.find_equilibrium(loop, device, bias, guess, 50).rise
        gain = with_gradient(feedback.loop_gain)(loop, device, bias, guess)
        more = [
            own(loop, device, bias, rise)
            for own in (feedback.power_jacobian, feedback.amplification)
        ]
        return gain, more, feedback.sensitivity(loop, device, bias, bias, rise)

    return solve, loop(), *transistor("vbe"), np.zeros(2)


def feedback_in_time():
    def solve(loop, device, bias, ones):
        series = jax.tree.map(lambda own: jnp.stack([own] * 4), bias)
        marched = feedback.integrate(
            loop, device, jnp.zeros((3, 2)), ones, ones, series, jnp.ones((4, 2))
        )
        return marched, feedback.harmonic_map(
            loop, device, ones.reshape(2, 2), series, jnp.ones((2, 2, 2)), jnp.ones((4, 2))
        )

    return solve, loop(), *transistor("vgs"), np.ones(4)


class Case(NamedTuple):
    build: Callable
    gradient: bool = False  # lower that too
    float32: bool = False


def mesh_equations():
    """Every kernel of the mesh solver, with an inclusion, a contact and a cooled block."""
    model = model_of(known.structure())
    equations = model.steady[0].equations
    assert equations._steady_operator.matrix.subdomains

    def run(matrix, basis, coefficients, loads):
        cell, stiffness = zip(*((own.cell, own.stiffness) for own in equations.axes), strict=True)
        diagonals = operator.diagonals(coefficients, cell, stiffness)
        fields = operator.solve(matrix, loads, jnp.array(1e-6), jnp.zeros(1))[0]
        return reduction.apply_both(basis, *diagonals, fields)

    loads = model.driven_loads(equations.parities)
    return run, equations._steady_operator.matrix, equations.B, model.mesh.coefficients, loads


CASES = {
    "mesh": Case(mesh_equations, float32=True),
    "stages": Case(stages, gradient=True),
    "fields": Case(fields),
    "package": Case(package_stages),
    "package's fields": Case(package_fields),
    "port model": Case(port_model),
    "block with k(T)": Case(nonlinear_block),
    "block in float32": Case(pulsed_block_in_float32, float32=True),
    "lattice by rows": Case(long_lattice, gradient=True),
    "no matrices": Case(partial(long_lattice, matrices=False)),
    "ewald": Case(ewald, gradient=True),
    "impedances": Case(impedances, gradient=True),
    "blend": Case(blended, gradient=True),
    "convolve": Case(convolved, gradient=True),
    "correction": Case(corrected, gradient=True),
    "two phonons": Case(optical_phonons, gradient=True),
    "radiation": Case(radiating, gradient=True),
    "thermal model": Case(matched),
    "hemt": Case(partial(device, "vgs"), gradient=True),
    "hbt by voltage": Case(partial(device, "vbe"), gradient=True),
    "hbt by current": Case(partial(device, "ib"), gradient=True),
    "steady feedback": Case(steady_feedback),
    "feedback in time": Case(feedback_in_time),
}


def is_tracer(leaf):
    return isinstance(leaf, jax.core.Tracer)


@contextmanager
def recording():
    """Collect the module and the name of each function in `kernels` that is given a tracer."""
    reached, before = set(), sys.gettrace()
    folder = kernels.__path__[0]

    def on_call(frame, *_):
        if frame.f_code.co_filename.startswith(folder):
            name = frame.f_globals["__name__"], frame.f_code.co_qualname
            if name not in reached and any(map(is_tracer, trees.leaves(dict(frame.f_locals)))):
                reached.add(name)

    sys.settrace(on_call)  # unlike a profiler, this is not called for returns and built-ins
    try:
        yield reached
    finally:
        sys.settrace(before)


@pytest.fixture(scope="module")
def trace():
    """Trace each case once. Give its function, its arguments, and what was traced for it."""
    jax.clear_caches()  # a function that JAX has traced before would not run again

    @cache
    def run(name):
        function, *arguments = CASES[name].build()
        with recording() as reached:
            (function := jax.jit(function)).trace(*arguments)
        if CASES[name].gradient:
            function = jax.jit(with_gradient(function))
        return function, arguments, reached

    return run


@pytest.fixture(scope="module")
def reached(trace):
    return set().union(*(trace(name)[2] for name in CASES))


@pytest.fixture(scope="module")
def modules():
    found = pkgutil.walk_packages(kernels.__path__, "kernels.")
    return [importlib.import_module(own.name) for own in found if not own.ispkg]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_lowers_whole_for_cuda_and_with_no_batched_lapack_for_a_cpu(trace, name):
    function, arguments, _ = trace(name)
    text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert not [own for own in targets if re.search("callback|lapack", own)]
    assert ("f32>" in text) == CASES[name].float32
    assert "f64>" in text
    pair = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), arguments)
    assert not batched_calls(lowered(jax.vmap(function), *pair))


def test_every_module_is_traced(reached, modules):
    assert {own.__name__ for own in modules} - {module for module, _ in reached} == NEVER_TRACED


def test_every_entry_point_is_traced(reached, modules):
    entries = {
        (module.__name__, own.__name__)
        for module in modules
        for own in vars(module).values()
        if isinstance(own, backend.Kernel | jax.stages.Wrapped)
        and own.__module__ == module.__name__
    }
    assert {"assemble_outcome", "integrate"} < {name for _, name in entries}
    assert not entries - reached
