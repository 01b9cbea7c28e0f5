"""What the commands that take a mesh share."""

import argparse
from collections.abc import Collection, Iterable

from basix_pyramid import _backend  # noqa: F401

# isort: split
from typing import Any

from mpi4py import MPI

from basix_pyramid._errors import InputError
from basix_pyramid._types import Filename
from basix_pyramid.cli._console import Console
from basix_pyramid.io._internal import Meshing, check_path, read_or_mesh
from basix_pyramid.mesh import MeshData
from basix_pyramid.mesh._internal import origin_of

#: A file that a command is to write, if any, and the suffixes that it may have.
type Output = tuple[str | None, Collection[str]]


def check_outputs(outputs: Iterable[Output], inputs: Collection[Filename]) -> None:
    """Refuse at once a file that could not be written, or that is one of the inputs."""
    for filename, suffixes in outputs:
        if filename is not None:
            check_path(MPI.COMM_WORLD, filename, suffixes, inputs)


def with_options(how: Meshing, arguments: argparse.Namespace) -> Meshing:
    """Return some defaults with the options of meshing over them."""
    names = ("order", "cells", "repair", "join", "unit", "periodic")
    size = arguments.size and dict(arguments.size)
    grade = arguments.grade and dict(arguments.grade)
    return how._replace(
        size=size, grade=grade, **{name: getattr(arguments, name) for name in names}
    )


def read(
    arguments: argparse.Namespace, console: Console, how: Meshing, outputs: Collection[Output]
) -> MeshData:
    """Read the mesh of a command, or mesh its part, and check that no output replaces its files."""
    console.progress(f"reading {arguments.mesh}")
    data = read_or_mesh(arguments.mesh, MPI.COMM_WORLD, 0, None, with_options(how, arguments))
    check_outputs(outputs, origin_of(data.mesh).files)
    for note in data.notes:
        console.note(note)
    return data


def once_each[T](option: str, pairs: list[tuple[Any, T]]) -> dict[Any, T]:
    """Return the values of an option by group, unless a group has two."""
    groups = [group for group, _ in pairs]
    for group in groups:
        if groups.count(group) > 1:
            raise InputError(
                f"--{option} is given twice {'with no group' if group is None else f'for {group}'}"
            )
    return dict(pairs)


def draw_groups(data: MeshData, filename: str, console: Console) -> None:
    """Draw the groups of a mesh."""
    from basix_pyramid.plot import plot_groups  # Matplotlib takes time to load.

    console.progress(f"drawing {filename}")
    plot_groups(data, filename)
    console.note(f"drew {filename}")
