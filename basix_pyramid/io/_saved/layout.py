"""Where a saved mesh and its functions lie in an HDF5 file. All of this runs on one rank."""

import json
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from basix import CellType

from basix_pyramid._backend.hdf5 import load_h5py
from basix_pyramid._errors import MeshError
from basix_pyramid._files import check_readable, check_room, replacing
from basix_pyramid._readers import process
from basix_pyramid._types import Floats
from basix_pyramid.elements._internal import CELLS
from basix_pyramid.io._overwriting import check_replaceable
from basix_pyramid.mesh._internal import Group, SerialMesh, check_nodes

_FORMAT = "basix-pyramid"
#: The latest version, which only a periodic mesh needs. Each earlier one must stay readable.
VERSION = 2
_METADATA_BYTES = 1 << 13


class Tabulated(NamedTuple):
    """Reference points, and values there with shape (cells, points, components)."""

    points: Floats
    values: Floats


class StoredFunction(NamedTuple):
    """An element in JSON, and for each of its parts the values on each cell type."""

    element: str
    parts: list[dict[CellType, Tabulated]]


class Stored(NamedTuple):
    """The contents of a file.

    Attributes:
        mesh: The mesh.
        references: Where the nodes of each cell type lie in the reference cell.
        functions: The functions that the user gave.
        arrays: The arrays of the mesh's own file.
    """

    mesh: SerialMesh
    references: dict[CellType, Floats]
    functions: dict[str, StoredFunction]
    arrays: dict[str, StoredFunction]


def _checksum(stored: Stored) -> int:
    """Return that of all text. HDF5 keeps that apart from what its own checksums cover."""
    texts = [group.name for group in stored.mesh.groups]
    for functions in (stored.functions, stored.arrays):
        texts += [text for name, u in functions.items() for text in (name, u.element)]
    return zlib.crc32(json.dumps(texts).encode())


def write(path: Path, stored: Stored) -> None:
    """Write a file. If that fails, an older one stays."""
    check_replaceable(path)
    mesh = stored.mesh
    arrays: dict[str, np.ndarray] = {"mesh/nodes": mesh.x}
    facts: dict[str, dict[str, Any]] = {"/": {"format": _FORMAT, "version": 1}}
    if mesh.leaders is not None:
        arrays["mesh/leaders"] = mesh.leaders.astype(np.int64)
        facts["/"]["version"] = 2
    facts["/"]["checksum"] = _checksum(stored)
    facts["mesh"] = {"degree": mesh.degree}
    for cell, nodes in mesh.cells.items():
        arrays[f"mesh/{cell.name}/nodes"] = nodes.astype(np.int64)
        arrays[f"mesh/{cell.name}/points"] = stored.references[cell]
    for k, (dim, tag, name, members) in enumerate(mesh.groups):
        arrays[f"groups/{k}"] = members.astype(np.int64)
        facts[f"groups/{k}"] = {"dim": dim, "tag": tag, "name": name}
    for kind in ("functions", "arrays"):
        for k, (name, u) in enumerate(getattr(stored, kind).items()):
            facts[f"{kind}/{k}"] = {"name": name, "element": u.element}
            for part, tables in enumerate(u.parts):
                for cell, table in tables.items():
                    arrays |= {
                        f"{kind}/{k}/{part}/{cell.name}/{n}": a for n, a in table._asdict().items()
                    }
    size = sum(int(1.05 * array.nbytes) + _METADATA_BYTES for array in arrays.values())
    with replacing(path) as draft:
        check_room(draft, size)  # On a full disk HDF5 crashes.
        with load_h5py().File(draft, "w", libver="v110", locking=False) as file:
            for name, array in arrays.items():
                # Even chunks, so that the last wastes no room. Each has a checksum.
                rows = -(-len(array) // (1 + (array.nbytes >> 24)))
                options = (
                    {"chunks": (rows, *array.shape[1:]), "fletcher32": True} if array.size else {}
                )
                file.create_dataset(name, data=array, **options)
            for name, attributes in facts.items():
                file[name].attrs.update(attributes)


def read(path: Path) -> Stored:
    """Read a file of this version, or of an earlier one."""
    check_readable(path)
    # HDF5 hangs on some damage to its heap of text, so a process with a time limit goes first.
    facts = process.call("_readers.hdf5.attributes", path.absolute())
    if facts["/"].get("format") != _FORMAT:
        raise MeshError("this HDF5 file is not one that `save` has written, or it is damaged")
    try:
        if (version := int(facts["/"]["version"])) > VERSION:
            raise MeshError(
                f"it has version {version} of the format, and this release reads up to version "
                f"{VERSION}: install a newer basix-pyramid"
            )
        with load_h5py().File(path, "r", locking=False) as file:
            stored = _version_1(file)
            if version > 1:
                stored.mesh.leaders = np.arange(len(stored.mesh.x))[file["mesh/leaders"][:]]
        if facts["/"].get("checksum", _checksum(stored)) != _checksum(stored):
            raise MeshError("the file is damaged: its names or its elements have changed")
    except MeshError:
        raise
    except OSError, LookupError, RuntimeError, TypeError, ValueError:
        raise MeshError("this is no saved file, or it is damaged or cut short") from None
    return stored


def _version_1(file: Any) -> Stored:
    def numbered(group: Any) -> list[Any]:
        return [group[str(k)] for k in range(len(group))]

    cells = [cell for cell in CELLS if cell.name in file["mesh"]]
    mesh = SerialMesh(
        file["mesh/nodes"][:],
        {cell: file[f"mesh/{cell.name}/nodes"][:] for cell in cells},
        int(file["mesh"].attrs["degree"]),
        [
            Group(int(own.attrs["dim"]), int(own.attrs["tag"]), own.attrs["name"], own[:])
            for own in numbered(file.get("groups", ()))
        ],
    )
    check_nodes(mesh)

    def tabulated(part: Any, cell: CellType) -> Tabulated:
        table = Tabulated(part[f"{cell.name}/points"][:], part[f"{cell.name}/values"][:])
        if table.values.shape[:2] != (len(mesh.cells[cell]), len(table.points)):
            raise ValueError
        return table

    def functions(kind: str) -> dict[str, StoredFunction]:
        return {
            u.attrs["name"]: StoredFunction(
                u.attrs["element"], [{c: tabulated(part, c) for c in cells} for part in numbered(u)]
            )
            for u in numbered(file.get(kind, ()))
        }

    references = {cell: file[f"mesh/{cell.name}/points"][:] for cell in cells}
    return Stored(mesh, references, functions("functions"), functions("arrays"))
