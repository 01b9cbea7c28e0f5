"""Tensors, data from files, wells and pure Neumann problems, against closed forms."""

import math

import basix
import numpy as np
import pytest
from helpers import DATA, FAMILIES, FOUR_TYPES, from_arrays, read, tagged_cube

from basix_pyramid import InputError, fem, io, poisson

pytestmark = pytest.mark.parallel(2)

POINTS = np.random.default_rng(0).random((20, 3))
SIDES = [axis + side for axis in "xyz" for side in ("min", "max")]


def total_flux(solution):
    return sum(solution.boundary_fluxes().values())


def with_array(data, name, shape, values):
    data.functions = {name: fem.Function(fem.functionspace(data.mesh, ("DG", 0, shape)))}
    data.functions[name].interpolate(values)
    return data


@pytest.mark.parametrize(
    ("family", "solver"), [("serendipity", "auto"), ("tensor", "auto"), ("tensor", "direct")]
)
def test_a_rotated_orthotropic_block(family, solver):
    turn, _ = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))
    k = turn @ np.diag([1, 4, 10]) @ turn.T
    hessian = np.array([[2, 1, 0], [1, 0, -3], [0, -3, 4]])
    source = -np.trace(k @ hessian)
    solution = poisson.solve(
        read(FOUR_TYPES),
        family=family,
        solver=solver,
        diffusivity=str(k.tolist()),
        source=source,
        dirichlet="x^2 + x*y - 3*y*z + 2*z^2",
    )
    exact = ((POINTS @ hessian) * POINTS).sum(axis=1) / 2
    assert fem.evaluate(solution.u, POINTS) == pytest.approx(exact, abs=1e-10)
    assert fem.evaluate(solution.flux, POINTS) == pytest.approx(-POINTS @ hessian @ k, abs=1e-8)
    normals = np.kron(np.eye(3), [[-1], [1]])
    fluxes = -((0.5 + normals / 2) @ hessian @ k * normals).sum(axis=1)
    assert list(solution.boundary_fluxes().values()) == pytest.approx(fluxes, abs=1e-9)
    assert total_flux(solution) == pytest.approx(source, abs=1e-9)


@pytest.mark.parametrize(
    "k",
    [
        "[1 + x, 2, 3 + y]",
        "[[2 + x, y, 0], [y, 2, 0.5], [0, 0.5, 1]]",
        {"left": "[1, 2, 3]", "right": 5},
    ],
)
def test_a_tensor_may_vary_on_cells_that_are_not_affine(k):
    data = tagged_cube(2, lambda x: x + [0, 0, 0.3] * x[:, [0]] * x[:, [2]], **HALVES)
    exact = "y*z + z^2" if isinstance(k, dict) else "x*y + z^2"
    assert poisson.solve(data, degree=3, diffusivity=k, exact=exact).h1_error < 1e-9


HALVES = {"left": (3, lambda x: x[0] < 0.51), "right": (3, lambda x: x[0] > 0.49)}


@pytest.mark.parametrize(
    ("k", "message"),
    [
        ("[1, 2, -1]", "positive definite"),
        ("[[1, 2, 0], [2, 1, 0], [0, 0, 1]]", "positive definite"),
        ("[[1, 0.1, 0], [0, 1, 0], [0, 0, 1]]", "symmetric"),
        ("[1, 1, x - 0.5]", "positive definite"),
        ("[1, 2]", "a tensor is"),
    ],
)
def test_a_bad_tensor_is_refused(k, message):
    with pytest.raises(InputError, match=message):
        poisson.solve(read(FOUR_TYPES), diffusivity=k)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("components", [None, 3, 6, 9])
def test_layers_of_cell_data_conduct_in_series(family, components):
    layers = np.array([1, 50, 0.2, 7])
    pattern = {None: 1, 3: [9, 5, 1], 6: [9, 5, 1, 2, 0, 0], 9: [9, 2, 0, 2, 5, 0, 0, 0, 1]}

    def perm(x):
        return np.multiply.outer(pattern[components], 1e-3 * layers[(4 * x[2]).astype(int)])

    data = with_array(tagged_cube(4), "perm", (components,) if components else (), perm)
    solution = poisson.solve(
        data, family=family, diffusivity="perm / 1e-3", dirichlet={"zmin": 0, "zmax": 1}
    )
    resistances = np.append(0, np.cumsum(0.25 / layers))
    exact = np.interp(POINTS[:, 2], np.linspace(0, 1, 5), resistances) / resistances[-1]
    assert fem.evaluate(solution.u, POINTS) == pytest.approx(exact, abs=1e-10)
    assert solution.boundary_fluxes()["zmin"] == pytest.approx(1 / resistances[-1], rel=1e-9)
    assert total_flux(solution) == pytest.approx(0, abs=1e-9)


def test_six_components_are_in_the_order_of_vtk():
    six = np.array([4, 5, 6, 1, 2, 3])
    data = with_array(tagged_cube(2), "k", (6,), lambda x: np.outer(six, x[0] ** 0))
    flux = poisson.solve(data, diffusivity="k", dirichlet="-x").flux
    assert fem.evaluate(flux, POINTS[0]).ravel() == pytest.approx([4, 1, 3])
    with pytest.raises(InputError, match=r"unknown name 'K': use .*k"):
        poisson.solve(data, source="K[0]")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("at", [(0.5, 0.5, 0.5), (0.52, 0.47, 0.45)])
