import numpy as np
import pytest

from explorer.interpolation.point_set import PointSet
from explorer.interpolation.sparse_grid import FitCriteria, SparseGridInterpolator

CRITERIA = FitCriteria(1e-5, 3e-6, checks=5)
GRID = PointSet((np.linspace(1, 4, 40), np.geomspace(0.1, 2, 30), np.linspace(-1, 1, 9)))
POINTS = np.stack(np.meshgrid(*GRID.axes, indexing="ij"), -1).reshape(-1, 3)


def smooth(points):
    x, y, z = points.T
    return np.column_stack([np.log(x + y) + 0.1 * z * x, 1 / (1 + x * y)])


def interpolated(function, domain=GRID, label=lambda points: np.ones(len(points), int)):
    """Return the solves, and for every point its interpolation's error and estimate, or NaN."""

    def solve(points):
        return [own if np.isfinite(own).all() else None for own in function(points)]

    interpolator = SparseGridInterpolator(label, solve, CRITERIA)
    errors, stated = np.full((2, len(POINTS)), np.nan)
    for piece in interpolator.fit(domain):
        inside = piece.polynomial.contains(POINTS) & (label(POINTS) == piece.label)
        residual = np.abs(piece.polynomial(POINTS[inside]) - function(POINTS[inside])).max(1)
        errors[inside], stated[inside] = np.nan_to_num(residual, nan=np.inf), piece.error
    assert not (errors > stated).any()
    assert not (stated > CRITERIA.tolerance).any()
    return len(interpolator.solved), np.isfinite(errors)


@pytest.mark.parametrize(
    "domain", [GRID, PointSet(tuple(POINTS.T), True)], ids=["grid", "scattered"]
)
def test_a_smooth_function_takes_few_solves(domain):
    solves, covered = interpolated(smooth, domain)
    assert covered.all()
    assert solves < 300


def test_a_function_that_is_even_about_the_middle_is_not_taken_for_a_constant():
    assert interpolated(lambda points: np.cos(2 * points[:, 2:]))[1].all()


def test_a_labelled_border_is_found_exactly_without_solving_near_it():
    def kinked(points):
        return smooth(points) + np.abs(points[:, :1] - 2.2)

    solves, covered = interpolated(kinked, label=lambda points: 1 + (points[:, 0] > 2.2))
    assert covered.all()
    assert solves < 500


def test_a_kink_without_a_label_is_cut_out():
    covered = interpolated(lambda points: smooth(points) + np.abs(points[:, :1] - 2.2))[1]
    assert covered.mean() > 0.5


def test_points_without_a_result_are_never_covered():
    def runs_away(points):
        return smooth(points) + np.where(points[:, :1] * points[:, 1:2] > 5, np.nan, 0)

    covered = interpolated(runs_away)[1]
    assert 0.5 < covered.mean() < 1


def test_noise_gets_no_polynomial_and_costs_no_more_than_solving_everything():
    def noise(points):
        return np.sin(1e4 * points.sum(1, keepdims=True))

    small = PointSet(tuple(own[::3] for own in GRID.axes))
    interpolator = SparseGridInterpolator(lambda own: np.ones(len(own), int), noise, CRITERIA)
    assert all(
        piece.size <= len(piece.polynomial.indices) + 40 for piece in interpolator.fit(small)
    )
    assert len(interpolator.solved) <= small.count


@pytest.mark.parametrize("count", [100, 400, 4000])
@pytest.mark.parametrize("roughness", [3, 1e4], ids=["slow to converge", "noise"])
def test_a_hopeless_fit_to_scattered_points_is_given_up_early(count, roughness):
    points = 1 + np.random.default_rng(0).random((count, 3))

    def rough(points):
        return np.abs(np.sin(roughness * points.sum(1, keepdims=True)))

    criteria = CRITERIA._replace(reused=True)
    interpolator = SparseGridInterpolator(lambda own: np.ones(len(own), int), rough, criteria)
    saved = sum(piece.size for piece in interpolator.fit(PointSet(tuple(points.T), True)))
    wasted = interpolator.solved.keys() - set(map(tuple, points.tolist()))
    assert 0 < len(wasted) <= 0.15 * count + saved
