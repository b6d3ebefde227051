"""The matrices of a study's mesh for unit properties, which all of its designs share.

With the elements' functions N, and with z as the vertical axis [Magnani, 3.2.1],

    K = sum_regions (k_lateral K_xy + k_vertical K_z) + sum_faces h H,   W/K
    C = sum_regions rho c M,   J/K

K_xy and K_z integrate products of N's slopes, and M and H those of N itself. On an inner face,
H couples the two sides' own unknowns instead. A port's load f is the mean of N over it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import skfem
from jaxtyping import Float, Int
from scipy import sparse

from explorer.errors import InputError, shown
from explorer.forks import Lock
from explorer.graphs import components
from explorer.meshfile.contents import Indices
from explorer.meshfile.reading import read_solid
from explorer.meshfile.solid import Solid
from explorer.solve import progress
from explorer.study import meshes, schema
from explorer.study.model import Study

Matrix = Any  # a scipy.sparse.csr_matrix over the unknowns

_FORMS = (
    skfem.BilinearForm(lambda u, v, _: u.grad[0] * v.grad[0] + u.grad[1] * v.grad[1]),
    skfem.BilinearForm(lambda u, v, _: u.grad[2] * v.grad[2]),
    skfem.BilinearForm(lambda u, v, _: u * v),
)
_lock = Lock()


class _Uses(NamedTuple):
    """All that a study asks of its mesh file, apart from numbers."""

    file: str
    digest: str | None
    unit: str
    volumes: tuple[str, ...]
    faces: tuple[tuple[str, bool], ...]  # and whether each is isothermal
    boxes: tuple[tuple[str, str], ...]  # the path and the region of each port, then of each probe


@dataclass(frozen=True, eq=False)
class Assembly:
    """A mesh's matrices in SI units."""

    solid: Solid
    scale: float  # m in one unit of the file
    region: Int[np.ndarray, " element"]
    unknowns: Int[np.ndarray, "element node"]
    volumes: list[tuple[Matrix, Matrix, Matrix]]  # K_xy, K_z and M of each region
    faces: list[Matrix]
    means: Float[np.ndarray, "box unknown"]  # f of each port, and then of each probe
    members: list[Indices]  # the unknowns of each of those
    heated: list[Indices]  # the elements of each of those, if it is a volume

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return int(self.means.shape[1])

    @cached_property
    def regions(self) -> list[Indices]:
        """The unknowns of each region."""
        return [np.unique(self.unknowns[self.region == n]) for n in range(len(self.volumes))]

    @cached_property
    def from_corners(self) -> Matrix:
        """The first-order functions, in terms of the second-order ones."""
        weights = self.solid.from_corners
        element, node = np.divmod(np.unique(self.unknowns, return_index=True)[1], len(weights))
        corners = self.unknowns[:, : weights.shape[1]]
        numbered = np.unique(corners, return_inverse=True)[1].reshape(corners.shape)
        rows = np.repeat(np.arange(self.size), weights.shape[1])
        found = sparse.csr_matrix((weights[node].ravel(), (rows, numbered[element].ravel())))
        found.eliminate_zeros()
        return found

    def check_sinks(self, conductances: Float[np.ndarray, " face"]) -> None:
        """Refuse a piece from which no heat can leave."""
        links = [self.unknowns[:, :1].repeat(self.unknowns.shape[1], 1), self.unknowns]
        cooled = np.zeros(self.size, bool)
        for face in (own for own, h in zip(self.faces, conductances, strict=True) if h > 0):
            links = [np.append(a, b) for a, b in zip(links, face.nonzero(), strict=True)]
            cooled |= np.abs(face @ np.ones(self.size)) > 1e-6 * np.abs(face.diagonal())
        piece = components(np.column_stack([own.ravel() for own in links]), self.size)
        if (loose := ~np.isin(piece[self.unknowns[:, 0]], piece[cooled])).any():
            advice = "Join it to its neighbours before meshing, or give" if cooled.any() else "Give"
            raise InputError(
                f"The piece that holds {self.solid.where(int(loose.argmax()))}, has no path to a "
                f'heat sink. {advice} one of its faces an h, or "isothermal", in [mesh.faces].'
            )


def _scattered(
    local: Float[np.ndarray, "n a a"], unknowns: Int[np.ndarray, "n a"], size: int
) -> Matrix:
    rows, columns = (
        np.broadcast_to(own, local.shape).ravel()
        for own in (unknowns[:, :, None], unknowns[:, None])
    )
    return sparse.csr_matrix((local.ravel(), (rows, columns)), (size, size))


