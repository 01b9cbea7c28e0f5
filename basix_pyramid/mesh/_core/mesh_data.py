"""A mesh with what its file says about it."""

import re
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl

from basix_pyramid._messages import ENTITY_KINDS, describe_cells, html_table
from basix_pyramid.mesh._core.entities import MeshTags
from basix_pyramid.mesh._core.mesh import Mesh, as_mesh


class PhysicalGroup(NamedTuple):
    """The dimension and the number of a physical group.

    Attributes:
        dim: The dimension of its entities.
        tag: The number that the mesh's tags have for it.
    """

    dim: int
    tag: int


class _SixFields(NamedTuple):
    """Those of DOLFINx's `MeshData`, which scripts unpack."""

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    ridge_tags: MeshTags | None
    peak_tags: MeshTags | None
    physical_groups: dict[str, PhysicalGroup]


class MeshData(_SixFields):
    """A mesh with its physical groups, as `dolfinx.io.gmsh.MeshData`.

    Attributes:
        mesh: The mesh.
        cell_tags: The groups of cells, or None if there are none.
        facet_tags: The groups of faces, interior ones included, or None.
        ridge_tags: The groups of edges, or None.
        peak_tags: The groups of vertices, or None.
        physical_groups: The groups that have names. If groups share a name, the name gives the
            one of highest dimension, and the others are `"name (dim, tag)"`.
        functions: The arrays of numbers in the file, by name, each as a `fem.Function`. This is no
            part of the tuple, and nor are the next.
        notes: In words, the size and the order of a CAD part's mesh, or how many nodes were joined.
        unit: The unit of the lengths of a STEP or IGES part, such as `"mm"`, and else None.
    """

    functions: Mapping[str, ufl.Coefficient] = types.MappingProxyType({})
    notes: tuple[str, ...] = ()
    unit: str | None = None

    def _repr_html_(self) -> str:
        """Show the cells and the groups in a notebook. Collective."""
        mesh = as_mesh(self.mesh)
        facts = {
            "cells": describe_cells(mesh.cell_counts()),
            "order of the geometry": mesh.geometry.degree,
            "unit": self.unit,
            "arrays": ", ".join(self.functions),
        }
        groups = [
            (g.name, ENTITY_KINDS[g.dim], g.tag, f"{g.elements:,}") for g in list_groups(self)
        ]
        header = ("group", "of", "number", "size") * bool(groups)
        return html_table(fact for fact in facts.items() if fact[1]) + html_table(groups, header)

    def _replace(self, /, **changes: Any) -> MeshData:
        changed = super()._replace(**changes)
        changed.functions = self.functions
        changed.notes = self.notes
        changed.unit = self.unit
        return changed


def without_groups(mesh: Mesh) -> MeshData:
    """Return the data of a mesh that has no tags."""
    return MeshData(mesh, None, None, None, None, {})


class GroupSummary(NamedTuple):
    """A physical group: its dimension, its number, its name (or ""), and its size."""

    dim: int
    tag: int
    name: str
    elements: int


def list_groups(data: MeshData) -> list[GroupSummary]:
    """Return the groups of a mesh, named or not, by dimension and number. Collective."""
    mesh = as_mesh(data.mesh)
    names = {
        (dim, tag): re.sub(rf" \({dim}, {tag}\)$", "", name)
        for name, (dim, tag) in data.physical_groups.items()
    }
    counts = dict.fromkeys(names, 0)
    for tags in (data.peak_tags, data.ridge_tags, data.facet_tags, data.cell_tags):
        if tags is not None:
            owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
            for values, amounts in mesh.comm.allgather(
                np.unique(tags.values[owned], return_counts=True)
            ):
                for tag, size in zip(values.tolist(), amounts.tolist(), strict=True):
                    counts[tags.dim, tag] = counts.get((tags.dim, tag), 0) + size
    return [GroupSummary(*key, names.get(key, ""), size) for key, size in sorted(counts.items())]
