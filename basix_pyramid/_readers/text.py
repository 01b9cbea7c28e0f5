"""Text files, as editors and other systems save them, and the numbers in them."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np

from basix_pyramid._errors import MeshError
from basix_pyramid._readers import limits
from basix_pyramid._types import Ints

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: gzip packs a mesh by a factor of 3 to 30, and a run of one byte by 1,000.
_MAX_RATIO = 200
_ALWAYS_UNPACKED = 1 << 25


def without_wide_encoding(data: bytes) -> bytes:
    """Turn UTF-16 and UTF-32 into UTF-8, and drop a byte-order mark. Binary data are safe."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    # Every format here starts with a few ASCII characters.
    for name, zeros in (("utf-16-le", data[1:16:2]), ("utf-16-be", data[0:16:2])):
        if encoding is None and zeros == bytes(8):
            encoding = name
    return (data.decode(encoding, "replace").encode() if encoding else data).removeprefix(
        codecs.BOM_UTF8
    )


def as_utf8(data: bytes) -> bytes:
    """Return text in UTF-8. What is not valid as that is taken to be in Windows' cp1252."""
    if data.isascii():
        return data
    try:
        data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace").encode()
    return data


def plain(data: bytes) -> bytes:
    """Return a text file in UTF-8, with Unix line ends and nothing after its last line."""
    data = as_utf8(without_wide_encoding(data))
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b" \t\n\x1a") + b"\n"


