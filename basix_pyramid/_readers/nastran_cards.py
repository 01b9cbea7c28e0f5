"""The cards of Nastran's bulk data, in small, large and free fields."""

import re
from collections.abc import Iterator
from pathlib import Path

from basix_pyramid._errors import MeshError
from basix_pyramid._readers import text
from basix_pyramid._readers.includes import Includes

_SMALL = [slice(start, start + 8) for start in range(8, 72, 8)]
_LARGE = [slice(start, start + 16) for start in range(8, 72, 16)]
_BEGIN = re.compile(r"\s*BEGIN\s+(\w+)(.*)", re.IGNORECASE)


class BulkData:
    """The cards of a file and of those that it includes.

    Attributes:
        has_end: Whether ENDDATA was found.
        has_begin: Whether BEGIN BULK was found.
        unfinished: The last lines of files that lack their end, and may lack more.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._includes = Includes(path)
        self._place = (1, "", "")
        self.has_end = False
        self.has_begin = False
        self.unfinished: list[str] = []

    def place(self) -> str:
        """Name the first line of the card that was read last."""
        return text.quoted(*self._place)

    def cards(self) -> Iterator[tuple[str, list[str]]]:
        """Yield the name and the fields of each card. A blank field is an empty string."""
        name = ""
        fields: list[str] = []
        start = self._place
        expected = ""
        for place in self._bulk_lines():
            first, own, marker = _split(place[1])
            if first[:1] in ("", "+", "*"):
                if first[1:] and expected[1:] and first[1:] != expected[1:] and name[:1] in "CG":
                    self._place = place
                    raise MeshError("a continuation that does not follow its card is not supported")
                fields += own
            else:
                if name:
                    self._place = start
                    yield name, fields
                name = first.rstrip("* ")
                fields = own
                start = place
            expected = marker
        if name:
            self._place = start
            yield name, fields

    def _bulk_lines(self) -> Iterator[tuple[int, str, str]]:
        """Yield the lines after BEGIN BULK. A file without that is all bulk data."""
        lines = self._lines(self._path, "")
        before = []
        for place in lines:
            if _BEGIN.match(place[1]):
                self._check_begin(place)
                break
            before.append(place)
            if place[1][:5] in ("GRID ", "GRID,", "GRID*"):  # No control section has this.
                yield from before
                break
        else:
            yield from before
        for place in lines:
            if _BEGIN.match(place[1]):
                self._check_begin(place)
            else:
                yield place

    def _check_begin(self, place: tuple[int, str, str]) -> None:
        self._place = place
        self.has_begin = True
        if re.search(r"SUPER|MODULE|AUXMODEL|AFPM", place[1]):
            raise MeshError(
                "superelements and modules, with labels of their own, are not supported"
            )

    def _lines(self, path: Path, name: str) -> Iterator[tuple[int, str, str]]:
        """Yield each line that is no comment, in capitals, with its number and its file."""
        lines, ends_inside_a_line = text.lines_of(path)
        numbered = enumerate(lines, start=1)
        for number, whole in numbered:
            line = whole.partition("$")[0].rstrip().upper()
            start = line.lstrip()[:7]
            if not line or line.startswith(("#", "//")):
                continue
            if start == "ENDDATA":
                self.has_end = True
            elif start == "INCLUDE":
                self._place = (number, whole, name)
                included = whole.strip()[7:].strip()
                quote = included[:1] if included[:1] in ("'", '"') else ""
                while quote and included.count(quote) < 2:  # The name may go on over lines.
                    included += next(numbered, (0, quote))[1].strip()
                included = included.split(quote)[1] if quote else included.partition("$")[0].strip()
                with self._includes.entering(included) as other:
                    yield from self._lines(other, included)
            else:
                yield number, line, name
            if self.has_end:
                return
        if ends_inside_a_line and lines[-1]:
            self.unfinished.append(text.quoted(len(lines), lines[-1], name))


def _split(line: str) -> tuple[str, list[str], str]:
    """Return the first field of a line, its data, and the marker of its continuation."""
    if "," in line[:72]:
        first, *fields = map(str.strip, line.split(","))
        count = 4 if "*" in first else 8
        is_marked = (
            len(fields) == count + 1 and not fields[-1].lstrip("-").replace(".", "").isdigit()
        )
        marker = fields.pop() if is_marked or fields[-1:] == ["+"] else ""
        return first, fields + [""] * (-len(fields) % count), marker
    line = line.expandtabs(8)
    first = line[:8].strip()
    columns = _LARGE if "*" in first else _SMALL
    return first, [line[column].replace(" ", "") for column in columns], line[72:80].strip()
