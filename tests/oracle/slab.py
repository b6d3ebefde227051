"""A stack that is heated over its whole face, with k(T) and c(T), by finite volumes in depth."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import diags

HEATED_CELLS = 10


def rises(study, times, power, cells):
    """Return the source's mean rise at each time. The power in W runs straight between them.

    The study's one source is a volume at the top of its first layer. Each layer gets `cells`.
    """
    (port,), growing = study.ports, np.geomspace(1, 300, cells)
    length, width, heated = np.ptp(port.box, axis=1)
    thickness = [np.ptp(layer.box[2].clip(heated)) for layer in study.layers]
    dz = np.append(
        [heated / HEATED_CELLS] * HEATED_CELLS, np.outer(thickness, growing / growing.sum())
    )
    layer = np.append([0] * HEATED_CELLS, np.repeat(np.arange(len(thickness)), cells))
    contact = np.diff(layer) * np.array([solid.interface for solid in study.layers])[layer[:-1]]
    materials, sink = [solid.material for solid in study.layers], 1 / (study.h_bottom or np.inf)
    source = (np.arange(len(dz)) < HEATED_CELLS) / (HEATED_CELLS * length * width)

    def warming(t, u, span, ends):
        k = np.choose(
            layer, [m.k_vertical * (1 + u / study.ambient) ** m.exponent for m in materials]
        )
        capacity, half = np.choose(layer, [m.capacity_at(u) for m in materials]), dz / 2 / k
        down = np.r_[0, -np.diff(u) / (half[1:] + half[:-1] + contact), u[-1] / (half[-1] + sink)]
        return (np.interp(t, span, ends) * source - np.diff(down)) / (capacity * dz)

    u, means = np.zeros(len(dz)), [0.0]
    options = {"jac_sparsity": diags([1.0] * 3, [-1, 0, 1], (len(dz),) * 2), "rtol": 1e-7}
    for n, duration in enumerate(np.diff(times)):
        if duration:
            given = (0, duration), power[n : n + 2]
            u = solve_ivp(warming, given[0], u, "BDF", args=given, atol=1e-6, **options).y[:, -1]
        means.append(u[:HEATED_CELLS].mean())
    return np.array(means)
