"""One-port views of a design."""

import numpy as np

from explorer.macromodel.target import Target


def single_pole(target: Target) -> dict[str, float]:
    """Return the rth in K/W and cth in J/K that keep R_TH and best follow the step response.

    They minimise the worst error of Z_TH(t) = rth (1 - exp(-t/(rth cth))).
    """
    times, resistance = target.band.times, target.r_th.item()
    tau = np.geomspace(times[0], times[-1], 40 * len(times))
    error = np.abs(np.expm1(-times / tau[:, None]) + target.step[:, 0, 0] / resistance).max(1)
    return {"rth": resistance, "cth": tau[error.argmin()] / resistance, "rc_error": error.min()}
