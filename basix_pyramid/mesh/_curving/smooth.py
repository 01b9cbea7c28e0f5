"""Improving the cells around bad ones, by moving the nodes that are free to move."""

from typing import NamedTuple

import numpy as np
from basix import CellType

from basix_pyramid._arrays import set_keys
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import padded_sub_entities
from basix_pyramid.mesh._building.quality import REGULAR, lattice_gradients
from basix_pyramid.mesh._building.serial import SerialMesh
from basix_pyramid.mesh._core.coordinate_maps import coordinate_element, node_offsets
from basix_pyramid.mesh._curving.distortion import Stencil, relax
from basix_pyramid.mesh._curving.lattice import linear_blend, node_keys


class Locks(NamedTuple):
    """What must stay where it is.

    Attributes:
        faces: Faces, as rows of four vertices in which a triangle repeats its last.
        vertices: A flag for each further vertex. So does an edge between two of them.
        cells: The cell types that must keep all their nodes.
    """

    faces: Ints
    vertices: Bools
    cells: tuple[CellType, ...] = ()


def around(mesh: SerialMesh, chosen: dict[CellType, Bools]) -> dict[CellType, Bools]:
    """Return the cells that share a vertex with some chosen ones."""
    marked = np.zeros(len(mesh.x), bool)
    for cell, vertices in mesh.vertices.items():
        marked[vertices[chosen[cell]]] = True
    return {cell: marked[vertices].any(axis=1) for cell, vertices in mesh.vertices.items()}


def smooth(
    mesh: SerialMesh,
    chosen: dict[CellType, Bools],
    signs: dict[CellType, Floats],
    locks: Locks,
    all_nodes: bool,
    budget: float = np.inf,
) -> None:
    """Move the free nodes of some cells, in place.

    Args:
        mesh: The mesh.
        chosen: The cells.
        signs: The sign that det J must have in each cell.
        locks: What must stay.
        all_nodes: Whether each node moves on its own. Otherwise the vertices take the others along.
        budget: As for `relax`.
    """
    degree = mesh.degree if all_nodes else 1
    rows = {c: np.flatnonzero(flags) for c, flags in around(mesh, chosen).items() if flags.any()}
    keys = {c: node_keys(mesh.vertices[c][own], linear_blend(c, degree)) for c, own in rows.items()}
    wanted = [keys[cell][chosen[cell][own]].ravel() for cell, own in rows.items()]
    locked = [keys[c][_locked(c, mesh.vertices[c][own], degree, locks)] for c, own in rows.items()]
    if not wanted or not len(free := np.setdiff1d(np.concatenate(wanted), np.concatenate(locked))):
        return
    stencils = []
    followers = []
    for cell, own in rows.items():
        controls = free.searchsorted(keys[cell]).clip(max=len(free) - 1)
        controls[free[controls] != keys[cell]] = -1
        if not (moves := (controls >= 0).any(axis=1)).any():
            continue
        nodes = mesh.cells[cell][own[moves]]
        blend = np.eye(nodes.shape[1]) if all_nodes else linear_blend(cell, mesh.degree)
        # (cells, 3, nodes) times (nodes, points × 3)
        table = lattice_gradients(cell, mesh.degree, _steps(cell, mesh.degree)).transpose(2, 1, 0)
        J = node_offsets(mesh.x[nodes]).transpose(1, 0, 2) @ table.reshape(len(table), -1)
        J = J.reshape(len(nodes), 3, -1, 3)
        wanted_shapes = _targets(cell, J, signs[cell][own[moves]])
        controlled = blend.T @ table.reshape(len(table), -1)
        stencils.append(Stencil(J, np.linalg.inv(wanted_shapes), controls[moves], controlled))
        followers.append((nodes, blend, controls[moves]))
    shifts = np.vstack([relax(stencils, len(free), budget), np.zeros(3)])
    before = mesh.x.copy()
    for nodes, blend, controls in followers:
        mesh.x[nodes] = before[nodes] + blend @ shifts[controls]


def _steps(cell: CellType, degree: int) -> int:
    """Return the steps along an edge between the points at which det J is watched."""
    return degree + 2 if degree > 1 else 1 + (cell == CellType.hexahedron)


def _locked(cell: CellType, vertices: Ints, degree: int, locks: Locks) -> Bools:
    """Return which nodes of some cells must stay."""
    support = linear_blend(cell, degree) != 0
    if cell in locks.cells:
        return np.ones((len(vertices), len(support)), bool)
    locked = (~locks.vertices[vertices] @ support.T == 0) & (support.sum(axis=1) <= 2)
    keys = set_keys(locks.faces[np.isin(locks.faces[:, 0], vertices)])
    element = coordinate_element(cell, degree)
    for face, nodes in zip(
        padded_sub_entities(cell, 2), element.entity_closure_dofs[2], strict=True
    ):
        locked[np.ix_(np.isin(set_keys(vertices[:, face]), keys), nodes)] = True
    return locked


def _targets(cell: CellType, J: Floats, signs: Floats) -> Floats:
    """Return the Jacobian that each cell should have: the regular one, at its size.

    A sound hexahedron or prism may be thin on purpose, and keeps its shape.
    """
    own = J.mean(axis=2)
    regular = np.array(REGULAR[cell])
    sizes = np.linalg.norm(own @ np.linalg.inv(regular), axis=(1, 2)) / 3**0.5
    targets = (sizes * signs)[:, None, None] * regular
    if cell in (CellType.hexahedron, CellType.prism):
        volumes = np.linalg.det(own) * signs
        is_sound = volumes > 0.05 * np.linalg.norm(own, axis=1).prod(axis=1)
        targets[is_sound] = own[is_sound]
    return targets
