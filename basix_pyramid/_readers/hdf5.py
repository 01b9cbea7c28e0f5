"""Opening HDF5 files, of which MED, VTKHDF and some of CGNS, Exodus and XDMF are made."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from basix_pyramid._errors import MeshError
from basix_pyramid._readers import limits
from basix_pyramid._readers.includes import Includes


@contextlib.contextmanager
def opened(
    path: Path, format_name: str, includes: Includes | None, unused_link: str | None = None
) -> Iterator[h5py.File]:
    """Give a file that leads to no foreign ones, and turn HDF5's errors into ours.

    Args:
        path: The file.
        format_name: What it should be, for a message.
        includes: Finds the files that it may link to, if it may.
        unused_link: The name of links that the caller never follows.
    """
    if not h5py.is_hdf5(path):
        raise MeshError(f"this is not {format_name}: it is no HDF5 file")
    try:
        with h5py.File(path, "r", locking=False) as file:
            _check_storage(file)
            _check_links(file, includes, unused_link, set())
            yield file
    except OSError, RuntimeError, KeyError:
        raise MeshError("the HDF5 file is damaged or cut short") from None


def _check_storage(file: h5py.File) -> None:
    """Refuse datasets whose values are in other files, which HDF5 would read wherever they are."""

    def check(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual):
            raise MeshError(f"the dataset {name} is kept in another file, which is not supported")

    file.visititems(check)


def _check_links(
    file: h5py.File, includes: Includes | None, unused_link: str | None, checked: set[Path]
) -> None:
    """Refuse links that lead out of the folder, at once or through other files."""
    names: list[bytes] = []
    file.id.links.visit(names.append)
    for name in names:
        kind = file.id.links.get_info(name).type
        if kind == h5py.h5l.TYPE_HARD or os.fsdecode(name).split("/")[-1] == unused_link:
            continue
        target = file.id.links.get_val(name)
        if kind == h5py.h5l.TYPE_SOFT:
            if unused_link in os.fsdecode(target).split("/"):
                raise MeshError(f"{os.fsdecode(name)} is a link to a link, which is not supported")
            continue
        written = os.fsdecode(target[0])
        if includes is None:
            raise MeshError(f"{os.fsdecode(name)} is a link to another file, {written}")
        # HDF5 looks there first, and then in the present folder, which could be any.
        beside = Path(file.filename).parent / written
        if includes.find(str(beside)) != beside.resolve():
            raise MeshError(f"the file {written}, which it needs, does not exist")
        if (place := beside.parent.resolve() / beside.name) not in checked:
            checked.add(place)
            with h5py.File(beside, "r", locking=False) as other:
                _check_storage(other)
                _check_links(other, includes, None, checked)


def attributes(path: Path) -> dict[str, dict[str, Any]]:
    """Return those of each group and dataset of a saved file."""
    limits.allow(0)  # The time does not depend on the size of the datasets.
    with opened(path, "a saved file", None) as file:
        names = ["/"]
        file.visit(lambda name: names.append(f"/{name}"))
        try:
            return {name: dict(file[name].attrs) for name in names}
        except KeyError, TypeError, ValueError:
            raise MeshError("the HDF5 file is damaged") from None
