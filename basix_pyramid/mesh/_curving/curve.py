"""From straight cells and curved triangles to a curved mesh of valid, well shaped cells."""

import copy
import dataclasses
import itertools
import warnings
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from basix import CellType

from basix_pyramid._arrays import set_keys
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.mesh._building.checks import match_faces
from basix_pyramid.mesh._building.quality import affine_cells, jacobian_ranges, quality
from basix_pyramid.mesh._building.serial import SerialMesh
from basix_pyramid.mesh._core.coordinate_maps import coordinate_element
from basix_pyramid.mesh._curving.bend import Bends
from basix_pyramid.mesh._curving.lattice import linear_blend, with_degree
from basix_pyramid.mesh._curving.repair import find_locks
from basix_pyramid.mesh._curving.smooth import Locks, around, smooth

_TETRAHEDRON = CellType.tetrahedron
_EDGES = list(itertools.combinations(range(4), 2))
#: A tetrahedron is improved if its quality is below the first, and split if below the second.
_FAIR = 0.2
_POOR = 0.06
_ROUNDS = 3
#: The stages of smoothing: the quality below which each acts, whether all nodes move on their own,
#: and its budget.
_STAGES = ((_FAIR / 2, False, 2e5), (_POOR, True, 2e5), (_POOR / 10, True, 8e5))
#: Smoothing takes the worst so many cells at a time.
_MOST_SMOOTHED = 100
#: det J must not fall below this share of its greatest value in a cell.
_VALID = 1e-3
#: So many times the bends of a cell that stays tangled are halved, as they must be where two edges
#: of a part meet at a cusp. That is warned of if it moves a node by this share of its cell.
_RETREATS = 3
_NOTABLE = 0.05


def curved_mesh(mesh: SerialMesh, bends: Bends) -> SerialMesh:
    """Bend the tetrahedra of a mesh, whose det J is positive. The other cells stay as they are."""
    locks = find_locks(mesh, [match_faces(mesh, corners) for corners in (3, 4)])
    locks = locks._replace(cells=(CellType.pyramid, CellType.prism, CellType.hexahedron))
    on_surface = copy.copy(bends)
    _follow_the_surface(mesh, bends, locks)
    for _ in range(_ROUNDS):
        mesh, before = _split_stuck_cells(mesh, bends, locks), mesh
        if mesh is before:
            break
    locks = locks._replace(vertices=np.pad(locks.vertices, (0, len(mesh.x) - len(locks.vertices))))
    _improve(mesh, locks, np.arange(len(mesh.cells[_TETRAHEDRON])))
    curved = with_degree(mesh, bends.degree) if bends.degree > 1 else mesh
    # Pyramids hold the nodes that they share with tetrahedra. Hexahedra share none of their own.
    shell = SerialMesh(
        curved.x,
        {c: curved.cells[c] for c in curved.cells if c != CellType.hexahedron},
        curved.degree,
    )
    tetrahedra = curved.cells[_TETRAHEDRON]
    near = np.flatnonzero(bends.near(tetrahedra[:, :4]))
    straight = curved.x.copy()
    shifts = _bend(curved.x, tetrahedra[near], bends, 0)
    wanted = curved.x.copy()
    on_faces = on_surface.has(tetrahedra[near, :4])
    qualities = np.ones(len(tetrahedra))
    qualities[near] = _improve(shell, locks, near)
    least = np.minimum(_qualities(straight, tetrahedra, 1) / 2, _POOR / 10)
    for _ in range(_RETREATS):
        if not (bad := qualities < least)[near].any():
            break
        bends.straighten(tetrahedra[near[bad[near]], :4])
        changed = _bend(curved.x, tetrahedra[near], bends, shifts)
        rows = np.union1d(near[(changed != shifts).any(axis=(1, 2))], np.flatnonzero(bad))
        shifts = changed
        qualities[rows] = _improve(shell, locks, rows, _STAGES[2:])
    _untangle(curved.x, straight, tetrahedra, bends.degree, least)

    distances = np.linalg.norm((curved.x - wanted)[tetrahedra[near]], axis=2)
    distances *= on_faces
    misses = distances.max(axis=1) / np.ptp(curved.x[tetrahedra[near, :4]], axis=1).max(axis=1)
    if count := (misses > _NOTABLE).sum():
        worst = mesh.describe(_TETRAHEDRON, int(near[misses.argmax()]))
        warnings.warn(
            f"{count} cells follow the curved faces only in part, or they would be tangled: "
            f"{worst} misses by {misses.max():.0%} of its size",
            stacklevel=2,
        )
    return curved


