"""Nastran's bulk data: what its cards define."""

import array
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._errors import MeshError
from basix_pyramid._readers import text
from basix_pyramid._readers.nastran_cards import BulkData
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._readers.shapes import CORNERS, corner_lists
from basix_pyramid._readers.tables import (
    ElementList,
    frame,
    from_cylindrical,
    from_spherical,
    node_labels,
)
from basix_pyramid._types import Floats, Ints

_SHAPES = {
    "CTETRA": "tetrahedron",
    **dict.fromkeys(["CPYRAM", "CPYRA"], "pyramid"),
    "CPENTA": "prism",
    "CHEXA": "hexahedron",
    **dict.fromkeys(["CTRIA3", "CTRIA6", "CTRIAR"], "triangle"),
    **dict.fromkeys(["CQUAD", "CQUAD4", "CQUAD8", "CQUADR", "CSHEAR"], "quadrilateral"),
    **dict.fromkeys(["CBAR", "CBEAM", "CROD", "CTUBE"], "interval"),
}
#: The edges of the midside nodes of each solid, any of which may be blank.
_EDGES = {
    "tetrahedron": corner_lists("12 23 31 14 24 34"),
    "pyramid": corner_lists("12 23 34 41 15 25 35 45"),
    "prism": corner_lists("12 23 31 14 25 36 45 56 64"),
    "hexahedron": corner_lists("12 23 34 41 15 26 37 48 56 67 78 85"),
}
#: Materials, properties, tables and settings, which say nothing of the mesh or of its boundary.
_IRRELEVANT = re.compile(
    r"MAT|P(?!LOAD|LOTEL|OINT)|TAB|EIG|NL|FREQ|TSTEP|MDLPRM|DTI|DMI|ECHO|.*PARAM?$|.*ADD$|LOAD$"
)


class _CoordinateSystem(NamedTuple):
    """A coordinate system: "R", "C" or "S", and three points in another system, or three nodes.

    The points are its origin, one on its z axis, and one in its plane of x and z.
    """

    kind: str
    reference: int | None
    points: list[float]


def read_nastran(path: Path) -> RawMesh:
    """Read bulk data. Each property number is a group, and so is each SET3."""
    bulk = BulkData(path)
    model = _Cards()
    with text.reading(bulk.place):
        for name, fields in bulk.cards():
            model.take(name, fields)
    raw = model.mesh()
    for place in bulk.unfinished:
        raw.warn_of_cut(f"{place} has no end")
    if bulk.has_begin and not bulk.has_end:
        raw.warn_of_cut("BEGIN BULK has no ENDDATA")
    elif not bulk.has_end and not raw.used_nodes().all():
        raw.warn_of_cut("it has no ENDDATA, and its elements leave some nodes unused")
    raw.not_read("these cards", model.others)
    return raw


