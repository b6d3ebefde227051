"""Draw the survey's studies. A case's name is its seed, so each can be drawn alone."""

import zlib
from dataclasses import dataclass

import numpy as np
import tomlkit

from tests.oracle import drives
from tests.oracle.layered import Layered
from tests.oracle.mesh import Level, meshes, unknowns
from tests.oracle.study import Study

# How many cases each kind of device and drive gets: with constant k, and with k(T).
DRIVES = "steady", "step", "pulse", "waveform", "map"
COUNTS = {
    "flat": [(40, 20), (25, 10), (66, 10), (34, 8), (15, 4)],
    "packaged": [(15, 10), (10, 5), (15, 4), (10, 3), (6, 2)],
    "blocks": [(35, 12), (25, 7), (55, 6), (30, 5), (20, 3)],
}

# k in W/(m K), its exponent, the density in kg/m^3 and the specific heat in J/(kg K), at 300 K.
MATERIALS = {
    "gan": (160, -1.4, 6150, 490),
    "ingap": (8, -0.6, 4470, 370),
    "si": (148, -1.33, 2330, 712),
    "sic": (390, -1.5, 3210, 690),
    "gaas": (46, -1.25, 5320, 330),
    "diamond": (1500, -0.6, 3510, 510),
    "sapphire": (35, -1.0, 3980, 760),
    "solder": (57, 0, 14700, 150),
    "epoxy": (15, 0, 3500, 600),
    "copper": (395, 0, 8960, 385),
    "cumo": (190, 0, 9800, 280),
    "gold": (310, 0, 19300, 129),
    "oxide": (1.4, 0, 2200, 740),
}
SOURCES = 50e-9, 5e-3  # m, the narrow side
DURATIONS = 1e-9, 1e-2  # s
# The oracle's meshes in three dimensions. A device is drawn again if the second has more unknowns
# than the first of these figures, or than the second if it is to be stepped in time.
SOLID = (
    Level(3, 5.0, 1 / 6, 1 / 10),
    Level(4, 4.5, 1 / 12, 1 / 40),
    Level(5, 4.0, 1 / 25, 1 / 150),
    Level(6, 3.5, 1 / 60, 1 / 500),
)
MOST_UNKNOWNS = 7e5, 4e5
RISES = 20.0, 150.0  # K, about the peak without k(T)


@dataclass(frozen=True)
class Case:
    name: str
    device: str
    drive: str
    hot: bool  # whether k depends on the temperature
    text: str  # the study
    duration: float  # s: of a pulse or of a waveform's strongest burst, or a step's or a map's time
    period: float  # s, of pulses
    rows: np.ndarray  # of a waveform: times, and the shares of the study's power

    @property
    def number(self):
        return int(self.name.rpartition("-")[2])

    def oracle_study(self):
        return _for_the_oracle(self.text, self.duration)


def _for_the_oracle(text, duration):
    """A block of its layer's own material changes nothing, though the product meshes it."""
    study = Study(text, duration)
    if study.blocks and study.blocks[0].material in [layer.material for layer in study.layers[:2]]:
        doc = tomlkit.parse(text)
        del doc["blocks"]
        return Study(tomlkit.dumps(doc), duration)
    return study


def names(share=1.0):
    """Return the first cases of every kind, as DEVICE-DRIVE-LAW-NUMBER."""
    return [
        f"{device}-{drive}-{law}-{n}"
        for device, counts in COUNTS.items()
        for drive, pair in zip(DRIVES, counts, strict=True)
        for law, count in zip(("cold", "hot"), pair, strict=True)
        for n in range(round(count * share))
    ]


class _Dice:
    """Draws numbers of three digits, as a user would type them."""

    def __init__(self, name):
        self._rng = np.random.default_rng(zlib.crc32(name.encode()))

    def log(self, low, high):
        return float(f"{np.exp(self._rng.uniform(np.log(low), np.log(high))):.3g}")

    def chance(self, probability):
        return self._rng.random() < probability

    def pick(self, *options):
        return options[self._rng.integers(len(options))]


def _metres(*lengths):
    texts = [f"{length * 1e6:.7f} um" for length in lengths]
    return texts if len(texts) > 1 else texts[0]


