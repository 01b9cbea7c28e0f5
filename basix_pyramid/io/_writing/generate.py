"""Writing a new mesh file: of a sample shape, or of a part."""

import contextlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from basix_pyramid._backend.memory import check_memory
from basix_pyramid._backend.parallel import on_root
from basix_pyramid._errors import InputError, MeshError
from basix_pyramid._files import check_writable, replacing
from basix_pyramid._mesher.solids import CAD_SUFFIXES
from basix_pyramid._messages import listing
from basix_pyramid._readers import process
from basix_pyramid._readers.gmsh_model import Model
from basix_pyramid._types import Filename
from basix_pyramid.io._reading.interpret import Contents
from basix_pyramid.io._reading.part import (
    BYTES_PER_CELL,
    BYTES_PER_NODE,
    CellSizes,
    Meshing,
    check_meshing,
    is_part,
    part_contents,
)
from basix_pyramid.io._reading.read import naming, read_serial
from basix_pyramid.io._writing.msh import write_msh
from basix_pyramid.mesh import grade
from basix_pyramid.mesh._internal import Whole, checked, checked_as_it_is, distribute, with_groups

_SCRIPTS = Path(__file__).parents[1] / "shapes"

SHAPES = tuple(sorted(script.stem for script in _SCRIPTS.glob("*.geo")))

#: The measured cells of each fine mesh, times the cube of their size.
_CELLS_AT_SIZE_1 = {"borehole": 1.95, "box": 2.76, "heatsink": 1.0}


def generate_mesh(
    name: Filename | Model,
    filename: Filename,
    size: CellSizes = None,
    order: int | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    cells: str = "hybrid",
    repair: bool = False,
    progress: Callable[[str], None] | None = None,
    join: float | None = None,
    unit: str | None = None,
) -> Path:
    """Mesh one of `SHAPES` or a part, check the mesh, and write it as an MSH 4.1 file. Collective.

    Args:
        name: `"box"`, `"borehole"` or `"heatsink"`, or a part as for `mesh_part`. With `repair`
            or `join`, it may be a mesh file too.
        filename: The `.msh` file to write.
        size: The size of the cells. Each shape is about 1 across. By default, a coarse mesh.
        order: The order of the geometry, from 1 to 6. By default 2 if it is curved, else 1.
        comm: The ranks that wait for the file, which the first of them writes.
        cells: For a part, `"hybrid"` or `"tetrahedra"`.
        repair: As in `read_mesh`.
        progress: Is told each stage of a part, on the first rank.
        join: As in `read_mesh`, or for a part as in `mesh_part`.
        unit: As in `mesh_part`.

    Returns:
        The path of the file.
    """
    generate(
        name,
        filename,
        comm,
        Meshing(size, order, cells, progress, repair=repair, join=join, unit=unit),
    )
    return Path(filename)


def generate(
    source: Filename | Model, filename: Filename, comm: MPI.Comm, how: Meshing
) -> Contents | None:
    """Do the work of `generate_mesh`, and return the mesh on the first rank. Collective."""
    check_meshing(how)

    def write() -> Contents:
        with replacing(check_writable(filename, [".msh"])) as draft:
            if source in SHAPES:
                contents = _write_shape(str(source), draft, how)
                if not how.grade:
                    return contents
            else:
                with naming(source):
                    contents = _contents(source, how)
                    check_writable(filename, [".msh"], contents.files)
                    how.report("checking the cells")
                    checked_as_it_is(contents.mesh)
            if how.grade:
                how.report("grading")
                data = grade(
                    distribute(MPI.COMM_SELF, lambda: contents.mesh, check=lambda own: own),
                    how.grade,
                )
                contents = contents._replace(mesh=with_groups(data, Whole(data.mesh)))
            how.report(f"writing {os.fspath(filename)}")
            write_msh(draft, contents.mesh)
            return contents

    return on_root(comm, write)


def _contents(source: Filename | Model, how: Meshing) -> Contents:
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if path is None or is_part(path) or path.suffix.lower() == ".geo":
        contents = part_contents(source, how)
    elif not path.suffix:
        raise InputError(
            f"unknown shape {str(source)!r}: choose from {', '.join(SHAPES)}, or give a part"
        )
    elif (how.repair or how.join is not None or how.grade) and not how.has_choices:
        contents = read_serial(path, how.join)
        if arrays := [*contents.cell_arrays, *contents.node_arrays]:
            warnings.warn(f"these data are not written: {listing(arrays)}", stacklevel=2)
    else:
        raise MeshError(
            f"this is no part ({', '.join(CAD_SUFFIXES)} or .geo). A mesh can only be mended "
            "or graded, with --repair, --join or --grade, and no size, order or choice of cells"
        )
    return contents.repaired() if how.repair else contents


def _write_shape(name: str, draft: Path, how: Meshing) -> Contents:
    if how.join is not None:
        raise InputError(f"the {name} has no nodes to join")
    if how.periodic is not None:
        raise InputError(f"the {name} cannot be periodic")
    if how.unit is not None or how.sizes.keys() - {None}:
        raise InputError(f"the {name} has no unit, and one size for all its groups")
    if how.cells != "hybrid":
        raise InputError(f"the {name} has cells of its own: for others, mesh meshes/{name}.geo")
    if (size := how.sizes.get(None)) is not None:
        cells = _CELLS_AT_SIZE_1[name] / min(size, 1) ** 3
        nodes = cells * ((how.order or 1) ** 3 - 1) / 4
        job = f"the {name} of size {size:g}, with about {cells:.2g} cells,"
        needed = BYTES_PER_CELL * cells + BYTES_PER_NODE * nodes
        check_memory(MPI.COMM_SELF, job, "take a larger size", on_root=needed)
    given = {key: value for key, value in (("size", size), ("order", how.order)) if value}
    # Each of gmsh's two ways to place the apexes of pyramids tangles some meshes.
    for choice in ({}, {"untangle": 0}, {"untangle": 1}):
        process.call(
            "_readers.gmsh_scripts.write_msh", _SCRIPTS / f"{name}.geo", given | choice, draft
        )
        contents = read_serial(draft)
        with contextlib.suppress(MeshError):
            checked(contents.mesh)
            return contents
        with contextlib.suppress(MeshError):
            if how.repair:
                write_msh(draft, mesh := checked(contents.repaired().mesh))
                return contents._replace(mesh=mesh)
    raise MeshError(
        f"gmsh made no valid {name} of this size: try --repair, or a slightly different size"
    )
