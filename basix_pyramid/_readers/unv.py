"""I-DEAS universal files."""

import array
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from basix_pyramid._errors import MeshError
from basix_pyramid._readers import text
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._readers.shapes import CELL_BY_NODES
from basix_pyramid._readers.tables import ElementList, Labels, node_labels
from basix_pyramid._types import Ints

#: The descriptors of rods and beams, which have a line of their own for their cross-section.
_LINES = {11, 21, 22, 23, 24, 25, 31, 32}
_TRIANGLES = {41, 42, 43, 51, 52, 53, 61, 62, 63, 72, 73, 74, 81, 82, 91, 92, 93}
_QUADRILATERALS = {44, 45, 46, 54, 55, 56, 64, 65, 66, 71, 75, 76, 84, 85, 94, 95, 96}
#: The descriptors of solids. Programs disagree on those of pyramids, so the nodes tell the shape.
_SOLIDS = {*range(101, 107), *range(111, 120), *range(312, 320)}
#: A quadratic element lists its nodes as it walks round. These are its corners.
_CORNERS = {
    10: [0, 2, 4, 9],
    13: [0, 2, 4, 6, 12],
    15: [0, 2, 4, 9, 11, 13],
    20: [0, 2, 4, 6, 12, 14, 16, 18],
}
#: The datasets of groups, with the numbers that they have for each member.
_GROUPS = {2417: 2, 2429: 2, 2430: 2, 2432: 2, 2435: 4, 2452: 4, 2467: 4, 2477: 4}
#: A number in a table of results, where a minus sign may take the place of the space before it.
_REAL = re.compile(r"-?[^-\s]+(?:(?<=[DEde])-\d+)?")
_NODE = 7
_ELEMENT = 8
#: Headers, units, colours, materials and properties.
_IRRELEVANT = {
    18, 151, 156, 164, 180, 747, 773, 775, 776, 789, 1710, 1714, 1716, 2400, 2437, 2448, 2470
}  # fmt: skip


def read_unv(path: Path) -> RawMesh:
    """Read a universal file. If it has no groups of elements, each material is one."""
    written, ends_inside_a_line = text.lines_of(path)
    lines = text.LineReader(written)
    datasets = _Datasets(lines)
    if not lines.skip_past("-1"):
        raise MeshError("this is not a universal file, whose datasets start with -1")
    with text.reading(lines.place):
        datasets.read_next()
        while lines.skip_past("-1"):
            datasets.read_next()
    raw = datasets.mesh()
    if ends_inside_a_line and written[-1].strip() != "-1":
        raw.warn_of_cut("its last line has no end")
    return raw


