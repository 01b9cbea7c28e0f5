"""Facts about a whole mesh."""

import math

import numpy as np
import ufl
from basix import CellType

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._backend.index_maps import local_size, shared_sum
from basix_pyramid._types import Floats, Ints, Record
from basix_pyramid.elements import FAMILIES
from basix_pyramid.elements._internal import count_dofs, num_vertices
from basix_pyramid.mesh._building.quality import quality
from basix_pyramid.mesh._core.coordinate_maps import coordinate_element
from basix_pyramid.mesh._core.measures import moments, sizes
from basix_pyramid.mesh._core.mesh import Mesh, as_mesh
from basix_pyramid.mesh._core.mesh_data import MeshData, list_groups
from basix_pyramid.mesh._core.patches import boundary_patches, cell_patches, facet_patches
from basix_pyramid.mesh._core.topology import cell_entities, dolfinx_topology, entity_mask


def smallest_groups(data: MeshData, dim: int) -> Ints:
    """Return the number of the smallest group of each face or cell, or -1. Collective."""
    tags = data.facet_tags if dim == 2 else data.cell_tags
    result = np.full(local_size(as_mesh(data.mesh).topology.index_map(dim)), -1, np.int32)
    for group in sorted(list_groups(data), key=lambda group: -group.elements):
        if group.dim == dim and tags is not None:
            result[tags.find(group.tag)] = group.tag
    return result


def summarise(data: MeshData, max_degree: int = 8) -> Record:
    """Describe a mesh, as `basix-pyramid info --json` does. Collective.

    Args:
        data: The result of reading a mesh.
        max_degree: The highest degree to count the DOFs of.

    Returns:
        `cells`, `geometry_degree`, `volume`, `boundary_area`, `groups`, `arrays`, `affine_share`,
        `worst_cell`, and `dofs` by family and degree. A group of faces has an `area` and a
        `centre`, and one of cells a `volume` and a `centre`.
    """
    mesh = as_mesh(data.mesh)
    comm = mesh.comm
    cells = mesh.cell_counts()
    measures = _measure_groups(data)
    return {
        "cells": cells,
        "geometry_degree": mesh.geometry.degree,
        "volume": comm.allreduce(float(sum(sizes(p).sum() for p in cell_patches(mesh)))),
        "boundary_area": comm.allreduce(float(sum(sizes(p).sum() for p in boundary_patches(mesh)))),
        "groups": [g._asdict() | measures.get(g[:2], {}) for g in list_groups(data)],
        "arrays": [_describe(*item) for item in getattr(data, "functions", {}).items()],
        "affine_share": 1 - mesh.count_non_affine() / sum(cells.values()),
        "worst_cell": _worst_cell(mesh),
        "dofs": {
            family: {r: _count_dofs(mesh, family, r) for r in range(1, max_degree + 1)}
            for family in FAMILIES
        },
    }


def _measure_groups(data: MeshData) -> dict[tuple[int, int], Record]:
    """Return the area or the volume of each group of faces or cells, and its centroid."""
    mesh = as_mesh(data.mesh)
    result = {}
    for dim, name, tags in ((2, "area", data.facet_tags), (3, "volume", data.cell_tags)):
        if tags is None:
            continue
        marked = entity_mask(mesh.topology, dim, tags.indices)
        # Each cell at a face gives its moments, and a last column counts those cells.
        sums: Floats = np.zeros((len(marked), 5))
        for patch in facet_patches(mesh, marked) if dim == 2 else cell_patches(mesh, marked):
            entities = cell_entities(mesh.topology, dim)[patch.block.index][patch.cells]
            rows = np.column_stack([moments(patch), np.ones(patch.size)])
            np.add.at(sums, entities[:, patch.facet or 0], rows)
        index_map = mesh.topology.index_map(dim)
        sums = shared_sum(index_map, sums)
        owned = tags.indices < index_map.size_local
        means = sums[tags.indices[owned], :4] / sums[tags.indices[owned], 4:]
        own = {tag: means[rows].sum(axis=0) for tag, rows in rows_by_value(tags.values[owned])}
        shares = mesh.comm.allgather(own)
        for tag in {tag for share in shares for tag in share}:
            size, *firsts = np.sum([share.get(tag, np.zeros(4)) for share in shares], axis=0)
            result[dim, tag] = {name: float(size), "centre": [float(x / size) for x in firsts]}
    return result


def _describe(name: str, function: ufl.Coefficient) -> Record:
    on = "nodes" if function.ufl_element().degree else "cells"
    return {"name": name, "on": on, "components": math.prod(function.ufl_shape)}


def _worst_cell(mesh: Mesh) -> Record:
    candidates = []
    for block, cells, _ in cell_patches(mesh):
        nodes = block.nodes(cells)
        values = quality(coordinate_element(block.cell, 1), nodes[:, : num_vertices(block.cell)])
        if mesh.geometry.degree > 1:
            curved = ~block.affine_mask()[cells]
            values[curved] = quality(block.element, nodes[curved])
        centre = nodes[values.argmin()].mean(axis=0).tolist()
        candidates.append((float(values.min()), block.cell.name, centre))
    value, name, centre = min(mesh.comm.allreduce(candidates))
    return {"type": name, "quality": value, "centre": centre}


def _count_dofs(mesh: Mesh, family: str, r: int) -> int:
    topology = dolfinx_topology(mesh.topology)
    total = 0
    for dim in range(4):
        mesh.topology.create_entities(dim)
        shapes = zip(topology.entity_types[dim], topology.index_maps(dim), strict=True)
        for shape, entities in shapes:
            total += entities.size_global * count_dofs(CellType[shape.name], family, r)
    return total
