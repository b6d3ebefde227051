"""A chip on two scales: a rough mesh of everything, and a fine one of each distinct window.

The rough mesh has every face of the chip, but resolves no detail below a floor of some microns.
What it misses lies close to the heat, and is the same wherever a finger has the same surroundings:

    chip = rough chip + sum over windows of (fine window - rough window)

A rough window has the chip's own elements (see `windows`), so their errors cancel. This is local
defect correction [Hackbusch 1984], stopped after one pass. The bracket d is linear. Its share
f arises in materials with k(T), and is added to the Kirchhoff transform where it is read:

    rise = theta^-1(theta(rough rise) + f d) + (1 - f) d,   K

By first-order perturbation, f is those materials' share of the bracket's energy u^T K u.

A finer level lowers the floor and refines all three meshes, so `estimate` sees most of what the
splitting leaves. Where two levels agree by chance, a share of the bracket is stated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache
from jaxtyping import Float, Int

from explorer.forks import ForkSafeLock
from explorer.geometry.cells import VOID
from explorer.solve import progress
from explorer.solve.fem.arrays import Field, Lines, OnGrid, Parities, Power, Shares, SplitField
from explorer.solve.fem.discretisation import memory_cache
from explorer.solve.fem.equations import Peaks
from explorer.solve.fem.levels import RefinementLevel
from explorer.solve.fem.model import Projections, SteadyField
from explorer.solve.fem.tensor.mesh import TensorMesh, build_mesh, mirror_indices, symmetry_of
from explorer.solve.fem.tensor.model import TensorModel
from explorer.solve.fem.tensor.windows import (
    Window,
    fingerprint,
    inherited_mesh,
    window_fingerprint,
)
from explorer.threads import parallel_map, unlocked_property
from kernels.dynamics.poles import FactoredPoleResidue, Taus
from kernels.nonlinear import kirchhoff
from kernels.numerics.backend import Array

# Chosen by judgement. tests/explorer/solve/fem/test_two_scale.py checks the estimate that results.
_MISMATCH = 0.04  # of the bracket
_SHARE_RANGE = -0.5, 1.5  # of f, which is a ratio of rounding errors once the bracket vanishes
_HOTTEST_PARTS = 2  # at which the regions around are corrected too
_CACHE_BYTES = 2**29  # of solved windows, which the designs of a sweep share
_CACHED_PATTERNS, _PATTERN_DIGITS = 64, 2  # of the power in one window

_Reading = tuple[Float[np.ndarray, " box"], Float[np.ndarray, " part"]]  # K: means, and peaks
Response = Callable[[Taus], Float[Array, " pole"]]


class _SolvedWindow:
    """A window on one mesh, with each of its parts as a port."""

    def __init__(self, mesh: TensorMesh, rate: float, dynamic: bool) -> None:
        self.model = model = TensorModel(mesh, np.eye(len(mesh.design.power)), rate)
        self.projections = model.dynamic if dynamic else model.steady
        self.modes = model.impedance(self.projections)
        self._outputs = LRUCache[bytes, Float[np.ndarray, "mode output"]](_CACHED_PATTERNS)

    @unlocked_property
    def energies(self) -> Float[np.ndarray, " 2"]:
        """u^T K u with a watt in each part, K W: within the materials with k(T), and in all."""
        design, total = self.model.design, np.zeros(2)
        for parities, u in self.field(np.asarray(design.power), np.ones_like).items():
            equations = self.model.equations(parities)
            energy = equations.conductance * equations.to_local(u[None])[0] ** 2
            total += energy @ np.append(design.laws.varies, 0)[equations.node_region], energy.sum()
        return total

    def field(self, power: Power, response: Response) -> SplitField:
        return self.model.linear_field(self.projections, power, response)

    def read(self, power: Power, response: Response) -> _Reading:
        """Return the means of the parts and the probes, and the parts' peaks.

        A peak is stationary in its place, so similar patterns of power share the search for that.
        """
        model, factors = self.model, np.asarray(response(self.modes.tau))
        pattern = (power / (np.abs(power).max() or 1.0)).round(_PATTERN_DIGITS)
        with _lock:
            outputs = self._outputs.get(key := pattern.tobytes() + factors.tobytes())
        if outputs is None:
            peaks = model.part_peaks(self.field(pattern, response))
            means = ((rom, rom.equations.means_with_peaks(peaks)) for rom in self.projections)
            outputs = np.vstack([model.mode_means(*pair) for pair in means])
            with _lock:
                self._outputs[key] = outputs
        rises = factors * (self.modes.vectors @ power) @ outputs
        return rises[: -len(power)], rises[-len(power) :]


_solved = memory_cache(_CACHE_BYTES, lambda window: window.model.nbytes)
_lock = ForkSafeLock()


def _solve_distinct(
    keys: Sequence[object], meshes: Sequence[Callable[[], TensorMesh]], rate: float, dynamic: bool
) -> list[_SolvedWindow]:
    """Solve one window for each distinct key, unless an earlier design has."""
    with _lock:
        known = {
            key: _solved[key, rate, dynamic] for key in keys if (key, rate, dynamic) in _solved
        }
    missing = {key: mesh for key, mesh in zip(keys, meshes, strict=True) if key not in known}
    with progress.silenced():
        new = parallel_map(lambda mesh: _SolvedWindow(mesh(), rate, dynamic), [*missing.values()])
    known |= zip(missing, new, strict=True)
    with _lock:
        _solved.update({(key, rate, dynamic): known[key] for key in missing})
    return [known[key] for key in keys]


class _Bracket(NamedTuple):
    """The two solves whose difference corrects one window."""

    window: Window
    fine: _SolvedWindow
    rough: _SolvedWindow

    @property
    def parts(self) -> Int[np.ndarray, " part"]:
        return self.window.boxes[: len(self.window.design.power)]

    @property
    def split(self) -> Float[np.ndarray, " 2"]:
        """f and 1 - f."""
        varying, total = self.fine.energies - self.rough.energies
        share = np.clip(varying / (total or 1.0), *_SHARE_RANGE)
        return np.array([share, 1 - share])


class _TwoScaleField(SplitField):
    """The rough chip's field, with what drives the windows."""

    def __init__(self, rough: SplitField, power: Power, response: Response | None) -> None:
        """`power` is that of each part. Without a `response`, it is the steady field with k(T)."""
        super().__init__(rough)
        self.power, self.response, self.nonlinear = power, response or np.ones_like, not response
        self.peaks: Peaks | None = None  # once they are found


