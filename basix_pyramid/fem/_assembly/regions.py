"""Where an integral is taken: the cells or facets that its measure and its tag select."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._backend.borrowed import IntegralType
from basix_pyramid._backend.parallel import together, warn
from basix_pyramid._errors import InputError, UnsupportedError
from basix_pyramid._types import Bools, Ints
from basix_pyramid.fem._interior_facets.pairs import (
    FacetPairs,
    facet_cells,
    facet_numbers,
    interior_pairs,
    listed_pairs,
)
from basix_pyramid.mesh import Mesh, Topology
from basix_pyramid.mesh._internal import (
    Patch,
    as_topology,
    boundary_patches,
    cell_patches,
    entity_mask,
    exterior_mask,
    split_cells,
    tagged,
)

_SELECTORS: dict[str, Callable[[Mesh, Bools | None], list[Any]]] = {
    "cell": cell_patches,
    "exterior_facet": boundary_patches,
    "interior_facet": interior_pairs,
}
MEASURES = tuple(_SELECTORS)


def measure_name(integral: ufl.Integral) -> str:
    """Return the name of an integral's measure, such as "dx"."""
    return ufl.measure.integral_type_to_measure_name[integral.integral_type()]


def region(mesh: Mesh, integral: ufl.Integral) -> list[Any]:
    """Return the patches, or for dS the pairs, of an integral with one tag or none. Collective."""
    kind = integral.integral_type()
    if integral.subdomain_id() == "everywhere":
        return _SELECTORS[kind](mesh, None)
    name = f"{measure_name(integral)}({integral.subdomain_id()})"
    left_out = 0
    if _is_listed(integral):
        mesh.topology.create_entities(3 if kind == "cell" else 2)
        with together(mesh.comm):
            found = _listed(mesh, integral)
    else:
        marked = _marked(mesh, integral)
        found = _SELECTORS[kind](mesh, marked)
        if kind != "cell":
            left_out = (marked & (exterior_mask(mesh.topology) != (kind == "exterior_facet"))).sum()
    if mesh.comm.allreduce(int(left_out)):
        other = "interior" if kind == "exterior_facet" else "exterior"
        warn(f"{name} leaves out the {other} facets that have this tag")
    elif not mesh.comm.allreduce(len(found)):
        warn(f"{name} is empty: nothing has this tag")
    return found


def _is_listed(integral: ufl.Integral) -> bool:
    return isinstance(integral.subdomain_data(), list | tuple)


def _listed(mesh: Mesh, integral: ufl.Integral) -> list[Patch] | list[FacetPairs]:
    """Return the region that `subdomain_data` lists, as pairs of a tag and its entities."""
    width = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}[integral.integral_type()]
    arrays = [np.zeros(0, np.int32)]
    for entry in integral.subdomain_data():
        if not isinstance(entry, list | tuple) or len(entry) != 2:
            raise InputError("subdomain_data must be MeshTags, or a list of (tag, entities)")
        if entry[0] == integral.subdomain_id() and np.size(entry[1]):
            arrays.append(np.ravel(entry[1]))
            if arrays[-1].dtype.kind not in "iu" or len(arrays[-1]) % width:
                name = measure_name(integral)
                raise InputError(f"an entity of {name} in subdomain_data is {width} integers")
    rows = np.concatenate(arrays).astype(np.int32).reshape(-1, width)
    if width == 4:
        return listed_pairs(mesh, rows)
    entity_mask(mesh.topology, 3, rows[:, 0])
    if width == 1:
        return [patch for patch, _ in split_cells(mesh, rows[:, 0])]
    facet_numbers(mesh, rows)
    return [
        patch._replace(facet=facet)
        for facet, own in rows_by_value(rows[:, 1])
        for patch, _ in split_cells(mesh, rows[own, 0])
    ]


def _marked(mesh: Mesh, integral: ufl.Integral) -> Bools:
    tag = integral.subdomain_id()
    if integral.subdomain_data() is None:
        raise InputError(
            f"{measure_name(integral)}({tag}) needs tags: give ufl.Measure its subdomain_data"
        )
    dim = 3 if integral.integral_type() == "cell" else 2
    return tagged(mesh, integral.subdomain_data(), dim, tag)


def with_shared_tags(integrals: Sequence[ufl.Integral]) -> list[ufl.Integral]:
    """Give an integral without tags those of the others of its measure, as DOLFINx does."""
    given: dict[str, dict[int, object]] = {}
    for integral in integrals:
        if (data := integral.subdomain_data()) is not None:
            given.setdefault(integral.integral_type(), {})[id(data)] = data
    only = {kind: data.popitem()[1] for kind, data in given.items() if len(data) == 1}
    return [i.reconstruct(subdomain_data=only.get(i.integral_type())) for i in integrals]


def warn_of_overlaps(mesh: Mesh, integrals: list[ufl.Integral]) -> None:
    """Warn where one integrand is taken over groups that overlap. Collective.

    UFL turns `f * ds((1, 2))` into `f * ds(1) + f * ds(2)`, which is not the integral over a union.
    """
    repeated: dict[Hashable, list[ufl.Integral]] = {}
    for integral in integrals:
        if integral.subdomain_id() != "everywhere" and not _is_listed(integral):
            key = (integral.integral_type(), id(integral.subdomain_data()), integral.integrand())
            repeated.setdefault(key, []).append(integral)
    for group in repeated.values():
        by_tag = {integral.subdomain_id(): integral for integral in group}
        if len(by_tag) < 2:
            continue
        twice = np.sum([_marked(mesh, integral) for integral in by_tag.values()], axis=0) > 1
        in_cells = group[0].integral_type() == "cell"
        found = _SELECTORS[group[0].integral_type()](mesh, twice)
        if count := mesh.comm.allreduce(sum(piece.size for piece in found)):
            warn(
                f"{measure_name(group[0])}({tuple(by_tag)}) counts {count} "
                f"{'cells' if in_cells else 'faces'} more than once, since they are in several of "
                "these groups: for their union, give it a tag of its own"
            )


def compute_integration_domains(
    integral_type: IntegralType, topology: Topology | dolfinx.mesh.Topology, entities: npt.ArrayLike
) -> Ints:
    """Turn entities into the flat list that `subdomain_data` takes, without those of other ranks.

    That has a number for each cell, (cell, local facet) for each exterior facet, and two such
    pairs for each interior one. Collective.

    Args:
        integral_type: The kind of integral.
        topology: The topology of the mesh.
        entities: The cells or facets on this rank.

    Returns:
        The flat list.

    Raises:
        InputError: If a face between two ranks is listed, and the mesh has no ghost cells.
    """
    kind = integral_type.name
    if kind not in MEASURES:
        raise UnsupportedError(f"{kind} integrals are not supported, only dx, ds and dS")
    topology = as_topology(topology)
    dim = 3 if kind == "cell" else 2
    owned = topology.index_map(dim).size_local
    exterior = exterior_mask(topology)
    with together(topology.comm):
        entity_mask(topology, dim, entities)
        chosen = np.asarray(entities, np.int32).ravel()
        chosen = chosen[chosen < owned]
        if kind == "cell":
            return chosen
        rows = facet_cells(topology)[chosen[exterior[chosen] == (kind == "exterior_facet")]]
        if kind == "interior_facet" and (rows[:, 0] == rows[:, 2]).any():
            raise InputError(
                "a face between two ranks can be listed only if the mesh has ghost cells: make it "
                "with GhostMode.shared_facet, or give dS its MeshTags"
            )
        return rows[:, : 2 if kind == "exterior_facet" else 4].ravel()
