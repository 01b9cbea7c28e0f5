"""Fluent's `.cas` and `.msh` files, as text or binary. They give cells by their faces."""

import re
from pathlib import Path

import numpy as np

from basix_pyramid._errors import MeshError
from basix_pyramid._readers import text
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._readers.shapes import pad_faces
from basix_pyramid._readers.tables import record_starts
from basix_pyramid._types import Floats, Ints

_NODES = 10
_CELLS = 12
_FACES = 13
_NAMES = (39, 45)
_UNSUPPORTED = {58: "refined cells, with hanging nodes,", 61: "non-conforming interfaces"}
_UNREAD = {18: "18 (pairs of periodic faces)", 59: "59 (refined faces)", 62: "62 (interfaces)"}
#: The thousands of a section's index, for binary data in single and in double precision.
_REALS = {2: "<f4", 3: "<f8"}
#: The types of a zone's faces in which each face has its number of nodes in front.
_VARIABLE_FACES = (0, 5)

#: A section starts with its index or, if it holds settings, with a name.
_SECTION = re.compile(rb"\(\s*(\d*)")
_SECTION_ON_A_NEW_LINE = re.compile(rb"(?m)^\(\s*\d")
_ZONE_NAME = re.compile(rb"\s*\(\s*(\d+)\s+\S+\s+((?:[^\s()]|\([^\s()]*\))+)")
_HEADER = re.compile(rb"\s*\(([^()]*)\)\s*(\(?)")
#: A string, an escaped character, or a bracket.
_TOKEN = re.compile(rb'"(?:[^"\\]|\\.)*"|#\\.|[()]', re.DOTALL)


def read_fluent(path: Path) -> RawMesh:
    """Read the mesh of a Fluent file. Its zones are the groups, with their own numbers."""
    data = text.without_wide_encoding(text.contents(path))
    if b"End of Binary Section" not in data:
        data = text.plain(data)
    zones = _Zones()
    at = 0
    while found := _SECTION.search(data, at):
        with text.reading(text.Span(data, found.start(), len(data)).place):
            at = zones.read(data, int(found[1] or 0), found.end())
    return zones.mesh()


