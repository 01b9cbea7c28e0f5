"""What the layers above may use of `mesh`, beside its public names. It is not for users."""

from basix_pyramid.mesh._building.box import check_cube, cube_counts
from basix_pyramid.mesh._building.checks import check_nodes, checked, checked_as_it_is
from basix_pyramid.mesh._building.distribute import distribute
from basix_pyramid.mesh._building.gather import Whole
from basix_pyramid.mesh._building.group_members import find_groups
from basix_pyramid.mesh._building.partition import partitioner_for
from basix_pyramid.mesh._building.quality import count_tangled
from basix_pyramid.mesh._building.serial import Group, SerialMesh
from basix_pyramid.mesh._core.block import Block, until_moved
from basix_pyramid.mesh._core.coordinate_maps import coordinate_element, from_nearest_nodes
from basix_pyramid.mesh._core.entities import AnyTags, apply_marker, mesh_of_tags, tagged
from basix_pyramid.mesh._core.geometry import nodes_at
from basix_pyramid.mesh._core.measures import sizes
from basix_pyramid.mesh._core.mesh import (
    AnyMesh,
    as_mesh,
    blocks_of,
    corner_nodes,
    count_distorted,
    count_moves,
    entity_nodes,
    vertex_coordinates,
)
from basix_pyramid.mesh._core.mesh_data import list_groups, without_groups
from basix_pyramid.mesh._core.origin import DeviationColumn, origin_of
from basix_pyramid.mesh._core.patches import (
    Patch,
    boundary_patches,
    cell_patches,
    facet_patches,
    facets_of,
    outer_patches,
    split_cells,
)
from basix_pyramid.mesh._core.sample import (
    CellData,
    Sample,
    Tables,
    facet_normals,
    quadrature_samples,
    samples,
)
from basix_pyramid.mesh._core.search import (
    TOLERANCE,
    BoundingBoxTree,
    as_points,
    collisions,
    local_bounds,
    locate_points,
    lowest_scores,
    pull_back_points,
)
from basix_pyramid.mesh._core.topology import (
    adjacency,
    as_topology,
    cell_entities,
    dolfinx_topology,
    entity_cells,
    entity_mask,
    exterior_mask,
    is_from_dolfinx,
    sum_at_cells,
    sum_at_facets,
)
from basix_pyramid.mesh._curving.bend import Bends
from basix_pyramid.mesh._curving.curve import curved_mesh
from basix_pyramid.mesh._curving.deviations import measure_deviations
from basix_pyramid.mesh._curving.repair import repaired, without_twins
from basix_pyramid.mesh._groups import Groups, with_group, with_groups
from basix_pyramid.mesh._refining.children import (
    Children,
    Family,
    Marks,
    joined,
    relabel_by_index,
    undivided,
)
from basix_pyramid.mesh._refining.division import (
    are_only_in_tetrahedra,
    edge_lengths,
    halved,
    into_simplices_at,
    refine_cells,
    separate_facets,
    split_edges,
)
from basix_pyramid.mesh._refining.layers import RATIO, at_corners, corners_of, graded, most_layers
from basix_pyramid.mesh._refining.lineage import Coarse, children_of
from basix_pyramid.mesh._refining.periodic import TooCoarse, periodic_cell
from basix_pyramid.mesh._refining.refine import Targets
from basix_pyramid.mesh._refining.transfer import of_parents, transfer_data
from basix_pyramid.mesh._summary import smallest_groups
