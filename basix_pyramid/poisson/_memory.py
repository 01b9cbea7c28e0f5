"""The memory that a solve will take. All figures are measured, and a little low."""

from mpi4py import MPI

from basix_pyramid._backend.memory import check_memory
from basix_pyramid.elements._internal import sub_entities
from basix_pyramid.fem._internal import (
    BYTES_PER_MATRIX_ENTRY,
    COARSER,
    CellCounts,
    as_element,
    cell_counts,
    estimate_dofs,
    estimate_entries,
)
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import outer_patches

#: The matrix-free solver: vectors for each DOF, tables for each cell, and GAMG for each vertex.
_BYTES_PER_DOF = 170
_BYTES_PER_CELL = 200
_BYTES_PER_VERTEX = 700
#: Nested dissection leaves in the factor about this many entries for each DOF, times the number of
#: DOFs across the body.
_FILL = 12.0


def check_room_to_solve(
    comm: MPI.Comm, cells: CellCounts, family: str, degree: int, method: str, thickness: float = 0
) -> None:
    """Refuse a solve that cannot fit. A direct one needs `cells_across`. Collective."""
    dofs = estimate_dofs(cells, family, degree)
    size = float(_BYTES_PER_DOF * dofs + _BYTES_PER_CELL * sum(cells.values()))
    vertices = estimate_dofs(cells, family, 1)
    size += _BYTES_PER_VERTEX * vertices
    advice = COARSER
    if method != "matrix-free":
        element = as_element((family, degree), list(cells), None)
        size += BYTES_PER_MATRIX_ENTRY * estimate_entries(cells, element, element)
        advice += ", or the matrix-free solver"
    if method == "direct":
        size += 8 * _FILL * dofs * thickness * (dofs / max(vertices, 1)) ** (1 / 3)
    job = f"the {method} solver, for at least {dofs:,} DOFs of degree {degree},"
    check_memory(comm, job, advice, spread=size)


def cells_across(mesh: Mesh) -> float:
    """Return six times the volume over the surface, counted in cells. Collective.

    That is n for a cube of n³ small ones, and less for a plate or a rod of as many.
    """
    squares = sum(
        len(cells) * (len(sub_entities(block.cell, 2)[facet or 0]) / 2 - 1)
        for block, cells, facet in outer_patches(mesh)
    )
    return 6 * estimate_dofs(cell_counts(mesh), "tensor", 1) / mesh.comm.allreduce(squares)
