"""What a study's values are called on the panel, in lists and on axes."""

import re

_NAMED = ("layers", "blocks", "sources", "probes", "materials")
_OF_A_NAME = {
    "thickness": "Thickness",
    "interface": "Interface",
    "material": "Material",
    "size.x": "Size in x",
    "size.y": "Size in y",
    "center.x": "x",
    "center.y": "y",
    "margin.x": "Margin in x",
    "margin.y": "Margin in y",
    "depth": "Depth",
    "height": "Height",
    "power": "Power",
    "h": "Cooling h",
    "k": "k at 300 K",
    "k_lateral": "Lateral k",
    "k_vertical": "Vertical k",
    "k_exponent": "k exponent",
    "fraction": "Alloy fraction",
    "doping": "Doping",
    "mean_free_path": "Mean free path",
    "density": "Density",
    "specific_heat": "Specific heat",
    "max_temperature": "Temperature limit",
    "rotation": "Rotation",
}
_WHOLE = {
    "fingers.pitch": "Pitch",
    "fingers.pitch_pattern": "Pitch",
    "fingers.width": "Width",
    "fingers.total_width": "Total width",
    "fingers.length": "Length",
    "fingers.row_pitch": "Row pitch",
    "fingers.column_pitch": "Column pitch",
    "fingers.count": "Count",
    "fingers.rows": "Rows",
    "fingers.columns": "Columns",
    "fingers.depth": "Depth",
    "fingers.height": "Heated height",
    "power.total": "Total power",
    "power.per_width": "Power per width",
    "power.pulse.period": "Pulse period",
    "power.pulse.duty": "Duty",
    "ambient": "Ambient",
    "reliability.max_temperature": "Temperature limit",
    "bottom.h": "Bottom h",
    "top.h": "Top h",
    "die.size.x": "Die in x",
    "die.size.y": "Die in y",
    "two_phonon.relaxation_time": "Relaxation time",
    "two_phonon.optical_share": "Optical share of c",
    "device.vgs": "Gate voltage",
    "device.vds": "Drain voltage",
    "device.ipk": "Current at peak gm",
    "device.vpk": "Gate at peak gm",
    "device.tc_ipk": "Drift of the current",
    "device.vce": "Collector voltage",
    "device.ic": "Collector current",
    "device.ib": "Base current",
    "device.vbe": "Base voltage",
    "device.beta": "Current gain",
    "device.phi": "Drift of Vbe",
    "device.emitter_ballast": "Emitter ballast",
    "device.base_ballast": "Base ballast",
    "device.cell_emitter_ballast": "Emitter ballast of a cell",
    "device.cell_base_ballast": "Base ballast of a cell",
}


def _owner_and_label(path: str) -> tuple[str, str]:
    head, _, rest = path.partition(".")
    if head == "parameters":
        return "", rest
    if head in _NAMED:
        for key, words in _OF_A_NAME.items():
            if rest.endswith(f".{key}"):
                return rest.removesuffix(f".{key}"), words
    if head == "transistors":
        name, _, key = rest.partition(".")
        for alike in (f"fingers.{key}", f"power.{key}", key):
            if (words := _OF_A_NAME.get(alike) or short_label(alike)) != alike:
                return name, words
    if (entry := re.fullmatch(r"(fingers\..+)\[(\d+)\]", path)) and entry[1] in _WHOLE:
        return "", f"{_WHOLE[entry[1]]} {int(entry[2]) + 1}"
    return "", _WHOLE.get(path, path)


def short_label(path: str) -> str:
    """Name a value where its layer, block or material is already named."""
    return _owner_and_label(path)[1]


def label(path: str) -> str:
    """Name a value in full, as in "buffer: Thickness". An unknown path stays as it is."""
    return ": ".join(filter(None, _owner_and_label(path)))
