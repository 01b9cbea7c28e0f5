"""The main job, from Python."""

import math

import basix
import numpy as np
import pytest
import ufl
from helpers import COMM, FOUR_TYPES, from_arrays, integral, read

from basix_pyramid import InputError, SolverError, fem, io, mesh, poisson

pytestmark = pytest.mark.parallel(2)


def solve(**options):
    return poisson.solve(read(FOUR_TYPES), **options)


def test_two_materials_with_all_three_conditions():
    solution = solve(
        diffusivity={None: 1, "right": 10},
        dirichlet={"xmin": 100},
        robin={2: 4},
        neumann={"xmax": "4*20 + 40"},
    )
    assert solution.range() == pytest.approx((51.875, 100))
    expected = dict.fromkeys(["ymin", "ymax", "zmin", "zmax"], 0) | {"xmin": -87.5, "xmax": 87.5}
    assert solution.boundary_fluxes() == pytest.approx(expected)
    assert solution.l2_error is None


def test_fluxes_balance_the_source_and_are_exact_for_a_polynomial():
    solution = solve(degree=5, source="1 + x*y", diffusivity="1 + z")
    assert sum(solution.boundary_fluxes().values()) == pytest.approx(1.25, rel=1e-10)
    fluxes = solve(degree=5, exact="x^2*y + 3*z").boundary_fluxes()
    assert list(fluxes.values()) == pytest.approx([0, -1, 1 / 3, -1 / 3, 3, -3], abs=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"diffusivity": "1 + x*y", "reaction": "2 + z"},
        {"dirichlet": {"xmin": "exact"}, "robin": {"ymax": "1 + x"}},
        {"neumann": {"zmin": "exact"}, "reaction": {"left": 1}},
        {"dirichlet": {"zmax": "exact"}, "diffusivity": {"left": 1e3, "right": "1 + y"}},
        {"diffusivity": lambda x: np.where(x[0] < 0.5, 1, 5)},
        {"reaction": -5},
    ],
)
def test_the_exact_solution_gives_all_data(options):
    assert solve(degree=3, exact="x^2*y - 2*y*z + x + 1", **options).h1_error < 1e-9


def test_errors_are_the_norms():
    """At degree 1 on one tetrahedron, the solution is x, and the error x - x^2."""
    msh = from_arrays({"tetrahedron": [range(4)]}, basix.geometry(basix.CellType.tetrahedron))
    solution = poisson.solve(msh, degree=1, exact="x^2")
    assert solution.l2_error == pytest.approx(math.sqrt(1 / 210))
    assert solution.h1_error == pytest.approx(math.sqrt(1 / 210 + 1 / 15))


def test_values_may_be_formulas_numpy_functions_or_ufl():
    x = ufl.SpatialCoordinate(read(FOUR_TYPES).mesh)
    integrals = [
        solve(source=f, dirichlet=f).integral for f in ("x*y", lambda x: x[0] * x[1], x[0] * x[1])
    ]
    assert integrals == pytest.approx([integrals[0]] * 3, rel=1e-11)


def test_a_dirichlet_value_without_a_group_takes_the_rest_of_the_boundary():
    solution = solve(dirichlet="x", neumann={"xmax": 1, "ymin": 0})
    assert solution.integral == pytest.approx(0.5)
    assert solve(dirichlet="x", neumann={"xmax": 2}).boundary_fluxes()["xmax"] == pytest.approx(-2)


def test_points_on_a_plane_boundary_are_exactly_on_it():
    assert solve(degree=5, dirichlet="sqrt(x) + sqrt(1 - y)").range()[0] > -0.1


