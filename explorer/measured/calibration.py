"""Parameter estimation: fit values of a study to measured curves, with confidence intervals.

    minimise   |r(p)|^2 + |x/w|^2,      x = ln(p/p_start)

r holds the curves' residuals over their noise (`comparison.py`). w is the width of each parameter's
range in ln p, so the second term is a weak Gaussian prior, which holds what the curves leave free.
The method is bounded nonlinear least squares, by SciPy's trust-region reflective algorithm. The
intervals come from the Gauss-Newton covariance and Student's t distribution.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import compress
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares
from scipy.special import stdtrit

from explorer import units
from explorer.errors import InputError, SolveError
from explorer.geometry.checks import check_design
from explorer.measured.comparison import CurveComparison, CurveResidual
from explorer.measured.curve import Curve
from explorer.solve.accuracy import MESH_ERROR_OMITTED
from explorer.study.axes import check_together
from explorer.study.fields import Number
from explorer.study.model import Study

# Chosen by judgement. The first two set the default ranges, and the next three only decide notes.
_RANGE_FACTOR, _LATERAL_RANGE_FACTOR = 20.0, 2.0  # either side of the study's value
_LOOSE_FACTOR = 1.25  # an interval that reaches this factor from its value is poorly determined
_MAX_CORRELATION = 0.95  # above it, with a loose interval, two values are inseparable
_MAX_MISFIT = 2.0  # times the noise; a larger misfit is blamed on the study
_GAIN_TOLERANCE = 1e-3  # on the change of a curve when its k(T) factor is linearised anew
_MAX_ROUNDS = 21  # of least squares, each with a new linearisation or a finer discretisation
_SECTIONS = (
    "layers",
    "materials",
    "blocks",
    "bottom",
    "top",
    "fingers",
    "die",
    "sources",
    "mesh",
    "transistors",
)

Range = tuple[float | str, float | str]
PerPath = Float[np.ndarray, " path"]


@dataclass(frozen=True, eq=False)
class Calibration:
    """Fitted values with their confidence intervals, in SI units."""

    study: Study  # with the fitted values
    paths: tuple[str, ...]
    initial: Float[np.ndarray, " path"]
    values: Float[np.ndarray, " path"]
    intervals: Float[np.ndarray, "path 2"]
    correlation: Float[np.ndarray, "path path"]  # of the values' logarithms
    confidence: float
    inseparable: tuple[tuple[str, str], ...]  # pairs that the curves cannot tell apart
    curves: tuple[Curve, ...] = field(repr=False)
    before: tuple[Curve, ...] = field(repr=False)  # the study's counterpart of each curve
    after: tuple[Curve, ...] = field(repr=False)
    error: float  # the worst curve's rms misfit, as a share of its largest value
    notes: tuple[str, ...]

    def table(self) -> dict[str, list[str]]:
        """Return a row of text for each value, by column."""
        symbols = [self.study.parameter(path).unit for path in self.paths]
        numbers = self.initial, self.values, *self.intervals.T
        start, fitted, low, high = (list(map(units.with_unit, row, symbols)) for row in numbers)
        columns = {"Path": list(self.paths), "Start": start, "Fitted": fitted}
        intervals = [f"{a} to {b}" for a, b in zip(low, high, strict=True)]
        return columns | {f"{self.confidence * 100:g}% interval": intervals}

    def to_dict(self) -> dict[str, Any]:
        """Return plain lists and numbers, as `zth calibrate --json` prints them."""
        by_path = {
            key: dict(zip(self.paths, getattr(self, key).tolist(), strict=True))
            for key in ("initial", "values", "intervals")
        }
        plain = {key: getattr(self, key) for key in ("confidence", "inseparable", "error", "notes")}
        return {**by_path, "correlation": self.correlation.tolist(), **plain}


def _range(study: Study, path: str, given: Range | None) -> tuple[float, float, float]:
    """Return a value's low end, start and high end."""
    parameter, value = study.parameter(path), study.value(path)
    kind, keys = parameter.field, study.reach(parameter.path)
    if not isinstance(kind, Number) or kind.whole or isinstance(value, tuple):
        raise InputError(f"{path} is not one continuous number, so it cannot be calibrated.")
    acts_nonlinearly = any(key.endswith(("power", "k_exponent", "k_slope")) for key in keys)
    if acts_nonlinearly or not keys or any(key.split(".")[0] not in _SECTIONS for key in keys):
        raise InputError(
            f"{path} is not calibrated: a curve's slopes are those of the linear impedance."
        )
    if given is None:
        if not value or value < 0:
            raise InputError(
                f"{path} has no positive value to start from. Give a range: {path}=LOW:HIGH."
            )
        lateral = parameter.unit == "m" and not all(key.endswith("thickness") for key in keys)
        factor = _LATERAL_RANGE_FACTOR if lateral else _RANGE_FACTOR
        return max(value / factor, kind.low), value, min(value * factor, kind.high)
    low, high = sorted(kind.from_argument(end, path) for end in given)
    if not 0 < low < high:
        raise InputError(f"The range of {path} must run between two different positive values.")
    return low, value if value and low < value < high else (low * high) ** 0.5, high


