"""Writing files so that a failure leaves an older file whole."""

import contextlib
import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from basix_pyramid._errors import InputError, MeshError
from basix_pyramid._types import Filename

PICTURES = (".png", ".svg", ".pdf")


def check_writable(
    filename: Filename, suffixes: Collection[str], inputs: Iterable[Filename] = ()
) -> Path:
    """Refuse a path that cannot be written, before the work that would be lost.

    Args:
        filename: The path.
        suffixes: The suffixes that it may have.
        inputs: Files that it must not replace, under any of their names.
    """
    path = Path(filename)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: the name must end in {' or '.join(suffixes)}")
    for source in inputs if path.exists() else ():
        if os.path.exists(source) and path.samefile(source):
            raise InputError(f"cannot write {path}: it is the mesh, or a file of the mesh")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise InputError(f"cannot write {path}: it exists, and is not a writable file")
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path


def check_room(path: Path, size: int) -> None:
    """Raise an `OSError` unless a file, which need not exist, can grow by a number of bytes."""
    if hasattr(os, "posix_fallocate"):
        with path.open("ab") as file:
            end = file.tell()
            try:
                os.posix_fallocate(file.fileno(), end, size)
            except OSError as error:
                raise OSError(error.errno, f"cannot write the result: {error.strerror}") from None
            finally:
                file.truncate(end)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a draft to write, which takes the place of the file only if all goes well.

    It gets the permissions and the owner of an older file, and until then is private.
    """
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}{path.suffix.lower()}")
    try:
        if target.exists():
            draft.touch(0o600)
        yield draft
        if target.exists():
            _copy_permissions(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy as much as the file system and the user's rights allow."""
    status = old.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.chown(new, owner, group)
    with contextlib.suppress(OSError):
        shutil.copystat(old, new)  # With the access control list, and the times.
    with contextlib.suppress(OSError):
        os.utime(new)


@contextlib.contextmanager
def temporary_folder() -> Iterator[Path]:
    """Give a folder for scratch files. If there is no room for those, the error says what to do."""
    try:
        with tempfile.TemporaryDirectory(prefix="basix-pyramid-") as folder:
            yield Path(folder)
    except OSError as error:
        if not (is_full(error) or "No usable temporary directory" in str(error)):
            raise
        raise OSError(
            error.errno,
            f"cannot write temporary files in {tempfile.tempdir or 'any usual folder'} "
            f"({error.strerror}): free some room, or set TMPDIR to another folder",
        ) from None


def is_full(error: BaseException) -> bool:
    """Return whether an error is that of a write for which there is no room."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_readable(path: Path) -> None:
    """Refuse a path that has nothing to read."""
    if not path.is_file():
        raise MeshError("this is not a file" if path.exists() else "there is no such file")
    if not os.access(path, os.R_OK):
        raise MeshError("the file is not readable")
    if not path.stat().st_size:
        raise MeshError("the file is empty")
