"""Comments and identifiers that keep users' names from being read as code."""

import json
import re
from collections.abc import Mapping, Sequence

from explorer.version import __version__


def quoted(text: str) -> str:
    """Put text in quotes, as one line of ASCII."""
    return json.dumps(text).replace("*/", "*\\/").replace("`", "\\u0060")


def pin_names(ports: Sequence[str]) -> list[str]:
    """Return an identifier for each port. They differ even where case is ignored."""
    plain = [f"t_{re.sub('[^a-z0-9]+', '_', port.lower())[:24]}" for port in ports]
    if len(set(plain)) == len(plain):
        return plain
    return [f"t{n + 1}{name[1:]}" for n, name in enumerate(plain)]


def describe(
    title: str, point: Mapping[str, str], ports: Sequence[str], error: float, linear: bool = True
) -> list[str]:
    """Return the lines that open every exported file, without their comment marks."""
    scale = "largest R_ii" if linear else "highest rise of a step that settles"
    return [
        f"Thermal impedance of {quoted(title)}, from zth-explorer {__version__}",
        *(f"  at {quoted(path)} = {value}" for path, value in point.items()),
        "Linear, with k at the ambient temperature." if linear else "Nonlinear, with k(T).",
        f"Error: {error:.1e} of the {scale}. Ports, in order:",
        *(f"  {n + 1}: {quoted(port)}" for n, port in enumerate(ports)),
    ]