def test_notes_say_what_was_assumed():
    first, second = solve().notes
    assert "f = 1" in first
    assert "serendipity: all cells are affine" in second
    with pytest.warns(UserWarning, match="those given are not used"):
        assert solve(exact="x", source=5).l2_error < 1e-11


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"dirichlet": {"top": 0}},
            r"unknown group 'top': the groups of faces are xmin \(1\), xmax",
        ),
        ({"dirichlet": {"left": 0}}, "holds cells, not faces"),
        (
            {"diffusivity": {1: 2}},
            r"holds faces, not cells: the groups of cells are left \(7\), right",
        ),
        ({"degree": 9}, "from 1 to 8"),
        ({"family": "DG"}, "unknown family"),
        ({"source": "sqrt(x - 0.2)"}, r"source must be finite, but is nan at \("),
        ({"source": math.inf}, "source must be finite"),
        ({"dirichlet": "1/x"}, r"Dirichlet value is not finite at \(0, "),
        ({"robin": {1: 1}, "neumann": {1: "log(-y)"}}, "Neumann datum must be finite"),
        ({"diffusivity": "x - 0.1"}, "finite and positive"),
        ({"diffusivity": {None: 1, "left": 0}, "solver": "direct"}, "finite and positive"),
        ({"neumann": {1: 1}}, "singular"),
        ({"robin": {1: 0}, "reaction": "0*x", "source": 1, "solver": "direct"}, "singular"),
        ({"dirichlet": {1: 0}, "neumann": {1: 1}}, "has no effect"),
        ({"dirichlet": "exact"}, "needs an exact solution"),
    ],
)
def test_bad_problems_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(**options)


@pytest.mark.parametrize("options", [{"max_iterations": 2}, {"reaction": -100}])
def test_a_solver_that_does_not_converge_is_an_error(options):
    with pytest.raises(SolverError, match="did not converge"):
        solve(**options)


def test_an_offset_does_not_loosen_the_tolerance_and_zero_data_give_zero():
    assert solve(exact="1e6 + x*y", rtol=1e-8).h1_error < 1e-7
    assert solve(source=0).range() == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["matrix-free", "assembled", "direct"])
def test_tiny_units_and_a_near_insulator(solver):
    data = mesh.create_hybrid_cube(COMM, 4)
    data.mesh.geometry.x[:] *= 1e-9
    options = {"degree": 4, "dirichlet": {"xmin": 0, "xmax": 1}, "solver": solver}
    assert poisson.solve(data, diffusivity=8.85e-12, **options).integral * 1e27 == pytest.approx(
        0.5
    )
    solution = poisson.solve(data, diffusivity={None: 1, "left": 1e-15}, **options)
    assert solution.integral * 1e27 == pytest.approx(0.75)


def test_data_whose_squares_underflow():
    expected = solve(source=1).integral
    assert solve(source=1e-200, diffusivity=1e-200).integral == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["matrix-free", "direct"])
def test_a_nearly_singular_problem_is_refused(solver):
    with pytest.raises(SolverError):
        solve(robin={"xmax": 1e-16}, neumann={"xmin": 1}, solver=solver)


def test_what_rounding_spoils_is_warned_of():
    with pytest.warns(UserWarning, match="u is uncertain by"):
        solve(robin={"xmax": 1e-10}, neumann={"xmin": 1}, solver="direct")
    solution = solve(diffusivity={None: 1, "right": 1e13}, dirichlet={"xmin": 0, "xmax": 1})
    assert solution.integral == pytest.approx(0.75)
    assert solution.boundary_fluxes()["xmax"] == pytest.approx(-2, rel=1e-6)
    assert max(map(abs, solve(dirichlet=300).boundary_fluxes().values())) < 1e-9


@pytest.mark.parametrize("solver", ["matrix-free", "direct"])
@pytest.mark.parametrize("hybrid", [True, False])
def test_data_may_jump_at_faces(solver, hybrid):
    msh = read(FOUR_TYPES) if hybrid else mesh.create_unit_cube(COMM, 2, 2, 2)
    assert poisson.solve(msh, exact="abs(x - 0.5) * y", solver=solver).h1_error < 1e-9


@pytest.mark.parametrize("solver", ["auto", "assembled", "direct"])
def test_numpy_functions_are_taken_at_their_word(solver):
    def on_xmax(x):
        return np.isclose(x[0], 1) * 1.0

    options = {"dirichlet": {"xmin": 1}, "solver": solver}
    assert solve(neumann={"xmax": on_xmax}, **options).integral == pytest.approx(1.5)
    assert solve(robin={"xmax": on_xmax}, **options).integral == pytest.approx(0.75)
    steep = [
        solve(source=1, diffusivity=k, solver=solver, degree=1)
        for k in (lambda x: np.exp(20 * x[0]), "exp(20*x)")
    ]
    assert steep[0].integral == pytest.approx(steep[1].integral, rel=1e-9)


