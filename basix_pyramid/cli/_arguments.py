"""The options of each command. Nothing heavy is imported, so that `--help` is instant."""

import argparse
import math
import os
import re
from collections.abc import Callable, Sequence

from basix_pyramid import __version__

#: The options whose values may start with a minus sign.
_SIGNED = {
    "--source",
    "--diffusivity",
    "--reaction",
    "--dirichlet",
    "--neumann",
    "--robin",
    "--convection",
    "--exact",
    "--range",
    "--eye",
    "--probe",
    "--point-source",
    "--zoom",
}
_FAMILIES = ("serendipity", "tensor")
_MESH = (
    "a gmsh, CGNS, Exodus, Fluent, MED, UNV, Abaqus, Nastran, SU2, VTK or XDMF mesh, "
    "a .geo program, or a STEP, IGES, BREP or STL part to mesh"
)


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    """Parse a command line, or exit with a message."""
    parser = argparse.ArgumentParser(
        prog="basix-pyramid", description="Finite elements on hybrid meshes with pyramids."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_options, summary in (
        ("solve", _solve, "solve -div(k grad u) + c u = f on a mesh"),
        ("info", _info, "check a mesh and describe it"),
        ("mesh", _mesh, "mesh a CAD part, or a sample shape"),
        ("element", _element, "list and draw the degrees of freedom of an element"),
        ("convergence", _convergence, "measure and plot the errors of both families"),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_options(command)
        if name != "mesh":
            command.add_argument(
                "--json", action="store_true", help="print one JSON object, and nothing else"
            )
        if name != "element":
            command.add_argument(
                "--progress",
                action="store_true",
                help="show each stage on standard error, even off a terminal",
            )
    summary = "run a DOLFINx program unchanged, with this package as its dolfinx"
    add = commands.add_parser("run", help=summary, description=summary).add_argument
    add("script", type=_existing, metavar="SCRIPT.py", help="the program")
    add("arguments", nargs=argparse.REMAINDER, metavar="...", help="its own arguments")
    if len(argv) > 2 and argv[0] == "run":  # They may be anything, such as --.
        arguments = parser.parse_args(argv[:2])
        arguments.arguments = argv[2:]
        return arguments
    joined: list[str] = []
    for word in argv:
        if joined and joined[-1] in _SIGNED and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return parser.parse_args(joined)


def _existing(text: str) -> str:
    if not os.path.isfile(text):
        raise argparse.ArgumentTypeError(f"there is no file {text}")
    return text


def _group_and_value(text: str) -> tuple[str | None, str]:
    """Split at the last = that is neither part of a comparison nor inside brackets."""
    for found in reversed([*re.finditer(r"(?<![<>=!])=(?!=)", text)]):
        group = text[: found.start()]
        if group.count("(") <= group.count(")"):
            return group.strip(), text[found.end() :]
    return None, text


def _numbers(text: str, count: int, pattern: str) -> list[float]:
    try:
        values = [float(word) for word in text.replace("−", "-").split(",")]
    except ValueError:
        values = []
    if len(values) != count or not all(map(math.isfinite, values)):
        raise argparse.ArgumentTypeError(f"{text!r} is not {pattern}")
    return values


def _point_source(text: str) -> tuple[list[float], float]:
    point, _, strength = text.partition("=")
    return _point(point), _numbers(strength, 1, "the number Q of X,Y,Z=Q")[0]


def _selection(text: str) -> tuple[str, str]:
    if not (found := re.fullmatch(r"([^<>=!]+)=(?!=)(.+)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=SELECTION, such as 'hot=x<1e-6'")
    return found[1].strip(), found[2].strip()


def _convection(text: str) -> tuple[str | None, tuple[str, str]]:
    group, value = _group_and_value(text)
    commas = [
        k
        for k, sign in enumerate(value)
        if sign == "," and value[:k].count("(") == value[:k].count(")")
    ]
    if len(commas) != 1:
        raise argparse.ArgumentTypeError(f"{value!r} is not H,T: two values with a comma between")
    return group, (value[: commas[0]], value[commas[0] + 1 :])


def _inflow(text: str) -> tuple[str, float]:
    group, value = _group_and_value(text)
    return (
        (text, 0.0) if group is None else (group, _numbers(value, 1, "the number Q of GROUP=Q")[0])
    )


def _limits(text: str) -> list[float]:
    low, high = _numbers(text, 2, "two numbers, such as 20,80")
    if low >= high:
        raise argparse.ArgumentTypeError(f"{text!r} is not a rising range")
    return [low, high]


def _size(text: str) -> tuple[str | None, float]:
    group, value = _group_and_value(text)
    try:
        return group, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{value!r} is not a number") from None


def _grading(text: str) -> tuple[str, int | None]:
    group, layers = _group_and_value(text)
    if group is not None and not layers.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"{layers!r} is not a number of layers")
    return (text, None) if group is None else (group, int(layers))


def _window(text: str) -> list[float]:
    window = _numbers(text, 4, "four numbers, such as 0,1,0,0.5")
    if window[0] >= window[1] or window[2] >= window[3]:
        raise argparse.ArgumentTypeError(f"{text!r} is not two rising ranges")
    return window


def _point(text: str) -> list[float]:
    return _numbers(text, 3, "three numbers X,Y,Z")


def _plane(text: str) -> tuple[str, float]:
    axis, _, position = text.partition("=")
    try:
        if axis in ("x", "y", "z") and math.isfinite(float(position)):
            return axis, float(position)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a plane such as z=0.5")


def _meshing(parser: argparse.ArgumentParser, default_order: str) -> None:
    add = parser.add_argument_group("meshing").add_argument
    add(
        "--size",
        type=_size,
        action="append",
        metavar="[GROUP=]H",
        help="that of a part's cells, or of a face's or a solid's (default: from the part)",
    )
    add(
        "--order",
        type=int,
        metavar="G",
        help=f"that of its geometry, 1 to 6 (default: {default_order})",
    )
    add(
        "--cells",
        choices=("hybrid", "tetrahedra"),
        default="hybrid",
        help="hybrid, the default, has a core of hexahedra",
    )
    add(
        "--grade",
        type=_grading,
        action="append",
        metavar="GROUP[=LAYERS]",
        help="cut geometric layers at points, edges or faces, or with edge:GROUP at the rim of "
        "faces (default: 3 layers)",
    )
    add(
        "--periodic",
        metavar="AXES",
        help="join the opposite walls across xyz, or some of those; a part's are meshed alike",
    )
    add("--repair", action="store_true", help="move inner nodes until no cell is flat or tangled")
    add(
        "--join",
        type=float,
        metavar="DISTANCE",
        help="merge nodes, or a part's faces, that are so close",
    )
    add(
        "--unit",
        choices=("m", "cm", "mm", "in", "ft"),
        help="turn the lengths of STEP or IGES into this (required unless the file is in mm)",
    )


def _plot_groups(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plot", metavar="FILE.png", help="draw the groups with their numbers")


def _repeated(
    add: Callable[..., object], flag: str, kind: Callable[[str], object], metavar: str, meaning: str
) -> None:
    add(flag, type=kind, action="append", default=[], metavar=metavar, help=meaning)


def _new_groups(add: Callable[..., object]) -> None:
    meaning = "name a list of groups, or the faces or cells where a condition such as x<1e-6 holds"
    _repeated(add, "--group", _selection, "NAME=SELECTION", meaning)


def _solve(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MESH [options]"
    parser.epilog = (
        "EXPR is arithmetic in x, y, z and the mesh file's arrays, such as '2*sin(pi*x)^2' or "
        "'where(z > 0, perm, 1)'. GROUP is a name or a number; a list, 1,2,7-10; A/B for the faces "
        "between two solids; or with its kind, face:2 or solid:2. Options with one may repeat."
    )
    add = parser.add_argument
    add("mesh", metavar="MESH", help=_MESH)
    add(
        "--family",
        choices=("auto", *_FAMILIES),
        default="auto",
        help="auto: tensor, or with no tolerance serendipity if all but tetrahedra are affine",
    )
    add("--degree", type=int, default=2, metavar="R", help="1 to 8 (default: 2)")
    for add_options in (_equation, _faces, _load_cases, _accuracy, _results, _pictures, _solver):
        add_options(parser)
    _meshing(parser, "the degree")


def _equation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the equation").add_argument
    for flag, meaning in {
        "--source": "f, also on faces, edges or points (default: 0, or 1 with no other data)",
        "--diffusivity": "k, or [kx, ky, kz], or three such rows (default: 1); with groups, "
        "all cells need a value",
        "--reaction": "c (default: 0)",
    }.items():
        _repeated(add, flag, _group_and_value, "[GROUP=]EXPR", meaning)
    _repeated(add, "--point-source", _point_source, "X,Y,Z=Q", "a source of strength Q at a point")
    add(
        "--exact",
        metavar="EXPR",
        help="derive f and the boundary data from a solution, and report the errors; "
        "choose where u is given with --dirichlet GROUP=exact",
    )


def _faces(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "faces", "The boundary has u given, or k du/dn + alpha u = g."
    ).add_argument
    _new_groups(add)
    for flag, meaning in {
        "--dirichlet": "u; with no group, on the rest of the boundary "
        "(default: 0 on all of it, if no boundary option is given)",
        "--neumann": "g (default: 0)",
        "--robin": "alpha (default: 0)",
    }.items():
        _repeated(add, flag, _group_and_value, "[GROUP=]EXPR", meaning)
    _repeated(add, "--convection", _convection, "[GROUP=]H,T", "the outward flux is H (u - T)")
    meaning = "u jumps across interior faces, by the flux over H; 0 insulates"
    _repeated(add, "--contact", _group_and_value, "GROUP=H", meaning)
    meaning = "u is one unknown constant on faces or a solid, and Q flows in (default: 0)"
    _repeated(add, "--floating", _inflow, "GROUP[=Q]", meaning)


def _load_cases(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("load cases").add_argument
    add(
        "--terminals",
        nargs="+",
        action="extend",
        default=[],
        metavar="GROUP",
        help="report the matrix of conductances, or capacitances, between these",
    )
    add(
        "--homogenise",
        action="store_true",
        help="report the effective diffusivity of a periodic cell (default: --periodic xyz)",
    )


def _accuracy(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("accuracy").add_argument
    add(
        "--accept-defects",
        action="store_true",
        help="solve on a mesh that has hanging nodes, lacks its pyramids, or is one piece of many",
    )
    add(
        "--estimate",
        action=argparse.BooleanOptionalAction,
        help="estimate the error, from the next degree (default: only for a CAD part)",
    )
    add(
        "--tolerance",
        type=float,
        metavar="T",
        help="grade, refine and raise the degree until the goal's relative error is below T",
    )
    add(
        "--goal",
        choices=("energy", "fluxes", "probes", "integral", "matrix"),
        help="what the tolerance is for (default: the matrix of the load cases, or the energy)",
    )
    add("--max-dofs", type=int, metavar="N", help="the most on the way to the tolerance")
    add("--max-seconds", type=float, metavar="S", help="the time to reach it in")


def _results(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("results").add_argument
    _repeated(add, "--probe", _point, "X,Y,Z", "report u and the flux at a point")
    add("-o", "--output", metavar="FILE", help="write u and the flux to a .vtu or .vtkhdf file")
    add("--save", metavar="FILE.h5", help="store the mesh, its groups and u, for io.load")


def _pictures(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("pictures").add_argument
    add("--plot", metavar="FILE.png", help="draw the solution")
    add(
        "--view",
        choices=("cut", "surface", "steps"),
        help="a cut (the default), the surface, or the error on the way to the tolerance",
    )
    add("--field", choices=("u", "flux"), help="colour by u (the default), or the flux's size")
    add("--title", metavar="TEXT", help="the picture's title")
    add("--label", metavar="TEXT", help="what to call the field, such as 'T in K'")
    add("--range", type=_limits, metavar="LOW,HIGH", help="that of the colours")
    add("--no-mesh", action="store_true", help="hide the cells")
    add("--eye", type=_point, metavar="X,Y,Z", help="the direction to see the surface from")
    add(
        "--cut",
        type=_plane,
        metavar="z=0.5",
        help="the plane of the cut (default: where u varies most)",
    )
    add(
        "--zoom",
        type=_window,
        metavar="A0,A1,B0,B1",
        help="the ranges to show of the cut's two coordinates",
    )


def _solver(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the solver").add_argument
    add(
        "--solver",
        choices=("auto", "matrix-free", "assembled", "direct"),
        default="auto",
        help="auto: matrix-free CG with p-multigrid; direct: MUMPS",
    )
    add("--rtol", type=float, default=1e-12, help="the tolerance of CG (default: 1e-12)")
    add("--max-iterations", type=int, default=1000, metavar="N", help="default: 1000")


def _info(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("mesh", metavar="MESH", help=_MESH)
    parser.add_argument(
        "--faces", action="store_true", help="list a part's faces and solids, without meshing it"
    )
    _new_groups(parser.add_argument)
    _plot_groups(parser)
    _meshing(parser, "2 if it is curved")


def _mesh(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "name",
        metavar="PART",
        help="a STEP, IGES, BREP, STL or .geo file; one of the shapes box, borehole and heatsink, "
        "which are about 1 across; or with --repair, --join or --grade, a mesh",
    )
    add("-o", "--output", metavar="FILE", help="the .msh file to write (default: the name + .msh)")
    _plot_groups(parser)
    _meshing(parser, "2 if it is curved")


def _picture(parser: argparse.ArgumentParser, default: str) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--plot", "-o", metavar="FILE.png", help=f"where to draw (default: {default})"
    )
    choice.add_argument("--no-plot", action="store_true", help="draw nothing")


def _element(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "family", metavar="FAMILY", choices=(*_FAMILIES, "N1curl", "RT"), help="%(choices)s"
    )
    parser.add_argument(
        "degree", metavar="DEGREE", type=int, help="1 to 10, or to 6 for N1curl and RT"
    )
    parser.add_argument(
        "--cell", choices=("pyramid", "tetrahedron", "hexahedron", "prism"), default="pyramid"
    )
    _picture(parser, "FAMILY-CELL-DEGREE.png")


def _convergence(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--degree", type=int, nargs="+", default=[2, 3, 4], metavar="R", help="default: 2 3 4")
    add(
        "--sizes",
        type=int,
        nargs="+",
        default=[2, 4, 8],
        metavar="N",
        help="even numbers of cells along the unit cube (default: 2 4 8)",
    )
    add(
        "--distortion",
        type=float,
        default=0.0,
        help="move inner nodes at random by up to this share of a cell (default: 0)",
    )
    add(
        "--exact", metavar="EXPR", help="the solution (default: sin(2*x + 0.3) * cos(3*y) * exp(z))"
    )
    _picture(parser, "convergence.png")
