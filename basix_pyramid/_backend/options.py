"""PETSc's database of options."""

import contextlib
from collections.abc import Iterator

from petsc4py import PETSc

from basix_pyramid._types import Options


@contextlib.contextmanager
def options_in_force(prefix: str, options: Options) -> Iterator[None]:
    """Put options into PETSc's global database for a while, and leave it as it was."""
    database = PETSc.Options(prefix)
    before = {name: database.getString(name, "") for name in options if database.hasName(name)}
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name in options:
            database.delValue(name)
        for name, value in before.items():
            database[name] = value


def options_with(prefix: str) -> Options:
    """Return the options of the database that have a prefix, without it."""
    return dict(PETSc.Options(prefix or None).getAll())


def default_options(prefix: str, options: Options) -> contextlib.AbstractContextManager[None]:
    """Put in force those options that the database lacks."""
    database = PETSc.Options(prefix)
    return options_in_force(prefix, {k: v for k, v in options.items() if not database.hasName(k)})
