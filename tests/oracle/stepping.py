"""Solve d/dt E(u) + K(u) u = p(t) f by Alexander's L-stable SDIRK method of third order."""

from functools import partial

import numpy as np

from tests.oracle.body import anderson
from tests.oracle.mesh import copies

GAMMA = 0.4358665215
TABLEAU = (
    (GAMMA, []),
    ((1 + GAMMA) / 2, [(1 - GAMMA) / 2]),
    (1.0, [-(6 * GAMMA**2 - 16 * GAMMA + 1) / 4, (6 * GAMMA**2 - 20 * GAMMA + 5) / 4]),
)
TOLERANCE = 2e-5  # of each stage's iteration


def geometric(first, wanted, per_decade):
    """Return times that grow evenly in their logarithm from `first`, through all the wanted."""
    times = [first]
    for end in wanted:
        count = int(np.ceil(np.log10(end / times[-1]) * per_decade))
        times += list(np.geomspace(times[-1], end, count + 1)[1:])
    return np.array(times)


def follow(body, times, power, u=None):
    """Return the ports' rises at each time, and the last field.

    The study's power is scaled by `power`, which runs straight between the times.
    """
    f = body.load(body.study.power)
    u = np.zeros_like(f) if u is None else u
    rises, rate = [body.project(u)], np.zeros_like(f)
    for dt, start, end in zip(np.diff(times), power, power[1:], strict=False):
        if dt == 0:
            rate = 0 * rate
        else:
            u, rate = _step(body, u, rate, dt, start * f, end * f)
        rises.append(body.project(u))
    return copies(body.axes) * np.array(rises), u


def _step(body, u, rate, dt, start, end):
    s, stored, gained = 1 / (GAMMA * dt), body.enthalpy(u), []
    precondition = body.preconditioner(s)
    if body.study.blocks:  # the layered body is then too unlike the true one
        precondition = partial(body.solve, s, tolerance=0.1)
    for share, row in TABLEAU:
        known = stored + sum(a / GAMMA * heat for a, heat in zip(row, gained, strict=True))
        load = start + share * (end - start) + s * known

        def correction(v, load=load):
            flow = body.outflow(v, body.conductance_at(v))
            return precondition(load - flow - s * body.enthalpy(v))

        stage = anderson(correction, u + share * dt * rate, TOLERANCE)
        rate = (stage - u) / (share * dt)
        gained.append(body.enthalpy(stage) - known)
    return stage, rate / 2


def settle(body, times, power):
    """Do as `follow` for one period, from the field to which that period returns.

    A mode that keeps exp(-z) of itself in a period needs 1/(1 - exp(-z)) times its mismatch as a
    correction. That is within a quarter of 1 + 1/z, which takes one steady solve.
    """
    period, latest = times[-1], None

    def correction(u):
        nonlocal latest
        latest = follow(body, times, power, u)
        mismatch = latest[1] - u
        return mismatch + body.solve(0.0, body.capacity * mismatch / period, 1e-3)

    mean = np.trapezoid(power, times) / period
    guess = body.solve(0.0, mean * body.load(body.study.power), 1e-3)
    anderson(correction, guess, 3e-4, 20)
    return latest