class _Zones:
    """Collects the sections that make up a mesh. Each zone has a range of numbers, from 1."""

    def __init__(self) -> None:
        self._totals: dict[int, int] = {}
        self._nodes: list[tuple[int, Floats]] = []
        self._faces: list[tuple[int, Ints, Ints]] = []
        self._cells: list[tuple[int, int, int]] = []
        self._names: dict[int, str] = {}
        self._unread: list[str] = []
        self._is_unclosed = False

    def read(self, data: bytes, index: int, at: int) -> int:
        """Read the section whose index ends at a position, and return where the next may start."""
        precision, kind = divmod(index, 1000)
        header = _HEADER.match(data, at)
        if kind == 2 and not precision and data[at : at + 20].split(b")")[0].strip() != b"3":
            raise MeshError("the mesh has no volume cells: it has two dimensions")
        if kind in _UNSUPPORTED and header:
            raise MeshError(f"{_UNSUPPORTED[kind]} are not supported")
        if kind in _UNREAD and header:
            self._unread.append(_UNREAD[kind])
        if kind in _NAMES and (zone := _ZONE_NAME.match(data, at)):
            self._names[int(zone[1])] = text.as_utf8(zone[2]).decode()
        is_binary = precision in _REALS and bool(header and header[2])
        if not header or (kind not in (_NODES, _CELLS, _FACES) and not is_binary):
            return self._after_section(data, at, is_remark=kind == 0)
        end = data.find(b"End of Binary Section" if is_binary else b")", header.end())
        if end < 0:
            raise MeshError("the file is cut short in this section")
        if kind in (_NODES, _CELLS, _FACES):
            body = text.Span(data, header.end(), data.rfind(b")", 0, end) if is_binary else end)
            fields = [int(word, 16) for word in header[1].split()]
            self._read_zone(kind, fields, body if header[2] else None, _REALS.get(precision))
        if header[2] and not is_binary:
            end += 1  # That bracket has closed the body.
        return self._after_section(data, end, is_remark=False)

    def _after_section(self, data: bytes, at: int, is_remark: bool) -> int:
        """Return the position after the bracket that closes a section."""
        depth = 1
        for token in _TOKEN.finditer(data, at):
            depth += {b"(": 1, b")": -1}.get(token[0], 0)
            if depth == 0:
                return token.end()
        if not is_remark:
            raise MeshError("the file is cut short in this section")
        # The brackets of a comment or of settings need not match.
        following = _SECTION_ON_A_NEW_LINE.search(data, at)
        self._is_unclosed = following is None
        return following.start() if following else len(data)

    def _read_zone(
        self, kind: int, fields: list[int], body: text.Span | None, real: str | None
    ) -> None:
        zone, first, last = fields[:3]
        count = last - first + 1
        if zone == 0:
            self._totals[kind] = last
        elif kind == _CELLS:
            self._cells.append((zone, first, last))
        elif body is not None and kind == _NODES:
            if fields[4:] == [2]:
                raise MeshError("the mesh has no volume cells: it has two dimensions")
            x = body.numbers(float) if real is None else _binary(body, real)
            _check_count("nodes", count, len(x) / 3)
            self._nodes.append((first, x.reshape(-1, 3)))
        elif body is not None:
            flat = _hexadecimals(body) if real is None else _binary(body, "<i4").astype(np.int64)
            if fields[4] in _VARIABLE_FACES:
                starts = record_starts(flat, 3, "the zone") + 1
                sizes = flat[starts - 1]
                _check_count("faces", count, len(starts))
            else:
                _check_count("faces", count, len(flat) / (fields[4] + 2))
                starts = np.arange(count) * (fields[4] + 2)
                sizes = np.full(count, fields[4])
            sides = np.column_stack([flat[starts + sizes], flat[starts + sizes + 1]])
            self._faces.append((zone, pad_faces(flat - 1, starts, sizes), sides - 1))

    def mesh(self) -> RawMesh:
        """Return the mesh of all zones."""
        if not self._nodes and not self._totals:
            raise MeshError("this is not a Fluent mesh: it has no section of nodes")
        raw = RawMesh()
        for first, x in sorted(self._nodes, key=lambda zone: zone[0]):
            if first != len(raw.x) + 1:
                raise MeshError(f"the file is damaged: its nodes from {len(raw.x) + 1} are missing")
            raw.add_nodes(x)
        for kind, noun, count in (
            (_NODES, "nodes", len(raw.x)),
            (_FACES, "faces", sum(len(faces) for _, faces, _ in self._faces)),
        ):
            if count < self._totals.get(kind, 1):
                claimed = self._totals.get(kind, "some")
                raise MeshError(
                    f"the file is cut short: it claims {claimed} {noun}, but has {count}"
                )
        sides = np.vstack([sides for _, _, sides in self._faces])
        if sides.max() < 0:
            raise MeshError("the mesh has no volume cells, only faces")
        if sides.max() >= sides.size:
            raise MeshError(f"the file is damaged: a face names cell {sides.max() + 1:x}")
        ids = raw.new_ids(int(sides.max()) + 1)
        rows, columns = np.nonzero(sides >= 0)
        faces = np.vstack([faces for _, faces, _ in self._faces])
        raw.add_polyhedra(faces, rows, sides[rows, columns], ids)

        members: dict[int, list[Ints]] = {}
        for zone, first, last in self._cells:
            if not 1 <= first <= last + 1 <= len(ids) + 1:
                raise MeshError(f"the file is damaged: some cells of zone {zone} have no faces")
            members.setdefault(zone, []).append(ids[first - 1 : last])
        for zone, own, _ in self._faces:
            members.setdefault(zone, []).append(raw.new_ids(len(own)))
            raw.add_faces(own, members[zone][-1])
        for zone, parts in members.items():
            raw.add_group(self._names.get(zone, ""), np.concatenate(parts), zone)
        raw.not_read("these sections", self._unread)
        if self._is_unclosed:
            raw.warn_of_cut("its last section is not closed")
        return raw


def _check_count(noun: str, claimed: int, found: float) -> None:
    if claimed != found:
        raise MeshError(f"the zone is damaged: it claims {claimed} {noun}, but has {found:g}")


def _binary(body: text.Span, code: str) -> np.ndarray:
    count = (body.end - body.start) // np.dtype(code).itemsize
    return np.frombuffer(body.data, code, count, body.start)


def _hexadecimals(body: text.Span) -> Ints:
    """Parse in parts, since a list of all words would take twenty times their size."""
    parts = [np.zeros(0, np.int64)]
    start = body.start
    while start < body.end:
        end = body.data.find(b"\n", start + (1 << 20), body.end)
        end = body.end if end < 0 else end
        parts.append(np.array([int(word, 16) for word in body.data[start:end].split()], np.int64))
        start = end
    return np.concatenate(parts)