class _Cards:
    """Collects the cards that make up a mesh, and counts the others."""

    def __init__(self) -> None:
        self.others: Counter[str] = Counter()
        self._node_labels = array.array("q")
        self._node_systems = array.array("q")
        self._coordinates = array.array("d")
        self._default_system = 0
        self._systems: dict[int, _CoordinateSystem] = {}
        self._frames: dict[int, tuple[Floats, Floats] | None] = {}
        self._elements = ElementList()
        self._properties = array.array("q")
        self._sets: list[tuple[str, str, list[str]]] = []

    def take(self, name: str, fields: list[str]) -> None:
        """Read a card."""
        if name[0] == "=" or "=" in fields or "==" in fields:
            raise MeshError("cards that repeat others with = are not supported")
        if name == "GRID":
            self._node_labels.append(int(fields[0]))
            self._node_systems.append(int(fields[1] or -1))
            self._coordinates.extend(_reals(fields[2:5], 3))
        elif name in _SHAPES:
            self._element(_SHAPES[name], fields)
        elif name == "GRDSET":
            self._default_system = int(fields[1] or 0)
        elif name in ("CORD2R", "CORD2C", "CORD2S"):
            points = _reals(fields[2:11], 9)
            self._systems[int(fields[0])] = _CoordinateSystem(name[-1], int(fields[1] or 0), points)
        elif name in ("CORD1R", "CORD1C", "CORD1S"):
            for label, *nodes in (fields[:4], fields[4:8] or [""]):
                if label:
                    self._systems[int(label)] = _CoordinateSystem(
                        name[-1], None, [*map(int, nodes)]
                    )
        elif name == "SET3" and fields[1] in ("GRID", "ELEM"):
            entries = [field for field in fields[2:] if field]
            _ranges(entries)
            self._sets.append((fields[0], fields[1], entries))
        elif re.match(r"C(TETRA|PYRA|PENTA|HEX|IHEX)", name):
            raise MeshError(f"solids of type {name} are not supported")
        elif not re.fullmatch(r"[A-Z][A-Z0-9]{0,7}", name):
            raise MeshError("this is no card of Nastran's bulk data")
        elif not _IRRELEVANT.match(name):
            self.others[name] += 1

    def _element(self, shape: str, fields: list[str]) -> None:
        corners = len(CORNERS[shape])
        nodes = [*map(int, fields[2 : 2 + corners])]
        if len(nodes) < corners:
            raise MeshError(f"the card is cut short: a {shape} has {corners} corners")
        if shape in _EDGES and any(others := fields[2 + corners :]):
            count = len(_EDGES[shape])
            middles = [int(field or 0) for field in others]
            if any(middles[count:]):  # gmsh adds the nodes of faces, which Nastran lacks.
                raise MeshError(f"a {shape} has at most {corners + count} nodes")
            if any(middles):
                nodes += middles[:count] + [0] * (count - len(middles))
        self._elements.append(int(fields[0]), shape, nodes)
        self._properties.append(int(fields[1] or -1))

    def mesh(self) -> RawMesh:
        """Return the mesh of all cards."""
        self._local = np.reshape(self._coordinates, (-1, 3))
        self._nodes = node_labels(self._node_labels, self._local)
        systems = np.asarray(self._node_systems)
        self._node_system = np.where(systems < 0, self._default_system, systems)
        raw = RawMesh(self._positions(np.arange(len(systems))))
        ids = raw.new_ids(len(self._elements.labels))
        for shape, table, positions in self._elements.tables():
            raw.add(shape, self._with_midpoints(raw, shape, table), positions)
        raw.add_groups_by_value(ids, np.asarray(self._properties), {})
        for label, kind, entries in self._sets:
            labels = np.asarray(self._node_labels if kind == "GRID" else self._elements.labels)
            chosen = np.isin(labels, [a for a, b in _ranges(entries) if a == b])
            for first, last in _ranges(entries):
                if first != last:
                    chosen |= (labels >= first) & (labels <= last)
            members = np.flatnonzero(chosen)
            raw.add_group(f"SET3_{label}", raw.add_points(members) if kind == "GRID" else members)
        return raw

    def _with_midpoints(self, raw: RawMesh, shape: str, table: Ints) -> Ints:
        """Return the nodes of elements. An edge whose midside node is blank is straight."""
        corners = len(CORNERS[shape])
        blank = table == 0
        blank[:, :corners] = False
        nodes = self._nodes.indices(np.where(blank, table[:, :1], table), f"a {shape}")
        if blank.any():
            rows, columns = np.nonzero(blank)
            ends = nodes[rows[:, None], np.array(_EDGES[shape])[columns - corners]]
            nodes[blank] = raw.add_nodes(raw.x[ends].mean(axis=1))
        return nodes

    def _positions(self, nodes: Ints) -> Floats:
        """Return some nodes in the basic system."""
        x = self._local[nodes]
        for label, rows in rows_by_value(self._node_system[nodes]):
            x[rows] = self._to_basic(label, x[rows])
        return x

    def _to_basic(self, label: int, x: Floats) -> Floats:
        if label == 0:
            return x
        if label not in self._systems:
            raise MeshError(f"coordinate system {label} is not defined by a CORD1 or CORD2 card")
        kind, reference, points = self._systems[label]
        if label not in self._frames:
            self._frames[label] = None
            if reference is None:
                origin, on_z, in_xz = self._positions(
                    self._nodes.indices(points, f"CORD1{kind} {label}")
                )
            else:
                origin, on_z, in_xz = self._to_basic(reference, np.reshape(points, (3, 3)))
            self._frames[label] = origin, np.roll(frame(on_z - origin, in_xz - origin), -1, axis=0)
        if (known := self._frames[label]) is None:
            raise MeshError(f"coordinate system {label} is defined in terms of itself")
        if kind == "C":
            x = from_cylindrical(x)
        elif kind == "S":
            x = from_spherical(x[:, 0], x[:, 2], x[:, 1])
        return known[0] + x @ known[1]


def _reals(fields: list[str], count: int) -> list[float]:
    return [text.real(field) if field else 0.0 for field in fields] + [0.0] * (count - len(fields))


def _ranges(entries: list[str]) -> list[tuple[int, int]]:
    """Read a list of labels, such as 1, 4, THRU, 9."""
    ranges: list[tuple[int, int]] = []
    words = iter(entries)
    for word in words:
        ranges.append(
            (ranges.pop()[0], int(next(words, ""))) if word == "THRU" else (int(word),) * 2
        )
    return ranges
