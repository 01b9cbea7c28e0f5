"""`basix-pyramid solve`."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

from basix_pyramid import io, poisson

# isort: split

from basix_pyramid._backend.parallel import on_root
from basix_pyramid._errors import InputError, SolverError
from basix_pyramid._files import PICTURES
from basix_pyramid._messages import format_point, listing
from basix_pyramid.cli._common import check_outputs, once_each, read
from basix_pyramid.cli._console import Console
from basix_pyramid.cli._picture import check_cut, check_picture, draw
from basix_pyramid.cli._report import solution_record, solution_text
from basix_pyramid.io._internal import WRITERS, check_replaceable, check_room_to_write, is_part
from basix_pyramid.poisson._internal import (
    BY_GROUP,
    check_space,
    check_tolerance,
    checked_data,
    meshing_for,
    solved_of,
)


def run(arguments: argparse.Namespace, console: Console) -> None:
    """Solve, report, and write the files that were asked for."""
    outputs = (arguments.output, WRITERS), (arguments.plot, PICTURES), (arguments.save, [".h5"])
    check_outputs(outputs, [arguments.mesh])
    check_picture(arguments)
    data: dict[str, Any] = {
        name: once_each(name, getattr(arguments, name)) for name in (*BY_GROUP, "floating")
    }
    data |= {
        name: getattr(arguments, name)
        for name in ("exact", "point_source", "terminals", "homogenise")
    }
    groups = once_each("group", arguments.group)
    if arguments.homogenise and arguments.periodic is None:
        arguments.periodic = "xyz"

    check_space(arguments.family, arguments.degree)
    has_matrix = bool(arguments.terminals or arguments.homogenise)
    limits = arguments.max_dofs, arguments.max_seconds, has_matrix
    check_tolerance(arguments.tolerance, arguments.goal, arguments.probe, *limits)
    checked_data(arguments.mesh, data)

    start = time.perf_counter()
    is_estimated = (
        is_part(Path(arguments.mesh)) if arguments.estimate is None else arguments.estimate
    )
    how = meshing_for(
        arguments.family, arguments.degree, console.progress, arguments.tolerance, is_estimated
    )
    how = how._replace(refuses_defects=not arguments.accept_defects)
    mesh = read(arguments, console, how, outputs)
    seconds = time.perf_counter() - start
    if arguments.save:
        on_root(mesh.mesh.comm, lambda: check_replaceable(Path(arguments.save)))
    if arguments.output:
        check_room_to_write(mesh.mesh, arguments.degree, components=4)
    if arguments.plot:
        check_cut(arguments, mesh.mesh)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the tolerance .* is not reached")  # An error, below.
        solution = poisson.solve(
            mesh,
            family=arguments.family,
            degree=arguments.degree,
            groups=groups,
            periodic=arguments.periodic,
            grade=arguments.grade and dict(arguments.grade),
            solver=arguments.solver,
            rtol=arguments.rtol,
            max_iterations=arguments.max_iterations,
            progress=console.progress,
            estimate=is_estimated,
            tolerance=arguments.tolerance,
            goal=arguments.goal,
            probes=arguments.probe,
            max_dofs=arguments.max_dofs,
            max_seconds=arguments.max_seconds and max(arguments.max_seconds - seconds, 1e-9),
            **data,
        )
    solution.seconds["read"] += seconds
    estimate, mesh = solution.error_estimate, solution.data

    console.progress("computing the summary")
    record = solution_record(solution)
    for note in solution.notes:
        console.note(note)
    console.result(record, solution_text(record))
    if arguments.save:
        console.progress(f"saving {arguments.save}")
        io.save(arguments.save, {"u": solution.u}, mesh)
        console.note(f"saved {arguments.save}")
    if arguments.output:
        console.progress(f"writing {arguments.output}")
        cell_data = {"error_estimate": estimate.cells} if estimate else None
        fields = {"u": solution.u, "flux": solution.flux}
        io.write(arguments.output, fields, mesh, cell_data=cell_data)
        console.note(f"wrote {arguments.output}")
    if arguments.plot:
        console.progress(f"drawing {arguments.plot}")
        draw(arguments, solution)
        console.note(f"drew {arguments.plot}")
    if estimate and estimate.signal_number:
        if estimate.failure:
            console.say("error", estimate.failure)
        console.exit_status = 128 + estimate.signal_number
    elif estimate and estimate.failure:
        raise SolverError(estimate.failure)
    elif record["infinite_fluxes"] and not _asks_for_more_than_fluxes(arguments):
        raise InputError(
            f"the flux through {listing(record['infinite_fluxes'])} is infinite, since the given u "
            f"jumps at {format_point(solved_of(solution).jumps.location or [])}: leave a gap there "
            "with --group, or use --convection. u itself is finite: ask for it with --probe, "
            "--output or --plot"
        )


def _asks_for_more_than_fluxes(arguments: argparse.Namespace) -> bool:
    outputs = arguments.probe, arguments.output, arguments.plot, arguments.save
    return any(outputs) or arguments.goal == "integral"
