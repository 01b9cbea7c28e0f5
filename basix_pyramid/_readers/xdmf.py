"""XDMF, versions 2 and 3: its grids, with their attributes and sets."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from basix_pyramid._arrays import rows_by_value, set_keys
from basix_pyramid._errors import MeshError
from basix_pyramid._messages import listing
from basix_pyramid._readers.raw import RawMesh, latest
from basix_pyramid._readers.shapes import ALL_NODES, CORNERS, dimension
from basix_pyramid._readers.tables import Labels, lattice_elements, record_starts, runs
from basix_pyramid._readers.welding import weld
from basix_pyramid._readers.xdmf_items import Document, setting
from basix_pyramid._types import Floats, Ints

#: The shape of each type of topology, by the start of its name.
_SHAPES = {
    "polyv": "point",
    **dict.fromkeys(["polyl", "edge"], "interval"),
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "pyr": "pyramid",
    "wedge": "prism",
    "hex": "hexahedron",
}
#: The types in a mixed topology. The first two have their number of nodes in front.
_MIXED = {
    1: ("point", 1),
    2: ("interval", 2),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("prism", 15),
    41: ("prism", 18),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}


class _Part(NamedTuple):
    """Elements of one shape, with their positions in their grid."""

    shape: str
    nodes: Ints
    positions: Ints
    reference: Floats | None = None


def read_xdmf(path: Path) -> RawMesh:
    """Read the first grid that has volume cells, and all others that have its nodes.

    That is how DOLFINx writes tags and functions. Integers on elements become groups.
    """
    with contextlib.ExitStack() as stack:
        document = Document(path, stack)
        if document.root.tag != "Xdmf":
            raise MeshError(f"this is not XDMF: its XML starts with <{document.root.tag[:40]}>")
        reader = _Grids(document)
        for domain in document.root.findall("Domain"):
            for grid in domain.findall("Grid"):
                reader.read(grid, domain)
    return reader.mesh()


def read_grid(path: Path, name: str, xpath: str) -> RawMesh:
    """Read the cells and the nodes of one grid."""
    with contextlib.ExitStack() as stack:
        document = Document(path, stack)
        grid = _named_grid(document, name, xpath)
        grid[:] = [child for child in grid if child.tag not in ("Attribute", "Set")]
        reader = _Grids(document)
        reader.read(grid, document.find(xpath))
    return reader.mesh()


def read_tags(
    path: Path, name: str, xpath: str, wanted: str | None
) -> tuple[int, Ints, np.ndarray]:
    """Return the dimension of a grid's elements, the `set_keys` of their corners, and values."""
    with contextlib.ExitStack() as stack:
        document = Document(path, stack)
        grid = _named_grid(document, name, xpath)
        attributes = {setting(a, "Name"): a for a in grid.findall("Attribute")}
        attribute = attributes.get(next(iter(attributes), "") if wanted is None else wanted.strip())
        if attribute is None:
            others = listing(attributes) if attributes else "none"
            raise MeshError(
                f"the grid {name} has no attribute {wanted or 'at all'}: it has {others}"
            )
        values = _arrays(document, attribute)[0].ravel()
        parts = _unstructured(document, grid.findall("Topology")[0])
    keys = np.zeros(sum(len(part.nodes) for part in parts), np.uint64)
    dims = {dimension(part.shape) for part in parts}
    if len(values) != len(keys) or setting(attribute, "Center").lower() != "cell":
        raise MeshError(f"{setting(attribute, 'Name')} is not one value for each element of {name}")
    if len(dims) != 1:
        raise MeshError(f"the grid {name} has elements of several dimensions: use io.read_mesh")
    for part in parts:
        keys[part.positions] = set_keys(part.nodes[:, : len(CORNERS[part.shape])])
    narrow = values.astype(np.int32)
    return dims.pop(), keys, narrow if np.array_equal(narrow, values) else values