def _minimise(
    comparisons: Sequence[CurveComparison], start: PerPath, bounds: Float[np.ndarray, "2 path"]
) -> tuple[PerPath, list[CurveResidual], list[CurveResidual]]:
    """Return the optimal x, and each curve's residual at the start and at the optimum."""
    x, prior = np.zeros(len(start)), np.diag(1 / np.ptp(bounds, axis=0))

    @lru_cache(2)  # one solve gives the residual and the Jacobian, which SciPy asks for separately
    def by_curve(*x: float) -> list[CurveResidual]:
        return [comparison.at(start * np.exp(x)) for comparison in comparisons]

    def residual(x: PerPath) -> Float[np.ndarray, " row"]:
        return np.concatenate([*(curve.residual for curve in by_curve(*x)), prior @ x])

    def jacobian(x: PerPath) -> Float[np.ndarray, "row path"]:
        return np.vstack([*(curve.jacobian * start * np.exp(x) for curve in by_curve(*x)), prior])

    for comparison in comparisons:
        comparison.linearise_gain(start)
    initial = by_curve(*x)
    for _ in range(_MAX_ROUNDS):
        optimum = least_squares(residual, x, jacobian, bounds, xtol=1e-6)
        if not optimum.success:
            raise SolveError("The calibration did not converge. Vary fewer values, or narrow them.")
        x, final = optimum.x, by_curve(*optimum.x)
        change = max(comparison.linearise_gain(start * np.exp(x)) for comparison in comparisons)
        if change <= _GAIN_TOLERANCE and all(curve.accurate for curve in final):
            return x, initial, final
        by_curve.cache_clear()
        for comparison, curve in zip(comparisons, final, strict=True):
            if not curve.accurate:
                comparison.refine()
    raise SolveError("The calibration does not settle with k(T). Start from nearer values.")


def _covariance(
    curves: Sequence[CurveResidual], values: PerPath, widths: PerPath
) -> tuple[Float[np.ndarray, "path path"], float, int]:
    """Return the covariance of x, the misfit over the noise, and the degrees of freedom.

        C = (J^T J/v + diag(1/w^2))^-1,   v = max(chi^2/freedom, 1) (1 + rho)/(1 - rho)

    J is dr/dx, and rho is the lag-one autocorrelation of r. So a misfit above the noise widens C,
    and so do correlated residuals.
    """
    r = np.concatenate([curve.residual for curve in curves])
    jacobian = np.vstack([curve.jacobian for curve in curves]) * values
    freedom = max(len(r) - len(widths), 1)
    # The cap on rho, chosen by judgement, lets correlation widen an interval tenfold at most.
    variance, rho = r @ r / freedom, np.clip(r[1:] @ r[:-1] / (r @ r + 1e-300), 0, 0.98)
    information = jacobian.T @ jacobian / (max(variance, 1.0) * (1 + rho) / (1 - rho))
    return np.linalg.inv(information + np.diag(widths**-2.0)), float(variance**0.5), freedom


