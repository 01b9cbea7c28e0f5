"""DOLFINx's writer of ADIOS2 files, on tetrahedra that belong to no partitioned mesh."""

import enum
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx

from basix_pyramid._backend import cpp
from basix_pyramid._errors import UnsupportedError
from basix_pyramid._types import Floats, Ints

#: DOLFINx has it only if it has ADIOS2.
VTXMeshPolicy: Any = getattr(
    dolfinx.io, "VTXMeshPolicy", enum.Enum("VTXMeshPolicy", "update reuse")
)


class TetrahedronSeries:
    """Fields at the points of tetrahedra, which no two ranks share. Collective."""

    def __init__(
        self,
        comm: MPI.Comm,
        path: Path,
        cells: Ints,
        x: Floats,
        shapes: dict[str, tuple[int, ...]],
        engine: str,
        policy: VTXMeshPolicy,
    ) -> None:
        if not dolfinx.has_adios2:
            raise UnsupportedError("VTXWriter needs a DOLFINx with ADIOS2: use io.TimeSeries")
        self._mesh, self._functions = cpp.linear_functions(comm, cells, x, shapes)
        output = self._functions or self._mesh
        self._writer = dolfinx.io.VTXWriter(comm, path, output, engine, policy)

    def write(self, t: float, x: Floats, values: dict[str, Floats]) -> None:
        """Add a step."""
        self._mesh.geometry.x[:] = x
        for function in self._functions:
            function.x.array[:] = values[function.name].ravel()
        self._writer.write(t)

    def close(self) -> None:
        """Finish the file."""
        self._writer.close()