def _layout(dice, many):
    """Return rectangles (x, y, length, width, power): a row of fingers, or scattered sources."""
    length = dice.log(*SOURCES)
    width = min(length * dice.log(1, 300 if length < 2e-6 else 10), SOURCES[1])
    if dice.chance(0.4 if many else 0.15):
        rectangles, edge = [], 0.0
        for _ in range(dice.pick(2, 3) if many else 2):
            size = [round(side * dice.log(0.3, 1), 9) for side in (length, width)]
            y = round(width * (dice.log(1, 2) - 1.5), 9) if many else 0.0
            rectangles.append((edge + size[0] / 2, y, *size, dice.log(0.3, 1) * size[0] * size[1]))
            edge += size[0] + round(length * dice.log(0.02, 3), 9)
        return np.array(rectangles) - [round(edge / 2, 9), 0, 0, 0, 0]
    count = dice.pick(1, 2, 3, 4, 6) if many else dice.pick(1, 1, 2)
    pitch = length + min(dice.log(0.2 * length, 60 * length), max(50e-6, length))
    return np.array([((n - (count - 1) / 2) * pitch, 0, length, width, 1.0) for n in range(count)])


def _stack(dice, die, packaged):
    """Return the layers as (material, thickness, interface, size)."""
    substrate = dice.pick("si", "sic", "gaas", "diamond", "sapphire")
    layers = [(substrate, dice.log(50e-6, 600e-6), 0, None)]
    if dice.chance(0.6):
        film = ("ingap", dice.log(5e-8, 5e-7), 0) if substrate == "gaas" else None
        film = film or ("gan", dice.log(5e-7, 3e-6), dice.pick(0, 1) * dice.log(3e-9, 6e-8))
        layers.insert(0, (*film, None))
    if packaged or dice.chance(0.3):
        layers.append((dice.pick("solder", "epoxy"), dice.log(1e-5, 5e-5), 0, None))
    for _ in range(dice.pick(1, 1, 2) if packaged else 0):
        die = [float(f"{side * dice.log(1.3, 6):.3g}") for side in die]
        layers.append((dice.pick("copper", "cumo"), dice.log(2e-4, 2e-3), 0, die))
    return layers


def _block(dice, kind, layers, span, die, first):
    """Return a block's material, centre, size, depth and height. None crosses a layer's face."""
    tops = np.cumsum([0] + [thickness for _, thickness, *_ in layers])
    substrate = int(layers[0][1] < 1e-5)
    around = [
        min(side + dice.log(0.2, 5) * min(span), 0.9 * d) for side, d in zip(span, die, strict=True)
    ]
    around = [round(side, 9) for side in around]
    if kind == "metal":  # on top of the sources
        height = dice.log(0.3e-6, 10e-6)
        return [("gold", (0, 0), around, -height, height)]
    if kind == "trenches":
        thin, deep = round(0.02 * around[0], 9) + 1e-7, round(layers[0][1] * dice.log(0.05, 0.9), 9)
        size = thin, around[1]
        return [("oxide", (sign * (around[0] + thin) / 2, 0), size, 0, deep) for sign in (-1, 1)]
    top, thickness = tops[substrate], layers[substrate][1]
    below = round(max(first - top, 0) + min(dice.log(0.3, 5) * min(span), thickness / 3), 9)
    if kind == "oxide":
        return [("oxide", (0, 0), around, top + below, dice.log(2e-7, 2e-6))]
    size = [round(side * dice.log(0.1, 0.7), 7) for side in die]
    material = "copper" if kind == "via" else layers[substrate][0]
    return [(material, (0, 0), size, top + below, thickness - below)]


def _material(dice, name, hot, stores):
    k, exponent, density, heat = MATERIALS[name]
    k *= dice.log(0.7, 1.2)
    table = {"density": f"{density} kg/m3", "specific_heat": f"{heat} J/kgK", "k": f"{k:.3g} W/mK"}
    if name in ("sic", "diamond"):
        table |= {"k_vertical": table.pop("k"), "k_lateral": f"{k * dice.log(0.7, 1.3):.3g} W/mK"}
    if hot and exponent:
        table |= {"k_exponent": exponent, "k_range": ["200 K", "2000 K"]}
        if stores:
            del table["specific_heat"]
            rows = (250, 0.85), (300, 1), (450, 1.2), (2000, 1.5)
            table["specific_heat_table"] = [[f"{t} K", f"{heat * c:.0f} J/kgK"] for t, c in rows]
    return table


