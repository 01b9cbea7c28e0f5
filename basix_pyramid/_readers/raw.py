"""What a reader found in a file, before any interpretation."""

import dataclasses
import re
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._errors import MeshError
from basix_pyramid._messages import free_name, listing
from basix_pyramid._readers.shapes import CORNERS, dimension, recognise_cells
from basix_pyramid._types import Bools, Floats, Ints

#: An array with more distinct values than this numbers cells, rather than groups.
_MAX_GROUPS = 1000
#: So does an array with such a name, if no value repeats.
_NUMBERING = re.compile(r"(?i).*(cell|face|elem|element)_?ids?")


class Elements(NamedTuple):
    """Elements of one shape and one number of nodes.

    Attributes:
        shape: A key of `CORNERS`.
        nodes: The nodes of each element, corners first.
        ids: The id of each.
        reference: Where the nodes of a curved cell lie in the reference cell, if that is known.
    """

    shape: str
    nodes: Ints
    ids: Ints
    reference: Floats | None = None


class RawGroup(NamedTuple):
    """A set of elements. If they have several dimensions, it becomes one group for each."""

    name: str
    tag: int | None
    members: Ints


@dataclasses.dataclass
class RawMesh:
    """The contents of a mesh file.

    Each element has an id. Ids count from 0 in the order of the file, across all dimensions. An id
    may have no element, if the file has one there that cannot be part of a mesh.

    Attributes:
        x: The nodes.
        elements: The elements.
        num_ids: The number of ids.
        groups: The groups. Those without a tag get the next free numbers, in this order.
        cell_arrays: Data with a row for each id. NaN stands for no value, as do missing last rows.
        node_arrays: Data with a row for each node.
        warnings: What the user should know.
        defects: Signs that the mesh is not the whole domain, for `MeshDefectWarning`.
        warnings_if_curved: What matters only if some cells turn out to be curved.
        files: The files that were read.
    """

    x: Floats = dataclasses.field(default_factory=lambda: np.zeros((0, 3)))
    elements: list[Elements] = dataclasses.field(default_factory=list)
    num_ids: int = 0
    groups: list[RawGroup] = dataclasses.field(default_factory=list)
    cell_arrays: dict[str, Floats] = dataclasses.field(default_factory=dict)
    node_arrays: dict[str, Floats] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)
    defects: list[str] = dataclasses.field(default_factory=list)
    warnings_if_curved: list[str] = dataclasses.field(default_factory=list)
    files: list[Path] = dataclasses.field(default_factory=list)

    def add_nodes(self, x: npt.ArrayLike) -> Ints:
        """Add nodes, and return their numbers."""
        new = np.asarray(x, float)
        if new.size and new.shape[1:] != (3,):
            raise MeshError("the mesh has no volume cells: its nodes do not have three coordinates")
        self.x = np.vstack([self.x, new.reshape(-1, 3)])
        return np.arange(len(self.x) - new.size // 3, len(self.x))

    def new_ids(self, count: int) -> Ints:
        """Return the ids of the next elements of the file."""
        self.num_ids += count
        return np.arange(self.num_ids - count, self.num_ids)

    def add(
        self, shape: str, nodes: Ints, ids: Ints | None = None, reference: Floats | None = None
    ) -> Ints:
        """Add elements, by default as the next ones of the file, and return their ids."""
        ids = self.new_ids(len(nodes)) if ids is None else ids
        if len(ids):
            corners = len(CORNERS[shape])
            kept = nodes if dimension(shape) == 3 else nodes[:, :corners]
            self.elements.append(Elements(shape, kept.astype(np.int64, copy=False), ids, reference))
        return ids

    def add_points(self, nodes: Ints) -> Ints:
        """Add an element for each of some nodes, to make a group of, and return their ids."""
        return self.add("point", np.unique(nodes)[:, None])

    def add_faces(self, faces: Ints, ids: Ints) -> int:
        """Add the faces of `pad_faces`, and return how many are other polygons, and left out."""
        ordinary = faces[:, 0] >= 0
        is_triangle = faces[:, 2] == faces[:, 3]
        self.add("triangle", faces[ordinary & is_triangle], ids[ordinary & is_triangle])
        self.add("quadrilateral", faces[~is_triangle], ids[~is_triangle])
        return int((~ordinary).sum())

    def add_polyhedra(self, faces: Ints, rows: Ints, cells: Ints, ids: Ints) -> None:
        """Add cells that are given by their faces, with the arguments of `recognise_cells`."""
        found = recognise_cells(faces, rows, cells, len(ids))
        if others := len(ids) - sum(len(numbers) for numbers, _ in found.values()):
            raise MeshError(
                f"{others:,} of the {len(ids):,} polyhedra are not tetrahedra, pyramids, prisms or "
                "hexahedra: general polyhedra, and cells with hanging nodes, are not supported"
            )
        for shape, (numbers, corners) in found.items():
            self.add(shape, corners, ids[numbers])

    def add_sides(
        self, ids: Ints, sides: Ints, corners: Mapping[str, Sequence[Sequence[int]]]
    ) -> Ints:
        """Add an element for a side of each of some elements, and return their ids.

        Args:
            ids: The elements.
            sides: The side of each, counted from 0.
            corners: For each shape, the corners of each of its sides in this format.
        """
        added = [ids[:0]]
        for shape, nodes, own, _ in list(self.elements):
            rows = np.searchsorted(own, ids).clip(max=len(own) - 1)
            found = own[rows] == ids
            for side in np.unique(sides[found]).tolist():
                if not 0 <= side < len(corners.get(shape, ())):
                    raise MeshError(f"a set lists side {side + 1} of a {shape}, which has none")
                local = list(corners[shape][side])
                side_shape = ("point", "interval", "triangle", "quadrilateral")[len(local) - 1]
                added.append(self.add(side_shape, nodes[rows[found & (sides == side)]][:, local]))
        return np.concatenate(added)

    def add_group(self, name: str, members: Ints, tag: int | None = None) -> None:
        """Make a group of the elements with some ids."""
        self.groups.append(RawGroup(name, tag, members))

    def add_groups_by_value(
        self, ids: Ints, values: Ints, names: Mapping[int, str], tagged: bool = True
    ) -> None:
        """Make a group of each value that is not negative. `tagged` makes the values the tags."""
        for value, rows in rows_by_value(values):
            if value >= 0:
                self.add_group(names.get(value, ""), ids[rows], value if tagged else None)

    def add_groups_of_array(
        self, name: str, ids: Ints, array: np.ndarray, tagged: bool | None = None
    ) -> None:
        """Make groups of an array of cell data, if it has a few integers.

        An array of 0 and 1 whose name starts with GROUP_ is one group. By default only the first
        array of a file gives its values as tags.
        """
        if array.dtype.kind not in "iu" or array.size != len(ids):
            return
        values = np.unique(array).tolist()
        if _NUMBERING.fullmatch(name) and len(values) == len(ids):
            return
        if name.upper().startswith("GROUP_") and set(values) <= {0, 1}:
            self.add_group(name, ids[array.ravel() == 1])
        elif len(values) <= _MAX_GROUPS and max(values, default=0) < 2**31:
            names = {value: f"{name}_{value}" for value in values}
            tagged = not self.groups if tagged is None else tagged
            self.add_groups_by_value(ids, array.ravel(), names, tagged)

    def set_values(self, on_cells: bool, name: str, rows: Ints, values: np.ndarray) -> str:
        """Give an array of data values at some ids, or at some nodes, and return its name.

        No value is ever replaced: values that do not fit the array of that name start another.
        """
        if not len(rows):
            return name
        arrays, size = (
            (self.cell_arrays, self.num_ids) if on_cells else (self.node_arrays, len(self.x))
        )
        table = np.reshape(values, (len(rows), -1))
        for key, old in arrays.items():
            if len(old) < size and key.startswith(name):
                arrays[key] = np.pad(old, ((0, size - len(old)), (0, 0)), constant_values=np.nan)
        others = [
            key for key in arrays if key.startswith(name) and _clash(arrays[key][rows], table)
        ]
        name = self.another_name(name, others)
        if name not in arrays:
            arrays[name] = np.full((size, table.shape[1]), np.nan)
        arrays[name][rows] = table
        return name

    def another_name(self, name: str, taken: Container[str]) -> str:
        """Return a name for an array that is not taken, with a warning if it is not its own."""
        if (free := free_name(name, taken)) != name:
            self.warnings.append(f'several arrays have the name "{name}": one is now "{free}"')
        return free

    def check_nodes(self) -> None:
        """Refuse elements whose nodes are not there."""
        for shape, nodes, _, _ in self.elements:
            if not 0 <= nodes.min() <= nodes.max() < len(self.x):
                raise MeshError(f"a {shape} refers to a node that does not exist")

    def used_nodes(self, shapes: Container[str] = CORNERS) -> Bools:
        """Return which nodes belong to an element, or to one of some shapes."""
        used = np.zeros(len(self.x), bool)
        for elements in self.elements:
            if elements.shape in shapes:
                used[elements.nodes] = True
        return used

    def not_read(self, what: str, names: Iterable[str] | Counter[str]) -> None:
        """Warn of things in the file that are not in the result, if there are any."""
        if isinstance(names, Counter):
            names = [f"{count} {name}" for name, count in names.items()]
        if text := listing(names):
            self.warnings.append(f"{what} are not read: {text}")

    def warn_of_cut(self, sign: str) -> None:
        """Warn that a file in a format without an end mark looks incomplete."""
        self.warnings.append(f"the file may be cut short: {sign}")

    def warn_of_decomposition(self, sign: str, remedy: str) -> None:
        """Warn that the file has only the part of a mesh that one process had."""
        self.defects.append(
            f"this is only a piece of a decomposed mesh: {sign}. Its faces towards the others "
            f"pass for boundary{remedy and ': '}{remedy}"
        )


def latest(times: Sequence[float] | Floats) -> int:
    """Return which step of a series has the greatest time. Of equal ones, the last is newest."""
    return max(range(len(times)), key=lambda step: (times[step], step))


def _clash(old: Floats, new: np.ndarray) -> bool:
    """Return whether new rows would replace other values than NaN, or have another width."""
    return old.shape != new.shape or bool(((old != new) & ~np.isnan(old)).any())
