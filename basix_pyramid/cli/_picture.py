"""The picture of `basix-pyramid solve`. Matplotlib takes time to load, and is imported late."""

import argparse

from basix_pyramid import poisson
from basix_pyramid._backend.parallel import on_root
from basix_pyramid._errors import InputError
from basix_pyramid.mesh import Mesh

_OF_A_FIELD = ("field", "title", "label", "range", "no_mesh")
#: The options that each view heeds.
_OPTIONS = {"cut": (*_OF_A_FIELD, "cut", "zoom"), "surface": (*_OF_A_FIELD, "eye"), "steps": ()}


def check_picture(arguments: argparse.Namespace) -> None:
    """Refuse options that would have no effect."""
    if arguments.view == "steps" and not (arguments.plot and arguments.tolerance):
        raise InputError("--view steps needs --plot and --tolerance")
    view = arguments.view or "cut"
    for name in ("view", *_OF_A_FIELD, "cut", "zoom", "eye"):
        flag = f"--{name.replace('_', '-')}"
        if getattr(arguments, name) and not arguments.plot:
            raise InputError(f"{flag} needs --plot")
        if getattr(arguments, name) and name not in ("view", *_OPTIONS[view]):
            views = " or ".join(own for own, names in _OPTIONS.items() if name in names)
            raise InputError(f"{flag} needs --view {views}")
    if arguments.eye and not any(arguments.eye):
        raise InputError("--eye must be a direction, such as 1,-1,1")


def check_cut(arguments: argparse.Namespace, mesh: Mesh) -> None:
    """Refuse a plane or a zoom that misses a mesh, ahead of the solve. Collective."""
    from basix_pyramid.plot._internal import check_view

    axis, position = arguments.cut or (None, None)
    check_view(mesh, axis, position, arguments.zoom)


def draw(arguments: argparse.Namespace, solution: poisson.Solution) -> None:
    """Draw the picture. Collective."""
    from basix_pyramid.plot import plot_solution, plot_steps, plot_surface

    filename, estimate = arguments.plot, solution.error_estimate
    field, name = (solution.flux, "|flux|") if arguments.field == "flux" else (solution.u, "u")
    style = {"title": arguments.title, "label": arguments.label or name, "limits": arguments.range}
    style["show_mesh"] = not arguments.no_mesh
    if estimate and arguments.view == "steps":
        on_root(
            solution.data.mesh.comm,
            lambda: plot_steps(estimate.steps, filename, arguments.tolerance),
        )
    elif arguments.view == "surface":
        plot_surface(field, filename, eye=arguments.eye, **style)
    else:
        axis, position = arguments.cut or (None, None)
        plot_solution(
            field, filename, axis, position, data=solution.data, zoom=arguments.zoom, **style
        )
