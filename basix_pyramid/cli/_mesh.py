"""`basix-pyramid mesh`."""

import argparse
from pathlib import Path

from basix_pyramid import io

# isort: split
from mpi4py import MPI

from basix_pyramid._files import PICTURES
from basix_pyramid._messages import describe_cells
from basix_pyramid.cli._common import check_outputs, draw_groups, with_options
from basix_pyramid.cli._console import Console
from basix_pyramid.io._internal import Contents, Meshing, generate


def run(arguments: argparse.Namespace, console: Console) -> None:
    """Make a mesh, check it, and write it."""
    comm = MPI.COMM_WORLD
    filename = arguments.output or f"{Path(arguments.name).stem}.msh"
    inputs = [] if arguments.name in io.SHAPES else [arguments.name]
    check_outputs([(filename, [".msh"]), (arguments.plot, PICTURES)], inputs)
    console.progress(f"meshing {arguments.name}")
    how = with_options(Meshing(progress=console.progress), arguments)
    if contents := generate(arguments.name, filename, comm, how):
        for note in contents.notes:
            console.note(note)
        cells = describe_cells(
            {cell.name: len(nodes) for cell, nodes in contents.mesh.cells.items()}
        )
        console.result({}, f"wrote {filename}\ncells: {cells}\ngroups: {_groups(contents)}")
    if arguments.plot:
        draw_groups(io.read_mesh(filename), arguments.plot, console)


def _groups(contents: Contents) -> str:
    """Name the groups that have names, and count the others."""
    groups = sorted(contents.mesh.groups, key=lambda group: (-group.dim, group.tag))
    words = [group.name for group in groups if group.name]
    for dim, kind in ((3, "cells"), (2, "faces")):
        if count := sum(group.dim == dim and not group.name for group in groups):
            words.append(f"{count} of {kind} with numbers alone")
    return ", ".join(words)
