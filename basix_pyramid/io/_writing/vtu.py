"""VTK's XML format: one compressed file with one piece, from any number of ranks."""

import base64
import zlib
from collections.abc import Mapping
from pathlib import Path
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

import numpy as np
from isal import isal_zlib

from basix_pyramid._backend.parallel import on_root
from basix_pyramid.io._writing.grid import Grid, stream

_TYPES = {"float64": "Float64", "int64": "Int64", "int32": "Int32", "uint8": "UInt8"}
#: Arrays are compressed in blocks of so many bytes.
_BLOCK = 1 << 20


def write_vtu(path: Path, grid: Grid) -> None:
    """Write a grid to a new file. Collective."""
    comm = grid.comm
    groups = grid.group_names()
    sections: dict[str, Mapping[str, np.ndarray]] = {
        "Points": {"Points": grid.points()},
        "Cells": {"connectivity": grid.connectivity, "offsets": grid.ends, "types": grid.types},
        "PointData": grid.point_data(),
        "CellData": grid.cell_data,
    }
    point_count, cell_count = comm.allreduce(
        np.array([len(sections["Points"]["Points"]), len(grid.types)])
    )

    def append_bytes(*parts: bytes) -> None:
        def write() -> None:
            with path.open("ab") as file:
                file.writelines(parts)

        on_root(comm, write)

    header = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64" compressor="vtkZLibDataCompressor">',
        "<UnstructuredGrid>\n<FieldData>",
        *(
            f'<DataArray type="Int32" Name={quoteattr(name)} NumberOfTuples="1" '
            f'format="ascii">{tag}</DataArray>'
            for name, tag in groups.items()
        ),
        f'</FieldData>\n<Piece NumberOfPoints="{point_count}" NumberOfCells="{cell_count}">\n',
    ]
    on_root(comm, lambda: path.write_bytes("\n".join(header).encode()))
    for section, arrays in sections.items():
        append_bytes(f"<{section}>\n".encode())
        for name, array in arrays.items():
            # Deflate finds the pattern in the offsets of cells only at the pace of zlib's own code.
            sizes, *blocks = _compressed(comm, array, thorough=array is grid.ends)
            encoded = map(base64.b64encode, (sizes, b"".join(blocks)))
            append_bytes(_format_start_tag(name, array).encode(), *encoded, b"</DataArray>\n")
        append_bytes(f"</{section}>\n".encode())
    append_bytes(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _format_start_tag(name: str, array: np.ndarray) -> str:
    """Return the XML start tag of `array`. Its data are inline: meshio rejects appended data."""
    components = f' NumberOfComponents="{array.shape[1]}"' if array.ndim > 1 else ""
    return (
        f'<DataArray type="{_TYPES[array.dtype.name]}" Name={quoteattr(name)}{components} '
        'format="binary">'
    )


def _compressed(comm: MPI.Comm, array: np.ndarray, thorough: bool) -> list[bytes]:
    """Return, on the first rank, VTK's table of the sizes of an array's blocks, and the blocks."""
    compress = zlib.compress if thorough else isal_zlib.compress
    blocks: list[bytes] = []
    pending = bytearray()

    def take(part: np.ndarray) -> None:
        data = np.ascontiguousarray(part, part.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
        for start in range(0, len(data), _BLOCK):
            pending.extend(data[start : start + _BLOCK].data)
            if len(pending) >= _BLOCK:
                blocks.append(compress(pending[:_BLOCK], 1))
                del pending[:_BLOCK]

    stream(comm, array, take)
    blocks += [compress(pending, 1)] * bool(pending)
    sizes = [len(blocks), _BLOCK, len(pending) or _BLOCK * bool(blocks), *map(len, blocks)]
    return [np.array(sizes, "<u8").tobytes(), *blocks]


def collection(steps: list[tuple[float, Path]]) -> str:
    """Return the `.pvd` file that lists the files of a time series, which lie beside it."""
    entries = "".join(
        f'<DataSet timestep="{t!r}" file={quoteattr(path.name)}/>\n' for t, path in steps
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection" version="0.1">\n'
        f"<Collection>\n{entries}</Collection>\n</VTKFile>\n"
    )
