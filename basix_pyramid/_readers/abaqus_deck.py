"""The keywords and the data lines of an Abaqus or CalculiX input file."""

import re
from collections.abc import Iterator
from pathlib import Path

from basix_pyramid._readers import text
from basix_pyramid._readers.includes import Includes

#: The keywords whose INPUT parameter names a file with data of the mesh.
_WITH_INPUT = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE")
#: The last lines that show by themselves that they are whole.
_COMPLETE = re.compile(r"(?i)\s*\*\s*(END\s*(STEP|ASSEMBLY|$)|INCLUDE\s*,)|\s*$")


class Keyword:
    """A keyword line.

    Attributes:
        name: The keyword, in capitals and without spaces.
        parameters: The values, by names that are spelled likewise.
    """

    def __init__(self, line: str) -> None:
        name, *pairs = fields(line[1:])
        self.name = _spelled(name)
        self.parameters = {
            _spelled(key): value.strip() for key, _, value in (p.partition("=") for p in pairs)
        }


def _spelled(word: str) -> str:
    return "".join(word.split()).upper()


def fields(line: str) -> list[str]:
    """Split a line at its commas, except those in quotes, and drop the quotes."""
    if '"' not in line:
        return line.split(",")
    return [field.replace('"', "") for field in re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line)]


class Deck:
    """The lines of a file and of those that it includes, without comments.

    Attributes:
        unfinished: The last lines of files that lack their end, and may lack more.
    """

    def __init__(self, path: Path) -> None:
        self._includes = Includes(path)
        self._place = (0, "", "")
        self.unfinished: list[str] = []
        self._lines = self._read(path, "")
        self._next_keyword: Keyword | None = None

    def place(self) -> str:
        """Name the line that was read last."""
        return text.quoted(*self._place)

    def keywords(self) -> Iterator[Keyword]:
        """Yield each keyword. Data lines that have not been taken are skipped."""
        while True:
            for _ in self.data():
                pass
            if self._next_keyword is None:
                return
            keyword = self._next_keyword
            self._next_keyword = None
            yield keyword

    def data(self) -> Iterator[str]:
        """Yield the data lines up to the next keyword."""
        if self._next_keyword is None:
            for line in self._lines:
                if isinstance(line, Keyword):
                    self._next_keyword = line
                    return
                yield line

    def _read(self, path: Path, name: str) -> Iterator[str | Keyword]:
        lines, ends_inside_a_line = text.lines_of(path)
        if ends_inside_a_line and not _COMPLETE.match(lines[-1]):
            self.unfinished.append(text.quoted(len(lines), lines[-1], name))
        number = 0
        while number < len(lines):
            line = lines[number].strip()
            number += 1
            if not line or line.startswith("**"):
                continue
            self._place = (number, line, name)
            if line[0] != "*":
                yield line
                continue
            while line.endswith(",") and number < len(lines) and _goes_on(lines[number]):
                line += lines[number].strip()
                number += 1
            keyword = Keyword(line)
            if keyword.name != "INCLUDE":
                yield keyword
            included = keyword.parameters.get("INPUT", "")
            if keyword.name == "INCLUDE" or (included and keyword.name in _WITH_INPUT):
                with self._includes.entering(included) as other:
                    yield from self._read(other, included)


def _goes_on(line: str) -> bool:
    """Return whether a line has more parameters. Some programs end each keyword with a comma."""
    first = _spelled(line.partition(",")[0])
    return first[:1] != "*" and ("=" in first or first in ("GENERATE", "INTERNAL", "UNSORTED"))
