"""Solve tau y' + y = g + q y at all instants at once: through time steps, or for steady tones.

q is one number for each mode and instant, or else a matrix that couples the modes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kernels.dynamics.convolution import step_weights
from kernels.reduced.model import Amplitudes, Matrices

_FORGOTTEN = 1e-30  # less of a state is dropped, before it becomes a slow denormal number

Modes = Float[np.ndarray, " mode"]
Filter = Callable[[Amplitudes], Amplitudes]  # from g to y


class Steps(NamedTuple):
    """Instants between which g + q y runs straight. A step of no length makes a jump."""

    dt: Float[np.ndarray, " instant-1"]  # s
    start: Modes | None  # y at the first instant; None: as at the last, which makes a period

    def admitted(self, q: Amplitudes | Matrices) -> Amplitudes | Matrices:
        """Return q, which may change in any way."""
        return q

    def _weights(self, tau: Modes) -> tuple[Amplitudes, Amplitudes, Amplitudes]:
        """Return what each step takes of y, and of the right side at its start and at its end."""
        decay, after = map(np.asarray, step_weights(tau, self.dt[:, None]))
        return decay, -np.expm1(-self.dt[:, None] / tau) - after, after

    def coupled(self, tau: Modes, q: Matrices, g: Amplitudes) -> Amplitudes:
        """Return the exact solution, step by step."""
        (decay, before, after), same = self._weights(tau), np.eye(len(tau))
        kept = decay[..., None] * same + before[..., None] * q[:-1]
        added = (before * g[:-1] + after * g[1:])[..., None]
        maps = np.linalg.solve(same - after[..., None] * q[1:], np.concatenate([kept, added], 2))
        if (start := self.start) is None:
            period = np.eye(len(tau), len(tau) + 1)
            for own in maps:
                period = own @ np.vstack([period, np.eye(len(tau) + 1)[-1]])
            start = np.linalg.solve(same - period[:, :-1], period[:, -1])
        found = [start]
        for own in maps:
            found.append(own @ np.append(found[-1], 1))
        return np.array(found)

    def filter(self, tau: Modes, q: Amplitudes) -> Filter:
        """Return the exact solution. Its recurrence is summed over spans that double."""
        decay, before, after = self._weights(tau)
        gain = 1 / (1 - after * q[1:])
        kept, spans = (
            np.vstack([np.ones_like(tau), (decay + before * q[:-1]) * gain]),
            list[Amplitudes](),
        )
        before, after = before * gain, after * gain
        while (span := 2 ** len(spans)) < len(kept):
            kept[np.abs(kept) < _FORGOTTEN] = 0.0
            spans.append(kept[span:].copy())
            kept[span:] = spans[-1] * kept[:-span]

        def solve(g: Amplitudes) -> Amplitudes:
            y = np.zeros_like(g)
            y[1:] = before * g[:-1] + after * g[1:]
            for n, own in enumerate(spans):
                y[2**n :] += own * y[: -(2**n)]
            return y + kept * (y[-1] / (1 - kept[-1]) if self.start is None else self.start)

        return solve


class Tones(NamedTuple):
    """An even grid of phases along one axis for each tone, flattened."""

    omega: Float[np.ndarray, "*phase"]  # rad/s, the mixing frequencies in FFT order

    def admitted(self, q: Float[np.ndarray, "instant mode ..."]) -> Float[np.ndarray, "1 mode ..."]:
        """Return the mean of q, since only a constant keeps the lines apart."""
        return q.mean(0, keepdims=True)

    def coupled(self, tau: Modes, q: Float[np.ndarray, "1 mode mode"], g: Amplitudes) -> Amplitudes:
        """Return the solution, with one linear system for each line."""
        axes, same = range(self.omega.ndim), np.eye(len(tau))
        lines = np.fft.fftn(g.reshape(*self.omega.shape, -1, 1), axes=axes)
        found = np.linalg.solve(same - q[0] + 1j * self.omega[..., None, None] * tau * same, lines)
        return np.fft.ifftn(found, axes=axes).real.reshape(g.shape)

    def filter(self, tau: Modes, q: Float[np.ndarray, "1 mode"]) -> Filter:
        """Return the solution, line by line."""
        axes, lowpass = range(self.omega.ndim), 1 / (1 - q[0] + 1j * self.omega[..., None] * tau)

        def solve(g: Amplitudes) -> Amplitudes:
            lines = lowpass * np.fft.fftn(g.reshape(lowpass.shape), axes=axes)
            return np.fft.ifftn(lines, axes=axes).real.reshape(g.shape)

        return solve


Clock = Steps | Tones