def test_the_far_field_of_a_point_source(family, at):
    squares = " + ".join(f"({axis} - {value})^2" for axis, value in zip("xyz", at, strict=True))
    data = tagged_cube(8, centre=(0, lambda x: np.isclose(x, 0.5).all(axis=0)))
    options = {"family": family, "degree": 4, "dirichlet": f"3 / (4*pi*sqrt({squares}))"}
    solution = poisson.solve(data, point_source={at: 3}, **options)
    distances = np.linalg.norm(POINTS - at, axis=1)
    far = distances > 0.4
    exact = 3 / (4 * math.pi * distances[far])
    assert fem.evaluate(solution.u, POINTS[far]) == pytest.approx(exact, rel=2e-3)
    assert total_flux(solution) == pytest.approx(3, abs=1e-9)
    if at[0] == 0.5:
        on_group = poisson.solve(data, source={"centre": "6*x"}, **options)
        assert on_group.integral == pytest.approx(solution.integral, rel=1e-10)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_far_field_of_a_well(family):
    data = tagged_cube(8, well=(1, lambda x: np.isclose(x[:2], 0.5).all(axis=0)))
    thiem = "-2 / (4*pi) * log((x - 0.5)^2 + (y - 0.5)^2)"
    solution = poisson.solve(
        data, family=family, degree=4, source={"well": 2}, dirichlet=dict.fromkeys(SIDES[:4], thiem)
    )
    distances = np.linalg.norm(POINTS[:, :2] - 0.5, axis=1)
    far = distances > 0.3
    exact = -np.log(distances[far]) / math.pi
    assert fem.evaluate(solution.u, POINTS[far]) == pytest.approx(exact, abs=1e-3)
    assert total_flux(solution) == pytest.approx(2, abs=1e-9)


def test_a_sheet_gives_a_kink():
    data = tagged_cube(4, sheet=(2, lambda x: np.isclose(x[0], 0.5)))
    solution = poisson.solve(data, source={"sheet": 4}, dirichlet={"xmin": 0, "xmax": 0})
    exact = 1 - 2 * np.abs(POINTS[:, 0] - 0.5)
    assert fem.evaluate(solution.u, POINTS) == pytest.approx(exact, abs=1e-10)
    assert total_flux(solution) == pytest.approx(4, abs=1e-9)


def test_a_source_that_the_rule_misses_warns_and_the_same_on_its_line_is_whole():
    data = io.read_mesh(DATA / "narrow_source.geo")
    with pytest.warns(UserWarning, match="source on cells varies too fast"):
        poisson.solve(data, source="exp(-(x^2+y^2)/0.01^2)/(pi*0.01^2)", dirichlet={"far": 0})
    solution = poisson.solve(data, source={"well": 1}, dirichlet={"far": 0})
    assert total_flux(solution) == pytest.approx(0.3, abs=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("solver", ["auto", "assembled", "direct"])
def test_pure_neumann_data_give_the_solution_of_mean_zero(family, solver):
    solution = poisson.solve(
        read(FOUR_TYPES), family=family, solver=solver, source=2, neumann={"xmax": -2}
    )
    assert fem.evaluate(solution.u, POINTS) == pytest.approx(1 / 3 - POINTS[:, 0] ** 2, abs=1e-10)
    assert total_flux(solution) == pytest.approx(2, abs=1e-9)
    assert "mean zero" in solution.notes[-1]


def test_a_source_and_a_sink_balance_and_an_exact_solution_loses_its_mean():
    pair = {(0.2, 0.3, 0.4): 1, (0.9, 0.5, 0.5): -1}
    solution = poisson.solve(read(FOUR_TYPES), neumann=0, point_source=pair)
    assert solution.integral == pytest.approx(0, abs=1e-12)
    assert poisson.solve(read(FOUR_TYPES), neumann="exact", exact="5 + x*y").h1_error < 1e-9
    with pytest.raises(InputError, match=r"must balance, but they have an imbalance of 0\.5$"):
        poisson.solve(read(FOUR_TYPES), source=2, neumann={"xmax": -1.5})


def test_each_piece_that_nothing_holds_has_its_own_mean():
    corners = basix.geometry(basix.CellType.hexahedron)
    with pytest.warns(UserWarning, match="3 separate pieces"):
        msh = from_arrays(
            {"hexahedron": np.arange(24).reshape(3, 8)}, [*corners, *(corners + 5), *(corners + 9)]
        )
    options = {"neumann": 0, "reaction": "where(x < 2, 4, 0)", "degree": 3}
    source = "where(x < 2, 1, where(x < 7, x - 5.5, 9.5 - x))"
    u = poisson.solve(msh, source=source, **options).u
    assert fem.evaluate(u, [[0] * 3, [6] * 3, [10] * 3]) == pytest.approx([1 / 4, 1 / 24, -1 / 24])
    with pytest.raises(InputError, match=r"singular: the piece of the mesh at \([56], "):
        poisson.solve(msh, source="where(x < 7, 1, 0)", **options)
