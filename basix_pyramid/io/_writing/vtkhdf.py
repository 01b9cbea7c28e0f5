"""VTK's HDF5 format: one file, for one time or for many."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from basix_pyramid._backend.hdf5 import load_h5py
from basix_pyramid._backend.parallel import on_root
from basix_pyramid._errors import InputError
from basix_pyramid._files import check_room
from basix_pyramid.io._writing.grid import Grid, stream

_CHUNK_ROWS = 1 << 16
_METADATA_BYTES = 1 << 18


@contextlib.contextmanager
def _opened(path: Path, growth: int = 0) -> Iterator[Any]:
    check_room(path, growth + _METADATA_BYTES)  # On a full disk HDF5 crashes, and ruins the file.
    with load_h5py().File(path, "a", locking=False) as file:
        yield file.require_group("VTKHDF")


def _append(path: Path, name: str, values: Any, start: int | None = None) -> None:
    """Add rows to a dataset, which is made if need be: at its end, unless a start is given."""
    values = np.asarray(values)
    rest = values.shape[1:]
    with _opened(path, (len(values) + _CHUNK_ROWS) * math.prod(rest) * values.itemsize) as root:
        if name not in root:
            rows = int(np.clip(len(values), 256, _CHUNK_ROWS))
            root.create_dataset(
                name, (0, *rest), values.dtype, maxshape=(None, *rest), chunks=(rows, *rest)
            )
        start = len(root[name]) if start is None else start
        root[name].resize(start + len(values), axis=0)
        root[name][start:] = values


def _append_all(path: Path, grid: Grid, arrays: dict[str, np.ndarray]) -> None:
    for name, array in arrays.items():
        stream(grid.comm, array, lambda part, name=name: _append(path, name, part))  # type: ignore[misc]


def _varying(grid: Grid) -> dict[str, np.ndarray]:
    fields = grid.point_data()
    if bad := [name for name in fields if "/" in name or "." in name]:
        raise InputError(f"VTKHDF does not allow / or . in the name of a field: {bad[0]!r}")
    return {
        "Points": grid.points(),
        **{f"PointData/{name}": array for name, array in fields.items()},
    }


def write_vtkhdf(path: Path, grid: Grid, t: float | None = None) -> None:
    """Write a grid to a new file, as the first step of a series if it has a time. Collective."""
    varying = _varying(grid)
    sizes = [len(varying["Points"]), len(grid.types), len(grid.connectivity)]
    totals = grid.comm.allreduce(np.array(sizes))
    groups = grid.group_names("/.") if t is None else {}

    def begin() -> None:
        with _opened(path) as root:
            root.attrs["Version"] = (2, 0)
            root.attrs["Type"] = np.bytes_("UnstructuredGrid")
            for name, total in zip(("Points", "Cells", "ConnectivityIds"), totals, strict=True):
                root[f"NumberOf{name}"] = [total]
            for name, tag in groups.items():
                root[f"FieldData/{name}"] = np.array([tag], "i4")
        _append(path, "Offsets", np.zeros(1, grid.ends.dtype))

    on_root(grid.comm, begin)
    cells = {"Connectivity": grid.connectivity, "Offsets": grid.ends, "Types": grid.types}
    cell_data = {f"CellData/{name}": array for name, array in grid.cell_data.items()}
    _append_all(path, grid, {**cells, **cell_data, **varying})
    if t is not None:
        on_root(grid.comm, lambda: _record_step(path, t))


def append_step(path: Path, grid: Grid, t: float, moved: bool) -> None:
    """Add the present values, and the points if they have moved, to a series. Collective."""
    varying = _varying(grid)
    if not moved:
        del varying["Points"]
    _append_all(path, grid, varying)
    on_root(grid.comm, lambda: _record_step(path, t))


def _record_step(path: Path, t: float) -> None:
    """Make the last rows of each dataset a step. Until then, readers do not see them."""
    with _opened(path) as root:
        count = root["NumberOfPoints"][0]
        done = root.require_group("Steps").attrs.get("NSteps", 0)
        step: dict[str, Any] = {"Values": t, "PartOffsets": 0, "NumberOfParts": 1}
        step |= {
            "PointOffsets": len(root["Points"]) - count,
            "CellOffsets": [0],
            "ConnectivityIdOffsets": [0],
        }
        step |= {
            f"PointDataOffsets/{name}": len(data) - count
            for name, data in root.get("PointData", {}).items()
        }
        step |= {f"CellDataOffsets/{name}": 0 for name in root["CellData"]}
    for name, value in step.items():
        _append(path, f"Steps/{name}", [value], done)
    with _opened(path) as root:
        root["Steps"].attrs["NSteps"] = done + 1