def test_the_flux_with_a_numpy_diffusivity_is_right_at_its_jump_and_in_a_form():
    solution = solve(diffusivity=lambda x: np.where(x[0] < 0.5, 1, 3), dirichlet={1: 0, 2: 1})
    assert fem.evaluate(solution.flux[0], [[0.5, 0.3, 0.3], [0.5, 1, 1]]) == pytest.approx(-1.5)
    assert integral(solution.flux[0] * ufl.ds, solution.data.mesh) == pytest.approx(-9)


def test_a_solution_keeps_the_data_that_it_was_solved_with():
    k = fem.Constant(read(FOUR_TYPES).mesh, 2.0)
    solution = solve(diffusivity=k, dirichlet={"xmin": 0}, neumann={"xmax": k})
    k.value = 5
    assert solution.boundary_fluxes()["xmax"] == pytest.approx(-2)
    assert fem.evaluate(solution.flux[0], [0.3, 0.3, 0.3]) == pytest.approx(-2)


@pytest.mark.slow
@pytest.mark.parallel(3)
@pytest.mark.parametrize("solver", ["matrix-free", "direct"])
def test_numpy_functions_may_communicate(solver, directory):
    other = fem.Function(fem.functionspace(mesh.create_hybrid_cube(COMM, 2).mesh, ("P", 1)))
    other.interpolate(lambda x: 1 + x[0] + x[1])

    def solve_with(f):
        on_faces = {"dirichlet": {"xmin": f}, "neumann": {"xmax": f}, "robin": {"zmax": f}}
        in_cells = {"source": f, "diffusivity": f, "reaction": {"left": f}}
        solution = solve(solver=solver, **on_faces, **in_cells)
        io.write(directory / "u.vtu", {"flux": solution.flux})
        flux = fem.Function(fem.functionspace(solution.data.mesh, ("DG", 0)))
        flux.interpolate(solution.flux[0])
        integrals = [integral(f * ufl.dx, solution.data.mesh) for f in (flux, solution.flux[0])]
        return [solution.integral, *solution.boundary_fluxes().values(), *integrals]

    expected = solve_with(lambda x: 1 + x[0] + x[1])
    assert solve_with(lambda x: fem.evaluate(other, x.T)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parallel(3)
@pytest.mark.parametrize("before_it_communicates", [True, False])
def test_a_numpy_function_that_fails_on_one_rank_raises_on_all(before_it_communicates):
    x0 = ufl.SpatialCoordinate(read(FOUR_TYPES).mesh)[0]

    def source(x):
        values = x[0] if before_it_communicates and COMM.rank == 0 else fem.evaluate(x0, x.T)
        return values[{}["typo"] if COMM.rank == 0 else slice(None)]

    with pytest.raises(KeyError, match="typo"):
        solve(source=source)
    assert solve(dirichlet=1).integral == pytest.approx(1)


def test_fluxes_are_those_of_a_numpy_function_as_it_was():
    g = [1.0]
    solution = solve(dirichlet={"xmin": 0}, neumann={"xmax": lambda x: g[0] + 0 * x[0]})
    g[0] = 5.0
    assert solution.boundary_fluxes()["xmax"] == pytest.approx(-1)


@pytest.mark.parallel(3)
def test_errors_against_an_exact_solution_that_communicates():
    x0 = ufl.SpatialCoordinate(read(FOUR_TYPES).mesh)[0]
    first = solve(diffusivity=lambda x: 1 + 0 * fem.evaluate(x0, x.T), dirichlet="x")
    assert solve(exact=first.flux[0]).l2_error < 1e-9


@pytest.mark.parametrize("as_formula", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_hundreds_of_groups(as_formula):
    msh = mesh.create_unit_cube(COMM, 400, 1, 1, mesh.CellType.hexahedron)
    cells = np.arange(msh.topology.index_map(3).size_local)
    layers = mesh.meshtags(
        msh, 3, cells, (400 * mesh.compute_midpoints(msh, 3, cells)[:, 0]).astype(int)
    )
    source = {i: f"{i} * (1 + y - y)" if as_formula else i for i in range(400)}
    data = mesh.MeshData(msh, layers, None, None, None, {})
    solution = poisson.solve(data, degree=1, source=source, reaction=1, neumann=0)
    assert solution.integral == pytest.approx(199.5)