def calibrate(
    study: Study,
    curves: Sequence[Curve],
    vary: Sequence[str] | Mapping[str, Range | None],
    *,
    ports: Sequence[str | None] | None = None,
    designs: Sequence[Mapping[str, object]] | None = None,
    confidence: float = 0.99,
) -> Calibration:
    """Fit some of a study's values to curves, by least squares with exact gradients.

    Args:
        study: the device, with the values to start from.
        curves: measured Z_TH(t) or Z(f). One in time that knows its power is compared with the
            study's heating or cooling at that power, with k(T).
        vary: the paths to fit, each perhaps with a range. The default is a factor of 20 either
            way, or of 2 for a lateral dimension.
        ports: what each curve is of: a port, "OBSERVED:HEATED", a matrix's ports joined by
            commas, or "device", the default, for all fingers together.
        designs: for each curve, the values in which its device differs from the study.
        confidence: of the intervals.
    """
    Number(units.NUMBER, 0.5, 0.9999).check(confidence, "--confidence")
    spans = dict(vary) if isinstance(vary, Mapping) else dict.fromkeys(vary)
    if not spans or not curves:
        raise InputError("Give a curve, and a value to fit, as in --vary layers.buffer.interface.")
    count, paths = len(curves), tuple(spans)
    for option, listed in {"--port": ports, "--design": designs}.items():
        if listed and len(listed) not in (1, count):
            raise InputError(f"There are {count} curves. Give {option} once, or once for each.")
    parameters = [study.parameter(path) for path in paths]
    check_together(study, parameters, [])
    low, start, high = np.transpose([_range(study, path, span) for path, span in spans.items()])
    ranges = {p.path: (a, b) for p, a, b in zip(parameters, low, high, strict=True)}
    comparisons, notes = [], [f"{curve.name}: {note}" for curve in curves for note in curve.notes]
    for n, curve in enumerate(curves):
        device = study.with_values(designs[n % len(designs)]) if designs else study
        check_design(device)
        port = ports[n % len(ports)] if ports else None
        comparisons.append(CurveComparison(device, curve, port, ranges))
        if study.has_laws and not comparisons[-1].is_nonlinear:
            notes.append(
                f"{curve.name} is compared with k at the ambient temperature, which holds only at "
                "a small rise. For a curve in time, pass the measurement's --power."
            )
    if study.has_mesh:
        notes.append(MESH_ERROR_OMITTED)

    bounds = np.log([low / start, high / start])
    x, before, after = _minimise(comparisons, start, bounds)
    values = start * np.exp(x)
    symbols = [parameter.unit for parameter in parameters]
    text = {path: units.with_unit(values[n], symbols[n], 8) for n, path in enumerate(paths)}
    calibrated = study.with_values(text, keep_sweep=True)
    check_design(calibrated)

    covariance, misfit, freedom = _covariance(after, values, np.log(high / low))
    sigma = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(sigma, sigma)
    half_width = stdtrit(freedom, (1 + confidence) / 2) * sigma
    loose = half_width > np.log(_LOOSE_FACTOR)
    correlated = np.triu(np.abs(correlation) > _MAX_CORRELATION, 1) & (loose | loose[:, None])
    inseparable = tuple((paths[i], paths[j]) for i, j in np.argwhere(correlated))
    for first, second in inseparable:
        notes.append(
            f"The curves cannot separate {first} from {second}: one makes up for the other. "
            "Fix one of them, or add a curve of another layout."
        )
    for path in compress(paths, loose & ~(correlated | correlated.T).any(0)):
        notes.append(f"The curves hardly determine {path}. Do not trust its fitted value.")
    for path in compress(paths, np.abs(x - bounds).min(0) < 1e-3):
        notes.append(f"{path} ended on the edge of its range. Widen it, or check the study.")
    if misfit > _MAX_MISFIT:
        notes.append(
            f"The study misses the curves by {misfit:.0f} times their noise, so something else in "
            "it is wrong, or the curve is of another --port. The intervals do not cover that."
        )
    return Calibration(
        study=calibrated,
        paths=paths,
        initial=start,
        values=values,
        intervals=values[:, None] * np.exp(np.outer(half_width, [-1, 1])),
        correlation=correlation,
        confidence=confidence,
        inseparable=inseparable,
        curves=tuple(curves),
        before=tuple(curve.simulated for curve in before),
        after=tuple(curve.simulated for curve in after),
        error=float(max(curve.rms for curve in after)),
        notes=tuple(notes),
    )