def contents(path: Path) -> bytes:
    """Return the bytes of a file, unpacked if gzip has packed them."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = _unpacked(io.BytesIO(data))
        limits.allow(len(data))
    return data


def _unpacked(packed: io.BytesIO) -> bytes:
    """Unpack in parts, to stop as soon as those grow as no mesh does."""
    result = io.BytesIO()
    try:
        with gzip.open(packed) as parts:
            while result.write(parts.read(1 << 20)):
                if result.tell() > _ALWAYS_UNPACKED + _MAX_RATIO * packed.tell():
                    raise MeshError(
                        f"it unpacks to over {_MAX_RATIO} times its size, which no mesh does: "
                        "if you trust it, unpack it with gunzip first"
                    )
    except EOFError, OSError, zlib.error:
        raise MeshError("the compressed file is damaged or cut short") from None
    return result.getvalue()


def ends_inside_a_line(data: bytes) -> bool:
    """Return whether the last line of a text lacks its end, so that it may lack more."""
    return not without_wide_encoding(data).rstrip(b" \t\x1a").endswith((b"\n", b"\r"))


def lines_of(path: Path) -> tuple[list[str], bool]:
    """Return the lines of a text file, and whether it `ends_inside_a_line`."""
    data = contents(path)
    return plain(data).decode().split("\n")[:-1], ends_inside_a_line(data)


def real(word: str) -> float:
    """Read a number as Fortran may have written it: 1.5D+3, or 1.5+3."""
    try:
        return float(word)
    except ValueError:
        return float(re.sub(r"(?i)(?<=[\d.])(?:d|(?=[-+]))", "e", word, count=1))


@contextlib.contextmanager
def reading(place: Callable[[], str]) -> Iterator[None]:
    """Say where a parser was when it met something that it cannot take.

    Args:
        place: Returns that place, with what stands there, such as `line 7 ("GRID x")`.
    """
    try:
        yield
    except MeshError as error:
        raise MeshError(f"{place()}: {error}") from None
    except EOFError:
        raise MeshError(f"the file is cut short after {place()}") from None
    except ValueError, IndexError, KeyError, OverflowError:
        raise MeshError(f"{place()}: a value is missing, or is not what belongs there") from None


def quoted(number: int, line: str, file: str = "") -> str:
    """Name a line, counted from 1, and show its start."""
    shown = "".join(c if c.isprintable() else "?" for c in " ".join(line[:200].split()))
    shown = shown if len(shown) <= 60 else shown[:57] + "..."
    return f'line {number}{f" of {file}" if file else ""} ("{shown}")'


class LineReader:
    """The lines of a file, one after another, for a parser that reports where it is."""

    def __init__(self, lines: list[str]) -> None:
        self._lines = lines
        self.position = 0

    def take(self) -> str:
        """Return the next line, which must be there."""
        if self.position >= len(self._lines):
            raise EOFError
        self.position += 1
        return self._lines[self.position - 1]

    def skip_past(self, word: str) -> bool:
        """Go past the next line that has this word alone, and return whether there is one."""
        while self.position < len(self._lines):
            if self.take().strip() == word:
                return True
        return False

    def place(self) -> str:
        """Name the line that was read last."""
        return quoted(self.position, self._lines[self.position - 1])


class Span:
    """A part of a file that holds many numbers, to be parsed at once."""

    def __init__(self, data: bytes, start: int, end: int) -> None:
        self.data = data
        self.start = start
        self.end = end

    def place(self, offset: int = 0) -> str:
        """Name the line that is so many bytes into the span."""
        at = self.start + offset
        begin = self.data.rfind(b"\n", 0, at) + 1
        line = self.data[begin : begin + 200].partition(b"\n")[0]
        return quoted(self.data.count(b"\n", 0, at) + 1, line.decode(errors="replace"))

    def numbers(self, dtype: type) -> np.ndarray:
        """Return all numbers, as `int` or as `float`."""
        text = self.data[self.start : self.end]
        if not text or text.isspace():
            return np.zeros(0, dtype)
        try:
            return np.fromstring(text, dtype, sep=" ")
        except ValueError, DeprecationWarning:
            pass
        values = []
        for word in re.finditer(rb"\S+", text):
            try:
                values.append(dtype(word[0]) if dtype is int else real(word[0].decode()))
            except ValueError:
                kind = "an integer" if dtype is int else "a number"
                raise MeshError(f"{self.place(word.start())}: expected {kind}") from None
        return np.array(values, dtype)

    def rows(self, dtype: type) -> tuple[np.ndarray, Ints, Ints]:
        """Return the numbers, and the start and the length of each line that has some."""
        numbers = self.numbers(dtype)
        codes = np.frombuffer(self.data, np.uint8, self.end - self.start, self.start)
        filled = codes > ord(" ")
        filled[1:] &= ~filled[:-1]
        words = np.flatnonzero(filled)
        if len(words) != len(numbers):
            raise MeshError(f"{self.place()}: some numbers after this have no space between them")
        bounds = np.searchsorted(words, np.flatnonzero(codes == ord("\n")))
        bounds = np.concatenate([[0], bounds, [len(words)]])
        lengths = np.diff(bounds)
        return numbers, bounds[:-1][lengths > 0], lengths[lengths > 0]

    def place_of_row(self, row: int) -> str:
        """Name a line of `rows`."""
        lines = re.finditer(rb"\S[^\n]*", self.data[self.start : self.end])
        return self.place(next((m.start() for i, m in enumerate(lines) if i == row), 0))


def padded_name(value: bytes | str | np.ndarray) -> str:
    """Return a name that is stored as a padded array of characters."""
    data = value.encode() if isinstance(value, str) else np.asarray(value).tobytes()
    return as_utf8(data.partition(b"\0")[0]).decode().strip()


def xml_text(data: bytes) -> bytes:
    """Return XML in UTF-8, without the declaration that may name another encoding."""
    return re.sub(rb"\A\s*<\?xml[^>]*>", lambda head: b"\n" * head[0].count(b"\n"), plain(data))


def parse_xml(path: Path) -> ElementTree.Element:
    """Return the root of an XML file."""
    data = xml_text(contents(path))
    try:
        return ElementTree.fromstring(data)
    except ElementTree.ParseError as error:
        if not data.lstrip().startswith(b"<"):
            raise MeshError(f"{path.name} is not XML") from None
        reason = expat.ErrorString(error.code)
        raise MeshError(
            f"line {error.position[0]}: the XML is damaged or cut short: {reason}"
        ) from None
