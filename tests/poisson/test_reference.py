"""DOF counts and integrals from an independent solver, and rates of convergence."""

import json

import numpy as np
import pytest
import ufl
from helpers import DATA, FOUR_TYPES, cube, curved, from_arrays, integral, read

from basix_pyramid import mesh, poisson

VALUES = json.loads((DATA / "values.json").read_text())
CASES = [
    (name, family, int(degree))
    for name, entry in VALUES.items()
    for family in ("serendipity", "tensor")
    for degree in entry[family]
]


def check(name, family, degree, **options):
    solution = poisson.solve(read(DATA / name), family=family, degree=degree, **options)
    expected = VALUES[name][family][str(degree)]
    assert solution.cells == VALUES[name]["cells"]
    assert solution.dofs == expected["dofs"]
    assert solution.integral == pytest.approx(expected["integral"], rel=1e-11)


@pytest.mark.parametrize(("name", "family", "degree"), CASES)
def test_reference_values(name, family, degree):
    check(name, family, degree)


@pytest.mark.slow
@pytest.mark.parallel(2, 3, 4)
@pytest.mark.parametrize(
    ("family", "degree", "solver"),
    [
        ("serendipity", 5, "direct"),
        ("serendipity", 5, "assembled"),
        ("serendipity", 6, "matrix-free"),
        ("tensor", 3, "matrix-free"),
    ],
)
def test_reference_values_with_each_solver(family, degree, solver):
    check(FOUR_TYPES.name, family, degree, solver=solver)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "distortion"), [("serendipity", 0), ("tensor", 0), ("tensor", 0.2)]
)
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
def test_rates(family, distortion, degree):
    sizes = (
        (8, 16) if degree < 3 or (distortion and degree < 4) else (6, 12) if distortion else (4, 8)
    )
    row = poisson.convergence([degree], sizes, families=[family], distortion=distortion)[-1]
    assert degree + 0.8 < row.l2_rate < degree + 1.4
    assert degree - 0.15 < row.h1_rate < degree + 0.3


def test_serendipity_loses_its_order_on_distorted_cells_and_says_so():
    with pytest.warns(UserWarning, match=r"\d+ of \d+ cells are not affine"):
        row = poisson.convergence([4], (4, 8), families=["serendipity"], distortion=0.2)[-1]
    assert row.h1_rate < 3


@pytest.mark.slow
@pytest.mark.parametrize(("order", "rate"), [(1, 2), (2, 3)])
def test_curved_geometry_restores_third_order(order, rate):
    """u = 0 is set on the mesh's wall, not the true one, so the geometry's error counts."""

    def bend(x):
        radius, angle = 1 + x[:, 0], 1.5 * x[:, 1]
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), x[:, 2]])

    errors = []
    for n in (4, 8):
        msh = from_arrays(*curved(*cube(n), order, bend))
        x = ufl.SpatialCoordinate(msh)
        r = ufl.sqrt(x[0] ** 2 + x[1] ** 2)
        exact = ufl.sin(np.pi * (r - 1))
        walls = [
            mesh.locate_entities_boundary(msh, 2, lambda p, R=R: np.isclose(np.hypot(*p[:2]), R))
            for R in (1, 2)
        ]
        data = mesh.MeshData(
            msh, None, mesh.meshtags(msh, 2, np.concatenate(walls), 1), None, None, {}
        )
        u = poisson.solve(
            data, family="tensor", source=-ufl.div(ufl.grad(exact)), dirichlet={1: 0}
        ).u
        errors.append(integral((u - exact) ** 2 * ufl.dx(degree=7), msh) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(rate, abs=0.25)
