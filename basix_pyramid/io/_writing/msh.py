"""Writing a mesh in gmsh's binary format MSH 4.1, with an entity for each combination of groups."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from basix import CellType

from basix_pyramid._arrays import fingerprints, rows_by_value, set_keys
from basix_pyramid._readers import process
from basix_pyramid._readers.gmsh_kinds import kind_of
from basix_pyramid._readers.shapes import CORNERS
from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements._internal import embed, sub_entity_types
from basix_pyramid.io._writing.names import writable_names
from basix_pyramid.mesh._internal import SerialMesh, coordinate_element, find_groups

#: The longest name of a physical group.
_NAME_BYTES = 127


class _Elements(NamedTuple):
    """Elements of one of gmsh's kinds, and those of them that each group of the mesh has."""

    dim: int
    kind: int
    nodes: Ints
    members: list[Ints]


def write_msh(path: Path, mesh: SerialMesh) -> None:
    """Write a mesh with its groups."""
    kinds = [kind_of(cell.name, mesh.degree) for cell in mesh.cells]
    references = process.call("_readers.gmsh_kinds.references", kinds) if mesh.degree > 1 else {}
    entities: dict[tuple[int, tuple[int, ...]], list[tuple[int, Ints]]] = {}
    for dim, kind, nodes, members in _elements(mesh, references):
        for tags, rows in _by_groups(mesh, len(nodes), members):
            entities.setdefault((dim, tags), []).append((kind, nodes[rows]))
    entities = dict(sorted(entities.items()))
    used = np.zeros(len(mesh.x), bool)
    for table in mesh.cells.values():
        used[table] = True
    labels = used.cumsum()

    def sizes(*values: int) -> bytes:
        return np.array(values, "<u8").tobytes()

    def integers(*values: int) -> bytes:
        return np.array(values, "<i4").tobytes()

    named = [group for group in mesh.groups if group.name]
    written = writable_names([group.name for group in named], '"', _NAME_BYTES)
    names = [f'{g.dim} {g.tag} "{name}"\n' for g, name in zip(named, written, strict=True)]
    with path.open("wb") as file:
        file.write(b"$MeshFormat\n4.1 1 8\n" + integers(1) + b"\n$EndMeshFormat\n")
        if names:
            file.write(
                f"$PhysicalNames\n{len(names)}\n{''.join(names)}$EndPhysicalNames\n".encode()
            )
        file.write(b"$Entities\n" + sizes(*np.bincount([dim for dim, _ in entities], minlength=4)))
        for number, ((dim, tags), blocks) in enumerate(entities.items(), start=1):
            x = mesh.x[np.concatenate([nodes[:, : 2**dim].ravel() for _, nodes in blocks])]
            box = np.array([x.min(axis=0), x.max(axis=0)][: 1 + bool(dim)], "<f8")
            file.write(integers(number) + box.tobytes() + sizes(len(tags)) + integers(*tags))
            file.write(sizes(0) * bool(dim))
        count = int(labels[-1])
        file.write(b"\n$EndEntities\n$Nodes\n" + sizes(1, count, 1, count))
        file.write(integers(3, len(entities), 0) + sizes(count))
        file.writelines([labels[used].astype("<u8").data, mesh.x[used].astype("<f8").data])
        listed = [(d, n, *b) for n, ((d, _), own) in enumerate(entities.items(), 1) for b in own]
        count = sum(len(nodes) for *_, nodes in listed)
        file.write(b"\n$EndNodes\n$Elements\n" + sizes(len(listed), count, 1, count))
        first = 1
        for dim, number, kind, nodes in listed:
            file.write(integers(dim, number, kind) + sizes(len(nodes)))
            table = np.column_stack([first + np.arange(len(nodes)), labels[nodes]])
            file.write(table.astype("<u8").data)
            first += len(nodes)
        file.write(b"\n$EndElements\n")


