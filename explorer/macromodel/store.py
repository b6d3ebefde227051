"""The macromodel file. Its arrays carry checksums, so that damage cannot pass for a result."""

from typing import Any

import h5py
import numpy as np

from explorer.io import hdf5
from explorer.io.files import PathLike
from explorer.macromodel.model import Macromodel, Parametric, Validation, to_coordinate
from explorer.macromodel.target import Band
from explorer.study.reader import parse_study
from kernels.dynamics.blend import STEADY_ORDER, Roots
from kernels.numerics import trees


def write_arrays(file: h5py.File, model: Parametric) -> None:
    """Store what every kind of parameterised model has."""
    arrays = {name: getattr(model.roots, name) for name in Roots._fields[1:]}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    arrays |= {f"validation/{name}": array for name, array in model.validation._asdict().items()}
    arrays |= {f"knots/{n}": knots for n, knots in enumerate(model.knots.values())}
    arrays["band"] = [model.band.slowest, model.band.bandwidth]
    file["ports"], file["parameters"] = list(model.ports), list(model.knots)
    for name, array in arrays.items():
        file.create_dataset(name, data=array, fletcher32=True)


def _bends_fit(roots: Roots, ports: int) -> bool:
    if roots.bands is None or roots.bends is None:
        return roots.bands is None and roots.bends is None
    edges = *roots.tau.shape[:-1], len(roots.knots), STEADY_ORDER - 1
    rising = len(roots.bands) > 1 and bool((np.diff(roots.bands) > 0).all())
    return rising and roots.bends.shape == (*edges, len(roots.bands), ports, ports)


def _consistent(roots: Roots, ports: int, validation: Validation) -> bool:
    grid = tuple(len(knots) for knots in roots.knots)
    steady = tuple(STEADY_ORDER * (n - 1) + 1 for n in grid)
    return bool(
        roots.tau.shape[:-1] == grid
        and roots.vectors.shape == (*roots.tau.shape, ports)
        and roots.scaling.shape == (*grid, *(3,) * len(grid), 2)
        and roots.steady.shape == (*steady, ports, ports)
        and _bends_fit(roots, ports)
        and all(np.isfinite(array).all() for array in trees.leaves((roots, validation)))
        and min(roots.tau.min(), roots.scaling.min(), *(np.diff(k).min() for k in roots.knots)) > 0
    )


def read_arrays(file: h5py.File) -> dict[str, Any]:
    """Undo `write_arrays`, into a model's fields. Raises ValueError if they are damaged."""
    knots = {p: file[f"knots/{n}"][()] for n, p in enumerate(file["parameters"].asstr()[()])}
    coordinates = tuple(to_coordinate(own, own) for own in knots.values())
    ports, band = tuple(file["ports"].asstr()[()]), Band(*file["band"][()].tolist())
    # A file of format 1, and a model of curves, have no bends.
    names = [n for n in Roots._fields[1:] if n in file or n not in Roots._field_defaults]
    roots = Roots(coordinates, **{name: file[name][()] for name in names})
    validation = Validation(*(file[f"validation/{name}"][()] for name in Validation._fields))
    if not _consistent(roots, len(ports), validation):
        raise ValueError("its arrays do not form a passive model")
    return {"ports": ports, "knots": knots, "band": band, "roots": roots, "validation": validation}


def save_macromodel(model: Macromodel, path: PathLike) -> None:
    """Write a model to an HDF5 file that needs no other."""
    with hdf5.create(path, "macromodel") as file:
        file.attrs.update(name=model.study.name, study=model.study.text)
        write_arrays(file, model)


def load_macromodel(path: PathLike) -> Macromodel:
    """Read a file that `save_macromodel` wrote."""
    with hdf5.read(path, "macromodel") as file:
        model = Macromodel(parse_study(file.attrs["study"]), **read_arrays(file))
        if list(model.knots) != [axis.name for axis in model.study.axes]:
            raise ValueError("its arrays do not match its study")
        return model
