"""Groups, convection, contacts, floating groups and terminals, against closed forms."""

import itertools
import json
import math

from mpi4py import MPI

import numpy as np
import pytest
from helpers import COMM, ROOT, gmsh_session, run, script, tagged_cube

from basix_pyramid import InputError, fem, io, mesh, poisson

SOLVERS = ["matrix-free", "assembled", "direct"]
ENDS = {"xmin": 1, "xmax": 0}


def walls(n=4, **options):
    return mesh.create_hybrid_cube(COMM, n, prisms=True, **options)


def at(solution, *x):
    return fem.evaluate(solution.u, [[own, 0.37, 0.61] for own in x]).ravel()


@pytest.mark.parallel(2, 3)
def test_a_list_stands_for_its_groups_unless_one_has_that_name():
    data = walls(2)
    each = poisson.solve(data, source=1, dirichlet=dict.fromkeys([1, 3, 4, 5], 0)).integral
    for key in ("1,3-5", "xmin, ymin,4 - 5", "face:1,3,4,5", (1, 3, "ymax", 5)):
        assert poisson.solve(data, source=1, dirichlet={key: 0}).integral == pytest.approx(each)
    named = data._replace(physical_groups={"1,3-5": mesh.PhysicalGroup(2, 2)})
    assert poisson.solve(named, source=1, dirichlet={"1,3-5": 0}).integral == pytest.approx(1 / 3)
    for key, item in (("1,99", "99"), ("1-99", "1-99"), ("5-3", "5-3"), ("1,,2", "")):
        with pytest.raises(InputError, match=f"unknown group '{item}'"):
            poisson.solve(data, dirichlet={key: 0})
    with pytest.raises(InputError, match="'left' holds cells"):
        poisson.solve(data, dirichlet={"1,left": 0})


@pytest.mark.parallel(2, 3)
def test_a_selection_takes_the_kind_that_its_use_needs():
    groups = {
        "hot": "x < 0.2",  # It cuts through faces, and holds on interior ones too.
        "cold": lambda x: x[0] > 1 - 1e-6,
        "thin": "x < 0.5",
        "joint": "abs(x - 0.25) < 1e-6",
    }
    given = {"groups": groups, "diffusivity": {None: 1, "thin": 3}}
    solution = poisson.solve(walls().mesh, neumann={"hot": 1}, dirichlet={"cold": 0}, **given)
    area = 1 + 4 * 0.2
    assert solution.boundary_fluxes() == pytest.approx({"hot": -area, "cold": area})
    assert solution.interfaces["joint"] == pytest.approx((area, 0))
    assert solution.data.physical_groups["thin"].dim == 3
    solution = poisson.solve(
        walls(), groups={"ends": "1,2", "core": "solid:y<0.5"}, source={"core": 1}
    )
    assert solution.boundary_fluxes()["ends"] == pytest.approx(
        solution.boundary_fluxes()["xmin"] + solution.boundary_fluxes()["xmax"]
    )


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"groups": {"a": "x < -1"}}, "a selects nothing"),
        ({"groups": {"a": "x < 1e-6"}, "contact": {"a": 1}}, "some interior faces"),
        ({"groups": {"a": "nowhere"}}, "unknown group 'nowhere'"),
        ({"groups": {"a": "where(x < 1, 1, 0)"}}, "must be a condition"),
        ({"groups": {"xmin": "2"}}, "of the mesh already"),
        ({"contact": {"xmin": 1}}, "needs interior faces"),
        ({"contact": 1}, "needs a group"),
        ({"contact": {"left/right": -1}}, "must not be negative"),
        ({"contact": {"left/left": 1}}, "has no faces"),
        ({"contact": {"left/right": 1}, "source": {"left/right": 1}}, "on neither side"),
        ({"contact": {"left/right": 1}, "dirichlet": {"left/right": 1}}, "u is given"),
        ({"contact": {"left/right": 1}, "exact": "x"}, "cannot be given together"),
        ({"contact": {"left/right": 0}, "dirichlet": {1: 0}, "source": 1}, "singular"),
        ({"convection": {"xmin": 1}}, "a pair of H and T"),
        ({"floating": ["xmin"], "dirichlet": {"ymin": 0}}, r"touches .* at \(0, 0, "),
        ({"floating": ["xmin"], "dirichlet": {"xmin": 0}}, "fixed or float"),
        ({"floating": {"xmin": 1}}, "imbalance of 1"),
        ({"floating": {"xmin": math.nan}}, "finite number"),
        ({"terminals": [1, "xmin"]}, "faces of another"),
        ({"tolerance": 0.1, "goal": "matrix"}, "needs terminals"),
    ],
)
def test_what_cannot_be_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        poisson.solve(walls(2), **given)


