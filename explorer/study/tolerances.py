"""Read a study's uncertain inputs, [tolerances].

Each is the standard deviation of a normal distribution, independent of the others. A *study* is the
user's input file, and a *path* such as "fingers.pitch" names one of its values.
"""

from collections.abc import Mapping
from typing import Any

from explorer import units
from explorer.errors import InputError, shown
from explorer.study.axes import flatten_paths
from explorer.study.fields import Number
from explorer.study.model import Study, Tolerance


def read_tolerances(study: Study, table: Mapping[str, Any]) -> dict[str, Tolerance]:
    """Return the tolerances by the one spelling of each path."""
    tolerances: dict[str, Tolerance] = {}
    for path, raw in flatten_paths(table).items():
        key, parameter = f'tolerances."{path}"', study.parameter(path)
        field, value = parameter.field, study.value(path)
        if not isinstance(field, Number) or field.whole or value in (None, ()):
            raise InputError(f"{key} must name one continuous value that the study sets.")
        if parameter.path in tolerances:
            raise InputError(f"{key} is listed twice. Keep only one.")
        if relative := str(raw).strip().endswith("%"):
            sigma = Number(units.NUMBER, 0, 1).read(raw, key)
        elif units.is_inverse(raw, field.quantity):
            raise InputError(f"{key} = {shown(raw)}: give it as a resistance, or in percent.")
        else:
            quantity = units.RISE if field.quantity is units.TEMPERATURE else field.quantity
            sigma = Number(quantity, 0, field.high).read(raw, key)
        tolerances[parameter.path] = Tolerance(path, sigma, relative)
    return tolerances
