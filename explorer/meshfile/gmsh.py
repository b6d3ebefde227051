"""Gmsh's text formats 2.2 and 4.1, through meshio."""

from __future__ import annotations

import re
import warnings
from collections import defaultdict

import meshio
import numpy as np

from explorer.errors import InputError
from explorer.io.files import scratch_folder
from explorer.meshfile.contents import Indices, MeshFile, by_tag, one_kind

_SOLIDS = ("tetra", "tetra10", "hexahedron", "hexahedron20", "hexahedron27")
_WORDS = {2: "face", 3: "volume"}
_READ = ("MeshFormat", "Nodes", "Elements")


def _section(text: str, name: str) -> str:
    start = text.find(f"${name}")
    return text[start + len(name) + 1 : text.index(f"$End{name}")].strip() if start >= 0 else ""


def _groups_of_entities(text: str) -> dict[tuple[int, int], list[int]]:
    """Return the physical groups of each surface and volume of version 4.1.

    meshio fails on a file in which only some entities have a group, so it is not shown these.
    """
    if not (section := _section(text, "Entities")):
        return {}
    head, *rows = (line.split() for line in section.split("\n") if line.strip())
    dimensions = np.repeat(range(4), [*map(int, head)]).tolist()
    return {
        (dimension, int(row[0])): [abs(int(tag)) for tag in row[8 : 8 + int(row[7])]]
        for dimension, row in zip(dimensions, rows, strict=True)
        if dimension >= 2
    }


def _by_meshio(text: str) -> meshio.Mesh:
    with scratch_folder() as folder:
        kept = "".join(f"${name}\n{_section(text, name)}\n$End{name}\n" for name in _READ)
        (path := folder / "plain.msh").write_text(kept, "utf-8", newline="\n")
        with warnings.catch_warnings():  # older releases of NumPy only warn, and return a part
            warnings.filterwarnings("error", "string or file could not be read")
            try:
                return meshio.gmsh.read(path)
            except DeprecationWarning:
                raise ValueError("a section does not hold the numbers that it announces") from None


def read_gmsh(text: str, name: str) -> MeshFile:
    """Read a mesh. What is in no named physical group is called by its number, as in volume2."""
    version = _section(text, "MeshFormat").split()[0]
    if version != "4.1" and not version.startswith("2"):
        raise InputError(f"{name} is in Gmsh's format {version}. Save it as version 4.1 or 2.2.")
    listed = re.findall(r'(\d)\s+(\d+)\s+"(.*)"', _section(text, "PhysicalNames"))
    names = {(int(dimension), int(tag)): own.strip() for dimension, tag, own in listed}
    mesh, groups = _by_meshio(text), _groups_of_entities(text)
    kind = one_kind(name, (block.type for block in mesh.cells if block.dim == 3), _SOLIDS)
    found: dict[int, dict[str, list[Indices]]] = {2: defaultdict(list), 3: defaultdict(list)}
    solids, made_up, meshed = list[Indices](), [], set()
    for n, block in enumerate(mesh.cells):
        if block.dim < 2 or (block.dim == 2 and ("tetra" in kind) != ("triangle" in block.type)):
            continue
        entities = mesh.cell_data["gmsh:geometrical"][n]
        physical = mesh.cell_data["gmsh:physical"][n] if version != "4.1" else 0 * entities
        for both, own in by_tag(entities.astype(int) << 32 | physical.astype(int)).items():
            entity, group = divmod(both, 1 << 32)
            meshed.add((block.dim, entity))
            members = own + sum(map(len, solids))
            if block.dim == 2:
                members = block.data[own, : 3 if "tetra" in kind else 4]
            for tag in groups.get((block.dim, entity)) or [group]:
                made = f"{_WORDS[block.dim]}{f'_group{tag}' if tag else entity}"
                found[block.dim][label := names.get((block.dim, tag), made)].append(members)
                made_up += [label] * (label == made and block.dim == 3)
        solids += [block.data] * (block.dim == 3)
    for entity in (e for d, e in groups if d == 3 and (d, e) not in meshed):
        raise InputError(
            f"Volume {entity} of {name} has no elements, as happens when it is in no physical "
            "group. Give it a name in Gmsh, or delete it there if it is meant to be empty."
        )
    # Version 2.2 repeats an element for each of its groups.
    cells = np.concatenate(solids)
    _, first, same = np.unique(cells[:, :8], return_index=True, return_inverse=True, axis=0)
    rank = np.argsort(np.argsort(first))
    volumes = {label: np.unique(rank[same[np.concatenate(own)]]) for label, own in found[3].items()}
    faces = {label: np.concatenate(own) for label, own in found[2].items()}
    return MeshFile(mesh.points, cells[np.sort(first)], volumes, faces, unnamed=tuple(made_up))
