"""The periodic steady state under a train of pulses, in closed form for each pole.

With the period T and the duty cycle D, a relaxation tau x' + x = gate(t) ends each pulse at

    x_end = (1 - exp(-D T/tau))/(1 - exp(-T/tau)),   and   rise(t) = sum_n R_n P x_n(t),   K
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from kernels.design import ConductivityLaws, Pulse
from kernels.dynamics import poles
from kernels.numerics.backend import Array, kernel, namespace

# These are chosen. A test holds the delayed peak of an unpowered port to 0.1% with them.
_ON, _OFF = 24, 64  # instants of a period; the pause gets more, as a port may peak within it
_FIRST_PAUSE = 0.01  # the pause's first instant, as a fraction of the shorter of pulse and pause
# The pulse's instants, as fractions of it. One is moved to the hundredth from which droop counts.
_HEATING, _DROOP_FROM = np.linspace(0, 1, _ON) ** 2, 2
_HEATING[_DROOP_FROM] = 0.01


class PeriodicState(NamedTuple):
    """A settled train of pulses."""

    rise: Float[Array, "*batch port"]  # K, the highest mean rise in a period
    mean: Float[Array, "*batch port"]  # K, averaged over a period
    peak: Float[Array, "*batch port"]  # K, at each port's hottest point
    instants: Float[Array, "*batch instant"]  # s, through one period
    curves: Float[Array, "*batch instant port"]  # K
    peak_over_limit: Float[Array, "*batch region"]  # T_max over the end of each k(T) law
    converged: Bool[Array, "*batch"]
    error: Float[Array, "*batch"]  # that a nonlinearity adds, as a share of the highest peak

    @property
    def droop(self) -> Float[Array, "*batch port"]:
        """The mean rise at the pulse's end, less that at a hundredth of the pulse, K."""
        return self.curves[..., _ON - 1, :] - self.curves[..., _DROOP_FROM, :]


def instants_of_period(pulse: Pulse) -> tuple[Float[Array, " on"], Float[Array, " off"]]:
    """Return times from the start of a pulse to its end, and from there to the next, s.

    They are graded after each edge. A port heated by its neighbours peaks after the pulse ends.
    """
    xp = namespace(pulse)
    on, off = pulse.duty * pulse.period, xp.maximum(1 - pulse.duty, 1e-12) * pulse.period
    cooling = off * (_FIRST_PAUSE * xp.minimum(on, off) / off) ** np.linspace(1, 0, _OFF)
    return on * _HEATING, cooling


def one_period(
    pulse: Pulse, tau: Float[Array, " pole"]
) -> tuple[Float[Array, " instant"], Float[Array, "instant pole"]]:
    """Return the instants of a whole period, and the settled response of unit relaxations.

    x = 1 - (1 - x_start) exp(-t/tau) while on,   x = x_end exp(-(t - t_on)/tau) after
    """
    xp, (heating, cooling) = namespace(pulse, tau), instants_of_period(pulse)
    top = poles.end_of_pulse(pulse, tau)[None]
    paused = xp.where(pulse.duty < 1, cooling, 0.0)  # a duty of 1 keeps the instants of a pause
    start = top * xp.exp(-paused[-1] / tau)[None]
    rising = start + (1 - start) * poles.after_step(tau, heating)
    falling = top * xp.exp(-paused[:, None] / tau[None])
    return xp.append(heating, heating[-1] + cooling), xp.concatenate([rising, falling])


def period_maximum(curves: Float[Array, "instant port"]) -> Float[Array, " port"]:
    """Return each port's maximum over a period, by parabolic interpolation away from the edges."""
    xp, best = namespace(curves), curves.argmax(0)
    around = xp.clip(best[None] + np.array([[-1], [0], [1]]), 0, len(curves) - 1)
    before, top, after = xp.take_along_axis(curves, around, 0)
    curvature = 2 * top - before - after
    at_edge = (best == 0) | (best == _ON - 1) | (best == _ON) | (best == len(curves) - 1)
    smooth = ~at_edge & (curvature > 1e-12 * xp.abs(top))
    return top + xp.where(smooth, (after - before) ** 2 / (8 * xp.where(smooth, curvature, 1.0)), 0)


@kernel()
def periodic_steady_state(
    model: poles.PoleResidue, pulse: Pulse, peaks: Float[Array, " port"], laws: ConductivityLaws
) -> PeriodicState:
    """Return the linear response, from the `peaks` at the end of a pulse in K.

    The residues of `model` have one column, which is their product with the power.
    """
    xp, amplitudes = namespace(model, pulse, peaks), model.residues[..., 0]
    instants, response = one_period(pulse, model.tau)
    curves, mean = xp.maximum(response @ amplitudes, 0.0), pulse.duty * amplitudes.sum(0)
    peaks, peak_over_limit = xp.maximum(peaks, rise := period_maximum(curves)), 0 * laws.limit
    converged, error = xp.array(True), xp.zeros(())
    return PeriodicState(rise, mean, peaks, instants, curves, peak_over_limit, converged, error)
