"""Least squares with a ridge, for the ill-conditioned fits by sums of exponentials."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float


def pseudo_inverse(
    matrix: Float[np.ndarray, "row column"], ridge: float
) -> tuple[Float[np.ndarray, "row rank"], Float[np.ndarray, "rank column"]]:
    """Return (project, expand), with which x = (b @ project) @ expand minimises

        |A x - b|^2 + (ridge s_max)^2 |x|^2

    With A = U S V^T, project = U S / (S^2 + (ridge s_max)^2) and expand = V^T (Tikhonov's
    regularisation). Apply the two in turn: their product would spread rounding errors from the
    directions that the fit amplifies into those that matter.
    """
    u, singular, vt = np.linalg.svd(matrix, full_matrices=False)
    return u * (singular / (singular**2 + (ridge * singular[0]) ** 2)), vt
