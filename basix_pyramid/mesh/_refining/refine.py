"""Refining and grading a distributed mesh, and making it periodic. The first rank does the work."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, cast, overload

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import GhostMode, IdentityPartitionerPlaceholder, RefinementOption

from basix_pyramid._arrays import set_keys
from basix_pyramid._backend.cpp import Partitioner
from basix_pyramid._backend.parallel import on_root, together
from basix_pyramid._errors import InputError
from basix_pyramid._periods import Periods
from basix_pyramid._types import Ints
from basix_pyramid.mesh._building.distribute import distribute
from basix_pyramid.mesh._core.mesh import AnyMesh, Mesh, as_mesh, blocks_of
from basix_pyramid.mesh._core.mesh_data import MeshData, without_groups
from basix_pyramid.mesh._core.topology import entity_mask
from basix_pyramid.mesh._groups import Groups
from basix_pyramid.mesh._refining.children import Family, Marks, undivided
from basix_pyramid.mesh._refining.division import halved, refined
from basix_pyramid.mesh._refining.layers import RATIO, at_corners, corners_of, graded, most_layers
from basix_pyramid.mesh._refining.lineage import Coarse, children_of
from basix_pyramid.mesh._refining.periodic import with_periods
from basix_pyramid.mesh._refining.transfer import parent_entities, transfer_data

#: A group's name or number, or a dimension with this rank's entities.
type Target = str | int | tuple[int, npt.ArrayLike]
#: One target, a list, or groups with their own numbers of layers.
type Targets = Target | list[Target] | Mapping[str | int, int | None]
type Placement = Partitioner | IdentityPartitionerPlaceholder | None

_LAYERS = 3
_IN_PLACE = IdentityPartitionerPlaceholder()


def refine(
    msh: AnyMesh | MeshData,
    edges: npt.ArrayLike | None = None,
    partitioner: Placement = _IN_PLACE,
    option: RefinementOption = RefinementOption.parent_cell,
) -> tuple[Any, Ints | None, Ints | None]:
    """Halve some edges, and as many more as keep the mesh conforming and well shaped. Collective.

    The cells at those edges become tetrahedra, with pyramids towards the cells that stay.

    Args:
        msh: A mesh, or the result of reading one.
        edges: This rank's edges to halve. If it is None on all ranks, as `uniform_refine`.
        partitioner: As from `create_cell_partitioner`. By default children stay on their parent's
            rank, with ghost cells if it has some. With None they stay, without ghost cells.
        option: Which of the arrays to return. The others are None.

    Returns:
        The refined mesh, or a `MeshData` with its groups and arrays if that was given; the parent
        of each owned cell, or -1 if it is on another rank; and cell after cell, for each facet,
        the parent's facet that holds it, or -1.

    Example:
        >>> from mpi4py import MPI
        >>> from basix_pyramid import mesh
        >>> cube = mesh.create_hybrid_cube(MPI.COMM_WORLD, 2)
        >>> edges = mesh.locate_entities(cube.mesh, 1, lambda x: x[0] > 0.9)
        >>> finer, _, _ = mesh.refine(cube, edges)
        >>> finer.physical_groups == cube.physical_groups
        True
    """
    mesh = _mesh_of(msh)
    coarse = Coarse(mesh)
    is_uniform = not mesh.comm.allreduce(edges is not None)
    ends = coarse.whole.vertices_of(1, _checked(mesh, 1, [] if edges is None else edges))

    def divide(family: Family) -> Family:
        return (
            halved(family)
            if is_uniform
            else refined(family, set_keys(coarse.serial.identified(ends)))
        )

    fine = _divided(coarse, divide, partitioner)
    children = [
        own.part(np.arange(block.num_owned))
        for own, block in zip(children_of(mesh.topology, fine), blocks_of(fine), strict=True)
    ]
    parents = np.concatenate([own.parents for own in children])
    indices = mesh.topology.original_cell_index
    local = np.full(max(parents.max(initial=0), indices.max(initial=0)) + 1, -1, np.int32)
    local[indices] = np.arange(len(indices))
    facets = [parent_entities(mesh.topology, own, 2).ravel() for own in children]
    return (
        _like(msh, fine),
        local[parents] if "cell" in option.name else None,
        np.concatenate(facets).astype(np.int8) if "facet" in option.name else None,
    )


@overload
def uniform_refine(msh: MeshData, partitioner: Partitioner | None = None) -> MeshData: ...
@overload
def uniform_refine(msh: AnyMesh, partitioner: Partitioner | None = None) -> Mesh: ...
def uniform_refine(msh: AnyMesh | MeshData, partitioner: Partitioner | None = None) -> Any:
    """Halve all edges. Hexahedra stay hexahedra, and affine cells stay affine. Collective.

    Args:
        msh: A mesh, or the result of reading one, whose groups and arrays then follow.
        partitioner: As from `create_cell_partitioner`. By default children stay on their parent's
            rank, without ghost cells.

    Returns:
        The refined mesh, or a `MeshData` if that was given.
    """
    return _like(msh, _divided(Coarse(_mesh_of(msh)), halved, partitioner))


def grade(
    msh: AnyMesh | MeshData,
    towards: Targets,
    layers: int = _LAYERS,
    ratio: float = RATIO,
    partitioner: Placement = _IN_PLACE,
) -> Any:
    """Cut the cells at some vertices, edges or faces into geometric layers. Collective.

    Where graded edges end, meet or turn, the vertex gets half as many layers more.

    Args:
        msh: A mesh, or the result of reading one.
        towards: The name or the number of a group, a pair of a dimension and this rank's entities,
            a list of such, or a dictionary from groups to their layers. `"edge:NAME"` may name a
            group of faces, and then means its rim.
        layers: Their number.
        ratio: The thickness of each layer over that of the one around it.
        partitioner: As in `refine`.

    Returns:
        The graded mesh, or a `MeshData` with its groups and arrays if that was given.

    Raises:
        InputError: If a group is unknown, or the layers or their ratio cannot be.
    """
    mesh = _mesh_of(msh)
    if not isinstance(towards, Mapping):
        pairs = [(own, layers) for own in (towards if isinstance(towards, list) else [towards])]
    else:
        pairs = [(key, layers if own is None else own) for key, own in towards.items()]
    if not 0 < ratio < 1:
        raise InputError(f"the ratio of two layers must be between 0 and 1, not {ratio}")
    most = most_layers(ratio)
    for _, count in pairs:
        if not isinstance(count, numbers.Integral) or not 0 <= count <= most:
            raise InputError(f"the layers must be a whole number from 0 to {most}, not {count}")
    coarse = Coarse(mesh)
    groups = Groups(_data_of(msh))
    marked = [(_vertices(coarse, groups, target), count) for target, count in pairs]

    def divide(family: Family) -> Family:
        edges = np.vstack([np.zeros((0, 2), int), *(r for r, _ in marked if r.shape[1] == 2)])
        corners = corners_of(coarse.serial, edges)
        deeper = [
            (
                np.intersect1d(corners, coarse.serial.identified(rows))[:, None],
                min(int(at_corners(np.array(count))), most),
            )
            for rows, count in marked
            if rows.shape[1] == 2
        ]
        return graded(family, Marks(coarse.serial, [*marked, *deeper]), ratio)

    return _like(msh, _divided(coarse, divide, partitioner))


@overload
def make_periodic(
    msh: MeshData, periods: Periods = "xyz", partitioner: Partitioner | None = None
) -> MeshData: ...
@overload
def make_periodic(
    msh: AnyMesh, periods: Periods = "xyz", partitioner: Partitioner | None = None
) -> Mesh: ...
def make_periodic(
    msh: AnyMesh | MeshData, periods: Periods = "xyz", partitioner: Partitioner | None = None
) -> Any:
    """Join the opposite walls of a mesh, so that every space on it is periodic. Collective.

    The nodes stay where they are. The faces of the walls become interior ones, for `dS`.

    Args:
        msh: A mesh, or the result of reading one.
        periods: Some of the axes `"xyz"`, along which the mesh repeats after its own length, or
            the translations as rows.
        partitioner: As from `create_cell_partitioner`. By default there are no ghost cells.

    Returns:
        The periodic mesh, or a `MeshData` with its groups and arrays if that was given.

    Raises:
        MeshError: If a face of a wall has no image on the other, or if there are fewer than about
            three cells from wall to wall.

    Example:
        >>> from mpi4py import MPI
        >>> from basix_pyramid import mesh
        >>> cube = mesh.create_hybrid_cube(MPI.COMM_WORLD, 4)
        >>> mesh.make_periodic(cube, "yz").mesh.topology.index_map(0).size_global
        80
    """
    mesh = _mesh_of(msh)
    if mesh.topology.is_periodic:
        raise InputError("the mesh is periodic already: give all its periods at once")
    coarse = Coarse(mesh)
    joined = distribute(
        mesh.comm, lambda: coarse.serial, 0, partitioner, lambda own: with_periods(own, periods)
    ).mesh
    family = on_root(mesh.comm, lambda: undivided(coarse.serial)) or {}
    return _like(msh, coarse.adopted(joined, family))


def _vertices(coarse: Coarse, groups: Groups, target: Target) -> Ints:
    """Return the vertices of a target's entities, on the first rank."""
    whole = coarse.whole
    if isinstance(target, tuple):
        if len(target) != 2 or target[0] not in range(3):
            raise InputError("a mesh is graded towards entities of dimension 0, 1 or 2")
        return whole.vertices_of(target[0], _checked(whole.mesh, *target))
    faces = str(target).replace("edge:", "face:", 1)
    is_rim = not groups.has(target) and groups.has(faces)
    dim, members = groups.any_kind(faces if is_rim else target, highest=2)
    owned = np.flatnonzero(members[: whole.mesh.topology.index_map(dim).size_local])
    rows = whole.vertices_of(dim, owned)
    if not is_rim:
        return rows
    sides = rows[:, [[0, 1], [1, 3], [3, 2], [2, 0]]].reshape(-1, 2)
    sides = sides[sides[:, 0] != sides[:, 1]]
    _, first, counts = np.unique(set_keys(coarse.serial.identified(sides)), True, False, True)
    return sides[first[counts == 1]]


