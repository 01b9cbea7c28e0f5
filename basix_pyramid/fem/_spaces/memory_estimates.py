"""How large a problem will be, known before any of it is built."""

from collections.abc import Mapping

from basix import CellType

from basix_pyramid._backend.memory import check_memory
from basix_pyramid.elements._internal import count_dofs, sub_entity_types
from basix_pyramid.fem._spaces.element import Element
from basix_pyramid.mesh import Mesh

#: The measured peak of numbering, for each DOF of each cell.
_BYTES_TO_NUMBER = 16
#: A value and a column in PETSc's matrix, and a column in DOLFINx's pattern.
BYTES_PER_MATRIX_ENTRY = 16

#: The cells of each type in a whole mesh.
type CellCounts = Mapping[CellType, int]


def cell_counts(mesh: Mesh) -> CellCounts:
    """Return `mesh.cell_counts()` by cell type."""
    return {CellType[name]: count for name, count in mesh.cell_counts().items()}


def estimate_dofs(cells: CellCounts, family: str, degree: int) -> int:
    """Estimate the DOFs of a scalar, continuous space, from below: the boundary adds a few.

    A face has two cells. An edge is shared out by the dihedral angles of its cells, which sum to
    2π. Euler's formula then gives the vertices.
    """
    total = 0.0
    for cell, count in cells.items():
        faces = sub_entity_types(cell, 2)
        edges = _EDGES_PER_CELL[cell]
        vertices = edges - len(faces) / 2 + 1
        on_faces = sum(count_dofs(face, family, degree) for face in faces) / 2
        inside = count_dofs(cell, family, degree)
        total += count * (vertices + edges * (degree - 1) + on_faces + inside)
    return round(total)


#: The sums of the dihedral angles, over 2π, of the cells that cut a cube into equal parts.
_EDGES_PER_CELL = {
    CellType.tetrahedron: 7 / 6,
    CellType.pyramid: 11 / 6,
    CellType.prism: 2.0,
    CellType.hexahedron: 3.0,
}


def estimate_entries(cells: CellCounts, test: Element, trial: Element) -> float:
    """Estimate the entries of a matrix, from below: the cells' own, less those that they share."""
    own = sum(count * test.on(c).dim * trial.on(c).dim for c, count in cells.items())
    degree = min(test.degree, trial.degree)
    if test.is_real or trial.is_real:
        return 0
    unshared = 1 if test.discontinuous or trial.discontinuous else _UNSHARED[min(degree, 4) - 1]
    return own * unshared * test.block_size * trial.block_size


#: By degree, the measured share of the entries of tetrahedra that is left after assembly.
_UNSHARED = (0.15, 0.38, 0.53, 0.63)


def check_room_for_space(mesh: Mesh, element: Element) -> None:
    """Refuse a space whose DOFs cannot even be numbered. Collective."""
    cells = cell_counts(mesh)
    entries = sum(count * element.on(cell).dim for cell, count in cells.items())
    job = f"a space of degree {element.degree} on {sum(cells.values()):,} cells"
    check_memory(mesh.comm, job, COARSER, spread=_BYTES_TO_NUMBER * entries)


COARSER = "take a coarser mesh or a lower degree"