def test_convection_is_a_robin_condition_with_its_load():
    H, T = "2 + y", "1 + z"
    short = poisson.solve(walls(2), convection={1: (H, T), 2: (3, 0.5)}, neumann={2: 1})
    long = poisson.solve(walls(2), robin={1: H, 2: 3}, neumann={1: f"({H}) * ({T})", 2: 2.5})
    assert short.integral == pytest.approx(long.integral, rel=1e-11)
    assert short.boundary_fluxes() == pytest.approx(long.boundary_fluxes())


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize(
    ("solver", "family", "degree", "H"),
    [
        ("matrix-free", "tensor", 1, 0.5),
        ("matrix-free", "serendipity", 5, 7),
        *((s, "tensor", 2, 1e3) for s in SOLVERS),
    ],
)
def test_walls_in_series(solver, family, degree, H):
    groups = {"left": (3, lambda x: x[0] < 0.51), "right": (3, lambda x: x[0] > 0.49)}
    solution = poisson.solve(
        tagged_cube(2, **groups),
        family=family,
        degree=degree,
        solver=solver,
        diffusivity={"left": 2, "right": 5},
        dirichlet={"xmin": 301},
        convection={"xmax": (4, 300)},
        contact={"left/right": H},
    )
    q = 1 / (0.5 / 2 + 1 / H + 0.5 / 5 + 1 / 4)
    assert solution.interfaces["left/right"] == pytest.approx((q, q / H), rel=1e-8)
    assert at(solution, 0.2, 0.9) - 300 == pytest.approx([1 - q / 10, q * 0.27], rel=1e-8)
    fluxes = solution.boundary_fluxes()
    assert (fluxes["xmin"], fluxes["xmax"]) == pytest.approx((-q, q), rel=1e-8)


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_contacts_that_cross_and_end_agree_with_the_assembled_form(ghost_mode):
    groups = {"cross": "abs(z - 0.5) < 1e-6", "crack": "abs(x - 0.75) < 1e-6 and y < 0.5"}
    given = {"contact": {"right/left": 3, "cross": "1 + x", "crack": 0}, "groups": groups}
    given |= {"source": "1 + y", "dirichlet": {"zmin": "x"}, "diffusivity": {None: 1, "left": 4}}
    first, *others = (
        poisson.solve(walls(ghost_mode=ghost_mode), solver=s, **given) for s in SOLVERS
    )
    assert first.interfaces["cross"].flux == pytest.approx(-0.75, rel=1e-9)
    assert first.interfaces["crack"].flux == 0 < abs(first.interfaces["crack"].jump)
    assert sum(first.boundary_fluxes().values()) == pytest.approx(1.5, rel=1e-9)
    serial = poisson.solve(mesh.create_hybrid_cube(MPI.COMM_SELF, 4, True), **given)
    for other in (*others, serial):
        assert (other.dofs, other.integral) == pytest.approx((first.dofs, first.integral), rel=1e-9)
    front = [[0.75 + side, y, 0.3] for y in (0.5, 0.25) for side in (-1e-9, 1e-9)]
    closed, opened = np.diff(fem.evaluate(first.u, front).reshape(2, 2)).ravel()
    assert abs(closed) < 1e-7 < 1e-3 < abs(opened)


@pytest.mark.parallel(2)
def test_a_stiff_contact_tends_to_a_bond_in_few_iterations():
    given = {"source": "1 + y * z", "dirichlet": {"xmin": "y"}, "degree": 4}
    bond = poisson.solve(walls(8), **given)
    for H in (1e2, 1e5, 1e8):
        solution = poisson.solve(walls(8), contact={"left/right": H}, **given)
        assert solution.integral - bond.integral == pytest.approx(
            0.5 * 0.625 / H, rel=0.01, abs=1e-7
        )
        assert solution.iterations <= 2.5 * bond.iterations


@pytest.mark.parallel(2)
def test_a_jump_survives_saving_and_an_insulated_piece_gets_a_mean_of_zero(directory):
    solution = poisson.solve(walls(2), contact={"left/right": 0}, dirichlet={"xmin": 2})
    assert "mean zero" in solution.notes[-1]
    io.save(directory / "u.h5", {"u": solution.u}, solution.data)
    u = io.load(directory / "u.h5")[1]["u"]
    assert fem.evaluate(u, [[0.499, 0.3, 0.3], [0.501, 0.3, 0.3]]).ravel() == pytest.approx([2, 0])


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_floating_end(solver):
    given = {"diffusivity": 2, "solver": solver}
    solution = poisson.solve(walls(2), source=1, dirichlet={1: 5}, floating={"xmax": 3}, **given)
    assert solution.floating == pytest.approx({"xmax": 5 + 3.5 / 2}, rel=1e-10)
    assert at(solution, 0.5) == pytest.approx(5 + (2 - 0.125) / 2, rel=1e-10)
    fluxes = solution.boundary_fluxes()
    assert (fluxes["xmin"], fluxes["xmax"]) == pytest.approx((4, -3), rel=1e-10)
    # Electrodes alone leave a constant free.
    solution = poisson.solve(walls(2), floating={1: 3, 2: -3}, **given)
    assert solution.floating == pytest.approx({"1": 0.75, "2": -0.75}, rel=1e-10)


