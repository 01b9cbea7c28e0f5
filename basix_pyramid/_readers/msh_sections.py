"""The numbers of one section of an MSH file, whether they are text or binary."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from basix_pyramid._errors import MeshError
from basix_pyramid._readers import text
from basix_pyramid._types import Floats, Ints


class Encoding(NamedTuple):
    """The byte order of a binary file, as NumPy writes it, and the bytes of its `size_t`."""

    order: str
    size_bytes: int


class ElementBlock(NamedTuple):
    """Elements of one of gmsh's kinds.

    Attributes:
        kind: gmsh's number for them.
        nodes: The labels of their nodes.
        ids: Their positions among all elements of the file.
        labels: Their own labels.
        groups: The ids in each physical group.
    """

    kind: int
    nodes: Ints
    ids: Ints
    labels: Ints
    groups: dict[int, Ints]


class Section:
    """A section, whose numbers are taken one after another.

    Attributes:
        name: The section's name, without the dollar sign.
        span: What is left of it.
        encoding: The encoding of a binary file, or None.
    """

    def __init__(self, name: str, span: text.Span, encoding: Encoding | None) -> None:
        self.name = name
        self.span = span
        self.encoding = encoding
        self._numbers: np.ndarray | None = None

    def line(self) -> str:
        """Take a line, which is text in a binary file too."""
        span = self.span
        while span.start < span.end:
            end = span.data.find(b"\n", span.start, span.end)
            end = span.end if end < 0 else end + 1
            line = span.data[span.start : end].strip()
            span.start = end
            if line:
                return text.as_utf8(line).decode()
        raise self.too_short()

    def count_line(self) -> int:
        """Take a line that has the number of the entries that follow."""
        line = self.line()
        if not (line.isascii() and line.isdigit()):
            raise MeshError(f"{self.span.place(-1)}: ${self.name} should have a count here")
        if len(line) > 18 or int(line) > self.span.end - self.span.start:
            raise MeshError(
                f"the header of ${self.name} claims {line[:20]} entries, "
                "more than the file can hold"
            )
        return int(line)

    def tag_lines(self) -> Iterator[str]:
        """Take a count, and so many lines."""
        return (self.line() for _ in range(self.count_line()))

    def ints(self, count: int) -> Ints:
        """Take some of C's `int`."""
        return self._integers(self._take(count, "i4"))

    def sizes(self, count: int) -> Ints:
        """Take some of C's `size_t`."""
        return self._integers(
            self._take(count, f"i{self.encoding.size_bytes if self.encoding else 8}")
        )

    def size(self) -> int:
        """Take one of C's `size_t`."""
        return int(self.sizes(1)[0])

    def doubles(self, count: int) -> Floats:
        """Take some of C's `double`."""
        return self._take(count, "f8").astype(float, copy=False)

    def labelled_rows(self, count: int, columns: int) -> tuple[Ints, Floats]:
        """Take rows of one `int` and some `double`."""
        if not 0 <= columns <= self.span.end or count < 0:
            raise self.too_short()
        if self.encoding is None:
            table = self.doubles(count * (1 + columns)).reshape(count, 1 + columns)
            return self._integers(table[:, 0]), table[:, 1:]
        order = self.encoding.order
        row = np.dtype([("label", f"{order}i4"), ("values", f"{order}f8", (columns,))])
        rows = self._take_binary(count, row)
        return rows["label"].astype(np.int64), rows["values"].astype(float)

    def check_end(self) -> None:
        """Refuse a section that has more than its headers say."""
        span = self.span
        if (
            span.data[span.start : span.end].strip()
            if self._numbers is None
            else len(self._numbers)
        ):
            raise MeshError(f"the file is damaged: ${self.name} has more than its headers claim")

    def too_short(self) -> MeshError:
        """Return the error for a section that has less than its headers say."""
        return MeshError(
            f"the file is damaged: the headers of ${self.name} claim more than the file can hold"
        )

    def _take(self, count: int, code: str) -> np.ndarray:
        if self.encoding is not None:
            return self._take_binary(count, np.dtype(self.encoding.order + code))
        if self._numbers is None:
            self._numbers = self.span.numbers(int if self.name == "Elements" else float)
        if not 0 <= count <= len(self._numbers):
            raise self.too_short()
        taken = self._numbers[:count]
        self._numbers = self._numbers[count:]
        return taken

    def _take_binary(self, count: int, dtype: np.dtype) -> np.ndarray:
        span = self.span
        if not 0 <= count * dtype.itemsize <= span.end - span.start:
            raise self.too_short()
        taken = np.frombuffer(span.data, dtype, count, span.start)
        span.start += taken.nbytes
        return taken

    def _integers(self, numbers: np.ndarray) -> Ints:
        integers = numbers.astype(np.int64, copy=False)
        if numbers.dtype.kind == "f" and (integers != numbers).any():
            raise MeshError(f"the file is damaged: ${self.name} has a fraction for an integer")
        return integers
