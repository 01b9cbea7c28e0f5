"""Hybrid meshes, in the words of `dolfinx.mesh`.

Every function here also takes a plain three-dimensional DOLFINx mesh. `create_box`,
`create_unit_cube`, `create_cell_partitioner`, `mark_maximum` and the enumerations are DOLFINx's.
"""

from basix_pyramid import _backend  # noqa: F401

# isort: split
from typing import TYPE_CHECKING

from dolfinx.mesh import (
    CellType,
    GhostMode,
    IdentityPartitionerPlaceholder,
    RefinementOption,
    create_cell_partitioner,
    mark_maximum,
)

from basix_pyramid._backend import counterparts
from basix_pyramid.mesh._building.box import create_box, create_hybrid_cube, create_unit_cube
from basix_pyramid.mesh._building.create import create_mesh
from basix_pyramid.mesh._core.entities import (
    MeshTags,
    compute_incident_entities,
    compute_midpoints,
    exterior_facet_indices,
    locate_entities,
    locate_entities_boundary,
    meshtags,
)
from basix_pyramid.mesh._core.geometry import Geometry
from basix_pyramid.mesh._core.mesh import Mesh
from basix_pyramid.mesh._core.mesh_data import MeshData, PhysicalGroup
from basix_pyramid.mesh._core.topology import Topology
from basix_pyramid.mesh._refining.refine import grade, make_periodic, refine, uniform_refine
from basix_pyramid.mesh._refining.transfer import transfer_meshtag
from basix_pyramid.mesh._summary import summarise

__all__ = [
    "CellType",
    "Geometry",
    "GhostMode",
    "IdentityPartitionerPlaceholder",
    "Mesh",
    "MeshData",
    "MeshTags",
    "PhysicalGroup",
    "RefinementOption",
    "Topology",
    "compute_incident_entities",
    "compute_midpoints",
    "create_box",
    "create_cell_partitioner",
    "create_hybrid_cube",
    "create_mesh",
    "create_unit_cube",
    "exterior_facet_indices",
    "grade",
    "locate_entities",
    "locate_entities_boundary",
    "make_periodic",
    "mark_maximum",
    "meshtags",
    "refine",
    "summarise",
    "transfer_meshtag",
    "uniform_refine",
]

if not TYPE_CHECKING:
    __getattr__ = counterparts.refusing(__name__)
