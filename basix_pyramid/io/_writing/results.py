"""Writing results for ParaView and other programs that read VTK's formats."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from pathlib import Path

from mpi4py import MPI

import numpy as np

from basix_pyramid._backend.parallel import on_root
from basix_pyramid._errors import InputError
from basix_pyramid._files import replacing
from basix_pyramid._types import Filename
from basix_pyramid.fem import Function
from basix_pyramid.io._overwriting import check_path
from basix_pyramid.io._writing.grid import Fields, Grid
from basix_pyramid.io._writing.vtkhdf import append_step, write_vtkhdf
from basix_pyramid.io._writing.vtu import collection, write_vtu
from basix_pyramid.mesh import MeshData
from basix_pyramid.mesh._internal import origin_of

WRITERS = {".vtu": write_vtu, ".vtkhdf": write_vtkhdf}


@contextlib.contextmanager
def _replacing(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """Give all ranks the draft of `replacing`, which only the first one touches."""
    with contextlib.ExitStack() as stack:
        yield stack.enter_context(replacing(path)) if comm.rank == 0 else path
        on_root(comm, stack.close)


def add_to_collection(index: Path, steps: list[tuple[float, Path]], grid: Grid, t: float) -> Path:
    """Write a `.vtu` file, and the `.pvd` file that lists it after some others. Collective."""
    path = index.with_name(f"{index.stem}_{len(steps):06d}.vtu")
    for target in (index, path):
        check_path(grid.comm, target, [target.suffix.lower()], origin_of(grid.mesh).files)
    with _replacing(grid.comm, path) as draft:
        write_vtu(draft, grid)
    with _replacing(grid.comm, index) as draft:
        text = collection([*steps, (t, path)])
        on_root(grid.comm, lambda: draft.write_text(text, encoding="utf-8"))
    return path


def write(
    filename: Filename,
    fields: Fields,
    data: MeshData | None = None,
    subdivisions: int | None = None,
    *,
    cell_data: Mapping[str, Function] | None = None,
) -> None:
    """Write fields to a `.vtu` or `.vtkhdf` file. If that fails, an older file stays. Collective.

    Args:
        filename: The file.
        fields: A function, a list of functions, or a dictionary from names to functions or UFL
            expressions. Their values may be scalars, vectors or matrices.
        data: The result of reading the mesh, for the cell data `group`.
        subdivisions: Into how many parts to cut each edge. By default, the highest degree.
        cell_data: Scalar functions of degree 0 by name, to write as arrays on the cells.

    Example:
        >>> from basix_pyramid import io, poisson
        >>> solution = poisson.solve("meshes/box.msh", source=1)
        >>> _ = io.write("box.vtu", {"u": solution.u, "flux": solution.flux}, solution.data)
    """
    grid = Grid(fields, data, subdivisions)
    for name, u in (cell_data or {}).items():
        grid.add_cell_data(name, u)
    path = check_path(grid.comm, filename, WRITERS, origin_of(grid.mesh).files)
    with _replacing(grid.comm, path) as draft:
        WRITERS[path.suffix.lower()](draft, grid)


class TimeSeries:
    """A file to write fields to at one time after another. It is complete after each `write`.

    Args:
        filename: A `.vtkhdf` file, or a `.pvd` file, which lists a `.vtu` file for each time.
        fields: As in `write`. Each step has the values that they have at that moment.
        data: As in `write`.
        subdivisions: As in `write`.
    """

    def __init__(
        self,
        filename: Filename,
        fields: Fields,
        data: MeshData | None = None,
        subdivisions: int | None = None,
    ) -> None:
        self._grid = grid = Grid(fields, data, subdivisions)
        self._path = check_path(
            grid.comm, filename, [".vtkhdf", ".pvd"], origin_of(grid.mesh).files
        )
        self._steps: list[tuple[float, Path]] = []
        self._nodes = self._grid.mesh.geometry.x.copy()

    def write(self, t: float) -> None:
        """Add a step, at a later time than the last. Collective.

        Args:
            t: The time of the step.

        Raises:
            InputError: If the time is not later than the last.
        """
        t = float(t)
        grid = self._grid
        path = self._path
        if not math.isfinite(t) or (self._steps and t <= self._steps[-1][0]):
            raise InputError(f"the times of a series must be finite and rising, but got {t}")
        if path.suffix.lower() == ".pvd":
            path = add_to_collection(path, self._steps, grid, t)
        elif self._steps:
            moved = not np.array_equal(self._nodes, grid.mesh.geometry.x)
            append_step(path, grid, t, bool(grid.comm.allreduce(moved)))
        else:
            with _replacing(grid.comm, path) as draft:
                write_vtkhdf(draft, grid, t)
        self._nodes = grid.mesh.geometry.x.copy()
        self._steps.append((t, path))

    def __enter__(self) -> TimeSeries:
        return self

    def __exit__(self, *_: object) -> None:
        """Do nothing: no file is open between steps."""