def _local_matrices(solid: Solid, scale: float) -> Float[np.ndarray, "3 element node node"]:
    """Integrate with scikit-fem, on elements that stand apart, since `unknowns` joins them."""
    found, corners = (
        np.empty((3, *solid.points.shape[:2], len(solid.places))),
        len(solid.linear.doflocs),
    )
    straight, curved = (
        (skfem.MeshTet1, skfem.MeshTet2) if solid.simplex else (skfem.MeshHex1, skfem.MeshHex2)
    )
    for own in solid.chunks():
        progress.report(f"the matrices of {len(solid.points):,} elements")
        points = scale * (solid.points[own] - solid.points[own, :1])
        cells = np.arange(len(points) * corners).reshape(-1, corners).T.copy()
        mesh = straight(points[:, :corners].reshape(-1, 3).T.copy(), cells)
        if solid.curved:
            nodes = np.empty((3, points.size // 3))
            nodes[:, skfem.Dofs(mesh, solid.element).element_dofs] = points.T
            mesh = curved(nodes, cells)
        basis = skfem.Basis(mesh, solid.element, intorder=4, disable_doflocs=True)
        found[:, own] = [form.elemental(basis).tolocal() for form in _FORMS]
    return found


def _regions(solid: Solid, names: tuple[str, ...]) -> Int[np.ndarray, " element"]:
    """Give each element its region. A volume within a larger one keeps its own material."""
    sets = [solid.lookup(name, f"mesh.regions.{name}", "volume")[1] for name in names]
    region = np.full(len(solid.points), -1)
    for n in sorted(range(len(sets)), key=lambda n: -len(sets[n])):
        for other in np.setdiff1d(region[sets[n]], [-1]):
            if len(sets[other]) == len(sets[n]) or not np.isin(sets[n], sets[other]).all():
                raise InputError(
                    f"The volumes {shown(names[other])} and {shown(names[n])} share elements, "
                    "which can have only one material. Take one of them out of [mesh.regions]."
                )
        region[sets[n]] = n
    for name, own in sorted(solid.volumes.items(), key=lambda pair: len(pair[1])):
        if (region[own] < 0).any():
            nameless = ", which has no name in the file," * (name in solid.unnamed)
            raise InputError(
                f"The volume {shown(name)} of {solid.name}{nameless} has no material. Add it to "
                "[mesh.regions]."
            )
    return region


def _sides(solid: Solid, faces: tuple[tuple[str, bool], ...]) -> list[Indices]:
    found = [solid.lookup(name, f"mesh.faces.{name}", "face")[1] for name, _ in faces]
    owner = np.full(len(solid.twins), -1)
    for n, own in enumerate(found):
        if (other := owner[own].max()) >= 0:
            raise InputError(
                f"The faces {shown(faces[other][0])} and {shown(faces[n][0])} overlap. Keep only "
                "one of them in [mesh.faces]."
            )
        owner[own] = n
    return found


def _face(
    solid: Solid, unknowns: Int[np.ndarray, "element node"], sides: Indices, isothermal: bool
) -> Matrix:
    size, inner = int(unknowns.max()) + 1, (solid.twins[sides] >= 0) & (not isothermal)
    masses, here = solid.side_masses(sides), unknowns.ravel()[solid.slots(sides)]
    both = np.hstack([here[inner], unknowns.ravel()[solid.slots(solid.twins[sides[inner]])]])
    across = np.block([[masses[inner], -masses[inner]], [-masses[inner], masses[inner]]])
    return _scattered(masses[~inner], here[~inner], size) + _scattered(across, both, size)


@lru_cache(maxsize=2)
def _assembled(uses: _Uses, _stamp: object) -> Assembly:
    solid, scale = read_solid(uses.file, uses.digest), meshes.scale_of(uses.unit)
    meshes.check_size(float(solid.size.max()), uses.unit, solid.name)
    region, sides = _regions(solid, uses.volumes), _sides(solid, uses.faces)
    boxes = [solid.lookup(name, f"{path}.region", "volume", "face") for path, name in uses.boxes]
    assert solid.element_volumes.size  # which refuses an inverted element
    solid.check_joined()
    parted, held = np.zeros((2, len(solid.twins)), bool)
    for own, (_, isothermal) in zip(sides, uses.faces, strict=True):
        (held if isothermal else parted)[own] = True
    unknowns = solid.unknowns(parted)
    size, local = int(unknowns.max()) + 1, _local_matrices(solid, scale)
    means, members = [], []
    for (path, name), (kind, own) in zip(uses.boxes, boxes, strict=True):
        if kind == "face" and path.startswith("sources.") and held[own].all():
            raise InputError(f"{path}.region = {shown(name)} is isothermal, so it cannot heat up.")
        at = unknowns[own] if kind == "volume" else unknowns.ravel()[solid.slots(own)]
        weights = (local[2, own] if kind == "volume" else solid.side_masses(own)).sum(-1)
        means.append(np.bincount(at.ravel(), weights.ravel(), size) / weights.sum())
        members.append(np.unique(at))
    volumes = [
        tuple(_scattered(matrices[own], unknowns[own], size) for matrices in local)
        for own in (region == n for n in range(len(uses.volumes)))
    ]
    faces = [
        scale**2 * _face(solid, unknowns, own, face[1])
        for own, face in zip(sides, uses.faces, strict=True)
    ]
    heated = [own if kind == "volume" else own[:0] for kind, own in boxes]
    return Assembly(
        solid, scale, region, unknowns, volumes, faces, np.array(means), members, heated
    )


def assembly_of(study: Study) -> Assembly:
    """Read a study's mesh, check what the study says of it, and integrate. The latest are kept."""
    values = study.values
    paths = [*(f"sources.{n}" for n in study.sources), *(f"probes.{n}" for n in study.probes)]
    uses = _Uses(
        values["mesh.file"],
        values.get("mesh.digest"),
        values["mesh.unit"],
        study.volumes,
        tuple((name, values[f"mesh.faces.{name}"] == schema.COOLING.high) for name in study.faces),
        tuple((path, values[f"{path}.region"]) for path in paths),
    )
    file = Path(uses.file)
    with _lock:
        return _assembled(uses, file.is_file() and (file.resolve(), file.stat().st_mtime_ns))