def _spoilt(mesh: SerialMesh, rows: Ints, bends: Bends) -> Ints:
    """Return those of some straight tetrahedra that are nearly flat, or that bending makes poor.

    The cells of a thin wall are poor as they are, and nothing is gained by working on those.
    """
    tetrahedra = mesh.cells[_TETRAHEDRON][rows]
    nodes = linear_blend(_TETRAHEDRON, bends.degree) @ mesh.x[tetrahedra]
    if (near := bends.near(tetrahedra)).any():
        nodes[near] += bends.shifts(tetrahedra[near])
    bent = quality(coordinate_element(_TETRAHEDRON, bends.degree), nodes, signed=True)
    is_spoilt = (bent < _FAIR / 2) & (bent < _qualities(mesh.x, tetrahedra, 1) / 2)
    return rows[is_spoilt | (bent < _POOR / 10)]


def _follow_the_surface(mesh: SerialMesh, bends: Bends, locks: Locks) -> None:
    """Bend the inner edges of the cells that would be spoilt with straight ones."""
    tetrahedra = mesh.cells[_TETRAHEDRON]
    if len(near := np.flatnonzero(bends.near(tetrahedra))):
        edges = tetrahedra[_spoilt(mesh, near, bends)][:, _EDGES]
        bends.follow(mesh.x, edges[_is_inner(mesh, edges, locks)])


def _untangle(x: Floats, straight: Floats, tetrahedra: Ints, degree: int, least: Floats) -> None:
    """Take nodes back towards the straight mesh, until each cell is valid and has a quality."""
    moved = (x != straight).any(axis=1)
    for attempt in itertools.count():
        touched = moved[tetrahedra].any(axis=1)
        rows = tetrahedra[touched]
        if not len(rows):
            return
        low, high, flat = jacobian_ranges(SerialMesh(x, {_TETRAHEDRON: rows}, degree), _TETRAHEDRON)
        is_poor = _qualities(x, rows, degree) < least[touched]
        nodes = np.unique(rows[flat | is_poor | (low < _VALID * np.abs(high))])
        nodes = nodes[(x[nodes] != straight[nodes]).any(axis=1)]
        kept = 0.5 if attempt < _RETREATS else 0.0
        x[nodes] = straight[nodes] + kept * (x[nodes] - straight[nodes])
        moved[:] = False
        moved[nodes] = True


def _bend(x: Floats, tetrahedra: Ints, bends: Bends, so_far: Floats | float) -> Floats:
    """Move the nodes of some cells by what their shifts lack, and return the shifts."""
    if not len(tetrahedra):
        return np.zeros((0, tetrahedra.shape[1], 3))
    shifts = bends.shifts(tetrahedra[:, :4])
    x[tetrahedra] += shifts - so_far
    return shifts


def _qualities(x: Floats, tetrahedra: Ints, degree: int) -> Floats:
    """Return the signed quality of some cells."""
    element = coordinate_element(_TETRAHEDRON, degree)
    result = quality(coordinate_element(_TETRAHEDRON, 1), x[tetrahedra[:, :4]], signed=True)
    if degree > 1 and len(tetrahedra):
        rows = np.flatnonzero(~affine_cells(element, x, tetrahedra))
        result[rows] = quality(element, x[tetrahedra[rows]], signed=True)
        # Between the samples of a doubtful cell, det J may still be negative.
        if len(rows := rows[result[rows] < _FAIR]):
            doubtful = SerialMesh(x, {_TETRAHEDRON: tetrahedra[rows]}, degree)
            low, _, flat = jacobian_ranges(doubtful, _TETRAHEDRON)
            result[rows] = np.where(flat | (low <= 0), np.minimum(result[rows], 0), result[rows])
    return result


