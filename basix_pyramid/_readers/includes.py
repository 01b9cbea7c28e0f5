"""Files that a mesh file names. A file from elsewhere must not make us read the user's others."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from basix_pyramid._errors import MeshError
from basix_pyramid._readers import limits

_MAX_DEPTH = 100

#: The files that this process has read for a mesh, beside the main one.
files_read: set[Path] = set()


class Includes:
    """Finds the files that belong to a main file: those in its folder, or below it."""

    def __init__(self, main: Path) -> None:
        self._folders = [main.parent.resolve(), main.resolve().parent]  # It may be a link.
        self._open = [main.resolve()]

    def find(self, name: str) -> Path:
        """Return the file of a name: beside the file that names it, or beside the main one."""
        written = name.strip().replace("\\", "/")
        if not written or "\0" in written:
            raise MeshError("the name of an included file is missing")
        folders = dict.fromkeys([*(path.parent for path in self._open[:0:-1]), *self._folders])
        paths = [(folder / written).resolve() for folder in folders]
        inside = [p for p in paths if any(map(p.is_relative_to, self._folders))]
        if not inside or written[1:3] == ":/":
            raise MeshError(f"the file {name} is not in or below the folder of the main file")
        path = next((path for path in inside if path.is_file()), None)
        if path is None:
            raise MeshError(f"the file {name}, which it needs, does not exist")
        if path not in files_read:
            files_read.add(path)
            limits.allow(path.stat().st_size)
        return path

    @contextlib.contextmanager
    def entering(self, name: str) -> Iterator[Path]:
        """Give a file that may name further ones."""
        path = self.find(name)
        if path in self._open:
            raise MeshError(f"the file {name} includes itself, through a loop of includes")
        if len(self._open) > _MAX_DEPTH:
            raise MeshError(f"the includes that lead to {name} are more than {_MAX_DEPTH} deep")
        self._open.append(path)
        try:
            yield path
        finally:
            self._open.pop()
