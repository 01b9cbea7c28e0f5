"""From the contents of a file to a mesh with one array for each cell type."""

import warnings
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from basix import CellType

from basix_pyramid._errors import MeshDefectWarning
from basix_pyramid._readers.raw import Elements, RawMesh
from basix_pyramid._readers.shapes import dimension
from basix_pyramid._types import Floats, Ints
from basix_pyramid.elements._internal import CELLS
from basix_pyramid.io._reading.collapsed import uncollapsed
from basix_pyramid.io._reading.groups import add_groups
from basix_pyramid.io._reading.node_order import infer_reference, node_basis, to_lagrange
from basix_pyramid.mesh._internal import SerialMesh, repaired, without_twins

#: A cell that is this close to straight was meant to be. Some formats have only six digits.
_ROUNDED = 1e-4


class Contents(NamedTuple):
    """A whole mesh, and the data of its file.

    Attributes:
        mesh: The mesh.
        cell_arrays: Data with a row for each of its cells.
        node_arrays: Data with a row for each of its nodes.
        notes: What was chosen on the user's behalf.
        files: The files that were read.
        unit: The unit of the lengths, if it is known.
        deviations: As in `Origin`.
    """

    mesh: SerialMesh
    cell_arrays: dict[str, Floats]
    node_arrays: dict[str, Floats]
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()
    unit: str | None = None
    deviations: Floats | None = None

    def repaired(self) -> Contents:
        """Return the same with an untangled mesh."""
        mesh, kept = without_twins(self.mesh)
        arrays = {name: values[kept] for name, values in self.cell_arrays.items()}
        deviations = None if self.deviations is None else self.deviations[kept]
        return self._replace(mesh=repaired(mesh), cell_arrays=arrays, deviations=deviations)


def interpret(raw: RawMesh) -> Contents:
    """Join the cells of each type, at the highest degree of any, and find the groups."""
    raw.check_nodes()
    alike = _joined(elements for elements in raw.elements if dimension(elements.shape) == 3)
    with np.errstate(all="ignore"):  # Bad coordinates are reported later.
        pieces = [piece for elements in alike for piece in uncollapsed(elements, raw.x)]
        degrees = {node_basis(CellType[p.shape], p.nodes.shape[1]).degree for p in pieces} or {1}
        # Data at the nodes go through the same steps as the coordinates.
        columns = np.hstack([raw.x, *(_padded(a, len(raw.x)) for a in raw.node_arrays.values())])
        columns, cells, ids = _as_lagrange(pieces, max(degrees), columns)
    widths = np.cumsum([3, *(array.shape[1] for array in raw.node_arrays.values())])
    x, *at_nodes = np.hsplit(columns, widths[:-1])
    mesh = SerialMesh(np.ascontiguousarray(x), cells, max(degrees))
    empty = add_groups(mesh, raw, ids)

    in_cells = {name: _padded(a, raw.num_ids)[ids] for name, a in raw.cell_arrays.items()}
    useless = [name for name, array in in_cells.items() if np.isnan(array).all()]
    if cells:
        raw.not_read("groups without members", empty)
        raw.not_read("data that no volume cell has", useless)
    if len(degrees) > 1:
        raw.warnings_if_curved.append(
            f"the cells have different orders, {sorted(degrees)}: "
            "there are gaps where a curved cell meets a straight one"
        )
    with np.errstate(all="ignore"):
        is_curved = raw.warnings_if_curved and not mesh.is_straight(_ROUNDED)
    for message in dict.fromkeys(raw.warnings + (raw.warnings_if_curved if is_curved else [])):
        warnings.warn(message, stacklevel=2)
    for message in dict.fromkeys(raw.defects):
        warnings.warn(message, MeshDefectWarning, stacklevel=2)
    return Contents(
        mesh,
        {name: array for name, array in in_cells.items() if name not in useless},
        dict(zip(raw.node_arrays, at_nodes, strict=True)),
        files=tuple(raw.files),
    )


def _padded(array: Floats, rows: int) -> Floats:
    return np.pad(array, ((0, rows - len(array)), (0, 0)), constant_values=np.nan)


def _joined(blocks: Iterable[Elements]) -> Iterator[Elements]:
    """Join the blocks that have the same shape and the same nodes in the reference cell."""
    alike: dict[Hashable, list[Elements]] = {}
    for block in blocks:
        layout = None if block.reference is None else block.reference.tobytes()
        alike.setdefault((block.shape, block.nodes.shape[1], layout), []).append(block)
    for first, *others in alike.values():
        if others:
            nodes = np.vstack([block.nodes for block in (first, *others)])
            first = first._replace(
                nodes=nodes, ids=np.concatenate([b.ids for b in (first, *others)])
            )
        yield first


def _as_lagrange(
    pieces: list[Elements], degree: int, x: Floats
) -> tuple[Floats, dict[CellType, Ints], Ints]:
    """Return the nodes, the cells of each type in the order of the file, and the cells' ids."""
    nodes = [x]
    cells: dict[CellType, Ints] = {}
    ids: list[Ints] = [np.zeros(0, np.int64)]
    for cell in CELLS:
        own = [piece for piece in pieces if piece.shape == cell.name]
        tables = []
        for _, given, _, reference in own:
            if reference is None:
                reference = infer_reference(cell, x[:, :3], given)
            table, added = to_lagrange(cell, degree, reference, x, given, sum(map(len, nodes)))
            tables.append(table)
            nodes.append(added)
        if own:
            in_file = np.concatenate([piece.ids for piece in own])
            order = (
                np.argsort(in_file, kind="stable") if (np.diff(in_file) < 0).any() else slice(None)
            )
            cells[cell] = (np.vstack(tables) if tables[1:] else tables[0])[order]
            ids.append(in_file[order])
    return np.vstack(nodes), cells, np.concatenate(ids)