def _named_grid(document: Document, name: str, xpath: str) -> Element:
    grids = document.find(xpath).findall("Grid")
    names = [setting(grid, "Name") for grid in grids]
    tags = [own for own in names if own.endswith("_tags")]
    if name == "mesh_tags" and len(tags) == 1:  # Older programs ask so for the tags from gmsh.
        name = tags[0]
    if name.strip() not in names:
        raise MeshError(f"there is no grid with the name {name}, only {listing(names) or 'none'}")
    return grids[names.index(name.strip())]


def _arrays(document: Document, element: Element) -> list[np.ndarray]:
    if reference := setting(element, "Reference"):
        element = document.find(element.text or "" if reference == "XML" else reference)
    if not (items := element.findall("DataItem")):
        raise MeshError(f"a {element.tag} has no DataItem")
    return [document.array(item) for item in items]


def _unstructured(document: Document, topology: Element) -> list[_Part]:
    name = setting(topology, "TopologyType", "Type").lower()
    flat = _arrays(document, topology)[0].ravel().astype(np.int64)
    base = int(setting(topology, "BaseOffset", default="0"))
    if name == "mixed":
        counted = {kind: 1 + count + (kind < 3) for kind, (_, count) in _MIXED.items()}
        starts = record_starts(flat, counted, "the mixed topology")
        return [
            _Part(_MIXED[k][0], runs(flat, starts[rows] + 1 + (k < 3), _MIXED[k][1]) - base, rows)
            for k, rows in rows_by_value(flat[starts])
        ]
    kind = next((shape for start, shape in _SHAPES.items() if name.startswith(start)), "")
    if not kind:
        raise MeshError(f"a topology of type {name or 'unknown'} is not supported")
    digits = re.search(r"\d+$", name)
    count = int(digits[0] if digits else setting(topology, "NodesPerElement", default="0"))
    count = count or len(CORNERS[kind])
    if len(flat) % count or count < len(CORNERS[kind]):
        raise MeshError(f"the file is damaged: a topology has no {count} nodes for each {kind}")
    return [_Part(kind, flat.reshape(-1, count) - base, np.arange(len(flat) // count))]


def _completed(document: Document, grid: Element, part: _Part) -> _Part:
    """Give cells the nodes that `ALL_NODES` has for them."""
    for extra in grid.findall("Information"):
        if (setting(extra, "Name"), setting(extra, "Value")) == (ALL_NODES, part.shape):
            nodes, reference = _arrays(document, extra)
            known = nodes[:, : part.nodes.shape[1]]
            if not np.array_equal(known, part.nodes) or reference.shape != (nodes.shape[1], 3):
                raise MeshError(
                    f"the file is damaged: '{ALL_NODES}' does not fit its {part.shape}s"
                )
            return part._replace(nodes=nodes, reference=reference)
    return part


def _shape(grid: Element, domain: Element) -> tuple[Element, Element]:
    """Return a grid's Topology and its Geometry, which may be those of the whole domain."""
    topology, geometry = (
        next(iter(grid.findall(tag) + domain.findall(tag)), None)
        for tag in ("Topology", "Geometry")
    )
    if topology is None or geometry is None:
        raise MeshError(f"the grid {setting(grid, 'Name')} has no Topology or no Geometry")
    return topology, geometry


def _data(grid: Element) -> list[Element]:
    return [child for child in grid if child.tag in ("Attribute", "Set")]


def _time(step: Element) -> float:
    """Return the time of a step, or 0 if its series lists the times, which is then in order."""
    try:
        return float(setting(next(step.iter("Time")), "Value"))
    except StopIteration, ValueError:
        return 0.0


class _Grids:
    """Collects the grids that make up a mesh."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._raw = RawMesh()
        self._pieces: list[Ints] = []  # The nodes of each piece of the mesh.
        self._others: list[str] = []
        self._unread: list[str] = []
        self._with_steps: list[str] = []
        self._sets: dict[str, list[Ints]] = {}
        self._tags: dict[tuple[str, int], list[tuple[Ints, Ints]]] = {}

    def read(self, grid: Element, domain: Element) -> None:
        """Read a grid of the domain, which may be a collection of pieces or of steps."""
        is_mesh = not self._pieces
        for piece in self._leaves(grid, domain):
            x, parts = self._elements(*_shape(piece, domain))
            parts = [_completed(self._document, piece, part) for part in parts]
            nodes = next((n for n in self._pieces if np.array_equal(self._raw.x[n], x)), None)
            if nodes is None and is_mesh and any(dimension(p.shape) == 3 for p in parts):
                nodes = self._raw.add_nodes(x)
                self._pieces.append(nodes)
                self._read_data(piece, nodes, self._add(parts, nodes, known=False), parts)
            elif nodes is not None:
                self._read_data(piece, nodes, self._add(parts, nodes, known=True), parts)
            else:
                self._others.append(setting(piece, "Name", default="one without a name"))

    def _leaves(self, grid: Element, domain: Element, depth: int = 0) -> Iterator[Element]:
        """Yield the pieces of a grid, at its latest time."""
        children = grid.findall("Grid")
        if depth > 20:
            raise MeshError("a collection of grids includes itself")
        if setting(grid, "GridType").lower() == "subset":
            self._others.append(setting(grid, "Name"))
        elif not children:
            yield grid
        elif setting(grid, "CollectionType").lower() == "temporal":
            yield from self._latest_step(children, domain, depth + 1)
        else:
            for child in children:
                yield from self._leaves(child, domain, depth + 1)

    def _latest_step(self, steps: list[Element], domain: Element, depth: int) -> list[Element]:
        """Return the pieces of a series' latest step, with the data that only earlier ones have."""
        times = [_time(step) for step in steps]
        last = latest(times)
        pieces = list(self._leaves(steps[last], domain, depth))
        earlier = sorted(set(range(len(steps))) - {last}, key=lambda k: (times[k], k), reverse=True)
        for k in earlier:
            others = list(self._leaves(steps[k], domain, depth))
            for piece, other in itertools.zip_longest(pieces, others, fillvalue=Element("Grid")):
                present = {setting(data, "Name") for data in _data(piece)}
                for data in _data(other):
                    if (name := setting(data, "Name")) in present:
                        self._with_steps.append(name)
                    elif len(pieces) == len(others) and self._agree(piece, other, domain, 0):
                        piece.append(data)
                    else:
                        self._unread.append(f"{name} (of an earlier mesh)")
            if k == earlier[-1] and not (
                len(pieces) == len(others)
                and all(self._agree(*pair, domain, 1) for pair in zip(pieces, others, strict=True))
            ):
                self._with_steps.append("the mesh itself")
        return pieces

    def _agree(self, first: Element, second: Element, domain: Element, which: int) -> bool:
        """Return whether two grids have the same topology (0), or the same geometry (1)."""
        a, b = (_shape(grid, domain)[which].findall("DataItem") for grid in (first, second))
        arrays = ([self._document.array(item) for item in items] for items in (a, b))
        return a == b or (len(a) == len(b) and all(map(np.array_equal, *arrays, strict=True)))

    def _elements(self, topology: Element, geometry: Element) -> tuple[Floats, list[_Part]]:
        name = setting(topology, "TopologyType", "Type").lower()
        is_structured = re.match(r"[23]d", name)
        sizes = setting(topology, "Dimensions", "NumberOfElements").split() if is_structured else []
        shape = [int(size) for size in sizes]
        x = self._nodes(geometry, shape)
        if is_structured:
            if math.prod(shape) != len(x):
                raise MeshError(f"the file is damaged: a grid of {shape} nodes has {len(x)}")
            kind, table = lattice_elements(np.arange(len(x)).reshape(shape))
            return x, [_Part(kind, table, np.arange(len(table)))]
        return x, _unstructured(self._document, topology)

    def _nodes(self, geometry: Element, shape: list[int]) -> Floats:
        kind = setting(geometry, "GeometryType", "Type", default="XYZ").upper()
        arrays = [array.ravel().astype(float) for array in _arrays(self._document, geometry)]
        if kind == "XYZ":
            return arrays[0].reshape(-1, 3)
        if kind == "X_Y_Z":
            return np.column_stack(arrays)
        if kind == "ORIGIN_DXDYDZ":  # These run from z to x, as the dimensions do.
            arrays = [o + d * np.arange(n) for o, d, n in zip(*arrays, shape, strict=True)][::-1]
        elif kind != "VXVYVZ":
            raise MeshError(f"the mesh has no volume cells: its geometry is of type {kind}")
        z, y, x = np.meshgrid(*arrays[::-1], indexing="ij")
        return np.column_stack([x.ravel(), y.ravel(), z.ravel()])

    def _add(self, parts: list[_Part], nodes: Ints, known: bool) -> Ints:
        """Add the elements of a grid, and return their ids. `known` cells are looked up instead."""
        raw = self._raw
        ids = raw.new_ids(sum(len(part.nodes) for part in parts))
        for shape, table, rows, reference in parts:
            if table.size and not 0 <= table.min() <= table.max() < len(nodes):
                raise MeshError(f"a {shape} refers to a node that does not exist")
            if not known or dimension(shape) < 3:
                raw.add(shape, nodes[table], ids[rows], reference)
                continue
            corners = len(CORNERS[shape])
            same = [e for e in raw.elements if e.shape == shape]
            keys = [set_keys(e.nodes[:, :corners]).view(np.int64) for e in same]
            cells = Labels(np.concatenate([ids[:0], *keys]), "cell")
            found = cells.find(set_keys(nodes[table[:, :corners]]).view(np.int64))
            raw.add(shape, nodes[table[found < 0]], ids[rows[found < 0]])
            ids[rows[found >= 0]] = np.concatenate([ids[:0], *(e.ids for e in same)])[
                found[found >= 0]
            ]
        return ids

    def _read_data(self, grid: Element, nodes: Ints, ids: Ints, parts: list[_Part]) -> None:
        dim = max((dimension(p.shape) for p in parts), default=0)
        for attribute in grid.findall("Attribute"):
            name = setting(attribute, "Name", default="attribute")
            centre = setting(attribute, "Center", default="Node").lower()
            rows = {"node": nodes, "cell": ids}.get(centre)
            try:
                values = _arrays(self._document, attribute)[0]
            except MeshError as error:  # The mesh can do without it.
                self._unread.append(f"{name} ({error})")
                continue
            if rows is None or not len(rows) or not values.size or values.size % len(rows):
                self._unread.append(name)
                continue
            is_tags = centre == "cell" and values.dtype.kind in "iu" and values.size == len(rows)
            if dim == 3 or not is_tags:
                name = self._raw.set_values(centre == "cell", name, rows, values)
            else:
                tagged = [n for (n, _), own in self._tags.items() if any(o is ids for o, _ in own)]
                name = self._raw.another_name(name, tagged)
            if is_tags:
                self._tags.setdefault((name, dim), []).append((ids, values.ravel()))
        for chosen in grid.findall("Set"):
            name = setting(chosen, "Name")
            kind = setting(chosen, "SetType", "Type").lower()
            if kind not in ("node", "cell"):
                self._unread.append(name)
                continue
            rows = nodes if kind == "node" else ids
            members = Labels(np.arange(len(rows)), kind).indices(
                _arrays(self._document, chosen)[0].ravel(), name
            )
            own = self._raw.add_points(rows[members]) if kind == "node" else rows[members]
            self._sets.setdefault(name, []).append(own)

    def mesh(self) -> RawMesh:
        """Return the mesh of all grids."""
        raw = self._raw
        dims: set[int] = set()
        for (name, dim), parts in self._tags.items():
            ids, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
            raw.add_groups_of_array(name, ids, values, tagged=dim not in dims)
            dims.add(dim)
        for name, members in self._sets.items():
            raw.add_group(name, np.concatenate(members))
        if len(self._pieces) > 1:
            weld(
                raw,
                np.arange(len(raw.x)),
                np.repeat(range(len(self._pieces)), [*map(len, self._pieces)]),
            )
        raw.not_read("grids with other nodes than the mesh", self._others)
        raw.not_read("these attributes and sets", self._unread)
        raw.not_read("the earlier steps of these data", self._with_steps)
        return raw
