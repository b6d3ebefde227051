"""Templates to start from, and the parts that can be added to a design or taken from it.

Each part is sized from the design as it stands, and follows the fingers from then on.
"""

import contextlib
import itertools
import math
import tomllib
from collections.abc import Callable, Collection

import numpy as np
from jaxtyping import Float

import explorer
from dashboards.app.controls import LIMIT

Changes = dict[str, object]

_TEMPLATES = {
    "GaN HEMT template": ("gan-on-sic", "200 degC", "hemt"),
    "GaAs HBT template": ("gaas-hbt", "150 degC", "hbt"),
}
_TRANSISTORS = {"hemt": "gan-pulsed", "hbt": "hbt-collapse"}  # the examples that lend their values
_UM = 1e-6


def _length(value: float) -> str:
    return explorer.with_unit(round(value, 12) + 0.0, "m", 9)


def _rounded(value: float) -> str:
    return explorer.with_unit(value, "m", 2)


def _fresh(name: str, taken: Collection[str]) -> str:
    return next(own for n in range(1, 9999) if (own := name + str(n) * (n > 1)) not in taken)


def _widths(study: explorer.Study, table: str) -> Float[np.ndarray, " _finger"]:
    given = study.values
    return np.ravel(
        given.get(f"{table}.width")
        or given[f"{table}.total_width"] / study.count_of(table, "count")
    )


def _fingers(study: explorer.Study, least: int = 1) -> tuple[float, float, float]:
    """Return the fingers' greatest length, least width and least clear gap."""
    tables, given = study.finger_tables, study.values
    if max((study.count_of(table, "count") for table in tables), default=0) < least:
        raise explorer.InputError(
            f"This part follows the fingers, so the design needs at least {least} of them."
        )
    length = max(given[f"{table}.length"] for table in tables)
    pitches = (given.get(f"{t}.pitch") or given.get(f"{t}.pitch_pattern") or np.inf for t in tables)
    width = min(_widths(study, table).min() for table in tables)
    return length, float(width), float(min(map(np.min, pitches))) - length


def _fingers_at(study: explorer.Study, depth: float) -> Changes:
    keys = {"layer": None, "depth": _length(depth)}
    return {f"{table}.{key}": own for table in study.finger_tables for key, own in keys.items()}


def _standing(study: explorer.Study, *repeats: str) -> list[str]:
    """List the blocks that stand above the first layer, and follow the fingers in some ways."""
    return [
        name
        for name in study.blocks
        if study.values.get(f"blocks.{name}.repeat") in repeats
        and study.values.get(f"blocks.{name}.layer", study.layers[0]) == study.layers[0]
        and study.values[f"blocks.{name}.depth"] < 0
    ]


def _top(study: explorer.Study, *repeats: str) -> float:
    return min((study.values[f"blocks.{n}.depth"] for n in _standing(study, *repeats)), default=0.0)


def _block(
    study: explorer.Study,
    name: str,
    material: str,
    repeat: str,
    margin: tuple[float, float],
    span: tuple[float, float],
) -> Changes:
    """Describe a block that spans from one depth down to another."""
    table = {"material": material, "repeat": repeat, "margin": [*map(_length, margin)]}
    table |= {"depth": _length(span[0]), "height": _length(span[1] - span[0])}
    return {f"blocks.{_fresh(name, study.blocks)}": table}


def _package(study: explorer.Study) -> Changes:
    if any(f"layers.{name}.size" in study.values for name in study.layers):
        raise explorer.InputError("The design has a package. Add a layer below it instead.")
    drawing, changes = explorer.draw(study), Changes({"analysis.times": None})
    die = drawing.die or [2 * np.abs(own).max() + 400 * _UM for own in (drawing.x, drawing.y)]
    if not drawing.die:
        changes["die.size"] = [*map(_rounded, die)]
    if "bottom.h" not in study.values:
        changes["bottom.h"] = "1e5 W/m2K"
    flange = [_rounded(max(4e-3, own + 3e-3)) for own in die]
    layers = {
        "attach": {"material": "ausn", "thickness": "25 um"},
        "flange": {"material": "cumo", "thickness": "1 mm", "size": flange},
    }
    return changes | {f"layers.{_fresh(n, study.layers)}": own for n, own in layers.items()}


def _metal(study: explorer.Study) -> Changes:
    clear = float(f"{min(2.5 * _UM, _fingers(study, 2)[2] / 4):.1e}")
    if _top(study, "row"):
        raise explorer.InputError("Add the contact metal before the bridge that passes over it.")
    top = _top(study, "gaps")
    return _block(study, "metal", "au", "gaps", (-clear, 0.0), (top - 3 * _UM, top))


