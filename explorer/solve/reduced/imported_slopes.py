"""The neighbours of a course on a mesh file, whose differences are its derivatives.

The mesh never moves. A neighbour keeps the course's fields and its number of steps too, so that no
refinement shows in a difference.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from explorer.solve.drives import Segments
from explorer.solve.mesh.projection import Projection
from explorer.solve.reduced.course import Course, NotConvergedError
from explorer.solve.reduced.imported_body import ImportedBody
from explorer.study.model import Study
from kernels.design import Design
from kernels.reduced import relaxation

_TOLERANCE = 1e-8  # of the sweeps: far below the difference between two neighbours


def neighbour(
    study: Study, course: Course, design: Design, drive: Segments
) -> Float[np.ndarray, "2 wanted port"]:
    """Return the true and the linear rises of a slightly different design or drive, K."""
    assert isinstance(course.drive, Segments)
    body, modes = ImportedBody(study, design, course.body.patterns), course.span.modes
    span = body.span(Projection(body.model.equations).extended(modes))
    carried = body.model.equations.flows(modes, 0.0) @ span.modes.T
    samples = course.body.samples(span.modes) if course.peaks else None
    clock, power = drive.grid(course.level, len(span.modes), course.drive)
    true = relaxation.solve(span.equation, clock, power, course.true @ carried, _TOLERANCE)
    if true is None:
        raise NotConvergedError("The slopes of the temperatures in time did not converge.")
    both = true, relaxation.linear(span.equation, clock, power)
    return np.array([course.read(span.equation, samples, own, drive) for own in both])