class _Datasets:
    """Collects the datasets that make up a mesh."""

    def __init__(self, lines: text.LineReader) -> None:
        self._lines = lines
        self._node_labels = array.array("q")
        self._coordinates = array.array("d")
        self._node_systems: set[int] = set()
        self._moved_systems: set[int] = set()
        self._elements = ElementList()
        self._materials = array.array("q")
        self._groups: list[tuple[int, str, list[int], list[int]]] = []
        self._data: dict[tuple[bool, str], tuple[list[int], list[list[float]]]] = {}
        self._left_out: Counter[str] = Counter()
        self._others: list[str] = []

    def read_next(self) -> None:
        """Read a dataset, from its number to its end."""
        number = int(self._words()[0].rstrip("b"))
        if number in (15, 781, 2411):
            self._read_nodes(number)
        elif number in (71, 780, 2412):
            self._read_elements(number)
        elif number in _GROUPS:
            self._read_groups(_GROUPS[number])
        elif number == 2414:
            self._read_data()
        elif number == 2420:
            self._read_systems()
        else:
            self._others += [f"dataset {number}"] * (number not in _IRRELEVANT)
            self._skip()

    def _words(self) -> list[str]:
        while not (words := self._lines.take().split()):
            pass
        return words

    def _numbers(self, count: int) -> list[int]:
        """Read integers, ten columns each, from as many lines as they take."""
        numbers: list[int] = []
        while len(numbers) < count:
            line = self._lines.take().rstrip()
            words = line.split()
            if words == ["-1"]:
                raise MeshError("the dataset ends before its last entry is complete")
            if len(line) % 10 == 0 and len(words) < len(line) // 10:  # Labels of ten digits touch.
                words = [line[i : i + 10] for i in range(0, len(line), 10)]
            numbers += map(int, words)
        if len(numbers) > count:
            raise MeshError(f"expected {count} numbers in this entry")
        return numbers

    def _records(self) -> Iterator[list[str]]:
        """Yield the first line of each record of a dataset."""
        while (words := self._words()) != ["-1"]:
            yield words

    def _skip(self) -> None:
        # A value of -1 on a line of its own would have ten columns.
        while (line := self._lines.take().rstrip()).lstrip() != "-1" or len(line) > 6:
            pass

    def _read_nodes(self, number: int) -> None:
        for words in self._records():
            self._node_labels.append(int(words[0]))
            self._node_systems.add(int(words[1]))
            x, y, z = map(text.real, words[4:] if number == 15 else self._words())
            self._coordinates.extend((x, y, z))

    def _read_elements(self, number: int) -> None:
        for words in self._records():
            header = [*map(int, words)]
            descriptor = header[2 if number == 71 else 1]
            if descriptor in _LINES and number != 71:
                self._words()
            count = header[-1]
            nodes = self._numbers(count)
            shape = None
            if descriptor in _SOLIDS:
                if count not in (4, 5, 6, 8, *_CORNERS):
                    raise MeshError(
                        f"solids of type {descriptor}, with {count} nodes, are not supported"
                    )
                shape = CELL_BY_NODES[count]
                if count in _CORNERS:
                    middles = [n for i, n in enumerate(nodes) if i not in _CORNERS[count]]
                    nodes = [nodes[i] for i in _CORNERS[count]] + middles
            elif descriptor in _TRIANGLES or descriptor in _QUADRILATERALS:
                shape, corners = (
                    ("triangle", 3) if descriptor in _TRIANGLES else ("quadrilateral", 4)
                )
                nodes = [nodes[i * max(count // corners, 1)] for i in range(corners)]
            elif descriptor in _LINES:
                shape = "interval"
                nodes = [nodes[0], nodes[-1]]
            else:
                self._left_out[f"of type {descriptor}"] += 1
            self._elements.append(header[0], shape, nodes)
            self._materials.append(header[{71: 4, 780: 5, 2412: 3}[number]])

    def _read_groups(self, stride: int) -> None:
        for words in self._records():
            name = self._lines.take().strip()
            numbers = self._numbers(stride * int(words[-1]))
            self._groups.append((int(words[0]), name, numbers[::stride], numbers[1::stride]))

    def _read_systems(self) -> None:
        """Note the coordinate systems that are not the global one."""
        self._words()
        self._lines.take()
        for words in self._records():
            self._lines.take()
            matrix = [[text.real(word) for word in self._words()] for _ in range(4)]
            if int(words[1]) or not np.allclose(matrix, np.eye(4, 3)):
                self._moved_systems.add(int(words[0]))

    def _read_data(self) -> None:
        """Read results, if they are real, and have one value at each node or on each element."""
        self._words()
        name = self._lines.take().strip()
        location = int(self._words()[0])
        for _ in range(5):
            self._lines.take()
        *_, number_type, count = map(int, self._words())
        for _ in range(4):
            self._words()
        labels: list[int] = []
        rows: list[list[float]] = []
        for words in self._records():
            has_layers = location == 2 and int(words[1]) != count
            if location not in (1, 2) or number_type not in (1, 2, 4) or has_layers:
                self._others.append(f"the results {name}")
                return self._skip()
            labels.append(int(words[0]))
            row: list[float] = []
            while len(row) < count:
                row += map(text.real, _REAL.findall(self._lines.take()))
            rows.append(row[:count])
        if (location == 2, name) in self._data:
            self._others.append(f"the earlier results named {name}")
        self._data[location == 2, name] = labels, rows

    def mesh(self) -> RawMesh:
        """Return the mesh of all datasets."""
        raw = RawMesh(np.reshape(self._coordinates, (-1, 3)))
        nodes = node_labels(self._node_labels, raw.x)
        elements = Labels(self._elements.labels, "element")
        ids = raw.new_ids(len(elements.labels))
        for shape, table, positions in self._elements.tables():
            raw.add(shape, nodes.indices(table, f"a {shape}"), positions)
        self._add_groups(raw, nodes, elements, ids)
        for (on_cells, name), (labels, rows) in self._data.items():
            found = (elements if on_cells else nodes).indices(labels, f"the array {name}")
            raw.set_values(on_cells, name, found, np.array(rows))
        raw.not_read("elements that are not solids, faces or lines", self._left_out)
        raw.not_read("these parts of the file", self._others)
        if moved := sorted(self._node_systems & self._moved_systems):
            raw.warnings.append(
                f"some nodes name the local coordinate system {moved[0]}: as the format's manual "
                "says, their coordinates are taken to be global ones all the same"
            )
        return raw

    def _add_groups(self, raw: RawMesh, nodes: Labels, elements: Labels, ids: Ints) -> None:
        if not any(_ELEMENT in kinds for _, _, kinds, _ in self._groups):
            materials = np.asarray(self._materials)
            raw.add_groups_by_value(ids[materials > 0], materials[materials > 0], {})
        for number, name, kinds, labels in self._groups:
            kind = np.array(kinds, int)
            label = np.array(labels, np.int64)
            members = elements.find(label[kind == _ELEMENT])
            if (members < 0).any():
                raise MeshError(
                    f"group {name} lists element {label[kind == _ELEMENT][members.argmin()]}, "
                    "which is not in the file: gmsh leaves out pyramids when it writes UNV"
                )
            points = raw.add_points(nodes.indices(label[kind == _NODE], f"group {name}"))
            raw.add_group(name, np.concatenate([members, points]), number)
            if others := set(kinds) - {_NODE, _ELEMENT}:
                self._others.append(f"the members of type {min(others)} of group {name}")