@pytest.mark.parallel(2)
def test_a_floating_group_is_one_constant_and_joins_pieces():
    solution = poisson.solve(walls(), source="y", dirichlet={1: 0}, floating=[2], degree=3)
    points = [[1, y, z] for y, z in itertools.product((0, 0.3, 1), repeat=2)]
    assert fem.evaluate(solution.u, points) == pytest.approx(solution.floating["2"], rel=1e-10)
    assert abs(solution.boundary_fluxes()["xmax"]) < 1e-11
    groups = {"wire": "abs(x - 0.25) < 1e-6 or abs(x - 0.75) < 1e-6"}
    solution = poisson.solve(
        walls(),
        groups=groups,
        contact={"left/right": 0},
        floating=["wire"],
        dirichlet={1: 0},
        neumann={2: 1},
    )
    assert at(solution, 0.4, 0.6, 1) == pytest.approx([0.25, 0.25, 0.5], rel=1e-10)


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_matrix_of_terminals(solver):
    groups = {"grid": "abs(x - 0.25) < 1e-6"}
    solution = poisson.solve(walls(), groups=groups, terminals=["xmin", "grid", 2], solver=solver)
    rows = [[*row.values()] for row in solution.conductance.values()]
    assert rows == pytest.approx(np.array([[12, -12, 0], [-12, 16, -4], [0, -4, 4]]) / 3, abs=1e-10)
    assert at(solution, 0.125) == pytest.approx(0.5)

    given = {
        "robin": {"ymax": "1 + x"},
        "contact": {"left/right": 2},
        "floating": ["grid"],
        "groups": groups,
        "solver": solver,
    }
    G = poisson.solve(walls(), terminals=[1, 2], source=7, **given).conductance
    assert G["1"]["2"] == pytest.approx(G["2"]["1"], rel=1e-12)
    for name, other in ("12", "21"):
        fluxes = poisson.solve(walls(), dirichlet={name: 1, other: 0}, **given).boundary_fluxes()
        assert sum(G[name].values()) == pytest.approx(fluxes["ymax"], rel=1e-9)


SHELLS = """
For k In {1:4}
  Sphere(k) = {0, 0, 0, k, 0, Pi / 2, Pi / 2};
EndFor
BooleanDifference(7) = {Volume{4}; Delete;}{Volume{3};};
BooleanDifference(6) = {Volume{3}; Delete;}{Volume{2};};
BooleanDifference(5) = {Volume{2}; Delete;}{Volume{1}; Delete;};
"""
RADII = {"inner": "abs(x^2 + y^2 + z^2 - 1) < 0.05", "outer": "x^2 + y^2 + z^2 > 15.7"}


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("how", [{"estimate": True}, {"tolerance": 1e-4}])
def test_the_estimates_of_curved_shells_are_honest(directory, how):
    path = script(directory, SHELLS)
    if COMM.rank == 0:
        with gmsh_session(path) as gmsh:
            gmsh.write(str(directory / "shells.brep"))
    solution = poisson.solve(
        directory / "shells.brep",
        size=0.6,
        order=4,
        groups=RADII,
        terminals=["inner", "outer"],
        contact={"1/2": 0.5},
        degree=2 + 2 * ("estimate" in how),
        **how,
    )
    G = math.pi / 2 / (1 - 1 / 4 + 1 / (0.5 * 4))
    estimate = solution.error_estimate
    found = [solution.conductance["inner"]["inner"], *solution.interfaces["1/2"]]
    doubts = [estimate.conductance["inner"]["inner"], *estimate.interfaces["1/2"]]
    for value, doubt, right in zip(found, doubts, (G, G, G / math.pi), strict=True):
        assert abs(value - right) < doubt < 1e-3 * right


@pytest.mark.slow
def test_the_command_line(tmp_path):
    words = ["basix-pyramid", "solve", ROOT / "meshes/box.msh", "--estimate", "--json"]
    options = (
        "--group cold=x>0.999 --contact left/right=2 --convection cold=max(1,4),0 --terminals 1"
    )
    record = json.loads(run(*words, *options.split()).stdout)
    assert record["conductance"] == {"1": {"1": pytest.approx(4 / 7)}}
    assert record["interfaces"]["left/right"] == pytest.approx({"flux": 4 / 7, "jump": 2 / 7})
    assert record["error_estimate"]["conductance"]["1"]["1"] < 1e-11  # The floor for rounding.
    with gmsh_session(script(tmp_path, "Box(1) = {0, 0, 0, 1, 2, 1};")) as gmsh:
        gmsh.write(str(part := tmp_path / "box.brep"))
    result = run("basix-pyramid", "solve", part, "--homogenise", "--periodic=xz", "--json")
    x, y, z = json.loads(result.stdout)["effective_diffusivity"]
    assert (x[1], y, z[1]) == (None, [None] * 3, None)
    assert [x[0], x[2], z[2]] == pytest.approx([1, 0, 1], abs=1e-12)
