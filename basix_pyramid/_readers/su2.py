"""SU2's native format."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._errors import MeshError
from basix_pyramid._readers import text
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._readers.shapes import CORNERS
from basix_pyramid._readers.tables import runs
from basix_pyramid._types import Ints

#: SU2 uses VTK's numbers, and has only straight cells.
_SHAPES = {
    1: "point",
    3: "interval",
    5: "triangle",
    9: "quadrilateral",
    10: "tetrahedron",
    12: "hexahedron",
    13: "prism",
    14: "pyramid",
}


class _Entry(NamedTuple):
    """A line KEY= value, and the lines that follow it."""

    key: str
    value: str
    span: text.Span


def read_su2(path: Path) -> RawMesh:
    """Read SU2. Its markers are the groups, numbered from 1 in the order of the file."""
    written = text.contents(path)
    data = text.plain(written)
    if b"%" in data:
        data = re.sub(rb"%[^\n]*", b"", data)
    starts = [data.rfind(b"\n", 0, found.start()) + 1 for found in re.finditer(b"=", data)]
    zones: list[list[_Entry]] = []
    claimed = "0"
    for start, following in itertools.pairwise([*starts, len(data)]):
        end = data.find(b"\n", start)
        key, _, value = (part.strip() for part in data[start:end].decode().partition("="))
        if key == "NZONE":  # An NDIME before it is that of all zones.
            zones = [zone for zone in zones if len(zone) > 1]
            claimed = value
        zones += [[]] * (key == "NDIME")
        if zones:
            zones[-1].append(_Entry(key, value, text.Span(data, end, max(end, following))))
    if not zones:
        raise MeshError("the file has no NDIME, so it is not SU2")
    if len(zones) < int(claimed):
        raise MeshError(f"the file is cut short: it claims {claimed} zones, but has {len(zones)}")
    raw = RawMesh()
    if text.ends_inside_a_line(written):
        raw.warn_of_cut("its last line has no end")
    if all(entry.key != "NMARK" for entry in zones[-1]):
        raw.warn_of_cut("it has no NMARK")
    cells = [_read_zone(raw, entries) for entries in zones]
    for number, ids in enumerate(cells if len(zones) > 1 else (), start=1):
        raw.add_group(f"zone {number}", ids)
    return raw


def _read_zone(raw: RawMesh, entries: list[_Entry]) -> Ints:
    """Add a zone, which numbers its nodes from 0, and return the ids of its cells."""
    given = {key: value for key, value, _ in entries}
    if given["NDIME"] != "3":
        raise MeshError(f"the mesh has no volume cells: it has {given['NDIME'][:9]} dimensions")
    for key in ("NELEM", "NPOIN"):
        if key not in given:
            raise MeshError(f"the file is cut short: it has no {key}")
    first_node = len(raw.x)
    names = []
    for key, value, span in entries:
        if key == "NPOIN":
            numbers, rows, lengths = _table(span, value, float)
            if (lengths < 3).any():
                place = span.place_of_row(int(lengths.argmin()))
                raise MeshError(f"{place}: a node needs three coordinates")
            raw.add_nodes(runs(numbers, rows, 3))
        elif key == "NELEM":
            cells = _add_elements(raw, span, value, first_node)
        elif key == "MARKER_TAG":
            names.append(value)
        elif key == "MARKER_ELEMS":
            members = _add_elements(raw, span, value, first_node)
            raw.add_group(names.pop() if names else "", members, len(raw.groups) + 1)
    found = sum(entry.key == "MARKER_ELEMS" for entry in entries)
    if (claimed := given.get("NMARK", "0")) != str(found):
        raise MeshError(f"the file is cut short: it claims {claimed[:20]} markers, but has {found}")
    raw.not_read("these parts of the file", sorted(given.keys() & {"NPERIODIC", "FFD_NBOX"}))
    return cells


def _table(span: text.Span, claimed: str, dtype: type) -> tuple[np.ndarray, Ints, Ints]:
    numbers, starts, lengths = span.rows(dtype)
    if claimed.split()[:1] != [str(len(starts))]:
        raise MeshError(
            f"{span.place()}: the file is damaged or cut short: {len(starts)} lines follow"
        )
    return numbers, starts, lengths


def _add_elements(raw: RawMesh, span: text.Span, claimed: str, first_node: int) -> Ints:
    """Each line has a type and the nodes, and may end in a number of its own."""
    numbers, starts, lengths = _table(span, claimed, int)
    ids = raw.new_ids(len(starts))
    for kind, rows in rows_by_value(numbers[starts]):
        if kind not in _SHAPES:
            place = span.place_of_row(int(rows[0]))
            raise MeshError(f"{place}: cells of type {kind} are not supported, only straight ones")
        count = len(CORNERS[_SHAPES[kind]])
        if len(short := rows[lengths[rows] <= count]):
            raise MeshError(f"{span.place_of_row(int(short[0]))}: this element has {count} nodes")
        raw.add(_SHAPES[kind], first_node + runs(numbers, starts[rows] + 1, count), ids[rows])
    return ids