def _improve(
    shell: SerialMesh,
    locks: Locks,
    rows: Ints,
    stages: Sequence[tuple[float, bool, float]] = _STAGES,
) -> Floats:
    """Smooth around those of some tetrahedra that need it, and return the qualities of these."""
    tetrahedra = shell.cells[_TETRAHEDRON]
    signs: dict[CellType, Floats] = {
        cell: np.ones(len(nodes)) for cell, nodes in shell.cells.items()
    }
    qualities = np.ones(len(tetrahedra))
    qualities[rows] = _qualities(shell.x, tetrahedra[rows], shell.degree)
    is_open = np.ones(len(tetrahedra), bool)
    if shell.degree > 1:
        is_open[rows] = qualities[rows] < _qualities(shell.x, tetrahedra[rows], 1) / 2
    for limit, all_nodes, budget in stages:
        chosen = {cell: np.zeros(len(nodes), bool) for cell, nodes in shell.cells.items()}
        chosen[_TETRAHEDRON] = (qualities < limit) & is_open
        if (worst := np.flatnonzero(chosen[_TETRAHEDRON])).size > _MOST_SMOOTHED:
            chosen[_TETRAHEDRON][worst[np.argsort(qualities[worst])[_MOST_SMOOTHED:]]] = False
        if len(worst):
            before = shell.x.copy()
            smooth(shell, chosen, signs, locks, all_nodes, budget)
            touched = around(shell, chosen)[_TETRAHEDRON]
            after = _qualities(shell.x, tetrahedra[touched], shell.degree)
            if shell.degree == 1 and after.min() < qualities[touched].min():
                shell.x[:] = before  # The straight mesh is what curved cells fall back on.
            else:
                qualities[touched] = after
    return qualities[rows]


def _split_stuck_cells(mesh: SerialMesh, bends: Bends, locks: Locks) -> SerialMesh:
    """Split an inner edge of each poor tetrahedron that has no free vertex.

    One with two faces on a smooth surface, say, would be flat along their edge once it is bent.
    """
    tetrahedra = mesh.cells[_TETRAHEDRON]
    stuck = np.flatnonzero(np.isin(tetrahedra, locks.faces).all(axis=1))
    if not len(stuck) or not len(poor := _spoilt(mesh, stuck, bends)):
        return mesh
    edges = tetrahedra[poor][:, _EDGES]
    is_inner = _is_inner(mesh, edges, locks)
    lengths = np.linalg.norm(np.subtract(*mesh.x[edges].transpose(2, 0, 1, 3)), axis=2) * is_inner
    chosen = edges[np.arange(len(poor)), lengths.argmax(axis=1)][is_inner.any(axis=1)]
    return _split_edges(mesh, np.unique(np.sort(chosen, axis=1), axis=0))


def _is_inner(mesh: SerialMesh, edges: Ints, locks: Locks) -> Bools:
    """Return which edges, with their ends on the last axis, are on no locked face or line."""
    near = locks.faces[np.isin(locks.faces, edges).sum(axis=1) > 1]
    fixed = [set_keys(near[:, _EDGES].reshape(-1, 2))]
    fixed += [set_keys(group.members) for group in mesh.groups if group.dim == 1]
    keys = set_keys(edges.reshape(-1, 2))
    return ~np.isin(keys, np.concatenate(fixed)).reshape(edges.shape[:-1])


def _split_edges(mesh: SerialMesh, edges: Ints) -> SerialMesh:
    """Halve some edges that only tetrahedra have. An edge whose cell has another one waits."""
    tetrahedra = mesh.cells[_TETRAHEDRON].copy()
    near = np.flatnonzero(np.isin(tetrahedra, edges).sum(axis=1) > 1)
    at_vertex = defaultdict(set)
    for row, corners in zip(near.tolist(), tetrahedra[near].tolist(), strict=True):
        for vertex in corners:
            at_vertex[vertex].add(row)
    taken: set[int] = set()
    parents: list[int] = []
    halves = [tetrahedra[:0]]
    middles: list[Floats] = []
    for a, b in edges.tolist():
        if taken.isdisjoint(rows := sorted(at_vertex[a] & at_vertex[b])):
            taken.update(rows)
            parents += rows
            middle = len(mesh.x) + len(middles)
            middles.append((mesh.x[a] + mesh.x[b]) / 2)
            halves.append(np.where(tetrahedra[rows] == a, middle, tetrahedra[rows]))
            tetrahedra[rows] = np.where(tetrahedra[rows] == b, middle, tetrahedra[rows])

    def renumbered(members: Ints) -> Ints:
        moved = members + len(parents) * (members >= len(tetrahedra))
        return np.concatenate([moved, len(tetrahedra) + np.flatnonzero(np.isin(parents, members))])

    groups = [g._replace(members=renumbered(g.members)) if g.dim == 3 else g for g in mesh.groups]
    cells = {**mesh.cells, _TETRAHEDRON: np.vstack([tetrahedra, *halves])}
    return dataclasses.replace(mesh, x=np.vstack([mesh.x, *middles]), cells=cells, groups=groups)
