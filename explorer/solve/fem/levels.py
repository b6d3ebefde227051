"""The levels of refinement: how fine a mesh is, and how closely its reduction follows it."""

from typing import NamedTuple


class RefinementLevel(NamedTuple):
    """The settings that together give one accuracy. A mesh file uses none of the first three."""

    grading_ratio: float  # the largest ratio between neighbouring decay lengths in an element
    coarseness: float  # a factor on the shortest decay length
    degree: int  # of the elements' polynomials
    shift_spacing: float  # decades between the expansion points of moment matching
    error: float  # the typical relative error of the level; iterations stop well within it
    slack: float = 1.0  # a factor on the tolerance of steady iterations
    floor: float = 0.0  # m, the least resolution that any face may ask for; see `two_scale`


# Chosen by judgement, so that each level has about a third of the error of the one before. The
# survey (`make validate ONLY=survey`) checks the resulting errors against independent solvers.
LEVELS = (
    RefinementLevel(7.0, 3.0, 2, 0.85, 1e-2),
    RefinementLevel(5.3, 1.4, 3, 0.49, 3e-3),
    RefinementLevel(4.2, 0.7, 4, 0.43, 1e-3),
    RefinementLevel(3.2, 0.25, 5, 0.38, 3e-4),
    RefinementLevel(2.6, 0.08, 6, 0.34, 1e-4),
    RefinementLevel(2.2, 0.025, 7, 0.31, 3e-5),
)
PREVIEW = LEVELS[0]._replace(error=5e-2, slack=180.0)  # for a first look in the dashboard
FINEST_AUXILIARY = 3  # the last level for meshes that only add a correction to an exact result