def _elements(mesh: SerialMesh, references: dict[int, Floats]) -> Iterator[_Elements]:
    """Yield the cells, and the faces, edges and points of groups, with gmsh's order of nodes."""
    incidences = find_groups(mesh)
    for k, (cell, nodes) in enumerate(mesh.cells.items()):
        kind = kind_of(cell.name, mesh.degree)
        reference = references.get(kind, np.array(CORNERS[cell.name], float))
        members = [
            own[k][:, 0] if g.dim == 3 else nodes[:0, 0]
            for g, own in zip(mesh.groups, incidences, strict=True)
        ]
        yield _Elements(3, kind, nodes[:, _columns(cell, mesh.degree, reference)], members)
    for dim, shapes in enumerate((["point"], ["interval"], ["triangle", "quadrilateral"])):
        for shape in shapes:
            rows = [
                _entity_nodes(mesh, own, dim, shape) if group.dim == dim else []
                for group, own in zip(mesh.groups, incidences, strict=True)
            ]
            if tables := [table for own in rows for table in own]:
                nodes = np.vstack(tables)
                _, first, numbers = np.unique(set_keys(nodes[:, : len(CORNERS[shape])]), True, True)
                ends = np.cumsum([sum(map(len, own)) for own in rows])[:-1]
                yield _Elements(
                    dim, kind_of(shape, mesh.degree), nodes[first], np.split(numbers, ends)
                )


def _entity_nodes(mesh: SerialMesh, incidences: list[Ints], dim: int, shape: str) -> list[Ints]:
    """Return the nodes of a group's entities of a shape, once for each of their cells."""
    tables = []
    for (cell, nodes), pairs in zip(mesh.cells.items(), incidences, strict=True):
        for entity, rows in rows_by_value(pairs[:, 1]):
            if sub_entity_types(cell, dim)[entity].name == shape:
                points = embed(cell, dim, entity, _entity_reference(shape, mesh.degree))
                tables.append(nodes[pairs[rows, 0]][:, _columns(cell, mesh.degree, points)])
    return tables


@functools.cache
def _entity_reference(shape: str, order: int) -> Floats:
    """Return gmsh's nodes of a point, a line or a face: corners, edges, and so again inside."""
    if shape == "point":
        return np.zeros((1, 0))
    steps = np.arange(1, max(order, 1))[:, None] / max(order, 1)
    if shape == "interval":
        return np.vstack([[0], [1], steps])
    corners = np.array(CORNERS[shape], float)[:, :2]
    if order == 0:
        return corners.mean(axis=0, keepdims=True)
    edges = [a + steps * (b - a) for a, b in zip(corners, np.roll(corners, -1, 0), strict=True)]
    inner = order - (3 if shape == "triangle" else 2)
    inside = [(1 + inner * _entity_reference(shape, inner)) / order] if inner >= 0 else []
    return np.vstack([corners, *edges, *inside])


def _columns(cell: CellType, degree: int, points: Floats) -> Ints:
    """Return which node of a cell lies at each of some reference points."""
    nodes = coordinate_element(cell, degree).points
    return np.abs(points[:, None] - nodes).max(axis=2).argmin(axis=1)


def _by_groups(
    mesh: SerialMesh, count: int, members: list[Ints]
) -> Iterator[tuple[tuple[int, ...], Ints]]:
    """Yield each combination of groups, as their tags, with the elements that are in just those."""
    keys = np.zeros(count, np.uint64)
    for key, rows in zip(fingerprints(np.arange(len(members))), members, strict=True):
        keys[rows] += key
    kinds = np.unique(keys, return_inverse=True)[1]
    tags: dict[int, list[int]] = {}
    for group, rows in zip(mesh.groups, members, strict=True):
        for kind in np.unique(kinds[rows]).tolist():
            tags.setdefault(kind, []).append(group.tag)
    for kind, rows in rows_by_value(kinds):
        yield tuple(tags.get(kind, ())), rows
