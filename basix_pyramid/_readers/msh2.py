"""The nodes and the elements of MSH 2."""

import array

import numpy as np

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._errors import MeshError
from basix_pyramid._readers.gmsh_kinds import KINDS, node_count
from basix_pyramid._readers.msh_sections import ElementBlock, Section
from basix_pyramid._readers.tables import runs
from basix_pyramid._types import Floats, Ints


def read(sections: list[Section]) -> tuple[Ints, Floats, list[ElementBlock]]:
    """Return the labels of the nodes, the nodes, and the elements."""
    nodes = [_nodes(s) for s in sections if s.name in ("Nodes", "ParametricNodes")]
    blocks: list[ElementBlock] = []
    for section in sections:
        if section.name == "Elements":
            blocks += _elements(section, sum(len(block.ids) for block in blocks))
    return np.concatenate([labels for labels, _ in nodes]), np.vstack([x for _, x in nodes]), blocks


def _check_count(section: Section, claimed: int, found: int) -> None:
    if claimed != found:
        raise MeshError(
            f"the header of ${section.name} claims {claimed} entries, but it has {found}"
        )


def _nodes(section: Section) -> tuple[Ints, Floats]:
    count = section.count_line()
    if section.encoding is None:
        numbers, starts, lengths = section.span.rows(float)
        _check_count(section, count, len(starts))
        wrong = lengths != 4 if section.name == "Nodes" else lengths < 4
        if (wrong := wrong | (numbers[starts] % 1 != 0)).any():
            place = section.span.place_of_row(int(wrong.argmax()))
            raise MeshError(f"{place}: a node needs a number and three coordinates")
        table: np.ndarray = runs(numbers, starts, 4)
        return table[:, 0].astype(np.int64), table[:, 1:]
    if section.name == "Nodes":
        labels, x = section.labelled_rows(count, 3)
    else:
        rows = []
        for _ in range(count):
            rows.append(section.labelled_rows(1, 3))
            dim = int(section.ints(2)[0])
            section.doubles(dim % 3)
        labels, x = (np.concatenate(parts) for parts in zip(*rows, strict=True))
    section.check_end()
    return labels, x


def _elements(section: Section, first_id: int) -> list[ElementBlock]:
    """Each element has a label, some tags, of which the first is its group, and its nodes."""
    count = section.count_line()
    flat, kinds, labels, tags_at, num_tags = (_binary if section.encoding else _text)(section)
    _check_count(section, count, len(kinds))
    groups = np.abs(flat[tags_at]) * (num_tags > 0)
    blocks = []
    for kind, rows in rows_by_value(kinds):
        nodes = runs(flat, tags_at[rows] + num_tags[rows], node_count(kind))
        members = {tag: first_id + rows[own] for tag, own in rows_by_value(groups[rows]) if tag}
        blocks.append(ElementBlock(kind, nodes, first_id + rows, labels[rows], members))
    return blocks


def _text(section: Section) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """Return all numbers, and each element's kind, label, start of tags and number of tags."""
    flat, starts, lengths = section.span.rows(int)
    kinds = flat.take(starts + 1, mode="clip")
    num_tags = flat.take(starts + 2, mode="clip")
    expected = np.zeros(len(starts), int)
    for kind in np.unique(kinds).tolist():
        if kind not in KINDS:
            place = section.span.place_of_row(int((kinds == kind).argmax()))
            raise MeshError(f"{place}: elements of gmsh's type {kind} are not supported")
        expected[kinds == kind] = node_count(kind)
    if (wrong := (lengths != 3 + num_tags + expected) | (num_tags < 0)).any():
        row = int(wrong.argmax())
        raise MeshError(
            f"{section.span.place_of_row(row)}: an element of this type has {expected[row]} nodes"
        )
    return flat, kinds, flat[starts], starts + 3, num_tags


def _binary(section: Section) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """Return the same. A header gives the kind, the count and the tags of the next elements."""
    flat = section.ints((section.span.end - section.span.start) // 4)
    numbers = memoryview(flat)
    headers = array.array("q")
    at = 0
    while at + 3 < len(numbers):
        headers.append(at)
        count = numbers[at + 1]
        num_tags = numbers[at + 2]
        at += 3 + count * (1 + num_tags + node_count(numbers[at]))
        if count < 0 or num_tags < 0 or at > len(numbers):
            raise section.too_short()
    begins = np.asarray(headers)
    counts = flat[begins + 1]
    strides = (np.diff(begins, append=at) - 3) // np.maximum(counts, 1)
    header = np.repeat(begins, counts)
    within = np.arange(len(header)) - np.repeat(counts.cumsum() - counts, counts)
    starts = header + 3 + within * np.repeat(strides, counts)
    return flat, flat[header], flat[starts], starts + 1, flat[header + 2]
