"""Solve a case of the survey with the oracle, on one of a ladder of meshes."""

import hashlib
import json
from pathlib import Path

import numpy as np
import tomlkit
from scipy.interpolate import CubicSpline

from tests.oracle import drives, stepping
from tests.oracle.body import Body
from tests.oracle.layered import Layered
from tests.oracle.mesh import Level, meshes, unknowns
from tests.oracle.projection import Projected, shifts_between
from tests.validation.survey.cases import SOLID, flattened

LAYERED = Level(5, 3.5, 1 / 25), Level(6, 3.0, 1 / 100), Level(8, 2.7, 1 / 300)
# Past its first two meshes, a case gets only those with at most so many unknowns.
MOST_STEADY, MOST_PROJECTED, MOST_STEPPED = 3e6, 1e6, 3e5
FIRST = 1.8e-3  # a pulse's or a pause's first instant, as a share of the shorter


def levels(case):
    study = case.oracle_study()
    if study.layered and not case.hot:
        return LAYERED
    most = MOST_STEADY if case.drive == "steady" else MOST_STEPPED if case.hot else MOST_PROJECTED
    return SOLID[:2] + tuple(
        level for level in SOLID[2:] if unknowns(meshes(study, level)[0]) < most
    )


def instants(case, per_decade=6):
    """Return times after a pulse's start, and after its end."""
    pause = case.period - case.duration
    first = FIRST * min(case.duration, pause)
    return [
        np.append(0, stepping.geometric(first, [end], per_decade)) for end in (case.duration, pause)
    ]


def map_grid(study):
    """Return x, y and the depth of a map through the first source, crowded at its edges."""
    (x, y, z), shares = study.ports[0].box, np.geomspace(1e-5, 0.5, 12)
    shares = np.r_[-shares[:-3], shares, 1 - shares[:-1]]
    return [np.sort(low + (high - low) * shares) for low, high in (x, y)] + [z.mean(keepdims=True)]


def _peaks(study, field):
    return np.array([field.peak(port.box) for port in study.ports])


def _at_the_end(case, study, field):
    """Return what is read off the last field."""
    peaks = _peaks(study, field)
    if case.drive == "map":
        return {"map": field.on_grid(map_grid(study))[:, :, 0].T, "peak": peaks.max()}
    return {"rise": field.readings(study)["rise"], "port_peak_rise": peaks}


def _projected(case, study, level, within=None):
    t, matrices = case.duration, case.drive in ("steady", "step")
    longest = {"pulse": min(100.0, 30 * case.period), "waveform": 30 * t}.get(case.drive, 3 * t)
    shifts = [0.0] if t == np.inf else shifts_between(1 / longest, 2000 / t, level)
    return _read(case, study, Projected(study, level, shifts, matrices, within))


def _corrected(case, study, level, results):
    """Take off the error that the same mesh makes on the flat, linear stack below the die."""
    flat = flattened(tomlkit.parse(case.text), case.duration)
    meshed = _projected(case, flat, level, within=study)
    exact = _read(case, flat, Layered(flat, LAYERED[min(SOLID.index(level), 2)]))
    return {key: results[key] + exact[key] - meshed[key] for key in results}


def _solved(case, level):
    study = case.oracle_study()
    if study.layered and not case.hot:
        return _read(case, study, Layered(study, level))
    results = (_nonlinear if case.hot else _projected)(case, study, level)
    if study.blocks or (case.hot and case.drive not in ("steady", "map")):
        return results
    return _corrected(case, study, level, results)


def _read(case, study, model):
    t = case.duration
    if case.drive == "steady":
        steady = drives.steady()
        return {"r_th": model.matrices(steady)[0]} | _at_the_end(case, study, model.field(steady))
    if case.drive == "step":
        z_th, z = (
            model.matrices(drive)
            for drive in (drives.step(study.times), drives.harmonic(study.frequencies))
        )
        r_th = model.matrices(drives.steady())[0]
        return {
            "r_th": r_th,
            "z_th": z_th,
            "z_real": z.real,
            "z_imag": z.imag,
            "curve": z_th @ study.power,
        }
    if case.drive == "waveform":
        return {"curve": model.matrices(drives.waveform(*case.rows)) @ study.power}
    if case.drive == "map":
        return _at_the_end(case, study, model.field(drives.step([t])))
    curve = model.matrices(drives.pulses(t, case.period, *instants(case))) @ study.power
    field = model.field(drives.pulses(t, case.period, [t], []))
    return {"curve": curve, "peak": _peaks(study, field).max()}


def _nonlinear(case, study, level):
    body, per_decade = Body(study, meshes(study, level)[0]), level.order + 1
    if case.drive == "steady":
        return _at_the_end(case, study, body.field(body.steady_state(3e-6)))
    if case.drive == "pulse":
        return _settled(case, study, body, level.order)
    if case.drive == "waveform":
        rows, shares = case.rows, stepping.geometric(0.02, [1], per_decade)
        places = np.append(0, [n + shares for n in range(rows.shape[1] - 1)])
        times, power = (np.interp(places, np.arange(len(row)), row) for row in rows)
        return {"curve": stepping.follow(body, times, power)[0][places % 1 == 0]}
    wanted = study.times if case.drive == "step" else [case.duration]
    times = np.append(0, stepping.geometric(wanted[0] / 30, wanted, per_decade))
    rises, field = stepping.follow(body, times, np.ones(len(times)))
    if case.drive == "step":
        return {"curve": rises[np.isin(times, wanted)]}
    return _at_the_end(case, study, body.field(field))


def _settled(case, study, body, per_decade):
    """The period starts with the pause, so that the last field is that at the pulse's end."""
    heating, cooling = instants(case, per_decade)
    times = np.append(cooling, cooling[-1] + heating)
    rises, field = stepping.settle(body, times, np.repeat([0, 1], [len(cooling), len(heating)]))
    curve = np.roll(rises, len(heating), 0)
    return {
        "curve": on_instants(curve, (heating, cooling), instants(case)),
        "peak": _peaks(study, body.field(field)).max(),
    }


def on_instants(curve, known, wanted):
    """Interpolate a period's rises between other times after the pulse's start and its end."""
    parts = np.split(curve, [len(known[0])])
    return np.concatenate(
        [
            np.where(
                (at > 0)[:, None],
                CubicSpline(np.log(times[1:]), part[1:])(np.log(at.clip(times[1]))),
                part[0],
            )
            for part, times, at in zip(parts, known, wanted, strict=True)
        ]
    )


def truth(case, level, folder=None):
    """Return a case's results on one mesh. They are kept in a folder, if one is given."""
    drawn = repr((case.text, case.duration, case.rows.tolist(), level))
    path = (
        folder and Path(folder) / f"{case.name}-{hashlib.sha1(drawn.encode()).hexdigest()[:8]}.json"
    )
    if path and path.exists():
        return {key: np.array(value) for key, value in json.loads(path.read_text()).items()}
    results = _solved(case, level)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({key: value.tolist() for key, value in results.items()}))
    return results