def _device(dice, device, hot):
    kind = (
        dice.pick("via", "metal", "oxide", "trenches", "own", "own") if device == "blocks" else ""
    )
    rectangles = _layout(dice, not hot and (device == "flat" or kind == "own"))
    span = [2 * (np.abs(rectangles[:, n]) + rectangles[:, n + 2] / 2).max() for n in (0, 1)]
    die = [float(f"{1.15 * side + dice.log(100e-6, 1500e-6):.3g}") for side in span]
    layers = _stack(
        dice, die, device == "packaged" or (kind in ("via", "metal") and dice.chance(0.2))
    )
    height = round(min(dice.log(2e-8, 5e-6), layers[0][1] / 3), 9) * dice.chance(0.35)
    depth = round(min(dice.log(2e-8, 2e-6), layers[0][1] / 3), 9) * dice.chance(0.2)
    blocks = _block(dice, kind, layers, span, die, depth + height) if kind else []
    used, stores = dict.fromkeys(solid[0] for solid in layers + blocks), dice.chance(0.5)
    doc = {
        "ambient": dice.pick("300 K", "358 K"),
        "die": {"size": _metres(*die)},
        "materials": {f"my_{name}": _material(dice, name, hot, stores) for name in used},
        "layers": [
            {"material": f"my_{name}", "thickness": _metres(thickness)}
            | ({"interface": f"{interface} m2K/W"} if interface else {})
            | ({"size": _metres(*size)} if size else {})
            for name, thickness, interface, size in layers
        ],
        "sources": [
            {"center": _metres(x, y), "size": _metres(length, width), "power": f"{power} W"}
            | {"depth": _metres(depth), "height": _metres(height)}
            for x, y, length, width, power in rectangles
        ],
    }
    if blocks:
        doc["blocks"] = [
            {"material": f"my_{name}", "center": _metres(*center), "size": _metres(*size)}
            | {"depth": _metres(top), "height": _metres(tall)}
            for name, center, size, top, tall in blocks
        ]
    if dice.chance(0.4):
        doc["bottom"] = {"h": f"{dice.log(1e4, 1e6)} W/m2K"}
    return doc


def _waveform(dice, duration):
    """Return a burst at full power, with or without ramps, and a weaker and longer one after it."""
    ramp = duration * dice.pick(0, 1) * dice.log(0.02, 1)
    pause, second = (duration * dice.log(0.3, 10) for _ in range(2))
    low = dice.log(0.1, 0.9) * min(1, np.sqrt(duration / second))
    lengths = 0, ramp, 0.2 * duration, 0.8 * duration, ramp, pause, 0, second, 0, second
    rows = np.array([np.cumsum(lengths), [0, 1, 1, 1, 0, 0, low, low, 0, 0]])
    return rows if ramp else rows[:, 1:]


def flattened(doc, duration):
    """Return the oracle's study of the same layers, all of the die's size and without blocks."""
    flat = {key: value for key, value in doc.items() if key != "blocks"}
    flat["layers"] = [{k: v for k, v in layer.items() if k != "size"} for layer in doc["layers"]]
    return Study(tomlkit.dumps(flat), duration)


def _with_power(dice, doc, duration, drive):
    """Scale the power by the rise of the flat stack."""
    study = flattened(doc, duration)
    rises = Layered(study, Level(2, 6.0, 1 / 4)).matrices(drive) @ study.power
    scale = dice.log(*RISES) / rises.max()
    for source, power in zip(doc["sources"], study.power, strict=True):
        source["power"] = f"{scale * power:.2g} W"
    return tomlkit.dumps(doc)


def _affordable(doc, duration):
    study = _for_the_oracle(tomlkit.dumps(doc), duration)
    if study.layered and not study.nonlinear:
        return True
    most = MOST_UNKNOWNS[bool(study.nonlinear and duration < np.inf)]
    return unknowns(meshes(study, SOLID[1])[0]) < most


def draw(name):
    dice, (device, drive, law, _) = _Dice(name), name.split("-")
    duration = np.inf if drive == "steady" else dice.log(*DURATIONS)
    while not _affordable(doc := _device(dice, device, law == "hot"), duration):
        continue
    period, rows, heating = 0.0, np.zeros((2, 0)), drives.steady()
    if drive == "step":  # its power has a steady state, without which no step is given
        times = duration * np.array([0.01, 0.1, 0.3, 1])
        doc["analysis"] = {"times": [f"{time:.3g} s" for time in times]}
        doc["analysis"]["frequencies"] = [f"{share / duration:.3g} Hz" for share in (0.1, 1, 10)]
    elif drive == "pulse":
        duty = dice.log(0.01, 0.6) if dice.chance(0.6) else dice.log(1e-6, 1e-2)
        period = float(f"{min(duration / duty, 10.0):.3g}")
        doc["power"] = {"pulse": {"period": f"{period} s", "duty": duration / period}}
        heating = drives.pulses(duration, period, [duration], [])
    elif drive == "waveform":
        heating = drives.waveform(*(rows := _waveform(dice, duration)))
    elif drive == "map":
        heating = drives.step([duration])
    text = _with_power(dice, doc, duration, heating)
    return Case(name, device, drive, law == "hot", text, duration, period, rows)
