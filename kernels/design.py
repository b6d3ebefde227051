"""The numbers of one design, and the static plan that a family of designs shares.

A *box* is a heated or observed region. The ports come first, then the probes.
"""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from kernels.parts import Parts


class Stack(NamedTuple):
    """Layers from top to bottom, with conductivities at the ambient temperature."""

    thickness: Array  # (layer,) m
    k_lateral: Array  # (layer,) W/(m K)
    k_vertical: Array  # (layer,) W/(m K)
    capacity: Array  # (layer,) J/(m^3 K)
    contact: Array  # (layer,) m^2 K/W, to what lies below
    h_top: Array  # () W/(m^2 K)
    r_bottom: Array  # () m^2 K/W; 0 is isothermal


class ConductivityLaws(NamedTuple):
    """The shape of each layer's k(T): a power law, or a piecewise linear table."""

    ambient: Array  # () K
    exponent: Array  # (layer,)
    tabulated: Array  # (layer,) 1 where the table applies, else 0
    knots: Array  # (layer, knot) K, increasing
    values: Array  # (layer, knot) conductivity at the knots, to any scale
    limit: Array  # (layer,) K, the highest temperature at which the law holds


class Intervals(NamedTuple):
    """The boxes' intervals along one lateral axis. The die runs from -extent/2 to extent/2."""

    center: Array  # (box,) m
    size: Array  # (box,) m; 0 is a point
    extent: Array  # () m


class Levels(NamedTuple):
    """The boxes' intervals in depth."""

    depth: Array  # (box,) m, from the top of the stack
    height: Array  # (box,) m; 0 is a sheet


class Pulse(NamedTuple):
    """A periodic train of rectangular pulses, shared by all ports."""

    period: Array  # () s
    duty: Array  # () the share of it during which the power is on


class Structure(NamedTuple):
    """What departs from a flat stack. A *region* is a layer, or else an entry of [[blocks]]."""

    extent: Array  # (layer, 2) m, along x and y
    low: Array  # (block, 3) m, the least x, y and depth; a repeated entry gives several blocks
    high: Array  # (block, 3) m; a block without volume is absent
    region: Array  # (block,)
    k_lateral: Array  # (region,) W/(m K)
    k_vertical: Array  # (region,) W/(m K)
    capacity: Array  # (region,) J/(m^3 K)


class Design(NamedTuple):
    """Everything that sets the temperatures of one design."""

    stack: Stack
    laws: ConductivityLaws
    levels: Levels
    x: Intervals
    y: Intervals
    power: Array  # (port,) W
    pulse: Pulse | None = None
    structure: Structure | None = None  # with one, `laws` has an entry for each region


class Scales(NamedTuple):
    """Where the logarithmic grids sit. They are data, so moving them needs no recompilation."""

    length: Array  # () m, the smallest feature that the Gaussians must resolve
    time: Array  # () s, an upper bound on the slowest time constant
    mesh: Array  # () m, the finest spacing of the k(T) mesh


@dataclass(frozen=True)
class Resolution:
    """Fineness of the Gaussian and relaxation grids."""

    step: float  # in ln(sigma) and ln(omega)
    reach: float  # port size over the width of the narrowest Gaussian
    ridge: float  # relative regularisation of the fit
    beyond: float = 1.0  # how far past the die the Gaussians go; the fit is worst at its ends


@dataclass(frozen=True)
class Ewald:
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
    mesh: int = 0  # nodes of the k(T) mesh
    mirrored: bool = False  # the heat is symmetric about 0, so the mesh covers only one half
    lattice: tuple[int, int] = (0, 1)  # cells and intervals in each, of the regular first ones
    ewald: Ewald | None = None  # never together with a lattice
    frames: tuple[tuple[float, float], ...] = ()  # with parts: each interval's offset and size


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
    faces: tuple[int, ...] = ()  # layer boundaries (0 is the top) where the k(T) laws mismatch
    parts: Parts | None = None
    matrices: bool = True  # or only their product with the power
    single: bool = False  # the responses' last product is in float32
    surface: bool = False  # every port is a sheet on the top face
