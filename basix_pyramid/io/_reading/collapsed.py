"""Cells that are written as others with some corners repeated, as many formats have pyramids."""

import itertools
from collections.abc import Iterator

import numpy as np
from basix import CellType

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._errors import MeshError
from basix_pyramid._readers.raw import Elements
from basix_pyramid._readers.shapes import CORNERS, FACES, recognise_cells
from basix_pyramid._types import Floats, Ints
from basix_pyramid.io._reading.node_order import infer_reference, node_basis


def uncollapsed(elements: Elements, x: Floats) -> Iterator[Elements]:
    """Split elements by their true shapes. What is no shape at all stays, to be refused as flat."""
    shape, nodes, ids, reference = elements
    count = len(CORNERS[shape])
    edges = {tuple(sorted(e)) for walk in FACES[shape] for e in itertools.pairwise(walk + walk[:1])}
    rest = np.ones(len(ids), bool)
    if shape != "tetrahedron":
        rows = np.flatnonzero(np.any([nodes[:, a] == nodes[:, b] for a, b in edges], axis=0))
        corners = nodes[rows, :count]
        first_alike = (corners[:, :, None] == corners[:, None]).argmax(axis=2)
        for _, alike in rows_by_value(first_alike @ count ** np.arange(count)):
            own = rows[alike]
            if found := _true_shape(shape, first_alike[alike[0]]):
                true_shape, columns = found
                if nodes.shape[1] > count:
                    known = (
                        infer_reference(CellType[shape], x, nodes[own])
                        if reference is None
                        else reference
                    )
                    columns += _midside_columns(shape, known, first_alike[alike[0]])
                yield Elements(true_shape, nodes[own][:, columns], ids[own])
                rest[own] = False
    if rest.all():
        yield elements
    elif rest.any():
        yield Elements(shape, nodes[rest], ids[rest], reference)


def _true_shape(shape: str, first_alike: Ints) -> tuple[str, list[int]] | None:
    """Return the shape and the corners of a cell, given the first corner that each one equals."""
    walks = [list(dict.fromkeys(first_alike[walk].tolist())) for walk in FACES[shape]]
    faces = np.array([w + w[-1:] * (4 - len(w)) for w in walks if len(w) > 2], int).reshape(-1, 4)
    rows = np.arange(len(faces))
    for name, (_, corners) in recognise_cells(faces, rows, 0 * rows, 1).items():
        return name, corners[0].tolist()
    return None


def _midside_columns(shape: str, reference: Floats, first_alike: Ints) -> list[int]:
    """Return a column of a quadratic cell for each edge that is left, in any order."""
    if node_basis(CellType[shape], len(reference)).degree > 2:
        raise MeshError(f"a collapsed {shape} of an order above 2 is not supported")
    columns = {}
    for walk in FACES[shape]:
        for a, b in itertools.pairwise(walk + walk[:1]):
            if first_alike[a] != first_alike[b]:
                distances = np.abs(reference - (reference[a] + reference[b]) / 2).sum(axis=1)
                columns[frozenset(first_alike[[a, b]].tolist())] = int(distances.argmin())
    return list(columns.values())
