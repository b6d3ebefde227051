"""A tab's design: a study's text, and the edits that its controls have made since.

The browser holds the only copy (assets/document.js). An edit stays in it even while it is refused,
so every request tries it again.
"""

import base64
import binascii
import contextlib
import itertools
import json
import tomllib
import zlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple, TypedDict

import explorer
from dashboards.app.controls import OPTIONAL
from dashboards.app.words import words
from dashboards.charts.labels import label

MOST_PORTS = 512  # every change is solved while the page waits; larger designs are for zth solve
_LINK_BYTES = 2**23  # unpacked, so that a short link cannot fill the memory
_PLANS = ("sweep", "optimize", "tolerances")
_MOST_PAIRED = 8  # refused edits that are also tried in pairs; the cost grows as their square


class PanelState(TypedDict):
    """What a tab stores and a link holds."""

    text: str
    edits: dict[str, str]  # as typed, by path, the latest last


class Settled(NamedTuple):
    """The most of a design that can be built."""

    study: explorer.Study
    accepted: dict[str, str]
    problems: dict[str, str]  # why each other edit is refused, by path


def refuse_mesh(study: explorer.Study) -> None:
    """A study with [mesh] names a path, which no visitor may make the server open."""
    if study.has_mesh:
        raise explorer.InputError(
            "The dashboard does not open the mesh file that a study names. Use zth solve, zth "
            "report and zth field for it."
        )


def _possible(study: explorer.Study) -> explorer.Study:
    refuse_mesh(study)
    if (ports := study.port_count) > MOST_PORTS:
        raise explorer.InputError(
            f"The design has {ports:g} ports, and the limit here is {MOST_PORTS}. Use zth solve."
        )
    explorer.draw(study)
    return study


@lru_cache(maxsize=32)
def base_study(text: str) -> explorer.Study:
    """Read a design's text, which must be possible."""
    return _possible(explorer.parse_study(text))


def changed(study: explorer.Study, changes: Mapping[str, object]) -> explorer.Study:
    """Apply changes, with what a new count needs, and drop the tables that they outdate."""
    if not (changes := dict(changes)):
        return study
    for key, mean in study.evened(changes).items():
        changes.setdefault(key, explorer.with_unit(mean, study.parameter(key).unit, 6))
    for table in study.finger_tables:
        pitches = {f"{table}.pitch", f"{table}.pitch_pattern"}
        if f"{table}.count" in changes and not pitches & {*study.values, *changes}:
            changes[f"{table}.pitch"] = "20 um"
    for path in [path for path in OPTIONAL if not str(changes.get(path, "-")).strip()]:
        del changes[path]
        table, key = path.split(".")
        if key in (given := tomllib.loads(study.text).get(table, {})):
            changes[table if len(given) == 1 else path] = None
    try:
        return _possible(study.with_values(changes, keep_sweep=True))
    except explorer.InputError:
        return _possible(study.with_values(dict.fromkeys(_PLANS) | changes))


@lru_cache(maxsize=64)
def _settled(text: str, pairs: tuple[tuple[str, str], ...]) -> Settled:
    base, edits = base_study(text), dict(pairs)

    def attempt(*paths: str) -> Settled:
        accepted = {path: typed for path, typed in pairs if path in paths}
        return Settled(changed(base, accepted), accepted, {})

    try:
        return attempt(*edits)
    except explorer.InputError as error:
        cause = words(str(error))
    for culprit in reversed(edits):
        with contextlib.suppress(explorer.InputError):
            return attempt(*edits.keys() - {culprit})._replace(problems={culprit: cause})
    best, problems = attempt(), dict.fromkeys(edits, cause)
    while problems:  # two edits may each need the other, as a count and a list of pitches do
        twos = itertools.combinations(list(problems)[-_MOST_PAIRED:], 2)
        for paths in (*zip(problems), *twos):
            try:
                best = attempt(*best.accepted, *paths)
                break
            except explorer.InputError as error:
                problems |= {paths[0]: words(str(error))} if len(paths) == 1 else {}
        else:
            break
        problems = {path: why for path, why in problems.items() if path not in paths}
    return best._replace(problems=problems)


def settle(design: PanelState) -> Settled:
    """Accept as many of a design's edits as fit together. In a conflict, the latest gives way."""
    return _settled(design["text"], tuple(design["edits"].items()))


def study_of(design: PanelState) -> explorer.Study:
    """Return exactly the design that the panel shows, or say which field stands in the way."""
    study, _, problems = settle(design)
    for path, why in problems.items():
        raise explorer.InputError(f"First correct {label(path)} in the panel. {why}")
    return study


def from_study(study: explorer.Study) -> PanelState:
    """Start a design from a study, which must be possible."""
    return {"text": base_study(study.text).text, "edits": {}}


def differences(first: explorer.Study, second: explorer.Study, free: list[str]) -> list[str]:
    """List the values in which two studies differ, but for the `free` paths and what they set."""
    paths = [first.parameter(path).path for path in free]
    paths += first.followers(paths)
    ignored = [path.split("[")[0] for path in (*paths, *first.evened(paths))]
    ignored += [f"{path}_{way}" for path in paths for way in ("lateral", "vertical")]
    # A material's values count only where both studies use it, since its name counts anyway.
    shared = first.values.keys() & second.values.keys()
    return sorted(
        key
        for key in {*first.values, *second.values}
        if first.values.get(key) != second.values.get(key)
        and (key in shared or not key.startswith("materials."))
        and (key not in ignored or _differs_beside(first, second, key, paths))
    )


def _differs_beside(
    first: explorer.Study, second: explorer.Study, key: str, free: list[str]
) -> bool:
    """Tell whether a list, of which only some entries are free, differs in the others."""
    if key in free or not any(path.startswith(f"{key}[") for path in free):
        return False
    lists: list[Any] = [study.values.get(key) for study in (first, second)]
    if not all(isinstance(own, tuple) for own in lists):
        return True
    entries = enumerate(itertools.zip_longest(*lists))
    return any(old != new for n, (old, new) in entries if f"{key}[{n}]" not in free)


def to_link(design: PanelState) -> str:
    """Pack a design into a URL fragment, which a browser sends to no one."""
    return "#" + base64.urlsafe_b64encode(zlib.compress(json.dumps(design).encode())).decode()


def checked(found: Any) -> PanelState:
    """Take a design from JSON. Raises KeyError, TypeError or ValueError if it is none."""
    design: PanelState = {"text": found["text"], "edits": dict(found["edits"])}
    texts = design["text"], *design["edits"], *design["edits"].values()
    if not all(isinstance(text, str) for text in texts):
        raise TypeError("a design holds only text")
    return design


def from_link(fragment: str) -> PanelState:
    """Undo `to_link`."""
    try:
        packed = base64.urlsafe_b64decode(fragment.removeprefix("#"))
        return checked(json.loads(zlib.decompressobj().decompress(packed, _LINK_BYTES)))
    except (binascii.Error, zlib.error, ValueError, KeyError, TypeError):
        raise explorer.InputError(
            "This link is damaged or cut short, so an example is shown instead."
        ) from None
