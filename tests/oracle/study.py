"""Read a study into SI boxes. Every material must be written out, and few keys are known."""

import tomllib
from dataclasses import dataclass

import numpy as np

UNITS = {"n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6}
UNITS = {
    prefix + unit: factor for prefix, factor in UNITS.items() for unit in ("m", "s", "W", "Hz")
}
UNITS |= dict.fromkeys(["K", "W/mK", "W/m2K", "m2K/W", "kg/m3", "J/kgK"], 1.0)
UNITS |= {"W/mm": 1e3, "m2K/GW": 1e-9}
ORIGIN = ["0 um", "0 um"]


def si(value):
    if isinstance(value, list):
        return np.array([si(entry) for entry in value])
    number, unit = value.split()
    return float(number) * UNITS[unit]


def box(center, size, top, height):
    """Rows are x, y and depth; columns are low and high. Rounding makes coincident faces equal."""
    faces = [[c - s / 2, c + s / 2] for c, s in zip(center, size, strict=True)]
    return np.round([*faces, [top, top + height]], 13)


@dataclass(frozen=True)
class Material:
    k_lateral: float  # W/(m K), at the ambient temperature
    k_vertical: float
    capacity: float  # J/(m^3 K), at the ambient temperature
    exponent: float = 0.0  # of k(T)
    capacities: tuple = ()  # rows of the rise in K and the capacity there, if that varies

    def capacity_at(self, rise):
        return np.interp(rise, *np.transpose(self.capacities or [(0, self.capacity)]))

    def enthalpy(self, rise):
        """Integrate the capacity from the ambient temperature on, J/m^3."""
        if not self.capacities:
            return self.capacity * rise
        knots = np.union1d([row[0] for row in self.capacities], 0.0)
        values = self.capacity_at(knots)
        stored = np.append(0, np.cumsum(np.diff(knots) * (values[1:] + values[:-1]) / 2))
        stored -= stored[knots == 0]
        below = (np.searchsorted(knots, rise) - 1).clip(0)
        return stored[below] + (rise - knots[below]) * (values[below] + self.capacity_at(rise)) / 2


@dataclass
class Solid:
    box: np.ndarray
    material: Material
    interface: float = 0.0  # m^2 K/W, to what lies below


@dataclass
class Port:
    name: str
    box: np.ndarray
    power: float = 0.0


@dataclass
class Cell:
    """One copy of a transistor's fingers."""

    table: dict
    prefix: str
    center: np.ndarray
    x: np.ndarray  # of each finger, from the centre, before any rotation
    size: np.ndarray  # of a finger, likewise
    power: float  # of a finger

    def place(self, x, size):
        """Return the centre and the size on the die. A rotation of 90 degrees takes +x to +y."""
        if self.table.get("rotation") == "90 deg":
            return tuple(self.center + np.array([0, x])), tuple(size[::-1])
        return tuple(self.center + np.array([x, 0])), tuple(size)


def lattice(table):
    """Return the row, the column and the offset of each copy."""
    ys, xs = (
        (np.arange(count) - (count - 1) / 2) * si(table.get(f"{kind}_pitch", "0 um"))
        for kind in ("row", "column")
        for count in [table.get(f"{kind}s", 1)]
    )
    return [(r, c, np.array([x, y])) for r, y in enumerate(ys, 1) for c, x in enumerate(xs, 1)]


def cells_of(transistor):
    count, copies = transistor["count"], lattice(transistor)
    pitches = si(transistor.get("pitch_pattern") or transistor["pitch"])
    x = np.append(0, np.cumsum(np.resize(pitches, count - 1)))
    size = si([transistor["length"], transistor["width"]])
    if "per_width" in transistor:
        power = si(transistor["per_width"]) * size[1]
    else:
        power = si(transistor["total"]) / len(copies) / count
    for row, column, offset in copies:
        prefix = transistor["name"] + "_" + (f"r{row}c{column}" if len(copies) > 1 else "")
        center = si(transistor.get("center", ORIGIN)) + offset
        yield Cell(transistor, prefix, center, x - x[-1] / 2, size, power)


def copies_of(block, cells):
    """Yield the centre and the size of each copy of a block."""
    if "repeat" not in block:
        for *_, offset in lattice(block):
            yield tuple(si(block.get("center", ORIGIN)) + offset), tuple(si(block["size"]))
        return
    for cell in cells:
        if cell.table["name"] not in block.get("transistors", [cell.table["name"]]):
            continue
        x, (length, width) = cell.x, cell.size
        outlines = {
            "fingers": [(at, length) for at in x],
            "row": [(0, np.ptp(x) + length)],
            "gaps": list(zip((x[1:] + x[:-1]) / 2, np.diff(x) - length, strict=True)),
        }[block["repeat"]]
        for at, extent in outlines[block.get("first", 1) - 1 :: block.get("every", 1)]:
            if "size" in block:
                yield cell.place(at, si(block["size"]))
            else:
                yield cell.place(at, np.array([extent, width]) + 2 * si(block["margin"]))


class Study:
    """`shortest` is the first time in s whose heated skin a mesh resolves."""

    def __init__(self, text, shortest=None):
        doc = tomllib.loads(text)
        self.ambient = si(doc.get("ambient", "300 K"))
        self.h_top = si(doc["top"]["h"]) if "top" in doc else None
        self.h_bottom = si(doc["bottom"]["h"]) if "bottom" in doc else None
        self.times = si(doc.get("analysis", {}).get("times", []))
        self.frequencies = si(doc.get("analysis", {}).get("frequencies", []))
        self.shortest = shortest or self.times.min(initial=np.inf)
        materials = {name: self._material(table) for name, table in doc["materials"].items()}

        # An unbounded stack is cut off 20 times its thickness from the origin.
        total = sum(si(layer["thickness"]) for layer in doc["layers"])
        die = si(doc["die"]["size"]) if "die" in doc else [40 * total] * 2
        self.layers, self._tops, depth = [], {None: 0.0}, 0.0
        for layer in doc["layers"]:
            size, thickness = si(layer["size"]) if "size" in layer else die, si(layer["thickness"])
            extent = box(si(layer.get("center", ORIGIN)), size, depth, thickness)
            interface = si(layer.get("interface", "0 m2K/W"))
            self.layers.append(Solid(extent, materials[layer["material"]], interface))
            self._tops[layer.get("name", "")] = depth
            depth += thickness

        self.cells = [cell for table in doc.get("transistors", []) for cell in cells_of(table)]
        self.blocks = [
            Solid(self._box(block, center, size), materials[block["material"]])
            for block in doc.get("blocks", [])
            for center, size in copies_of(block, self.cells)
        ]
        self.probes = [Port(probe["name"], self._box(probe)) for probe in doc.get("probes", [])]
        self.ports = list(self._fingers(doc["fingers"], doc["power"])) if "fingers" in doc else []
        self.ports += [
            Port(f"{cell.prefix}f{n}", self._box(cell.table, *cell.place(x, cell.size)), cell.power)
            for cell in self.cells
            for n, x in enumerate(cell.x, 1)
        ]
        self.ports += [
            Port(source.get("name"), self._box(source), si(source.get("power", "0 W")))
            for source in doc.get("sources", [])
        ]
        self.power = np.array([port.power for port in self.ports])
        self.solids = self.layers + self.blocks
        self.nonlinear = any(s.material.exponent or s.material.capacities for s in self.solids)
        self.layered = not self.blocks and not any("size" in layer for layer in doc["layers"])

    def _material(self, table):
        exponent, density = table.get("k_exponent", 0.0), si(table["density"])
        k = si([table.get("k_lateral") or table["k"], table.get("k_vertical") or table["k"]])
        k = k * (self.ambient / 300) ** exponent
        if "specific_heat" in table:
            return Material(*k, density * si(table["specific_heat"]), exponent)
        rows = (si(table["specific_heat_table"]) - [self.ambient, 0]) * [1, density]
        return Material(*k, np.interp(0, *rows.T), exponent, tuple(map(tuple, rows)))

    def _box(self, table, center=None, size=None):
        top = self._tops[table.get("layer")] + si(table.get("depth", "0 um"))
        center, size = center or si(table["center"]), size or si(table.get("size", ORIGIN))
        return box(center, size, top, si(table.get("height", "0 um")))

    def _fingers(self, table, power):
        count, segments = table["count"], table.get("segments", 1)
        widths = np.broadcast_to(si(table["width"]), count)
        x = np.append(0, np.cumsum(np.broadcast_to(si(table.get("pitch", "0 um")), count - 1)))
        x0, y0 = si(table.get("center", ORIGIN))
        total = si(power["total"]) if "total" in power else si(power["per_width"]) * widths.sum()
        for i, width in enumerate(widths):
            for j in range(segments):
                center = x0 + x[i] - x[-1] / 2, y0 + width * ((j + 0.5) / segments - 0.5)
                yield Port(
                    f"f{i + 1}" + (f"_{j + 1}" if segments > 1 else ""),
                    self._box(table, center, (si(table["length"]), width / segments)),
                    total * width / segments / widths.sum(),
                )
