"""The mesh of an Abaqus or CalculiX input file.

meshio's reader drops surfaces, knows few heat-transfer elements and follows *INCLUDE to other
files, so this one stands in for it.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from explorer.errors import InputError, shown
from explorer.meshfile.contents import Indices, MeshFile, one_kind

_SOLID = re.compile(r"[A-Z]*C3D(\d+)[A-Z]*")
_SIDES = {3: ("012", "031", "132", "230"), 4: ("0123", "4765", "0451", "1562", "2673", "3740")}

Card = tuple[str, dict[str, str], str]  # the keyword, its options and its data


def _cards(text: str) -> Iterator[Card]:
    text = re.sub(r"(?m)^[ \t]*\*\*.*", "", text)
    for card in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        head, _, data = card.partition("\n")
        keyword, *options = head.split(",")
        pairs = (own.partition("=") for own in options)
        yield (
            keyword.strip().upper(),
            {k.strip().upper(): v.strip(' \t"') for k, _, v in pairs},
            data,
        )


def _words(data: str) -> list[str]:
    return [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|([^\s,]+)', data)]


class _Sets(defaultdict[str, list[int]]):
    """Sets of labels. Their names ignore case, and keep their first spelling."""

    def __init__(self) -> None:
        super().__init__(list)
        self._spelt: dict[str, str] = {}

    def add(self, name: str, labels: list[int]) -> None:
        self[self._spelt.setdefault(name.upper(), name)] += labels

    def labels(self, word: str) -> list[int]:
        """Return a label, or the members of a set, which may follow an instance's name."""
        word = word if word.upper() in self._spelt else word.rpartition(".")[2]
        return [int(word)] if word.isdigit() else self[self._spelt[word.upper()]]

    def read(self, name: str, options: dict[str, str], data: str) -> None:
        if "GENERATE" not in options:
            self.add(name, [label for word in _words(data) for label in self.labels(word)])
            return
        for first, last, *step in (
            map(int, _words(row)) for row in data.split("\n") if row.strip()
        ):
            if last - first > 10**8:
                raise ValueError(f"the set {name} is too large")
            self.add(name, list(range(first, last + 1, *step)))


def _positions(
    labels: Indices, wanted: Int[np.ndarray, "*shape"], what: str = ""
) -> Int[np.ndarray, "*known"]:
    """Return where some labels stand. Unknown ones are an error if `what` they are is given."""
    order = np.argsort(labels)
    found = order[np.searchsorted(labels[order], wanted).clip(max=len(labels) - 1)]
    if (known := labels[found] == wanted).all():
        return found
    if what:
        raise ValueError(f"it does not define {what} {wanted[~known][0]}")
    return found[known]


def read_abaqus(text: str, name: str) -> MeshFile:
    """Read one part. Element sets are volumes, and surfaces and node sets are faces."""
    nodes, solids, surfaces = [], defaultdict(list), defaultdict(list)
    node_sets, element_sets, instances = _Sets(), _Sets(), 0
    for keyword, options, data in _cards(text):
        instances += keyword == "INSTANCE"
        if keyword == "INCLUDE" or "INPUT" in options:
            raise InputError(f"{name} includes another file. Write the whole mesh into one.")
        if instances > 1 or (keyword == "INSTANCE" and data.strip()):
            raise InputError(
                f"{name} is an assembly of several or moved instances. Write it without parts and "
                "assemblies, as one mesh."
            )
        if keyword == "NODE":
            rows = [
                [*row.replace(",", " ").split(), 0, 0][:4]
                for row in data.split("\n")
                if row.strip()
            ]
            nodes.append(np.array(rows, float))
            if "NSET" in options:
                node_sets.add(options["NSET"], nodes[-1][:, 0].astype(int).tolist())
        elif keyword == "ELEMENT":
            solid, members = _SOLID.fullmatch(options["TYPE"].upper()), []
            if solid:
                table = np.array(data.replace(",", " ").split(), int).reshape(-1, int(solid[1]) + 1)
                solids[f"C3D{solid[1]}"].append(table)
                members = table[:, 0].tolist()
            elif "ELSET" in options:  # shells, which meshers write for named faces
                surfaces[options["ELSET"]].append((options["TYPE"].upper(), data))
            element_sets.add(options.get("ELSET", ""), members)
        elif keyword in ("NSET", "ELSET"):
            (node_sets if keyword == "NSET" else element_sets).read(options[keyword], options, data)
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "NODE":
            firsts = (_words(row)[0] for row in data.split("\n") if row.strip())
            node_sets.add(options["NAME"], [n for own in firsts for n in node_sets.labels(own)])
        elif keyword == "SURFACE":
            surfaces[options["NAME"]].append(("", data))
    table = np.concatenate(solids[one_kind(name, solids, ("C3D4", "C3D10", "C3D8", "C3D20"))])
    points, corners = np.concatenate(nodes), 3 if table.shape[1] in (5, 11) else 4
    labels = points[:, 0].astype(int)
    if len(np.unique(labels)) < len(labels) or len(np.unique(table[:, 0])) < len(table):
        raise InputError(f"{name} uses a label twice. Write it without parts, as one mesh.")
    cells = _positions(labels, table[:, 1:], "node")

    shells: dict[int, list[int]] = {}  # the corners of each
    faces: dict[str, list[Indices]] = defaultdict(list)
    for label, cards in surfaces.items():
        for kind, data in cards:
            for row in (_words(own) for own in data.split("\n") if own.strip()):
                if kind and len(row) > corners and not re.match(r"T[23]D|B[23]", kind):
                    shells[int(row[0])] = [*map(int, row[1 : corners + 1])]
                    element_sets.add(label, [int(row[0])])
                elif not kind and len(row) > 1 and re.fullmatch(r"[Ss][1-6]", row[1]):
                    own = _positions(table[:, 0], np.array(element_sets.labels(row[0])), "element")
                    faces[label].append(
                        cells[own][:, [*map(int, _SIDES[corners][int(row[1][1]) - 1])]]
                    )
                elif not kind:
                    raise InputError(
                        f"{name}: the surface {shown(label)} must name sides, S1 to S6."
                    )
    volumes = {}
    for label, members in element_sets.items():
        if flat := [shells[n] for n in members if n in shells]:
            faces[label].append(_positions(labels, np.array(flat), "node"))
        # Abaqus starts the names of its own inner sets with _.
        if label[:1] not in ("", "_") and len(
            own := _positions(table[:, 0], np.array(members, int))
        ):
            volumes[label] = np.unique(own)
    sets = {k: _positions(labels, np.array(v, int)) for k, v in node_sets.items() if k[:1] != "_"}
    joined = {label: np.concatenate(own) for label, own in faces.items()}
    return MeshFile(points[:, 1:], cells, volumes, joined, sets)
