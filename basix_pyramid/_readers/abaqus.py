"""Abaqus and CalculiX input files: what their keywords define."""

import array
import dataclasses
import functools
import re
from collections import Counter
from pathlib import Path

import numpy as np

from basix_pyramid._errors import MeshError
from basix_pyramid._readers import text
from basix_pyramid._readers.abaqus_deck import Deck, Keyword, fields
from basix_pyramid._readers.abaqus_model import DeckPart, Definition, Instance, assemble
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._readers.shapes import CELL_BY_NODES, FACE_BY_NODES
from basix_pyramid._readers.tables import frame, from_cylindrical, from_spherical
from basix_pyramid._types import Floats

#: These make or move nodes and elements, so that the mesh would be wrong without them.
_UNSUPPORTED = {
    "ELCOPY", "ELGEN", "IMPORT", "NCOPY", "NFILL", "NGEN", "NMAP", "SYMMETRICMODELGENERATION"
}  # fmt: skip
#: Conditions, loads and constraints, which belong to another program's problem.
_CONDITIONS = {
    "BOUNDARY", "CFLUX", "CLOAD", "CONTACTPAIR", "COUPLING", "DFLUX", "DLOAD", "DSFLUX", "DSLOAD",
    "EMBEDDEDELEMENT", "EQUATION", "FILM", "MPC", "RADIATE", "RIGIDBODY", "SFILM", "SRADIATE",
    "TIE",
}  # fmt: skip

#: The names of elements, whatever their physics, with their number of nodes.
_SOLID = re.compile(r"(?:(?:A|D|DC|E|EM|F|Q)?C3D|Q3D|COH3D|SC|CSS)(\d+)|F3D([68])$")
_FACE = re.compile(r"(?:D?S|STRI|[MR]3D|SFM3D|CP[SE]|CPEG|D?CAX|[AD]C2D)([34689])")
_LINE = re.compile(r"(?:T[23]D|DC1D)([23])|(?:B|PIPE)[23]([123])")


def read_abaqus(path: Path) -> RawMesh:
    """Read an input file. Its sets and surfaces are the groups."""
    keywords = _Keywords(Deck(path))
    with text.reading(keywords.deck.place):
        for keyword in keywords.deck.keywords():
            keywords.take(keyword)
    raw = assemble(keywords.root, keywords.parts, keywords.instances)
    raw.not_read("elements that are not solids, faces or lines", keywords.left_out)
    raw.not_read("conditions and constraints", keywords.conditions)
    for place in keywords.deck.unfinished:
        raw.warn_of_cut(f"{place} has no end")
    if keywords.unclosed:
        raw.warn_of_cut(f"*{keywords.unclosed[-1]} has no *END {keywords.unclosed[-1]}")
    if keywords.last_keyword == "ELEMENT" and not raw.used_nodes().all():
        raw.warn_of_cut("it ends with its elements, which leave some nodes unused")
    return raw


