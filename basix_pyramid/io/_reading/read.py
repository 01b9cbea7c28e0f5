"""Reading a mesh file."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

from basix_pyramid._backend.cpp import Partitioner
from basix_pyramid._errors import InputError, MeshDefectWarning, MeshError
from basix_pyramid._files import check_readable
from basix_pyramid._periods import Periods
from basix_pyramid._readers import process, welding
from basix_pyramid._readers.gmsh_model import Model
from basix_pyramid._types import Filename, Floats
from basix_pyramid.io._reading.arrays import as_functions
from basix_pyramid.io._reading.interpret import Contents, interpret
from basix_pyramid.io._reading.part import CellSizes, Meshing, check_meshing, is_part, part_contents
from basix_pyramid.mesh import MeshData, make_periodic, uniform_refine
from basix_pyramid.mesh._internal import TooCoarse, distribute, origin_of


def read_mesh(
    filename: Filename,
    comm: MPI.Comm = MPI.COMM_WORLD,
    rank: int = 0,
    partitioner: Partitioner | None = None,
    *,
    repair: bool = False,
    join: float | None = None,
) -> MeshData:
    """Read, check and distribute a mesh with its groups and its data. Collective.

    It reads gmsh's MSH, CGNS, Exodus, Fluent, MED, UNV, Abaqus, Nastran, SU2, VTK and XDMF files.
    What a file declares and the result lacks is named in a warning. A `.geo` file is a program,
    which gmsh runs and meshes. No other file is run. A CAD part is meshed as by `mesh_part`.

    Args:
        filename: The file.
        comm: The communicator to distribute the mesh on.
        rank: The rank that reads the file.
        partitioner: As from `mesh.create_cell_partitioner`. By default there are no ghost cells.
        repair: Whether to move inner nodes until no cell is flat or tangled. A warning says what
            has moved.
        join: Merge the nodes that are within this distance of each other, as those of zones that
            the file does not connect, or of cells that have their own points.

    Returns:
        The mesh with its groups, and the file's arrays as its `functions`.

    Raises:
        MeshError: If the file cannot be read, or a solution on its mesh would be wrong.

    Example:
        >>> from basix_pyramid import io
        >>> data = io.read_mesh("meshes/box.msh")
        >>> list(data.mesh.cell_counts()), data.physical_groups["xmin"].dim
        (['tetrahedron', 'pyramid', 'hexahedron'], 2)
    """
    return read_or_mesh(filename, comm, rank, partitioner, Meshing(repair=repair, join=join))


def mesh_part(
    part: Filename | Model,
    size: CellSizes = None,
    order: int | None = None,
    cells: str = "hybrid",
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    partitioner: Partitioner | None = None,
    progress: Callable[[str], None] | None = None,
    unit: str | None = None,
    join: float | None = None,
    periodic: Periods | None = None,
) -> MeshData:
    """Mesh the solids of a CAD part, with affine hexahedra and pyramids inside them. Collective.

    Each face and each solid becomes a group, unless the model has physical groups of its own.

    Args:
        part: A STEP, IGES, BREP or closed STL file, a `.geo` script, or `gmsh.model` on the first
            rank, which is left as it is.
        size: The size of the cells, which shrink at small features. By default it suits the part,
            and is in the result's `notes`. A dictionary gives groups of faces or of solids their
            own, with the key None for the rest.
        order: The geometry's order, from 1 to 6. By default 2, or 1 if all faces are planes.
        cells: `"hybrid"`, or `"tetrahedra"` for those alone.
        comm: The communicator to distribute the mesh on.
        partitioner: As from `mesh.create_cell_partitioner`. By default there are no ghost cells.
        progress: Is told each stage, on the first rank.
        unit: `"m"`, `"cm"`, `"mm"`, `"in"` or `"ft"`: what to turn the lengths of a STEP or IGES
            file into. By default mm, but a file that has another unit is refused.
        join: Close the gaps and the overlaps between solids that are narrower than this.
        periodic: Give opposite walls the same faces, and join them as `mesh.make_periodic` does.

    Returns:
        The mesh with its groups.

    Raises:
        MeshError: If the file cannot be read, has no closed solid, or cannot be meshed.
        InputError: If the mesh would not fit in memory.

    Example:
        >>> from basix_pyramid import io
        >>> data = io.mesh_part("meshes/housing.step", size=12)
        >>> data.unit, "bore" in data.physical_groups
        ('mm', True)
    """
    how = Meshing(size, order, cells, progress, join=join, unit=unit, periodic=periodic)
    with naming(part):
        data = share(comm, lambda: part_contents(part, how), 0, partitioner)
        return [data, *join_walls(data, how, partitioner)][-1]


def read_or_mesh(
    filename: Filename,
    comm: MPI.Comm,
    rank: int,
    partitioner: Partitioner | None,
    how: Meshing,
) -> MeshData:
    """Do the work of `read_mesh`, with a choice of how a part is meshed. Collective.

    The result is neither graded nor periodic yet, though a part's walls match.
    """
    check_meshing(how)
    if not is_part(Path(filename)) and how.has_choices:
        raise InputError(
            "a size, an order, a unit or a choice of cells is for a CAD part, and "
            f"{os.fspath(filename)} is none"
            + ": mesh its solids with `mesh` first"
            * str(filename).endswith(".geo")
        )

    def produce() -> Contents:
        path = Path(filename)
        contents = part_contents(path, how) if is_part(path) else read_serial(path, how.join)
        return contents.repaired() if how.repair else contents

    is_strict = how.refuses_defects and not is_part(Path(filename))
    with naming(filename), _refuse_defects() if is_strict else contextlib.nullcontext():
        data = share(comm, produce, rank, partitioner)

    def remesh(finer: Floats) -> MeshData:
        further = how._replace(finer=np.vstack([how.finer, finer]))
        return read_or_mesh(filename, comm, rank, partitioner, further)

    origin_of(data.mesh).remesh = remesh if how.with_deviations else None
    return data


def join_walls(
    data: MeshData, how: Meshing, partitioner: Partitioner | None = None
) -> Iterator[MeshData]:
    """Make a mesh periodic by `how.periodic`, if given, and yield each step's mesh. Collective."""
    while how.periodic is not None:
        how.report("joining the walls")
        try:
            yield (data := make_periodic(data, how.periodic, partitioner))
            break
        except TooCoarse:
            data = uniform_refine(data)
            data.notes += ("halved all edges, since there were too few cells from wall to wall",)
            yield data