def _field_plates(study: explorer.Study) -> Changes:
    reach, top = float(f"{min(_UM, _fingers(study)[2] / 8):.1e}"), _top(study, "fingers")
    if _top(study, "row"):
        raise explorer.InputError("Add the field plates before the bridge that passes over them.")
    middle = top - 0.2 * _UM
    nitride = _block(study, "nitride", "sin", "fingers", (reach, 0.0), (middle, top))
    return nitride | _block(
        study, "plate", "au", "fingers", (reach / 2, 0.0), (middle - 0.5 * _UM, middle)
    )


def _bridge(study: explorer.Study) -> Changes:
    _fingers(study, 2)
    top, under = _top(study, "fingers"), _top(study, "fingers", "gaps") - 1.5 * _UM
    posts = _block(study, "post", "au", "fingers", (0.0, 0.0), (under, top))
    return posts | _block(study, "bridge", "au", "row", (0.0, 0.0), (under - 3 * _UM, under))


def _vias(study: explorer.Study) -> Changes:
    _, width, gap = _fingers(study, 2)
    sized = [f"layers.{name}.size" in study.values for name in study.layers]
    die = study.layers[: sized.index(True, 1)] if any(sized[1:]) else study.layers
    layer = max(die, key=lambda name: study.values[f"layers.{name}.thickness"])
    table = {"material": "au", "repeat": "gaps", "every": 2, "layer": layer, "to_layer": layer}
    size = [_rounded(min(gap / 2, 25 * _UM)), _rounded(min(0.6 * width, 70 * _UM))]
    return {f"blocks.{_fresh('via', study.blocks)}": table | {"size": size}}


def _lifted(study: explorer.Study, by: float, under: float) -> Changes:
    """Raise the blocks on the fingers whose tops lie above the depth `under`."""
    paths = (f"blocks.{name}.depth" for name in _standing(study, "fingers", "row"))
    depths = {path: study.values[path] for path in paths}
    return {path: _length(own - by) for path, own in depths.items() if own < under}


def _mesas(study: explorer.Study) -> Changes:
    reach = float(f"{min(1.5 * _UM, _fingers(study)[2] / 6):.1e}")
    top, bottom = explorer.draw(study).depth[0]
    if top < 0:
        raise explorer.InputError("The fingers already lie above the first layer.")
    height, material = bottom + 0.3 * _UM, study.values[f"layers.{study.layers[0]}.material"]
    changes = _lifted(study, height, 0.0)
    changes |= _fingers_at(study, top - height)
    return changes | _block(study, "mesa", material, "fingers", (reach, reach), (-height, 0.0))


def _layer(study: explorer.Study) -> Changes:
    table: Changes = {"material": "ausn", "thickness": "20 um"}
    if size := study.values.get(f"layers.{study.layers[-1]}.size"):
        table["size"] = [*map(_length, size)]
    return {f"layers.{_fresh(f'layer{len(study.layers) + 1}', study.layers)}": table}


def _plain_block(study: explorer.Study) -> Changes:
    drawing = explorer.draw(study)
    side = min(np.ptp(drawing.y), 50 * _UM)
    table = {"material": "au", "center": [_rounded(drawing.x.max() + side), "0 um"]}
    table |= {"size": [_rounded(side)] * 2, "depth": "-3 um", "height": "3 um"}
    return {f"blocks.{_fresh('block', study.blocks)}": table}


def _pulses(study: explorer.Study) -> Changes:
    if "power.pulse.period" in study.values:
        raise explorer.InputError("The power is pulsed already.")
    return {"power.pulse": {"period": "10 us", "duty": 0.2}}


def _transistor(study: explorer.Study, model: str) -> Changes:
    """Give the first transistor without a model an example's, biased for a usual power."""
    _fingers(study)
    tables = study.finger_tables
    table = next((own for own in tables if own not in study.devices.values()), tables[0])
    path = "device" if study.has_fingers or "device" in study.devices else f"{table}.device"
    lender = tomllib.loads(explorer.examples()[_TRANSISTORS[model]])["device"]
    if model == "hemt":
        return {path: lender | {"vgs": "-2.2 V", "vds": "28 V"}}
    count = study.count_of(table, "rows", "columns", "count")
    area = count * study.values[f"{table}.length"] * _widths(study, table).mean()
    return {path: lender | {"ic": explorer.with_unit(1.5e8 * area, "A", 2)}}


