"""The datasheet family: Z_TH against pulse width, by duty cycle."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from explorer.electrothermal.results import DutyCurves
from explorer.electrothermal.thermal import Thermal
from explorer.geometry.layout import power_shares
from explorer.study.model import Study

DUTIES = (0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)


def duty_curves(study: Study, values: Mapping[str, Any] | None = None) -> DutyCurves:
    """Return the family at pulse widths equal to the study's times."""
    thermal = Thermal(study, values)
    thermal.require_plain("duty_curves")
    widths, duties = thermal.analysis()[0], np.array(DUTIES)
    tau, residues = map(np.asarray, thermal.loop.spectrum[:2])
    x = widths[:, None] / tau
    response = np.expm1(-x) / np.expm1(-x / np.maximum(duties, 1e-100)[:, None, None])
    return DutyCurves(
        widths, duties, (response @ (residues @ power_shares(thermal.layout))).max(-1)
    )
