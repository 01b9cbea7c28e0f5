"""CGNS: its zones, joined where it says so, with their conditions, families and solutions."""

import re
from pathlib import Path

import numpy as np

from basix_pyramid._errors import MeshError
from basix_pyramid._messages import listing
from basix_pyramid._readers import cgns_tree
from basix_pyramid._readers.cgns_tree import Node
from basix_pyramid._readers.cgns_zones import (
    ElementSection,
    StructuredZone,
    UnstructuredZone,
    Zone,
    element_types,
    has_indices,
    location,
)
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._readers.welding import weld
from basix_pyramid._types import Ints


def read_cgns(path: Path) -> RawMesh:
    """Read the first base that has volume cells."""
    with cgns_tree.opened(path) as (root, broken_links):
        try:
            raw = _read(root)
        except MeshError:
            if broken_links:
                raise MeshError(f"these links lead nowhere: {listing(broken_links)}") from None
            raise
    raw.not_read("links that lead nowhere", broken_links)
    return raw


def _read(root: Node) -> RawMesh:
    bases = root.children("CGNSBase_t")
    if not bases:
        raise MeshError("this file has no base, so it is not CGNS")
    solid = [b for b in bases if b.data().ravel()[0] == 3 and b.children("Zone_t")]
    if not solid:
        raise MeshError("the mesh has no volume cells: no base has three dimensions and a zone")
    base = solid[0]
    stamp = root.get("CGNSLibraryVersion")
    types = element_types(float(stamp.data().ravel()[0]) if stamp else 4)
    raw = RawMesh()
    zones: list[Zone] = [
        StructuredZone(raw, node)
        if node["ZoneType"].text() == "Structured"
        else UnstructuredZone(raw, node, types)
        for node in sorted(base.children("Zone_t"), key=lambda zone: zone.name)
    ]
    _add_groups(raw, base, zones)
    _add_solutions(raw, zones)
    _join(raw, zones)
    others = (other.name for other in bases if other is not base)
    raw.not_read(f"the mesh is {base.name}; the other bases of the file", others)
    return raw


def _families(node: Node) -> list[str]:
    children = node.children("FamilyName_t") + node.children("AdditionalFamilyName_t")
    return [name for child in children if (name := child.text().rpartition("/")[2])]


def _add_groups(raw: RawMesh, base: Node, zones: list[Zone]) -> None:
    """Make a group of each name. The same name in several zones is one group.

    Numbers go first to the families, or to their own families, as gmsh writes physical groups.
    Then come the conditions on faces or cells that have no family, and then all other names.
    """
    parents = {family.name: _families(family) for family in base.children("Family_t")}
    first: dict[str, list[Ints]] = {
        name: [] for family, own in parents.items() for name in own or [family]
    }
    later: dict[str, list[Ints]] = {}

    def add(node: Node, members: Ints, own_name: bool = True, leads: bool = False) -> list[str]:
        families = _families(node)
        widest = [name for family in families for name in parents.get(family) or [family]]
        names = list(dict.fromkeys([*widest, *families, *[node.name] * own_name]))
        for name in names:
            is_first = leads and name in (widest or [node.name])
            (first if is_first else later).setdefault(name, []).append(members)
        return names

    taken: set[str] = set()  # By a condition that says more than which nodes a section has.
    for zone in zones:
        for condition in (c for n in zone.node.children("ZoneBC_t") for c in n.children("BC_t")):
            on_nodes = location(condition) == "Vertex" and isinstance(zone, UnstructuredZone)
            leads = not on_nodes and location(condition) != "EdgeCenter"
            names = add(condition, zone.members(condition), leads=leads)
            taken.update(() if on_nodes else names)
    for zone in zones:
        add(zone.node, zone.cells, own_name=len(zones) > 1)
        for region in zone.node.children("ZoneSubRegion_t"):
            if has_indices(region):  # Otherwise it is a condition under another name.
                add(region, zone.members(region))
        for section in zone.sections:
            add(section.node, section.ids, _is_named(section) and section.node.name not in taken)
    for tag, name in enumerate(dict.fromkeys([*first, *later]), start=1):
        parts = [np.zeros(0, int), *first.get(name, []), *later.get(name, [])]
        raw.add_group(name, np.concatenate(parts), tag)


def _is_named(section: ElementSection) -> bool:
    """Return whether a section's name says more than its type, or than gmsh's entity."""
    made_up = rf"{section.type_name.removesuffix('_n')}|^\d+_[PLSV]_\d+$"
    return not re.search(made_up, section.node.name, re.IGNORECASE)


def _add_solutions(raw: RawMesh, zones: list[Zone]) -> None:
    """Read the arrays at all nodes, or in all cells. Of those with one name, the last counts."""
    others = []
    repeated = []
    for zone in zones:
        last: dict[tuple[bool, str], tuple[Ints, np.ndarray]] = {}
        for solution in zone.node.children("FlowSolution_t") + zone.node.children("DiscreteData_t"):
            where = location(solution)
            rows = zone.nodes.ravel() if where == "Vertex" else zone.cells
            for array in solution.children("DataArray_t"):
                values = zone.values(array, solution)
                if (
                    where not in ("Vertex", "CellCenter")
                    or has_indices(solution)
                    or len(values) != len(rows)
                ):
                    others.append(array.name)
                    continue
                key = where == "CellCenter", array.name
                repeated += [array.name] * (key in last)
                last[key] = rows, values
        for (on_cells, name), (rows, values) in last.items():
            raw.set_values(on_cells, name, rows, values)
    raw.not_read("arrays that are not on all nodes or all cells of a zone", others)
    raw.not_read("the earlier steps of these data", repeated)


def _join(raw: RawMesh, zones: list[Zone]) -> None:
    """Merge the nodes that coincide in the connections. A thin wall has none, and so stays."""
    nodes = [zone.nodes_on_axes() for zone in zones if isinstance(zone, StructuredZone)]
    others = []
    absent = []
    for zone in zones:
        for connections in zone.node.children("ZoneGridConnectivity_t"):
            others += [holes.name for holes in connections.children("OversetHoles_t")]
            for connection in (
                *connections.children("GridConnectivity1to1_t"),
                *connections.children("GridConnectivity_t"),
            ):
                kind = connection.get("GridConnectivityType")
                donor = connection.text().rpartition("/")[2]
                properties = connection.get("GridConnectivityProperty")
                if properties is not None and properties.get("Periodic") is not None:
                    raw.add_group(connection.name, zone.members(connection))
                    others.append(f"{connection.name} (periodic, and a group)")
                elif connection.label == "GridConnectivity_t" and (
                    not kind or kind.text() == "Overset"
                ):
                    others.append(f"{connection.name} (overset)")
                elif all(other.node.name != donor for other in zones):
                    absent.append(donor)
                else:
                    nodes.append(zone.nodes_of(connection))
                    nodes += [
                        other.nodes_of(connection, "Donor")
                        for other in zones
                        if other.node.name == donor
                    ]
    raw.not_read("these connections", others)
    if absent:
        raw.warn_of_decomposition(f"it is connected to zones that it lacks, {listing(absent)}", "")
    if len(joined := np.unique(np.concatenate([np.zeros(0, int), *nodes]))):
        weld(raw, joined)
