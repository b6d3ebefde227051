"""Open any file that zth reads, by its contents."""

from collections.abc import Callable

from explorer.io.files import PathLike
from explorer.io.hdf5 import kind_of
from explorer.macromodel.model import Macromodel
from explorer.macromodel.store import load_macromodel
from explorer.measured.fit import Fit
from explorer.measured.outside import CurveModel, load_curve_model
from explorer.measured.store import load_fit
from explorer.optimize.result import Optimum, load_optimum
from explorer.study.model import Study
from explorer.study.reader import load_study
from explorer.sweep.store import Sweep, open_sweep

Stored = Study | Sweep | Macromodel | Optimum | Fit | CurveModel
_READERS: dict[str, Callable[[PathLike], Stored]] = {
    "study": load_study,
    "sweep": open_sweep,
    "macromodel": load_macromodel,
    "optimization": load_optimum,
    "fit": load_fit,
    "curve model": load_curve_model,
}


def open_file(path: PathLike) -> Stored:
    """Return the study, sweep, model, fit or optimisation history that a file holds."""
    return _READERS[kind_of(path)](path)
