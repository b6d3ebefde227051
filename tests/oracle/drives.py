"""How a relaxation x + tau x' = p(t) answers each kind of drive.

Each function returns a map from time constants of any shape to the answers, along a new first axis.
"""

import numpy as np


def steady():
    return harmonic([0.0])


def harmonic(frequencies):
    omega = 2j * np.pi * np.asarray(frequencies) if np.any(frequencies) else frequencies
    return lambda tau: 1 / (1 + np.multiply.outer(omega, tau))


def step(times):
    return lambda tau: -np.expm1(-np.divide.outer(times, tau))


def waveform(times, power):
    """The power runs straight from row to row, and a repeated time is a jump."""

    def answer(tau):
        states = [np.zeros_like(tau)]
        for length, start, end in zip(np.diff(times), power, power[1:], strict=False):
            z = length / tau
            reached = -np.expm1(-z)
            ramp = np.where(z < 1e-4, z / 2 - z * z / 6, 1 - reached / np.maximum(z, 1e-4))
            states.append(states[-1] + (start - states[-1]) * reached + (end - start) * ramp)
        return np.array(states)

    return answer


def pulses(on, period, heating, cooling):
    """The times `heating` count from a settled pulse's start, and `cooling` from its end."""

    def answer(tau):
        top = np.expm1(-on / tau) / np.expm1(-period / tau)
        start = top * np.exp((on - period) / tau)
        rising = start + (1 - start) * step(heating)(tau)
        return np.concatenate([rising, top * np.exp(-np.divide.outer(cooling, tau))])

    return answer