def _as_chip(study: explorer.Study) -> Changes:
    """Turn [fingers] into the first transistor, and a top-level [device] into its model."""
    _fingers(study)
    tables = tomllib.loads(study.text)
    device = {key: tables[key] for key in tables.keys() & {"device"}}
    changes: Changes = dict.fromkeys(device)
    if not study.has_fingers:
        return changes | {f"{study.finger_tables[0]}.device": own for own in device.values()}
    heat = {key: own for key, own in tables.get("power", {}).items() if key != "pulse"}
    changes |= dict.fromkeys(["fingers", "sweep", "optimize", "tolerances"])  # they name [fingers]
    changes |= {f"power.{key}": None for key in heat}
    return changes | {
        f"transistors.{_fresh('q', study.sources)}": tables["fingers"] | heat | device
    }


def _another_transistor(study: explorer.Study) -> Changes:
    """Copy the last transistor's fingers and power to the nearest place that is free."""
    chip = study.with_values(conversion := _as_chip(study), keep_sweep=True)
    last, drawing = tomllib.loads(chip.text)["transistors"][-1], explorer.draw(chip)
    table = {key: own for key, own in last.items() if key not in ("name", "device")}
    path = f"transistors.{_fresh('q', (*chip.transistors, *chip.sources))}"
    step = max(_widths(chip, chip.finger_tables[-1]).max(), 20 * _UM) / 2
    for place in sorted(
        itertools.product(range(-12, 13), repeat=2), key=lambda at: math.hypot(*at)
    ):
        changes: Changes = {path: table | {"center": [_rounded(step * n) for n in place]}}
        larger = chip.with_values(changes, keep_sweep=True)
        with contextlib.suppress(explorer.InputError):
            if _is_clear(drawing, explorer.draw(larger), step / 2):
                return conversion | changes
    raise explorer.InputError("The die has no room for it. Enlarge it under Die and cooling.")


def _is_clear(before: explorer.Drawing, after: explorer.Drawing, gap: float) -> bool:
    """Tell whether the box around the new ports keeps a gap from all the earlier ones."""
    is_new = ~np.isin(after.ports, before.ports)
    spans = np.stack([after.x, after.y], 1)[: len(is_new)]
    low, high = spans[is_new, :, 0].min(0) - gap, spans[is_new, :, 1].max(0) + gap
    return not ((spans[~is_new, :, 1] > low) & (spans[~is_new, :, 0] < high)).all(1).any()


PARTS: dict[str, Callable[[explorer.Study], Changes]] = {
    "Package": _package,
    "Layer below": _layer,
    "Contact metal": _metal,
    "Field plates": _field_plates,
    "Vias": _vias,
    "Mesas": _mesas,
    "Bridge over the fingers": _bridge,
    "Block": _plain_block,
    "Transistor": _another_transistor,
    "Pulsed power": _pulses,
    "HEMT model": lambda study: _transistor(study, "hemt"),
    "HBT model": lambda study: _transistor(study, "hbt"),
}


def without(study: explorer.Study, path: str) -> Changes:
    """Remove a table, and what only makes sense with it.

    The cooling goes with the last layer of a package. What stood on a block on the fingers comes
    down by its height.
    """
    sized = [name for name in study.layers if f"layers.{name}.size" in study.values]
    if [path] == [f"layers.{name}" for name in sized]:
        return {path: None, "bottom": None}
    name = path.removeprefix("blocks.")
    if name not in _standing(study, "fingers") or not path.startswith("blocks."):
        return {path: None}
    top, height = (study.values[f"{path}.{key}"] for key in ("depth", "height"))
    changes = _lifted(study, -height, top)
    if (depth := explorer.draw(study).depth[0, 0]) < top + height * (1 - 1e-9):
        changes |= _fingers_at(study, depth + height)
    return changes | {path: None}


def starting_points() -> list[str]:
    """List the templates, and then the examples."""
    return [*_TEMPLATES, *explorer.examples()]


def starting_point(name: str = next(iter(_TEMPLATES))) -> explorer.Study:
    """Return an example, or a template: an example with a limit and a transistor."""
    example, limit, model = _TEMPLATES.get(name, (name, "", ""))
    study = explorer.parse_study(explorer.examples(newest=True)[example])
    if not model:
        return study
    own: Changes = {"name": name.removesuffix(" template"), LIMIT: limit}
    return study.with_values(own | _transistor(study, model))
