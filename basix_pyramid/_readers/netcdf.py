"""Opening netCDF files, with the checks that the library lacks."""

import contextlib
import importlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import netCDF4

from basix_pyramid._errors import MeshError
from basix_pyramid._readers.includes import Includes

#: The bytes of each type of the classic formats, by its number.
_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


@contextlib.contextmanager
def opened(path: Path, format_name: str) -> Iterator[netCDF4.Dataset]:
    """Give a file that is whole and leads to no foreign ones, and turn the errors into ours."""
    with path.open("rb") as file:
        if file.read(3) == b"CDF":
            # For what is missing of a classic file, netCDF gives zeros.
            if (missing := _ClassicHeader(file).file_size() - path.stat().st_size) > 0:
                raise MeshError(f"the file is cut short: {missing:,} bytes are missing")
        else:
            hdf5 = importlib.import_module(f"{__package__}.hdf5")  # h5py takes time to load.
            with hdf5.opened(path, f"{format_name}, nor any classic netCDF", Includes(path)):
                pass
    try:
        with netCDF4.Dataset(path) as dataset:
            dataset.set_auto_maskandscale(False)
            dataset.set_auto_chartostring(False)
            yield dataset
    except OSError, RuntimeError:
        raise MeshError("the netCDF file is damaged or cut short") from None


class _ClassicHeader:
    """The header of CDF-1, CDF-2 or CDF-5, after "CDF", as the NetCDF User's Guide specifies it."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = self._number(1)
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def file_size(self) -> int:
        """Return where the last value ends."""
        records = self._count()
        if records == 256**self._count_bytes - 1:  # The writer did not know.
            records = 0
        lengths = [self._count() for _ in self._named_entries()]
        self._skip_attributes()
        ends = [0]
        in_records = []  # The start and the bytes of each variable in the first record.
        for _ in self._named_entries():
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._number(4)] * math.prod(filter(None, shape))
            self._count()
            start = self._number(self._offset_bytes)
            if shape[:1] == [0]:
                in_records.append((start, size))
            else:
                ends.append(start + size)
        padded = len(in_records) > 1
        stride = sum(size + -size % 4 * padded for _, size in in_records)
        ends += [start + (records - 1) * stride + size for start, size in in_records if records]
        return max(ends)

    def _number(self, size: int) -> int:
        if len(data := self._file.read(size)) < size:
            raise MeshError("the file is cut short in its header")
        return int.from_bytes(data, "big")

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _skip(self, size: int) -> None:
        self._file.seek(size + -size % 4, 1)

    def _named_entries(self) -> Iterator[None]:
        """Go through a list of dimensions, attributes or variables, and stop after each name."""
        self._number(4)
        for _ in range(self._count()):
            self._skip(self._count())
            yield

    def _skip_attributes(self) -> None:
        for _ in self._named_entries():
            self._skip(_TYPE_BYTES[self._number(4)] * self._count())
