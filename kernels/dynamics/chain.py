"""A quick stand-in for the steady rises with k(T), which a full solution then corrects.

Heat reaches the sink through a chain of layers and contacts. Each holds a share of a port's linear
rise, and undoing the layers' Kirchhoff transforms link by link gives the true rise. That is exact
in one dimension. What is left is a *defect*, which grows with the square of the rise.
"""

from __future__ import annotations

from jaxtyping import Float, Int

from kernels.design import ConductivityLaws
from kernels.nonlinear import kirchhoff
from kernels.numerics import loops
from kernels.numerics.backend import Array, namespace

_COLD = 1e-4, 1e-6  # a share of the highest rise, and K: a defect below them is only noise

Rises = Float[Array, "*#shape"]


def climb(
    laws: ConductivityLaws, order: Int[Array, " region"], drops: Float[Array, "link ..."]
) -> Rises:
    """Climb the linear drops, from the sink inwards. Return the rise, K.

    Across a layer, rise <- K^-1(K(rise) + drop), where K is its Kirchhoff transform. Across a
    contact, rise <- rise + drop.
    """

    def across(
        rise: Float[Array, "1 n"],
        link: tuple[Int[Array, ""], Float[Array, "1 n"], Float[Array, "1 n"]],
    ) -> tuple[Float[Array, "1 n"], None]:
        layer, inside, after = link
        law = kirchhoff.select(laws, layer[None])
        return kirchhoff.to_rise(law, kirchhoff.to_theta(law, rise) + inside) + after, None

    flat = drops.reshape(len(drops), 1, -1)
    return loops.scan(across, flat[0], (order, flat[1::2], flat[2::2]))[0].reshape(drops.shape[1:])


def with_defect(rise: Rises, defect: Rises) -> Rises:
    """Return x (1 + d x), or x/(1 - d x) for a negative d in 1/K, so that it always rises."""
    xp = namespace(rise, defect)
    term = xp.where(rise > 0, defect * rise, 0.0)
    return rise * xp.where(term > 0, 1 + term, 1 / (1 - xp.where(term > 0, 0.0, term)))


def defect_against(estimate: Rises, exact: Rises) -> Rises:
    """Return the d with which `with_defect` is exact, or 0 where a port is as good as cold."""
    xp = namespace(estimate, exact)
    lower = xp.minimum(estimate, exact)
    warm = lower > _COLD[0] * lower.max() + _COLD[1]
    return xp.where(warm, (exact - estimate) / xp.where(warm, estimate * lower, 1.0), 0.0)
