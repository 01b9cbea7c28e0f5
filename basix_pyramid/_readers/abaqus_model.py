"""From the parts, instances, sets and surfaces of an Abaqus model to one mesh with groups."""

import array
import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from basix_pyramid._arrays import set_keys
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._readers.shapes import FACES, corner_lists, dimension, padded_faces
from basix_pyramid._readers.tables import ElementList, Labels
from basix_pyramid._types import Floats, Ints

#: The sides S1, S2, ... of each element. For shells these are their edges E1, E2, ...
_SIDES = {
    **FACES,
    "triangle": corner_lists("12 23 31"),
    "quadrilateral": corner_lists("12 23 34 41"),
}
#: What each keyword defines. Groups are numbered in this order.
_KINDS = {
    "ELSET": "elements",
    "ELEMENT": "elements",
    "NSET": "nodes",
    "NODE": "nodes",
    "SURFACE": "faces",
}
_NOTHING: Ints = np.zeros(0, np.int64)


@dataclasses.dataclass
class Definition:
    """What one keyword adds to a set or a surface.

    Attributes:
        keyword: A key of `_KINDS`.
        name: The name of the set or the surface.
        parameters: The parameters of the keyword.
        labels: The labels that it lists.
        ranges: The ranges that it generates.
        rows: The names that it lists, or the lines of a surface.
    """

    keyword: str
    name: str
    parameters: dict[str, str] = dataclasses.field(default_factory=dict)
    labels: array.array[int] = dataclasses.field(default_factory=lambda: array.array("q"))
    ranges: list[range] = dataclasses.field(default_factory=list)
    rows: list[list[str]] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class DeckPart:
    """Nodes, elements and sets, with labels of their own."""

    name: str = ""
    node_labels: array.array[int] = dataclasses.field(default_factory=lambda: array.array("q"))
    x: list[Floats] = dataclasses.field(default_factory=list)
    elements: ElementList = dataclasses.field(default_factory=ElementList)
    definitions: list[Definition] = dataclasses.field(default_factory=list)


class Instance(NamedTuple):
    """A part, and what its instance adds to it, in their place.

    Attributes:
        name: The name.
        parts: Both of them.
        shift: The translation.
        rotation: Two points on the axis of the rotation that follows it, and its degrees.
    """

    name: str
    parts: list[DeckPart]
    shift: Floats = np.zeros(3)
    rotation: Floats = np.zeros(7)

    def placed(self, x: Floats) -> Floats:
        """Move points of the part to their place in the assembly."""
        x = x + self.shift
        start, end, angle = self.rotation[:3], self.rotation[3:6], np.radians(self.rotation[6])
        if angle == 0 or (start == end).all():
            return x
        axis = (end - start) / np.linalg.norm(end - start)
        along = np.outer((x - start) @ axis, axis)
        across = x - start - along
        return start + along + np.cos(angle) * across + np.sin(angle) * np.cross(axis, across)


def assemble(root: DeckPart, parts: dict[str, DeckPart], instances: list[Instance]) -> RawMesh:
    """Join the instances, and what is outside them. Without instances, the parts count as such."""
    instances = instances or [Instance(part.name, [part]) for part in parts.values()]
    model = _Model()
    scopes = {instance.name.upper(): _Scope(model, instance) for instance in instances}
    outer = _Scope(model, Instance("", [root]), scopes)
    raw = model.raw
    raw.x = np.vstack(model.x)
    everything = [*scopes.values(), outer]
    for scope in everything:
        for definition in scope.definitions:
            scope.define(definition)

    tags: dict[str, int] = {}
    for keyword, kind in _KINDS.items():
        for scope in everything:
            for definition in scope.definitions:
                key = (kind, definition.name.upper())
                if definition.keyword == keyword and key in scope.sets:
                    # As in Abaqus, a part's set is "instance.set", unless that says nothing.
                    plain = scope is outer or (len(scopes) == 1 and key not in outer.named)
                    name = definition.name if plain else f"{scope.name}.{definition.name}"
                    members = np.unique(np.concatenate(scope.sets.pop(key)))
                    ids = raw.add_points(members) if kind == "nodes" else members
                    raw.add_group(name, ids, tags.setdefault(name.upper(), len(tags) + 1))
    used = [part for instance in instances for part in instance.parts]
    raw.not_read("parts that have no instance", (p.name for p in parts.values() if p not in used))
    raw.not_read("surfaces of these kinds", model.other_surfaces)
    raw.not_read("members of sets that the file does not define", model.unknown)
    return raw


