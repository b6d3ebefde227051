"""There is no GPU in the tests, so they check that every kernel lowers for one."""

import jax
import numpy as np

from explorer.solve.family import families
from kernels.steady.field import temperature_fields
from kernels.steady.impedance import impedance
from tests.cases import reference


def test_kernels_and_gradients_lower_for_cuda_without_host_calls():
    family = next(families(reference("nonlinear-hemt4")[0], {}))
    (plan, scales, _), stages = family.setup, family.solver

    def everything(design):
        def peak(design):
            return stages.evaluate(design).steady.peak.max()

        points = (np.zeros(2),) * 3
        return (
            stages.evaluate(design),
            jax.grad(peak)(design),
            impedance(plan, scales, design, np.array([1e3 + 1e5j])),
            temperature_fields(
                plan,
                scales,
                design,
                (stages.x(design.x), stages.y(design.y)),
                [points],
                np.array(1e-6),
            ),
        )

    design = family.lay_out({})[0].design
    exported = jax.export.export(jax.jit(everything), platforms=["cuda"])(design)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()
    assert "xf32>" not in exported.mlir_module()
