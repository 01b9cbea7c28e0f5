"""The DOLFINx scripts in `scripts/`, with nothing changed but their imports."""

import re

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import COMM, FOUR_TYPES, ROOT, read

from basix_pyramid import fem

SCRIPTS = ["poisson", "elasticity", "nonlinear", "stokes"]


def load(name, package):
    source = (ROOT / f"tests/fem/scripts/{name}.py").read_text()
    namespace = {}
    exec(re.sub(r"(?m)^from dolfinx\b", f"from {package}", source), namespace)
    return namespace["solve"]


def polynomial(x, degree):
    return ((1 + x[0] + 2 * x[1] - x[2]) / 4) ** degree + x[1]


def smooth(x, _):
    return ufl.sin(x[0] + 2 * x[1] - x[2])


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("name", SCRIPTS)
def test_agrees_with_dolfinx(name, cell):
    msh = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2, dolfinx.mesh.to_type(cell))
    theirs, ours = (
        load(name, package)(msh, "Lagrange", 2, smooth) for package in ("dolfinx", "basix_pyramid")
    )
    for (reference, _), (u, exact) in zip(theirs, ours, strict=True):
        x = reference.function_space.tabulate_dof_coordinates()
        values = fem.evaluate(u, x)
        assert np.abs(values.ravel() - reference.x.array).max() < 1e-10
        assert (
            np.abs(values - fem.evaluate(exact, x)).max() > 1e-5
        )  # They agree, and not trivially.


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize(("family", "degree"), [("Lagrange", 2), ("serendipity", 5)])
@pytest.mark.parametrize("name", SCRIPTS)
def test_reproduces_polynomials_on_four_cell_types(name, family, degree):
    x = np.random.default_rng(0).random((200, 3))
    for u, exact in load(name, "basix_pyramid")(read(FOUR_TYPES).mesh, family, degree, polynomial):
        assert np.abs(fem.evaluate(u - exact, x)).max() < 1e-9