@dataclasses.dataclass
class _Model:
    """The mesh while it is being put together, and what could not be put into it."""

    raw: RawMesh = dataclasses.field(default_factory=RawMesh)
    x: list[Floats] = dataclasses.field(default_factory=list)
    unknown: list[str] = dataclasses.field(default_factory=list)
    other_surfaces: list[str] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def exterior(self) -> tuple[Ints, Ints]:
        """The faces that only one solid has: the id of that solid, and its side."""
        solids = [e for e in self.raw.elements if dimension(e.shape) == 3]
        keys = [set_keys(e.nodes[:, padded_faces(e.shape)].reshape(-1, 4)) for e in solids]
        ids = np.concatenate([_NOTHING, *(e.ids.repeat(len(FACES[e.shape])) for e in solids)])
        sides = [np.tile(np.arange(len(FACES[e.shape])), len(e.ids)) for e in solids]
        all_keys = np.concatenate([np.zeros(0, np.uint64), *keys])
        _, first, counts = np.unique(all_keys, return_index=True, return_counts=True)
        return ids[first[counts == 1]], np.concatenate([_NOTHING, *sides])[first[counts == 1]]

    def flat(self, ids: Ints) -> Ints:
        """Return those of some elements that are no solids."""
        own = [e.ids for e in self.raw.elements if dimension(e.shape) < 3]
        return ids[np.isin(ids, np.concatenate([_NOTHING, *own]))]


