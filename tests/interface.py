"""A list of all that the package offers. `python tests/interface.py` prints it for a new release.

Each line is one promise, such as a name, a parameter with its position and default, a flag, or a
key of the JSON that a command prints. A later release may add lines, and may drop none.
"""

import argparse
import contextlib
import importlib
import inspect
import io
import json
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import ufl

from basix_pyramid import cli, fem, geometry, mesh, poisson, solvers
from basix_pyramid import io as files

MODULES = "elements ufl mesh io io.gmsh fem fem.petsc nls.petsc geometry poisson solvers plot cli"
MESH = str(Path(__file__).with_name("data") / "cube_four_types.msh")
COMMANDS = [
    ["solve", MESH, "--exact", "x", "--probe", "0,0,0", "--estimate"],
    ["info", MESH],
    ["element", "tensor", "3", "--no-plot"],
    ["convergence", "--degree", "1", "--sizes", "2", "4", "--no-plot"],
]


def parameters(name, function):
    try:
        signature = inspect.signature(function)
    except TypeError, ValueError:
        return
    for position, p in enumerate(signature.parameters.values()):
        if p.name.startswith("_") or p.name == "self":
            continue
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            yield f"{name}({'*' if p.kind == p.VAR_POSITIONAL else '**'})"
            continue
        if p.kind != p.KEYWORD_ONLY:
            yield f"{name}({position}: {p.name if p.kind != p.POSITIONAL_ONLY else '/'})"
        if p.default is not p.empty:
            simple = isinstance(p.default, str | int | float | tuple | None)
            yield f"{name}({p.name}={repr(p.default) if simple else '...'})"
        else:
            yield f"{name}({p.name}) must be given"


def attributes(name, item):
    """Yield the public attributes that this package gives to a class or an object."""
    kind = item if inspect.isclass(item) else type(item)
    own = [vars(base) for base in kind.__mro__ if base.__module__.startswith("basix_pyramid")]
    for attribute in {key for names in [*own, getattr(item, "__dict__", {})] for key in names}:
        if not attribute.startswith("_"):
            yield f"{name}.{attribute}"
            if inspect.isfunction(method := inspect.getattr_static(item, attribute)):
                yield from parameters(f"{name}.{attribute}", method)


def examples():
    """Return an object of each class whose attributes are not all in the class itself."""
    data = mesh.create_hybrid_cube(MPI.COMM_SELF, 2)
    V = fem.functionspace(data.mesh, ("P", 1))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a, L = u * v * ufl.dx, v * ufl.dx
    return [
        *(data, data.mesh, data.mesh.topology, data.mesh.geometry, data.cell_tags),
        *(V, V.dofmap, V.element, w, fem.form(a), fem.Expression(w), fem.dirichletbc(w, [0])),
        fem.petsc.LinearProblem(a, L, petsc_options_prefix="a_"),
        fem.petsc.NonlinearProblem(a * w, w, petsc_options_prefix="b_"),
        *(geometry.bb_tree(data.mesh, 3), solvers.PoissonOperator(V), poisson.solve(data)),
        files.TimeSeries("never written.pvd", w),
    ]


def python_lines():
    for module_name in ["", *(f".{name}" for name in MODULES.split())]:
        module = importlib.import_module(f"basix_pyramid{module_name}")
        for name in module.__all__:
            item, label = getattr(module, name), f"{module_name}.{name}".lstrip(".")
            yield label
            if callable(item) and item.__module__.startswith(("basix_pyramid", "dolfinx.")):
                yield from parameters(label, item)
                if inspect.isclass(item):
                    yield from attributes(label, item)
    for item in examples():
        listed = type(item).__name__ not in ("DofMap", "Element")  # Their methods came above.
        lines = attributes(type(item).__name__, item)
        yield from (line for line in lines if not (listed and "(" in line))


def flag_lines():
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        with contextlib.suppress(SystemExit):
            cli.main([])
    parser = parse.call_args.args[0]
    (commands,) = (a.choices for a in parser._actions if isinstance(a.choices, dict))
    for command, options in {"": parser, **commands}.items():
        for action in options._actions:
            for flag in action.option_strings or [f"<{action.dest}>"]:
                yield f"basix-pyramid {command} {flag}"
                yield from (f"basix-pyramid {command} {flag} {c}" for c in action.choices or ())


def keys(name, value):
    for item in value if isinstance(value, list) else ():
        yield from keys(f"{name}[]", item)
    for key, item in value.items() if isinstance(value, dict) else ():
        yield f"{name}.{key}"
        yield from keys(f"{name}.{key}", item)


def json_lines():
    for words in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            cli.main([*words, "--json"])
        yield from keys(f"{words[0]} --json: ", json.loads(printed.getvalue()))


def lines():
    return sorted({*python_lines(), *flag_lines(), *json_lines()})


if __name__ == "__main__":
    print("\n".join(lines()))
