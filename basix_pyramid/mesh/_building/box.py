"""Structured meshes of boxes: DOLFINx's, and a hybrid one for studies and benchmarks."""

import functools
import inspect
import itertools
import math
import numbers
from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np
from basix import CellType
from dolfinx.mesh import GhostMode

from basix_pyramid._backend import cpp
from basix_pyramid._backend.lifetimes import lasting_comm
from basix_pyramid._backend.memory import check_memory
from basix_pyramid._errors import InputError
from basix_pyramid._types import Ints
from basix_pyramid.elements._internal import padded_sub_entities
from basix_pyramid.mesh._building.distribute import BYTES_TO_CREATE_A_CELL, distribute
from basix_pyramid.mesh._building.partition import partitioner_for
from basix_pyramid.mesh._building.serial import Group, SerialMesh
from basix_pyramid.mesh._core.mesh_data import MeshData

#: The measured peak of `dolfinx.mesh.create_box`, a little low.
_BYTES_PER_DOLFINX_CELL = 200

# Ways to fill a small cube whose corner (i, j, k) has the number i + 2 j + 4 k. Where a face is
# cut, the cut runs from its lowest corner to its highest, so neighbours always match.
type _Filling = dict[CellType, list[list[int]]]
_PATHS = [[0, a, a + b, 7] for a, b in itertools.permutations((1, 2, 4), 2)]
_HEXAHEDRON: _Filling = {CellType.hexahedron: [list(range(8))]}
_PRISMS: _Filling = {CellType.prism: [[0, 2, 6, 1, 3, 7], [0, 4, 6, 1, 5, 7]]}
_TETRAHEDRA: _Filling = {CellType.tetrahedron: _PATHS}
_TRANSITION: _Filling = {
    CellType.pyramid: [[0, 2, 4, 6, 7]],
    CellType.tetrahedron: [path for path in _PATHS if path[2] != 6],
}


def _guarding[**P](create: Callable[P, dolfinx.mesh.Mesh]) -> Callable[P, dolfinx.mesh.Mesh]:
    """Make one of DOLFINx's functions refuse a box that cannot fit, and its mesh safe to free."""

    @functools.wraps(create)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> dolfinx.mesh.Mesh:
        given = inspect.signature(create).bind(*args, **kwargs)
        given.apply_defaults()
        named = given.arguments
        sizes = named["n"] if "n" in named else [named[f"n{axis}"] for axis in "xyz"]
        per_cube = {"tetrahedron": 6, "prism": 2}.get(named["cell_type"].name, 1)
        cells = per_cube * math.prod(map(int, sizes))
        needed = _BYTES_PER_DOLFINX_CELL * cells
        comm = lasting_comm(named["comm"])
        check_memory(comm, f"a box of {cells:,} cells", "take fewer cells", spread=needed)
        return cpp.guarded(create(*args, **kwargs))

    return guarded


create_box = _guarding(dolfinx.mesh.create_box)
create_unit_cube = _guarding(dolfinx.mesh.create_unit_cube)


def create_hybrid_cube(
    comm: MPI.Comm,
    n: int,
    prisms: bool = False,
    distortion: float = 0.0,
    seed: int = 0,
    ghost_mode: GhostMode = GhostMode.none,
) -> MeshData:
    """Mesh the unit cube with hexahedra for x < 1/2, a layer of pyramids, and tetrahedra.

    The faces are in the groups `xmin` … `zmax` (1 to 6), and the cells in `left` (7) and `right`
    (8). All cells are affine, unless they are distorted. Collective.

    Args:
        comm: The communicator to distribute the mesh on.
        n: The number of small cubes along each side. It must be even.
        prisms: Whether prisms take the place of the hexahedra with z > 1/2.
        distortion: How far inner nodes move at random along each axis, at most, in units of 1 / n.
        seed: The seed of that movement.
        ghost_mode: Whether ranks get copies of the cells across their faces.

    Returns:
        The mesh with its groups.

    Raises:
        InputError: If n is odd, or the mesh would not fit in memory.

    Example:
        >>> from mpi4py import MPI
        >>> from basix_pyramid import mesh
        >>> cube = mesh.create_hybrid_cube(MPI.COMM_WORLD, 2)
        >>> cube.mesh.cell_counts()
        {'tetrahedron': 16, 'pyramid': 4, 'hexahedron': 4}
    """
    check_cube(comm, n)
    partitioner = partitioner_for(comm, ghost_mode)
    return distribute(comm, lambda: hybrid_cube(n, prisms, distortion, seed), 0, partitioner)


def check_cube(comm: MPI.Comm, n: int) -> None:
    """Refuse a size that `create_hybrid_cube` cannot make. Collective."""
    if not isinstance(n, numbers.Integral) or n < 2 or n % 2:
        raise InputError(f"the number of cubes along a side must be even and positive, not {n}")
    cells = sum(cube_counts(n).values())
    job = f"the cube with n = {n}, of {cells:,} cells,"
    check_memory(comm, job, "take a smaller n", on_root=BYTES_TO_CREATE_A_CELL * cells)


def cube_counts(n: int) -> dict[CellType, int]:
    """Return the number of cells of each type in the hybrid cube without prisms."""
    layer = int(n) ** 2
    half = layer * (int(n) // 2)
    return {
        CellType.tetrahedron: 6 * half - 2 * layer,
        CellType.pyramid: layer,
        CellType.hexahedron: half,
    }


def hybrid_cube(n: int, prisms: bool = False, distortion: float = 0.0, seed: int = 0) -> SerialMesh:
    """Return the arrays of `create_hybrid_cube`."""
    lattice = np.indices((n + 1,) * 3).reshape(3, -1).T
    i, _, k = origins = np.indices((n,) * 3).reshape(3, -1)
    strides = np.array([(n + 1) ** 2, n + 1, 1])
    corners = (strides @ origins)[:, None] + np.indices((2, 2, 2)).reshape(3, -1).T @ strides[::-1]
    left = 2 * i < n
    upper = (2 * k >= n) & prisms
    transition = (2 * i == n) & ~upper
    tables: dict[CellType, list[Ints]] = {}
    for where, filling in (
        (left & ~upper, _HEXAHEDRON),
        (left & upper, _PRISMS),
        (transition, _TRANSITION),
        (~left & ~transition, _TETRAHEDRA),
    ):
        for cell, pattern in filling.items():
            tables.setdefault(cell, []).append(
                corners[where][:, pattern].reshape(-1, len(pattern[0]))
            )

    inner = ((lattice > 0) & (lattice < n)).all(axis=1, keepdims=True)
    shift = np.random.default_rng(seed).uniform(-distortion, distortion, lattice.shape)
    mesh = SerialMesh((lattice + inner * shift) / n, {c: np.vstack(t) for c, t in tables.items()})
    for tag, (axis, end) in enumerate(itertools.product(range(3), (0, n)), start=1):
        faces = []
        for cell, vertices in mesh.cells.items():
            on_side = (lattice[:, axis] == end)[vertices]
            near = on_side.any(axis=1)
            local = padded_sub_entities(cell, 2)
            faces.append(vertices[near][:, local][on_side[near][:, local].all(axis=2)])
        name = "xyz"[axis] + ("max" if end else "min")
        mesh.groups.append(Group(2, tag, name, np.vstack(faces)))
    is_left = np.concatenate([2 * lattice[v, 0].max(axis=1) <= n for v in mesh.cells.values()])
    mesh.groups.append(Group(3, 7, "left", np.flatnonzero(is_left)))
    mesh.groups.append(Group(3, 8, "right", np.flatnonzero(~is_left)))
    return mesh