class TwoScaleModel(TensorModel):
    """The rough chip, which adds the windows' corrections to all that is read from its fields."""

    def __init__(
        self,
        mesh: TensorMesh,
        shares: Shares,
        rate: float,
        windows: Sequence[Window],
        fine: RefinementLevel,
        dynamic: bool,
    ) -> None:
        """The windows are solved on the `fine` level, and for all times only if `dynamic`."""
        super().__init__(mesh, shares, rate)
        self._windows, self._fine, self._is_dynamic = windows, fine, dynamic

    @unlocked_property
    def _brackets(self) -> list[_Bracket]:
        progress.report(f"the fine detail around {len(self._windows)} sources")
        chip, reach, windows = self.mesh, self._windows[0].reach, self._windows

        def fine_mesh(window: Window) -> TensorMesh:
            design = window.design
            return build_mesh(design, symmetry_of(design), self._fine, self.rate, chip.heating_time)

        def rough_key(mesh: TensorMesh) -> object:
            elements = [(e.degree, *e.rates.tolist()) for axis in mesh.elements for e in axis]
            return (
                fingerprint(mesh.design, mesh.cells, reach),
                mesh.level,
                mesh.heating_time,
                *elements,
            )

        inherited = [inherited_mesh(window, chip) for window in windows]
        keys: list[object] = [
            (window_fingerprint(w), self._fine, chip.heating_time) for w in windows
        ]
        keys += map(rough_key, inherited)
        meshes = [partial(fine_mesh, w) for w in windows] + [
            partial(lambda m: m, m) for m in inherited
        ]
        solved = _solve_distinct(keys, meshes, self.rate, self._is_dynamic)
        return list(map(_Bracket, windows, solved[: len(windows)], solved[len(windows) :]))

    def _on_classes(self, projections: Projections) -> Float[np.ndarray, "part part"]:
        """Return the projector on those patterns of the parts' power that lie in some classes."""
        identity = np.eye(len(self.parts))
        total = 0 * identity
        for parities in {rom.equations.parities for rom in projections}:
            projector = identity
            for axis in np.flatnonzero(parities).tolist():
                mirror = identity[mirror_indices(self.parts, axis)]
                projector = projector @ (identity + parities[axis] * mirror) / 2
            total += projector
        return total

    def dynamic_at(self, density: float) -> Projections:
        """Return the rough chip's projections."""
        assert self._is_dynamic
        return super().dynamic_at(density)

    def impedance(self, projections: Projections) -> FactoredPoleResidue:
        """Append the windows' modes. Those of the rough ones are imaginary, and so subtract."""
        to_ports = self._on_classes(projections) @ self.shares.T
        terms = [super().impedance(projections)]
        for bracket in self._brackets:
            for (tau, vectors), unit in (bracket.fine.modes, 1), (bracket.rough.modes, 1j):
                terms.append(FactoredPoleResidue(tau, unit * vectors @ to_ports[bracket.parts]))
        return FactoredPoleResidue(*map(np.concatenate, zip(*terms, strict=True)))

    def linear_field(
        self, projections: Projections, power: Power, response: Response = np.ones_like
    ) -> SplitField:
        """Keep the power and the response, for the windows."""
        rough = super().linear_field(projections, power, response)
        return _TwoScaleField(rough, power @ self.shares, response)

    def iterate_from(self, guess: Field, power: Power, parities: Parities) -> SteadyField:
        """Solve the rough chip with k(T). The regions' highest temperatures are corrected too."""
        rough = super().iterate_from(guess, power, parities)
        field = _TwoScaleField(rough.by_parities, power @ self.shares, None)
        if not rough.peak_over_limit.any():
            return rough._replace(by_parities=field)
        laws, peaks = self.design.laws, self.part_peaks(field)
        # Each region above or below a part is hottest about where it is nearest to the part's peak.
        regions, rises = [self._box_regions[: len(peaks.rise)]], [peaks.rise]
        depths = self.mesh.cells.edges[2]
        depths = (depths[:-1, None] + np.diff(depths)[:, None] * [1e-4, 1 - 1e-4]).ravel()
        for x, y, _ in peaks.place[np.argsort(peaks.rise)[-_HOTTEST_PARTS:], :, 0]:
            line = np.array([x]), np.array([y]), depths
            regions.append(self._regions_on(line).ravel())
            rises.append(self.on_grid(field, line).ravel())
        region, rise, over = np.concatenate(regions), np.concatenate(rises), rough.peak_over_limit
        region, rise = region[region != VOID], rise[region != VOID]
        np.fmax.at(over, region, (laws.ambient + rise) / laws.limit[region])
        return rough._replace(by_parities=field, peak_over_limit=over)

    def _regions_on(self, points: Lines) -> Int[np.ndarray, "x y depth"]:
        cells = (self.mesh.axis(n).locate(points[n], np.array(1)) for n in range(3))
        return self.mesh.region[np.ix_(*cells)]

    @unlocked_property
    def _box_regions(self) -> Int[np.ndarray, " box"]:
        return self.mesh.region[tuple(self.mesh.box_cells.T)]

    def _corrected(
        self,
        field: _TwoScaleField,
        rises: Float[np.ndarray, "*point"],
        defect: Float[np.ndarray, "*point 2"],
        regions: Int[np.ndarray, "*point"],
    ) -> Float[np.ndarray, "*point"]:
        """Add f d and (1 - f) d to some rough rises, each in its own region."""
        corrected, laws = rises + defect.sum(-1), self.design.laws
        for n in np.intersect1d(regions, np.flatnonzero(laws.varies)) if field.nonlinear else ():
            law, inside = kirchhoff.select(laws, np.array([n])), (regions == n) & defect.any(-1)
            theta = kirchhoff.to_theta(law, rises[None, inside]) + defect[inside, 0]
            corrected[inside] = kirchhoff.to_rise(law, theta)[0] + defect[inside, 1]
        return corrected

    def _defects(self, field: _TwoScaleField) -> tuple[Float[np.ndarray, "_box 2"], ...]:
        """Return f d and (1 - f) d for each part's and probe's mean, and each part's peak."""
        means, peaks = np.zeros((len(self.mesh.boxes), 2)), np.zeros((len(self.parts), 2))
        for bracket in self._brackets:
            drive = field.power[bracket.parts], field.response
            fine, rough = bracket.fine.read(*drive), bracket.rough.read(*drive)
            means[bracket.window.boxes] += np.outer(fine[0] - rough[0], bracket.split)
            peaks[bracket.parts] = np.outer(fine[1] - rough[1], bracket.split)
        return means, peaks

    def splitting_error(self, field: SplitField) -> float:
        """Allow for a share of the bracket, since a window lacks the chip's surroundings."""
        assert isinstance(field, _TwoScaleField)
        defect = np.abs(np.concatenate(self._defects(field)).sum(1)).max()
        return float(_MISMATCH * defect / (self.part_peaks(field).rise.max() or 1.0))

    def box_means(self, field: SplitField) -> Float[np.ndarray, " box"]:
        """Correct the mean of each part, and of each probe that lies within a window."""
        assert isinstance(field, _TwoScaleField)
        rough = super().box_means(field)
        return self._corrected(field, rough, self._defects(field)[0], self._box_regions)

    def part_peaks(self, field: SplitField) -> Peaks:
        """Correct each part's peak. Its place is that on the rough mesh."""
        assert isinstance(field, _TwoScaleField)
        if field.peaks is None:
            rough, defect = super().part_peaks(field), self._defects(field)[1]
            rise = self._corrected(field, rough.rise, defect, self._box_regions[: len(defect)])
            field.peaks = rough._replace(rise=rise)
        return field.peaks

    def _window_grids(
        self, points: Lines
    ) -> Iterator[tuple[_Bracket, list[Int[np.ndarray, " _point"]], Lines]]:
        """Yield each window that holds some of a grid, with those lines and their places in it."""
        for bracket in self._brackets:
            window, picks, lines = bracket.window, [], []
            for n, edges in enumerate(bracket.fine.model.mesh.cells.edges):
                line = window.signs[n] * (points[n] - window.origin[n])
                picks.append(np.flatnonzero((line >= edges[0]) & (line <= edges[-1])))
                lines.append(line[picks[-1]])
            if all(map(len, picks)):
                yield bracket, picks, lines

    def on_grid(self, field: SplitField, points: Lines) -> OnGrid:
        """Add each window's correction to the points within it."""
        assert isinstance(field, _TwoScaleField)
        rough = super().on_grid(field, points)
        defect = np.zeros((*rough.shape, 2))
        for bracket, picks, lines in self._window_grids(points):
            drive = field.power[bracket.parts], field.response
            fine, coarse = (w.model.on_grid(w.field(*drive), lines) for w in bracket[1:])
            defect[np.ix_(*picks)] += np.nan_to_num(fine - coarse)[..., None] * bracket.split
        return self._corrected(field, rough, defect, self._regions_on(points))