def _data_of(msh: Any) -> MeshData:
    return cast(MeshData, msh) if isinstance(msh, tuple) else without_groups(msh)


def _mesh_of(msh: AnyMesh | MeshData) -> Mesh:
    return as_mesh(_data_of(msh).mesh)


def _like(msh: AnyMesh | MeshData, fine: Mesh) -> Mesh | MeshData:
    return transfer_data(_data_of(msh), fine) if isinstance(msh, tuple) else fine


def _checked(mesh: Mesh, dim: int, entities: npt.ArrayLike) -> Ints:
    mesh.topology.create_entities(dim)
    with together(mesh.comm):
        return np.flatnonzero(entity_mask(mesh.topology, dim, entities))


def _divided(coarse: Coarse, divide: Callable[[Family], Family], partitioner: Placement) -> Mesh:
    mesh = coarse.whole.mesh
    family = on_root(mesh.comm, lambda: divide(undivided(coarse.serial))) or {}
    if partitioner is None or isinstance(partitioner, IdentityPartitionerPlaceholder):
        has_ghosts = partitioner and mesh.comm.allreduce(mesh.topology.index_map(3).num_ghosts)
        mode = GhostMode.shared_facet if has_ghosts else GhostMode.none
        partitioner = coarse.keeping_ranks(family, mode)
    return coarse.refined(family, partitioner)
