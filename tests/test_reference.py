"""Each public function and class describes itself, and its examples run."""

import doctest
import importlib
import inspect
import re

import pytest
from helpers import ROOT

MODULES = "elements ufl mesh io io.gmsh fem fem.petsc nls.petsc geometry poisson solvers plot cli"
#: These need no MPI, and so need not say whether they are collective.
SERIAL = ("basix_pyramid.elements", "basix_pyramid.ufl")
WITH_EXAMPLES = """
    elements.create_element elements.make_quadrature ufl.element io.read_mesh io.mesh_part io.write
    io.save mesh.create_mesh mesh.create_hybrid_cube mesh.make_periodic mesh.refine fem.form
    fem.functionspace fem.evaluate fem.dirichletbc fem.petsc.LinearProblem poisson.solve
    plot.plot_surface
"""


def public():
    """Return this package's own functions, classes and methods, by name."""
    found = {}
    for module in MODULES.split():
        names = importlib.import_module(f"basix_pyramid.{module}")
        for name in names.__all__:
            own = getattr(names, name)
            if is_ours(own) and own not in found.values():
                found[f"{module}.{name}"] = own
                for key, member in inspect.getmembers(own, inspect.isfunction):
                    if key[0] != "_" and is_ours(member) and member not in found.values():
                        found[f"{module}.{name}.{key}"] = member
    return found


def is_ours(thing):
    return callable(thing) and getattr(thing, "__module__", "").startswith("basix_pyramid")


def section(text, title):
    found = re.search(rf"(?ms)^{title}:\n(.*?)(?=^\S|\Z)", text)
    return found[1] if found else ""


def gaps(own):
    text, signature = inspect.getdoc(own) or "", inspect.signature(own)
    is_class = inspect.isclass(own)
    described = section(text, "Args") + section(text, "Attributes") * is_class
    is_made_for_users = not (is_class and re.search("Make one with|comes? from `", text))
    for name in signature.parameters if is_made_for_users else ():
        is_hidden = name == "self" or (name[0] == "_" and (is_class or name == "_"))
        if not is_hidden and not re.search(rf"(?m)^    \**{name}: \S", described):
            yield name
    has_result = not is_class and signature.return_annotation not in (None, "None")
    if has_result and not (text.startswith("Return ") or section(text, "Returns")):
        yield "its result"
    if not is_class and "raise " in inspect.getsource(own) and not section(text, "Raises"):
        yield "what it raises"
    if re.search(r"(?m)^    \w+: (That|Those|Its) ", described):
        yield "a noun in place of That, Those or Its"
    is_function = not is_class and "." not in own.__qualname__
    if is_function and not own.__module__.startswith(SERIAL) and "ollective" not in text:
        yield "whether it is collective"


def test_nothing_public_is_left_undescribed():
    lacking = {name: [*gaps(own)] for name, own in public().items()}
    assert {name: own for name, own in lacking.items() if own} == {}


@pytest.mark.parametrize(
    "name",
    sorted(
        {*WITH_EXAMPLES.split(), *(n for n, o in public().items() if ">>>" in (o.__doc__ or ""))}
    ),
)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    example = doctest.DocTestParser().get_doctest(public()[name].__doc__, {}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed
