"""What a family of layered designs shares: array sizes, index maps and the places of the grids."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from kernels.numerics.backend import Scalar
from kernels.parts import Parts


class Scales(NamedTuple):
    """Where the logarithmic grids sit. They are data, so moving them needs no recompilation."""

    length: Scalar  # m, the smallest feature that the Gaussians must resolve
    time: Scalar  # s, an upper bound on the slowest time constant
    mesh: Scalar  # m, the finest spacing of the k(T) mesh


@dataclass(frozen=True)
class Resolution:
    """Fineness of the Gaussian and relaxation grids."""

    step: float  # in ln(sigma) and ln(omega)
    reach: float  # port size over the width of the narrowest Gaussian
    ridge: float  # relative regularisation of the fit
    beyond: float = 1.0  # how far past the die the Gaussians go; the fit is worst at its ends


@dataclass(frozen=True)
class EwaldSplit:
    """How an axis with many irregular intervals splits its Gaussians."""

    narrow: int  # Gaussians that are summed over neighbours
    window: int  # how many of those there are
    modes: int  # cosines for the other Gaussians


@dataclass(frozen=True)
class AxisPlan:
    """Which boxes share an interval along one axis, and where to split it for sampling."""

    boxes: tuple[int, ...]  # one box for each distinct interval; the ports' come first
    of_box: tuple[int, ...]  # each box's distinct interval
    heated: int  # how many of the distinct intervals belong to ports
    rows: tuple[tuple[int, ...], ...] = ()  # the intervals that each row of sources sums over
    cuts: tuple[tuple[int, ...], ...] = ()  # per interval, the edges at which to split it
    nodes: int = 1  # samples between two cuts
    stretch: int = 0  # crowds them into thin boundary layers, as in `chebyshev.nodes_and_weights`
    mesh: int = 0  # nodes of the k(T) mesh
    mirrored: bool = False  # the heat is symmetric about 0, so the mesh covers only one half
    lattice: tuple[int, int] = (0, 1)  # cells and intervals in each, of the regular first ones
    ewald: EwaldSplit | None = None  # never together with a lattice
    quiet: int = 0  # the first Gaussians, which are too narrow to reach a wall from any source
    frames: tuple[tuple[float, float], ...] = ()  # with parts: each interval's offset and size


@dataclass(frozen=True)
class Tier:
    """Consecutive layers of one size. Its *aperture* is where it touches the tier above."""

    first: int  # its first layer
    series: tuple[int, int]  # cosines of each parity that its sums along x and y take
    mesh: tuple[int, int] = (0, 0)  # nodes of its own k(T) mesh; the die's are in the `AxisPlan`s


@dataclass(frozen=True)
class Package:
    """How a stack with steps in its size is solved. The ports lie in the first tier, the die."""

    tiers: tuple[Tier, ...]
    modes: int  # cosines of each parity along each axis, that are matched at a step
    parities: tuple[int, int]  # along x and y: 1 if all ports are centred, and else 2
    rates: int = 0  # the first samples of the frequency axis, past which no heat reaches a step
    probed: bool = False  # some probe may lie below the die


@dataclass(frozen=True)
class Plan:
    """Array shapes and index maps. Designs with equal plans share compiled code."""

    resolution: Resolution
    gaussians: int
    rates: int  # samples of the frequency axis
    ports: int  # heated boxes: with `parts`, the ports' rectangles
    x: AxisPlan
    y: AxisPlan
    z: AxisPlan
    row_ports: tuple[int, ...]  # one port of each row: ports with equal y, depth and power
    nonlinear: bool = False  # some layer's conductivity depends on temperature
    faces: tuple[int, ...] = ()  # layer boundaries (0 is the top) where theta jumps
    parts: Parts | None = None
    matrices: bool = True  # or only their product with the power
    float32: bool = False  # for the responses' last product
    surface: bool = False  # every port is a sheet on the top face
    package: Package | None = None


def without_laws(plan: Plan) -> Plan:
    """Return the plan that takes every k at the ambient temperature, with the same samples."""
    x, y = (replace(axis, mesh=0, mirrored=False) for axis in (plan.x, plan.y))
    return replace(plan, x=x, y=y, nonlinear=False, faces=())
