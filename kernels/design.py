"""The numbers of one design. A grid of designs puts leading axes on every array.

A *box* is a heated or observed region. The ports come first, then the probes.
"""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Bool, Float, Inexact

from kernels.numerics.backend import Array


class Stack(NamedTuple):
    """Layers from top to bottom, with conductivities at the ambient temperature.

    The regions are the layers, except that blocks follow them until a design is laid out. Entries
    are complex only for a derivative by a complex step.
    """

    thickness: Float[Array, "*batch layer"]  # m
    k_lateral: Inexact[Array, "*batch region"]  # W/(m K)
    k_vertical: Inexact[Array, "*batch region"]  # W/(m K)
    capacity: Float[Array, "*batch region"]  # J/(m^3 K)
    contact: Inexact[Array, "*batch layer"]  # m^2 K/W, to what lies below
    h_top: Inexact[Array, "*batch"]  # W/(m^2 K)
    r_bottom: Inexact[Array, "*batch"]  # m^2 K/W; 0 is isothermal


class Radiation(NamedTuple):
    """How the top and the bottom radiate. `Stack` holds the slope at the ambient temperature."""

    ambient: Float[Array, "*batch"]  # K
    share: Float[Array, "*batch face"]  # of that face's conductance
    contact: Float[Array, "*batch face"]  # the share of the resistance that lies before the face


class ConductivityLaws(NamedTuple):
    """The shape of each region's k(T): a power law, or a piecewise linear table."""

    ambient: Float[Array, "*batch"]  # K
    exponent: Float[Array, "*batch region"]
    tabulated: Float[Array, "*batch region"]  # 1 where the table applies, else 0
    knots: Float[Array, "*batch region knot"]  # K, increasing
    values: Float[Array, "*batch region knot"]  # conductivity at the knots, to any scale
    limit: Float[Array, "*batch region"]  # K, the highest temperature at which the law holds
    radiation: Radiation | None = None  # None if no face radiates

    @property
    def of_regions(self) -> tuple[Float[Array, " ..."], ...]:
        """The entries that tell one region's law from another's."""
        return self[1:6]

    @property
    def varies(self) -> Bool[Array, "*batch region"]:
        """Whether each region's property depends on temperature."""
        return (self.exponent != 0) | (self.tabulated > 0)


class Intervals(NamedTuple):
    """The boxes along one lateral axis. The die runs from -extent/2 to extent/2."""

    center: Float[Array, "*batch box"]  # m
    size: Float[Array, "*batch box"]  # m; 0 is a point
    extent: Float[Array, "*batch"]  # m


class Levels(NamedTuple):
    """The boxes in depth."""

    depth: Float[Array, "*batch box"]  # m, from the top of the stack
    height: Float[Array, "*batch box"]  # m; 0 is a sheet


class Pulse(NamedTuple):
    """A periodic train of rectangular pulses, shared by all ports."""

    period: Float[Array, "*batch"]  # s
    duty: Float[Array, "*batch"]  # the share of it during which the power is on


class Phonons(NamedTuple):
    """The optical phonons of the two-phonon model."""

    relaxation_time: Float[Array, "*batch"]  # s, in which they pass their heat on
    share: Float[Array, "*batch"]  # of the heat capacity


class Structure(NamedTuple):
    """What departs from a flat stack. A *region* is a layer, or else an entry of [[blocks]].

    A repeated entry gives several blocks, and a block without volume is absent.
    """

    extent: Float[Array, "*batch layer 2"]  # m, along x and y
    low: Float[Array, "*batch block 3"]  # m, the least x, y and depth
    high: Float[Array, "*batch block 3"]  # m
    region: Float[Array, "*batch block"]
    k_lateral: Float[Array, "*batch region"]  # W/(m K)
    k_vertical: Float[Array, "*batch region"]  # W/(m K)
    capacity: Float[Array, "*batch region"]  # J/(m^3 K)
    contact: Float[Array, "*batch region"]  # m^2 K/W, wherever a block meets another solid
    cooling: Float[Array, "*batch region"]  # W/(m^2 K) on a block's bare top; negative: not given


class Design(NamedTuple):
    """Everything that sets the temperatures of one design."""

    stack: Stack
    laws: ConductivityLaws
    levels: Levels
    x: Intervals
    y: Intervals
    power: Float[Array, "*batch port"]  # W
    pulse: Pulse | None = None
    structure: Structure | None = None
    storage: ConductivityLaws | None = None  # the shape of each region's c(T), if any has one
    phonons: Phonons | None = None
    # On a mesh file, `stack` has an entry for each named volume, and no length has a meaning.
    faces: Float[Array, "*batch face"] | None = None  # W/(m^2 K), of that mesh's named faces
