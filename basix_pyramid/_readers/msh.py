"""gmsh's MSH format, versions 2 and 4.0 to 4.2, as text or binary."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from basix_pyramid._arrays import set_keys
from basix_pyramid._errors import MeshError
from basix_pyramid._readers import msh2, msh4, text
from basix_pyramid._readers.gmsh_kinds import KINDS, reference_nodes
from basix_pyramid._readers.msh_sections import ElementBlock, Encoding, Section
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._readers.shapes import CORNERS, dimension
from basix_pyramid._readers.tables import Labels, node_labels
from basix_pyramid._types import Floats, Ints

#: The sections that have nothing that a mesh would lose.
_IGNORED = {
    "Comments", "Edges", "Faces", "InterpolationScheme", "MeshFormat", "Parametrizations"
}  # fmt: skip
_READ = {
    "ElementData", "Elements", "Entities", "GhostElements", "NodeData", "Nodes",
    "ParametricNodes", "PartitionedEntities", "PhysicalNames", "Polytopes",
}  # fmt: skip


class _Header(NamedTuple):
    """What $MeshFormat says."""

    version: float
    encoding: Encoding | None


def read_msh(path: Path) -> RawMesh:
    """Read an MSH file. Its physical groups are the groups."""
    data = text.without_wide_encoding(text.contents(path))
    version, encoding = _header(data)
    sections = list(_sections(data if encoding else text.plain(data), encoding))
    if any(section.name == "Polytopes" and section.sizes(2)[1] for section in sections):
        raise MeshError("$Polytopes has polygons or polyhedra, which are not supported")
    for name in ("Nodes", "Elements"):
        if not any(section.name.removeprefix("Parametric") == name for section in sections):
            raise MeshError(f"the file has no ${name} section: it is cut short, or has no mesh")
    raw = RawMesh()
    labels, x, blocks = msh2.read(sections) if version < 3 else msh4.read(sections, version, raw)
    raw.add_nodes(x)
    nodes = node_labels(labels, x)
    members: dict[tuple[int, int], list[Ints]] = {}
    raw.new_ids(sum(len(block.ids) for block in blocks))
    same_as = _merge_copies(blocks, raw.num_ids) if version < 3 else np.arange(raw.num_ids)
    for kind, table, ids, _, groups in blocks:
        shape = KINDS[kind][0]
        kept = same_as[ids] == ids
        table = table if kept.all() else table[kept]
        raw.add(shape, nodes.indices(table, f"a {shape}"), ids[kept], reference_nodes(kind))
        for tag, own in groups.items():
            members.setdefault((dimension(shape), tag), []).append(same_as[own])

    names = _physical_names(sections)
    for (dim, tag), parts in sorted(members.items()):
        raw.add_group(names.pop((dim, tag), ""), np.concatenate(parts), tag)
    if names and not members and version < 3:
        raw.warnings.append(
            "the file names groups, but they are empty: in MSH 2, Mesh.SaveAll drops all groups"
        )
    for name in names.values() if members or version > 3 else ():
        raw.add_group(name, same_as[:0])
    _read_data(raw, sections, version, nodes, blocks, same_as)
    unknown = [s.name for s in sections if s.name not in _READ | _IGNORED]
    raw.not_read("these sections", (f"${name}" for name in unknown))
    return raw


def _header(data: bytes) -> _Header:
    pattern = rb"\s*(?:\$Comments.*?\$EndComments\s*)*\$MeshFormat\s+(\d(?:\.\d)?)\s+([01])\s+(\d+)"
    header = re.match(pattern + rb"[ \t\r]*\n?(.{0,4})", data, re.DOTALL)
    if header is None:
        raise MeshError("this is not a mesh in gmsh's MSH format, which starts with $MeshFormat")
    version = float(header[1])
    if not (2 <= version < 3 or version in (4, 4.1, 4.2)):
        raise MeshError(
            f"MSH version must be 2 or 4.0 to 4.2, got {version:g}: "
            "save the mesh with Mesh.MshFileVersion = 4.1"
        )
    if header[2] == b"0":
        return _Header(version, None)
    orders = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
    if header[4] not in orders or header[3] not in (b"4", b"8"):
        raise MeshError("the header of this binary file is damaged: was it copied as text?")
    return _Header(version, Encoding(orders[header[4]], int(header[3]) if version > 4 else 8))


def _sections(data: bytes, encoding: Encoding | None) -> Iterator[Section]:
    at = 0
    opening = re.compile(rb"(?m)^[ \t]*\$(\w+)[ \t]*\r?\n")
    while found := opening.search(data, at):
        name = found[1].decode()
        at = data.find(b"$End" + found[1], found.end())
        if at < 0:
            raise MeshError(f"the file is cut short: ${name} has no $End{name}")
        yield Section(name, text.Span(data, found.end(), at), encoding)
        at += 1
    if re.search(rb"\n\$\w*\s*\Z", data[at:]):
        raise MeshError("the file is cut short where its last section starts")


def _physical_names(sections: list[Section]) -> dict[tuple[int, int], str]:
    names = {}
    for section in sections:
        if section.name == "PhysicalNames":
            span = section.span
            lines = text.as_utf8(span.data[span.start : span.end]).decode()
            found = re.findall(r'(?m)^\s*(?:(\d)\s+)?-?(\d+)\s+"(.*)"', lines)
            if len(found) != section.count_line():
                raise MeshError(f"{span.place()}: $PhysicalNames has {len(found)} valid entries")
            for dim, tag, name in found:
                names[int(dim or 3), int(tag)] = name.strip()
    return names


def _merge_copies(blocks: list[ElementBlock], num_ids: int) -> Ints:
    """Return the id that stands for each id. MSH 2 lists a cell once for each of its groups.

    A cell that is twice in one group is a fault, which stays for the checks to report.
    """
    same_as = np.arange(num_ids)
    for kind, nodes, ids, _, groups in blocks:
        shape = KINDS[kind][0]
        if dimension(shape) == 3 and len(groups) > 1:
            keys = set_keys(nodes[:, : len(CORNERS[shape])])
            _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
            firsts = same_as.copy()
            firsts[ids] = ids[first[inverse]]
            if len(first) < len(ids) and all(
                len(np.unique(firsts[own])) == len(own) for own in groups.values()
            ):
                same_as = firsts
    return same_as


def _read_data(
    raw: RawMesh,
    sections: list[Section],
    version: float,
    nodes: Labels,
    blocks: list[ElementBlock],
    same_as: Ints,
) -> None:
    """Read the views on nodes and on elements. Of several steps, the latest counts."""
    views = [section for section in sections if section.name in ("NodeData", "ElementData")]
    if not views:
        return
    labels = np.empty(raw.num_ids, np.int64)
    for block in blocks:
        labels[block.ids] = block.labels
    elements = Labels(labels, "element")
    series: dict[tuple[str, bool], dict[tuple[float, int], list[tuple[Ints, Floats]]]] = {}
    for section in views:
        strings, reals, integers = ([*section.tag_lines()] for _ in range(3))
        name = strings[0].strip('" ') if strings else ""
        with text.reading(section.span.place):
            step, components, count = map(int, integers[:3])
            time = float(reals[0]) if reals else 0.0
        steps = series.setdefault((name or section.name, section.name == "ElementData"), {})
        records = steps.setdefault((time, step), [])
        if version < 4.2:
            records.append(section.labelled_rows(count, components))
        else:
            records += msh4.read_data_blocks(section, components)
    for (name, on_cells), steps in series.items():
        for own, values in steps[max(steps)]:
            rows = (elements if on_cells else nodes).find(own)
            known = rows >= 0  # A view may have been made for more than was saved.
            rows = same_as[rows[known]] if on_cells else rows[known]
            raw.set_values(on_cells, name, rows, values[known])
    with_steps = (name for (name, _), steps in series.items() if len(steps) > 1)
    raw.not_read("the earlier steps of these data", with_steps)