@contextlib.contextmanager
def naming(source: Filename | Model) -> Iterator[None]:
    """Put the name of a file in front of an error about it."""
    try:
        yield
    except MeshError as error:
        if not isinstance(source, str | os.PathLike):
            raise
        raise MeshError(f"{os.fspath(source)}: {error}") from None


@contextlib.contextmanager
def _refuse_defects() -> Iterator[None]:
    """Turn a `MeshDefectWarning` into a `MeshError`."""
    try:
        with warnings.catch_warnings(action="error", category=MeshDefectWarning):
            yield
    except MeshDefectWarning as defect:
        raise MeshError(
            f"{defect}. To solve on this mesh as it is, give --accept-defects (in Python, pass "
            "the result of io.read_mesh)"
        ) from None


def share(
    comm: MPI.Comm, produce: Callable[[], Contents], root: int, partitioner: Partitioner | None
) -> MeshData:
    """Produce a mesh on one rank, and distribute it with its data."""
    produced = functools.cache(produce)
    data = distribute(comm, lambda: produced().mesh, root, partitioner)
    data.functions = as_functions(data.mesh, produced() if comm.rank == root else None, root)
    facts = (produced().notes, produced().unit, produced().files) if comm.rank == root else None
    data.notes, data.unit, files = comm.bcast(facts, root)
    origin_of(data.mesh).files = files
    origin_of(data.mesh).deviations = produced().deviations if comm.rank == root else None
    return data


def read_serial(path: Path, distance: float | None = None) -> Contents:
    """Read a file on this rank, without checking its mesh. Nodes within a distance are merged."""
    check_readable(path)
    raw = process.call("_readers.files.read", path.absolute())
    if distance is None:
        return interpret(raw)
    note = f"merged {welding.join(raw, distance):,} nodes with others within {distance:g}"
    return interpret(raw)._replace(notes=(note,))
