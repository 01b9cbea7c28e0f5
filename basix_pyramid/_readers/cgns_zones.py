"""The nodes and the elements of a CGNS zone, and what its ranges and lists refer to."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._errors import MeshError
from basix_pyramid._readers.cgns_tree import Node
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._readers.shapes import dimension, pad_faces
from basix_pyramid._readers.tables import (
    Labels,
    from_cylindrical,
    lattice_elements,
    record_starts,
    runs,
)
from basix_pyramid._types import Floats, Ints

#: The standard's types of element, in the order of their numbers, from 2.
TYPE_NAMES = """
    NODE_1 BAR_2 BAR_3 TRI_3 TRI_6 QUAD_4 QUAD_8 QUAD_9 TETRA_4 TETRA_10 PYRA_5 PYRA_14 PENTA_6
    PENTA_15 PENTA_18 HEXA_8 HEXA_20 HEXA_27 MIXED PYRA_13 NGON_n NFACE_n BAR_4 TRI_9 TRI_10 QUAD_12
    QUAD_16 TETRA_16 TETRA_20 PYRA_21 PYRA_29 PYRA_30 PENTA_24 PENTA_38 PENTA_40 HEXA_32 HEXA_56
    HEXA_64 BAR_5 TRI_12 TRI_15 QUAD_P4_16 QUAD_25 TETRA_22 TETRA_34 TETRA_35 PYRA_P4_29 PYRA_50
    PYRA_55 PENTA_33 PENTA_66 PENTA_75 HEXA_44 HEXA_98 HEXA_125