@dataclasses.dataclass
class _Keywords:
    """Collects the parts and the instances of a deck. `root` has what is outside them all."""

    deck: Deck
    root: DeckPart = dataclasses.field(default_factory=DeckPart)
    parts: dict[str, DeckPart] = dataclasses.field(default_factory=dict)
    instances: list[Instance] = dataclasses.field(default_factory=list)
    left_out: Counter[str] = dataclasses.field(default_factory=Counter)
    conditions: list[str] = dataclasses.field(default_factory=list)
    last_keyword: str = ""
    unclosed: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self._part = self.root
        self._origin: Floats = np.zeros(3)
        self._axes: Floats = np.eye(3)

    def take(self, keyword: Keyword) -> None:
        """Read a keyword's data."""
        given = keyword.parameters
        self.last_keyword = keyword.name
        if keyword.name in ("PART", "ASSEMBLY", "INSTANCE"):
            self.unclosed.append(keyword.name)
        elif keyword.name in ("ENDPART", "ENDASSEMBLY", "ENDINSTANCE"):
            del self.unclosed[-1:]
        match keyword.name:
            case "PART":
                self._part = self.parts[given["NAME"].upper()] = DeckPart(given["NAME"])
            case "INSTANCE":
                self._instance(given)
            case "ENDPART" | "ENDINSTANCE":
                self._part = self.root
                self._system([])
            case "SYSTEM":
                self._system([self._reals(line, 6) for line in self.deck.data()])
            case "NODE":
                self._nodes(given)
            case "ELEMENT":
                self._elements(given)
            case "NSET" | "ELSET" | "SURFACE":
                self._definition(keyword)
            case name if name in _UNSUPPORTED:
                raise MeshError(f"the keyword *{name} is not supported: write the deck out flat")
            case name if name in _CONDITIONS:
                self.conditions.append(f"*{name}")

    @staticmethod
    def _reals(line: str, most: int) -> list[float]:
        words = [word.strip() for word in line.rstrip(", \t").split(",")[:most]]
        if any(word.startswith("<") for word in words):
            raise MeshError("values from *PARAMETER are not supported")
        return [text.real(word) if word else 0.0 for word in words]

    def _instance(self, given: dict[str, str]) -> None:
        """The first line is a translation. The second is a rotation after it: an axis, an angle."""
        if "PART" not in given:
            raise MeshError("an instance from another analysis is not supported")
        if given["PART"].upper() not in self.parts:
            raise MeshError(f"the part {given['PART']} does not exist")
        self._part = DeckPart(given["NAME"])
        rows = np.zeros((2, 7))
        for row, line in zip(rows, self.deck.data(), strict=False):
            values = self._reals(line, 7)
            row[: len(values)] = values
        part = self.parts[given["PART"].upper()]
        self.instances.append(Instance(given["NAME"], [part, self._part], rows[0, :3], rows[1]))

    def _system(self, rows: list[list[float]]) -> None:
        """The points are the origin, one on the x axis, and one in the plane of x and y."""
        numbers = [number for row in rows for number in row + [0.0] * (-len(row) % 3)]
        points = np.reshape(numbers, (-1, 3))
        self._origin = points[0] if len(points) else np.zeros(3)
        self._axes = np.eye(3)
        if len(points) == 2:  # The z axis stays.
            along = (points[1] - points[0]) * [1, 1, 0]
            self._axes = frame(along, np.cross([0, 0, 1], along))
        elif len(points) > 2:
            self._axes = frame(points[1] - points[0], points[2] - points[0])

    def _nodes(self, given: dict[str, str]) -> None:
        labels = array.array("q")
        numbers = array.array("d")
        for line in self.deck.data():
            label, _, rest = line.partition(",")
            labels.append(int(label))
            try:
                x, y, z = map(float, rest.split(","))
            except ValueError:
                x, y, z = [*self._reals(rest, 3), 0.0, 0.0][:3]
            numbers.extend((x, y, z))
        local = np.reshape(numbers, (-1, 3))
        system = given.get("SYSTEM", "R").upper()
        if system == "C":
            local = from_cylindrical(local)
        elif system == "S":  # The last angle rises from the plane of x and y.
            local = from_spherical(local[:, 0], local[:, 1], 90 - local[:, 2])
        self._part.node_labels.extend(labels)
        self._part.x.append(self._origin + local @ self._axes)
        if given.get("NSET"):
            self._part.definitions.append(Definition("NODE", given["NSET"], labels=labels))

    def _elements(self, given: dict[str, str]) -> None:
        name = given["TYPE"].upper().replace(" ", "")
        shape, count, columns = _element_type(name)
        elements = self._part.elements
        first = len(elements.labels)
        numbers: list[int] = []
        for line in self.deck.data():
            words = line.rstrip(", \t").split(",")
            if shape is None:  # Of these we know only that a comma continues a line.
                numbers += [int(words[0]) if words[0].strip().isdigit() else 0]
                if not line.endswith(","):
                    elements.append(numbers[0], None)
                    self.left_out[name] += 1
                    numbers = []
                continue
            if self._part is self.root and not numbers and "." in line and columns:
                self.left_out[name] += 1  # A line between the nodes of instances.
                continue
            try:
                numbers += map(int, words)
            except ValueError:
                numbers += [int(word.strip() or 0) for word in words]
            if len(numbers) > count or (name in _VARIABLE and not line.endswith(",")):
                nodes = numbers[1 : count + 1]
                if name in _VARIABLE and (0 in nodes or len(nodes) < count):
                    nodes = nodes[: _VARIABLE[name]]
                elif columns is None and any(numbers[count + 1 :]):
                    raise MeshError(f"an element of type {name} has {count} nodes")
                elements.append(
                    numbers[0], shape, [nodes[i] for i in columns] if columns else nodes
                )
                numbers = []
        if numbers and shape is not None:
            raise MeshError(f"the last element before this is cut short: {name} has {count} nodes")
        if given.get("ELSET"):
            labels = elements.labels[first:]
            self._part.definitions.append(Definition("ELEMENT", given["ELSET"], labels=labels))

    def _definition(self, keyword: Keyword) -> None:
        given = keyword.parameters
        name = given["NAME" if keyword.name == "SURFACE" else keyword.name]
        definition = Definition(keyword.name, name, given)
        for line in self.deck.data():
            words = [word.strip() for word in fields(line)]
            if keyword.name == "SURFACE":
                definition.rows.append(words)
            elif "GENERATE" in given:
                first, last, step = [*(int(word) for word in words if word), 1][:3]
                if step < 1:
                    raise MeshError("the step of GENERATE must be positive")
                definition.ranges.append(range(first, last + 1, step))
            else:
                definition.labels.extend(int(word) for word in words if word.isdigit())
                definition.rows += [[word] for word in words if word and not word.isdigit()]
        self._part.definitions.append(definition)


#: The elements whose nodes on faces are optional, with the number of their other nodes.
_VARIABLE = {
    **dict.fromkeys(["C3D15V", "C3D15VH"], 15),
    **dict.fromkeys(["C3D27", "C3D27H", "C3D27R", "C3D27RH"], 20),
}


@functools.cache
def _element_type(name: str) -> tuple[str | None, int, list[int] | None]:
    """Return the shape of an element, its number of nodes, and for a line which are its ends."""
    if solid := _SOLID.match(name):
        count = 18 if name.startswith("C3D15V") else int(solid[1] or solid[2])
        if count not in CELL_BY_NODES:
            raise MeshError(f"solids of type {name} are not supported")
        return CELL_BY_NODES[count], count, None
    if face := _FACE.match(name):
        return FACE_BY_NODES[int(face[1])], int(face[1]), None
    if line := _LINE.match(name):
        count = int(line[1]) if line[1] else 3 if line[2] == "2" else 2
        return "interval", count, [0, count - 1]
    return None, 0, None
