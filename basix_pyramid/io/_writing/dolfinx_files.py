"""DOLFINx's `VTKFile` and `VTXWriter`, for a subdivided mesh."""

import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from types import TracebackType
from typing import Self

from mpi4py import MPI

from basix_pyramid._backend.lifetimes import lasting_comm
from basix_pyramid._backend.parallel import on_root
from basix_pyramid._backend.vtx import TetrahedronSeries, VTXMeshPolicy
from basix_pyramid._errors import InputError
from basix_pyramid._readers import text
from basix_pyramid._types import Filename
from basix_pyramid.fem import Function
from basix_pyramid.io._overwriting import check_path
from basix_pyramid.io._writing.grid import Grid, grid_of
from basix_pyramid.io._writing.results import add_to_collection
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import AnyMesh


class OpenFile:
    """What DOLFINx's classes of files share. Unless it only reads, it makes its folder.

    Attributes:
        comm: The communicator.
    """

    def __init__(self, comm: MPI.Comm, filename: Filename, file_mode: str) -> None:
        if file_mode not in ("r", "w", "a"):
            raise InputError(f"the mode of a file is 'r', 'w' or 'a', not {file_mode!r}")
        self.comm = lasting_comm(comm)
        self._obstacle = "it is open for reading" if file_mode == "r" else ""
        if file_mode != "r":
            on_root(self.comm, lambda: _make_folder(Path(filename)))

    def check_use(self, mesh: Mesh | None = None, t: float = 0.0) -> None:
        """Refuse to write a mesh, or at a time, that the file cannot take.

        Args:
            mesh: The mesh to write, if any.
            t: The time of the step.

        Raises:
            InputError: If the file is closed or only read, or has other ranks, or t is not finite.
        """
        if self._obstacle:
            raise InputError(f"cannot write to the file: {self._obstacle}")
        if mesh and MPI.Comm.Compare(mesh.comm, self.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("the file and the mesh must have the same communicator")
        if not math.isfinite(t):
            raise InputError(f"a time must be finite, not {t}")

    def flush(self) -> None:
        """Do nothing: each write is complete when it returns."""

    def close(self) -> None:
        """Close the file."""
        self._obstacle = "it is closed"

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.close()


def _make_folder(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


class VTKFile(OpenFile):
    """A `.pvd` file, which lists a `.vtu` file for each write. Those are as from `io.write`.

    Args:
        comm: The communicator.
        filename: The file.
        file_mode: `"w"`, or `"a"` to keep what the file lists.
    """

    def __init__(self, comm: MPI.Comm, filename: Filename, file_mode: str) -> None:
        super().__init__(comm, filename, file_mode)
        self._path = check_path(self.comm, filename, [".pvd", Path(filename).suffix.lower()])
        earlier = on_root(self.comm, lambda: _listed(self._path) if file_mode == "a" else [])
        self._steps: list[tuple[float, Path]] = self.comm.bcast(earlier)

    def write_mesh(self, mesh: AnyMesh, t: float = 0.0) -> None:
        """Write a mesh. Collective.

        Args:
            mesh: The mesh.
            t: The time of the step.
        """
        self._write(grid_of(mesh), float(t))

    def write_function(self, u: Function | Sequence[Function], t: float = 0.0) -> None:
        """Write functions with their mesh. Collective.

        Args:
            u: A function, or a list of them.
            t: The time of the step.
        """
        self._write(grid_of(u), float(t))

    def _write(self, grid: Grid, t: float) -> None:
        self.check_use(grid.mesh, t)
        self._steps.append((t, add_to_collection(self._path, self._steps, grid, t)))


def _listed(path: Path) -> list[tuple[float, Path]]:
    entries = text.parse_xml(path).iter("DataSet") if path.exists() else ()
    return [(float(e.get("timestep", 0)), Path(e.get("file", ""))) for e in entries]


class VTXWriter(OpenFile):
    """A time series in ADIOS2's format, which DOLFINx's own class writes. Collective.

    It gets the small cells of `io.write`, cut into tetrahedra. So the functions may have any
    elements, and different ones.

    Args:
        comm: The communicator.
        filename: The folder to write, whose name usually ends in `.bp`.
        output: A mesh, a function, or functions with different names.
        engine: ADIOS2's engine.
        mesh_policy: Whether to write the mesh at each step, or only at the first.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        filename: Filename,
        output: AnyMesh | Function | Sequence[Function],
        engine: str = "BPFile",
        mesh_policy: VTXMeshPolicy = VTXMeshPolicy.update,
    ) -> None:
        super().__init__(comm, filename, "w")
        self._grid = grid = grid_of(output)
        self.check_use(grid.mesh)
        self._series = TetrahedronSeries(
            self.comm,
            Path(filename),
            grid.tetrahedra(),
            grid.points(),
            grid.shapes,
            engine,
            mesh_policy,
        )

    def write(self, t: float) -> None:
        """Add a step, with the present values. Collective.

        Args:
            t: The time of the step.
        """
        self.check_use(t=t)
        self._series.write(float(t), self._grid.points(), self._grid.point_data())

    def close(self) -> None:
        """Finish the file. Collective."""
        self._series.close()
        super().close()

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if error is None or self.comm.size == 1:  # The other ranks may not be here.
            self.close()