class _Scope:
    """An instance, or the assembly around them, with its labels and its sets.

    Attributes:
        sets: The nodes, or the ids of the elements or faces, by their kind and their name.
        named: The keys that `sets` has had.
    """

    def __init__(
        self, model: _Model, instance: Instance, inner: dict[str, _Scope] | None = None
    ) -> None:
        self.name = instance.name
        self.definitions = [d for part in instance.parts for d in part.definitions]
        self.sets: dict[tuple[str, str], list[Ints]] = {}
        self.named = {(_KINDS[d.keyword], d.name.upper()) for d in self.definitions}
        self._model = model
        self._inner = inner or {}

        parts = instance.parts
        nodes = Labels(np.concatenate([part.node_labels for part in parts]), "node")
        elements = Labels(np.concatenate([part.elements.labels for part in parts]), "element")
        self._labels = {"nodes": nodes, "elements": elements}
        self._first = {"nodes": sum(map(len, model.x)), "elements": model.raw.num_ids}
        model.x.append(
            instance.placed(np.vstack([np.zeros((0, 3)), *(x for p in parts for x in p.x)]))
        )
        for part in parts:
            ids = model.raw.new_ids(len(part.elements.labels))
            for shape, table, positions in part.elements.tables():
                owner = f"a {shape}" + (f" of {self.name}" if self.name else "")
                model.raw.add(
                    shape, self._first["nodes"] + nodes.indices(table, owner), ids[positions]
                )

    def define(self, definition: Definition) -> None:
        """Add to a set or a surface. As in Abaqus, other sets count as they are at this point."""
        kind = _KINDS[definition.keyword]
        given = definition.parameters
        scope = self._inner.get(given.get("INSTANCE", "").upper(), self)
        if kind == "faces":
            if (faces := self._surface(definition)) is None:
                return
            members = [faces]
        else:
            members = [scope._by_label(kind, np.asarray(definition.labels), definition.name)]
            members += [scope._in_range(kind, labels) for labels in definition.ranges]
            members += [
                scope._lookup(kind, row[0], definition.name, self) for row in definition.rows
            ]
            if kind == "nodes" and given.get("ELSET"):
                ids = scope._lookup("elements", given["ELSET"], definition.name, self)
                members += [e.nodes[np.isin(e.ids, ids)].ravel() for e in self._model.raw.elements]
        self.sets.setdefault((kind, definition.name.upper()), []).extend(members)

    def _by_label(self, kind: str, labels: Ints, owner: str) -> Ints:
        found = self._labels[kind].find(labels)
        if (found < 0).any():
            self._model.unknown.append(f"{(found < 0).sum()} {kind} of {owner}")
        return self._first[kind] + found[found >= 0]

    def _in_range(self, kind: str, wanted: range) -> Ints:
        """A range may have gaps, and may be far longer than the mesh."""
        labels = self._labels[kind].labels
        if wanted.stop - wanted.start > wanted.step * len(labels):
            inside = (labels >= wanted.start) & (labels < wanted.stop)
            chosen = labels[inside][(labels[inside] - wanted.start) % wanted.step == 0]
        else:
            chosen = np.arange(wanted.start, wanted.stop, wanted.step)
        found = self._labels[kind].find(chosen)
        return self._first[kind] + found[found >= 0]

    def _lookup(self, kind: str, word: str, owner: str, fallback: _Scope) -> Ints:
        """Return the members of a set or of a label, perhaps of an instance: "instance.set"."""
        for scope in (self, fallback):
            if (kind, word.upper()) in scope.sets:
                return np.concatenate(scope.sets[kind, word.upper()])
        if word.isdigit() and kind != "faces":
            return self._by_label(kind, np.array([int(word[:18])]), owner)
        prefix, _, rest = word.partition(".")
        if inner := fallback._inner.get(prefix.upper()):
            return inner._lookup(kind, rest, owner, inner)
        self._model.unknown.append(f"{word} in {owner}")
        return _NOTHING

    def _surface(self, definition: Definition) -> Ints | None:
        raw = self._model.raw
        given = definition.parameters
        kind = (given.get("COMBINE") or given.get("TYPE") or "ELEMENT").upper()

        def members(kind: str, word: str) -> Ints:
            return self._lookup(kind, word, definition.name, self)

        if kind == "UNION":
            words = [word for row in definition.rows for word in row if word]
            return np.concatenate([_NOTHING, *(members("faces", word) for word in words)])
        if kind == "NODE":
            nodes = [members("nodes", row[0]) for row in definition.rows]
            return raw.add_points(np.concatenate([_NOTHING, *nodes]))
        by_side: dict[str, list[Ints]] = {}
        for word, *rest in definition.rows if kind == "ELEMENT" else ():
            chosen = members("elements", word) if word else np.arange(raw.num_ids)
            by_side.setdefault("".join(rest[:1]).upper(), []).append(chosen)
        faces = [_NOTHING]
        for side, parts in by_side.items():
            ids = np.concatenate(parts)
            if side[:1] in ("S", "E") and side[1:].isdigit():
                faces.append(raw.add_sides(ids, np.full(len(ids), int(side[1:3]) - 1), _SIDES))
            elif side in ("", "SPOS", "SNEG"):  # A shell itself, or the free faces of solids.
                solids, sides = self._model.exterior
                free = np.isin(solids, ids)
                faces += [self._model.flat(ids), raw.add_sides(solids[free], sides[free], _SIDES)]
            else:
                self._model.other_surfaces.append(f"{definition.name} ({side})")
        if kind != "ELEMENT":
            self._model.other_surfaces.append(f"{definition.name} ({kind})")
        return np.concatenate(faces) if kind == "ELEMENT" else None