"""
_SHAPES = {"NODE": "point", "BAR": "interval", "TRI": "triangle", "QUAD": "quadrilateral"}
_SHAPES |= {"TETRA": "tetrahedron", "PYRA": "pyramid", "PENTA": "prism", "HEXA": "hexahedron"}
_NOTHING: Ints = np.zeros(0, np.int64)


def element_types(version: float) -> dict[int, str]:
    """Return the name of each type. Version 3.0 alone had PYRA_13 in the middle of the list."""
    names = TYPE_NAMES.split()
    if 3 <= version < 3.05:
        names.remove("PYRA_13")
        names.insert(names.index("PYRA_14"), "PYRA_13")
    return dict(enumerate(names, start=2))


class ElementSection(NamedTuple):
    """A node of type Elements_t, the name of its type of element, and the ids of its elements."""

    node: Node
    type_name: str
    ids: Ints


class Zone:
    """A zone, once its nodes and its elements are in a mesh.

    Attributes:
        node: The zone's node of the tree.
        nodes: The zone's nodes of the mesh. A structured zone has them in an array of its shape.
        cells: The ids of its cells, likewise.
        sections: The zone's sections, if it is unstructured.
    """

    nodes: Ints
    cells: Ints

    def __init__(self, raw: RawMesh, node: Node) -> None:
        self.node = node
        self.sections: list[ElementSection] = []
        self._raw = raw

    def members(self, region: Node, suffix: str = "") -> Ints:
        """Return the ids of the elements that a node names by a range or a list.

        The suffix "Donor" gives those on the other side of a connection.
        """
        raise NotImplementedError

    def nodes_of(self, region: Node, suffix: str = "") -> Ints:
        """Return the nodes of the same, if it has such a range or list."""
        if not has_indices(region, suffix):
            return _NOTHING
        ids = np.unique(self.members(region, suffix))
        found = [_NOTHING]
        for elements in self._raw.elements:
            if len(ids) and elements.ids[0] <= ids[-1] and ids[0] <= elements.ids[-1]:
                found.append(elements.nodes[np.isin(elements.ids, ids)].ravel())
        return np.concatenate(found)

    def values(self, array: Node, parent: Node) -> np.ndarray:
        """Return an array of a node such as a solution, without its layers of rind."""
        values = array.data()
        if (rind := parent.get("Rind")) is None:
            return values.ravel()
        layers = rind.data().reshape(-1, 2)[::-1]
        kept = (slice(low, n - high) for (low, high), n in zip(layers, values.shape, strict=True))
        return values[tuple(kept)].ravel()

    def _coordinates(self, count: int) -> Floats:
        grid = self.node["GridCoordinates"]
        is_cylindrical = grid.get("CoordinateR") is not None
        names = ("R", "Theta", "Z") if is_cylindrical else "XYZ"
        columns = [self.values(grid[f"Coordinate{name}"], grid) for name in names]
        if any(len(column) != count for column in columns):
            raise MeshError(f"the file is damaged: zone {self.node.name} should have {count} nodes")
        x = np.column_stack(columns).astype(float)
        return from_cylindrical(x * [1, 180 / np.pi, 1]) if is_cylindrical else x


def location(node: Node) -> str:
    """Return where the indices or the values of a node lie, such as "Vertex" or "FaceCenter"."""
    if node.get("ElementRange") or node.get("ElementList"):
        return "FaceCenter"
    given = node.get("GridLocation")
    return "Vertex" if given is None else given.text()


def _index_node(region: Node, kind: str) -> Node | None:
    return region.get(f"Point{kind}") or region.get(f"Element{kind}")


def has_indices(region: Node, suffix: str = "") -> bool:
    """Return whether a node has a range or a list."""
    return bool(_index_node(region, f"Range{suffix}") or _index_node(region, f"List{suffix}"))


class UnstructuredZone(Zone):
    """A zone whose elements are listed in sections, and numbered across them."""

    def __init__(self, raw: RawMesh, node: Node, types: dict[int, str]) -> None:
        super().__init__(raw, node)
        self._types = types
        self.nodes = raw.add_nodes(self._coordinates(int(node.data().ravel()[0])))
        self._faces: list[tuple[Ints, Ints]] = []
        self._left_out: Counter[str] = Counter()
        first_block = len(raw.elements)
        self._first_id = raw.num_ids
        ordered = sorted(
            node.children("Elements_t"), key=lambda s: s["ElementRange"].data().ravel()[0]
        )
        numbers = [self._read_section(section) for section in ordered]
        self._numbers = Labels(np.concatenate([_NOTHING, *numbers]), "element")
        for section in self.sections:
            if section.type_name == "NFACE_n":
                self._read_polyhedra(section)
        volumes = [e.ids for e in raw.elements[first_block:] if dimension(e.shape) == 3]
        if not volumes and self._faces:
            volumes = [self._read_parents()]
        self.cells = np.sort(np.concatenate([_NOTHING, *volumes]))
        raw.not_read(f"these elements of zone {node.name}", +self._left_out)

    def members(self, region: Node, suffix: str = "") -> Ints:
        if (bounds := _index_node(region, f"Range{suffix}")) is not None:
            first, last = sorted(bounds.data().ravel().tolist())
            if last - first > len(self.nodes) + len(self._numbers.labels):
                raise MeshError(f"{region.name} has a range of more than zone {self.node.name} has")
            numbers = np.arange(first, last + 1)
        else:
            numbers = (_index_node(region, f"List{suffix}") or region["PointList"]).data().ravel()
        # Some programs list elements, and leave out the location that says so.
        if location(region) == "Vertex" and numbers.max(initial=0) <= len(self.nodes):
            return self._raw.add_points(self._own(numbers, region.name))
        return self._first_id + self._numbers.indices(numbers, region.name)

    def _own(self, numbers: Ints, owner: str) -> Ints:
        """Turn the zone's numbers of nodes into the mesh's."""
        if not 1 <= numbers.min(initial=1) <= numbers.max(initial=1) <= len(self.nodes):
            raise MeshError(f"{owner} refers to a node that does not exist")
        return numbers + (self.nodes[0] - 1)

    def _read_section(self, section: Node) -> Ints:
        """Add the elements of a section, but for polyhedra, and return their numbers."""
        kind = int(section.data().ravel()[0])
        if kind not in self._types:
            raise MeshError(
                f"section {section.name} has elements of type {kind}, which is not supported"
            )
        name = self._types[kind]
        flat = section["ElementConnectivity"].data().ravel()
        first, last = section["ElementRange"].data().ravel().tolist()
        if name == "MIXED":
            sizes = {k: 1 + _node_count(n) for k, n in self._types.items() if n[-1].isdigit()}
            starts = record_starts(flat, sizes, f"section {section.name}")
        elif name.endswith("_n"):
            starts, lengths = _variable_rows(section)
        else:
            starts = np.arange(len(flat) // _node_count(name)) * _node_count(name)
        if len(starts) != last - first + 1:
            raise MeshError(
                f"the file is damaged: section {section.name} claims {last - first + 1} elements, "
                f"but has {len(starts)}"
            )
        ids = self._raw.new_ids(len(starts))
        self.sections.append(ElementSection(section, name, ids))
        if name == "MIXED":
            for own, rows in rows_by_value(flat[starts]):
                self._add(self._types[own], section, flat, starts[rows] + 1, ids[rows])
        elif name == "NGON_n":
            faces = pad_faces(self._own(flat, section.name), starts, lengths)
            self._faces.append((ids, faces))
            self._left_out["polygons"] += self._raw.add_faces(faces, ids)
        elif name != "NFACE_n":
            self._add(name, section, flat, starts, ids)
        return np.arange(first, last + 1)

    def _add(self, name: str, section: Node, flat: Ints, starts: Ints, ids: Ints) -> None:
        nodes = self._own(runs(flat, starts, _node_count(name)), f"section {section.name}")
        self._raw.add(_SHAPES[name.partition("_")[0]], nodes, ids)

    def _add_polyhedra(self, face_ids: Ints, cells: Ints, ids: Ints) -> None:
        if not self._faces:
            raise MeshError(
                f"the file is damaged: zone {self.node.name} has polyhedra but no faces"
            )
        known, faces = (np.concatenate(parts) for parts in zip(*self._faces, strict=True))
        rows = Labels(known, "a face of id").indices(face_ids, "a polyhedron")
        self._raw.add_polyhedra(faces, rows, cells, ids)

    def _read_polyhedra(self, section: ElementSection) -> None:
        starts, lengths = _variable_rows(section.node)
        cells = np.repeat(np.arange(len(starts)), lengths)
        at = np.arange(len(cells)) + (starts - (lengths.cumsum() - lengths))[cells]
        numbers = np.abs(section.node["ElementConnectivity"].data().ravel()[at])
        face_ids = self._first_id + self._numbers.indices(numbers, section.node.name)
        self._add_polyhedra(face_ids, cells, section.ids)

    def _read_parents(self) -> Ints:
        """Without NFACE_n, each face names the cells on its two sides."""
        sides = [
            (section.ids, column)
            for section in self.sections
            if section.type_name == "NGON_n" and (given := section.node.get("ParentElements"))
            for column in given.data().reshape(2, -1)
        ]
        if not sides:
            return _NOTHING
        face_ids, parents = (np.concatenate(parts) for parts in zip(*sides, strict=True))
        numbers, cells = np.unique(parents[parents > 0], return_inverse=True)
        ids = self._raw.new_ids(len(numbers))
        self._add_polyhedra(face_ids[parents > 0], cells, ids)
        return ids


def _node_count(type_name: str) -> int:
    return int(type_name.rpartition("_")[2])


def _variable_rows(section: Node) -> tuple[Ints, Ints]:
    """Return the starts and the lengths of polygons or polyhedra. Before 3.4, each has a count."""
    flat = section["ElementConnectivity"].data().ravel()
    if (offsets := section.get("ElementStartOffset")) is None:
        counts = record_starts(flat, 1, f"section {section.name}")
        return counts + 1, flat[counts]
    bounds = offsets.data().ravel().astype(np.int64)
    if (np.diff(bounds, prepend=0, append=len(flat)) < 0).any():
        raise MeshError(f"the file is damaged: the offsets of section {section.name} do not rise")
    return bounds[:-1], np.diff(bounds)


class StructuredZone(Zone):
    """A block of hexahedra, in which nodes, faces and cells have three indices."""

    def __init__(self, raw: RawMesh, node: Node) -> None:
        super().__init__(raw, node)
        shape = node.data().ravel()[2::-1].tolist()
        self.nodes = raw.add_nodes(self._coordinates(math.prod(shape))).reshape(shape)
        self.cells = raw.add(*lattice_elements(self.nodes))

    def nodes_on_axes(self) -> Ints:
        """Return the lines of nodes on the sides that have no length. Their cells are prisms."""
        x = self._raw.x
        sides: list[Ints] = [
            np.moveaxis(self.nodes, axis, 0)[end] for axis in range(3) for end in (0, -1)
        ]
        noise = 1e-14 * np.abs(x[self.nodes]).max()
        collapsed = [
            np.moveaxis(side, axis, 0)[
                :, (np.abs(np.diff(x[side], axis=axis)) <= noise).all(axis=(axis, 2))
            ]
            for side in sides
            for axis in (0, 1)
        ]
        return np.concatenate([nodes.ravel() for nodes in collapsed])

    def members(self, region: Node, suffix: str = "") -> Ints:
        where = location(region)
        if (bounds := _index_node(region, f"Range{suffix}")) is not None:
            low, high = np.sort(bounds.data().reshape(2, 3), axis=0) - 1
            return self._box(region.name, low, high, where)
        indices = (_index_node(region, f"List{suffix}") or region["PointList"]).data().reshape(
            -1, 3
        ) - 1
        if where == "Vertex":
            self._check(region.name, indices)
            return self._raw.add_points(self.nodes[*indices.T[::-1]])
        return np.concatenate([_NOTHING, *(self._box(region.name, i, i, where) for i in indices)])

    def _box(self, name: str, low: Ints, high: Ints, where: str) -> Ints:
        """Return the elements in a range of the indices of vertices, of faces or of cells."""
        if where == "CellCenter":
            high = high + 1
        elif where != "Vertex":
            ends = (low == high) & ((low == 0) | (low == np.array(self.nodes.shape[::-1]) - 1))
            normal = "IJK".find(where[0]) if where[0] in "IJK" else int(ends.argmax())
            if where == "FaceCenter" and ends.sum() != 1:
                raise MeshError(f"{name} does not say which way its faces lie")
            high = high + (np.arange(3) != normal)
        self._check(name, np.array([low, high]))
        window = tuple(slice(a, b + 1) for a, b in zip(low[::-1], high[::-1], strict=True))
        if (high > low).all():
            cells = self.cells.reshape(np.array(self.nodes.shape) - 1)
            return cells[tuple(slice(w.start, w.stop - 1) for w in window)].ravel()
        return self._raw.add(*lattice_elements(self.nodes[window]))

    def _check(self, name: str, indices: Ints) -> None:
        if ((indices < 0) | (indices >= self.nodes.shape[::-1])).any():
            raise MeshError(f"{name} has indices that are outside zone {self.node.name}")
