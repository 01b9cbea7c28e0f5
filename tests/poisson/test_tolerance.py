"""Solving to a tolerance, against closed forms and published values."""

import json
import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from helpers import (
    BIN,
    FOUR_TYPES,
    gmsh_session,
    groups_of,
    integral,
    read,
    run,
    script,
    tagged_cube,
)

from basix_pyramid import InputError, fem, io, mesh, poisson
from basix_pyramid.mesh._internal import Groups, Whole
from basix_pyramid.poisson._data import Data, by_group, point_rows
from basix_pyramid.poisson._problem import Problem
from basix_pyramid.poisson._singularities import singular_edges

SMOOTH = "sin(2*x + y) * exp(z)"


def assert_honest(solution, name, exact):
    """At each step the true error is below 1.5 times its ±, and at some step not far below."""
    ratios = [
        abs(s.values[name][0] - exact) / s.values[name][1] for s in solution.error_estimate.steps
    ]
    assert max(ratios) < 1.5
    assert max(ratios) > 0.1


def checkerboard(n=4):
    """With k on two opposite quarters, duality gives the conductance sqrt(k)."""

    def dark(x):
        return ((x[0] < 0.51) & (x[1] < 0.51)) | ((x[0] > 0.49) & (x[1] > 0.49))

    data = tagged_cube(n)
    cells = np.arange(data.mesh.topology.index_map(3).size_local)
    chosen = cells[dark(mesh.compute_midpoints(data.mesh, 3, cells).T)]
    groups = data.physical_groups | {"dark": mesh.PhysicalGroup(3, 9)}
    return data._replace(cell_tags=mesh.meshtags(data.mesh, 3, chosen, 9), physical_groups=groups)


def half_electrode():
    data = tagged_cube(4)
    strip = mesh.locate_entities(data.mesh, 2, lambda x: (x[2] < 1e-9) & (x[0] < 0.51))
    top = data.facet_tags.find(data.physical_groups["zmax"].tag)
    tags = mesh.meshtags(
        data.mesh, 2, np.append(strip, top), np.repeat([1, 2], [len(strip), len(top)])
    )
    groups = {"strip": mesh.PhysicalGroup(2, 1), "zmax": mesh.PhysicalGroup(2, 2)}
    return data._replace(facet_tags=tags, physical_groups=groups)


def exponents(data, **given):
    kinds = ("source", "diffusivity", "reaction", "dirichlet", "neumann", "robin")
    values = Data(None, *(by_group(given.get(kind)) for kind in kinds), point_rows(None))
    problem = Problem(fem.functionspace(data.mesh, ("tensor", 1)), Groups(data), values)
    found = singular_edges(problem, Whole(problem.mesh)).exponents
    return problem.mesh.comm.bcast(sorted(set(found.round(3).tolist())))


@pytest.mark.parallel(2, 3)
def test_the_exponents_of_edges():
    ends = {"xmin": 0, "xmax": 1}
    for k in (100, 1000):
        kellogg = 4 / math.pi * math.atan(k**-0.5)
        found = exponents(checkerboard(), diffusivity={None: 1, "dark": k}, dirichlet=ends)
        assert found == pytest.approx([kellogg], abs=1e-3)
    assert exponents(tagged_cube(4), dirichlet=ends) == []
    assert exponents(half_electrode(), dirichlet={"strip": 1}) == [0.5]
    assert exponents(half_electrode(), dirichlet={"zmax": 0}, neumann={"strip": 1}) == [1]
    assert exponents(tagged_cube(4), dirichlet={"xmin": 0, "ymin": 1}) == [0.02]
    # With this k, two right angles become 120 degrees, and the others 60.
    k = [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]
    assert exponents(tagged_cube(4), dirichlet=0, diffusivity=k) == [1.5]


@pytest.mark.parallel(2, 3)
def test_an_electrode_on_half_a_face():
    """A conformal map takes the square, with half a side fixed, to a rectangle."""
    solution = poisson.solve(
        half_electrode(), dirichlet={"strip": 1, "zmax": 0}, tolerance=1e-4, goal="fluxes"
    )
    assert solution.boundary_fluxes()["zmax"] == pytest.approx(CONDUCTANCE, rel=1e-4)
    assert_honest(solution, "zmax", CONDUCTANCE)
    assert solution.error_estimate.steps[-1].layers > 1
    assert (solution.family, solution.error_estimate.failure) == ("tensor", None)


def conductance():
    """sn maps the square to a half plane, and the cross ratio of four points gives the rest."""

    def K(m):
        a, b = 1, math.sqrt(1 - m)
        for _ in range(30):
            a, b = (a + b) / 2, math.sqrt(a * b)
        return math.pi / 2 / a

    k = 3 - 2 * math.sqrt(2)  # K' = 2 K: the rectangle from -K to K is a square.
    a, b, c, d = -1 / k, -1, 0, 1 / k
    m = (b - a) * (d - c) / ((c - a) * (d - b))
    return K(1 - m) / K(m)


CONDUCTANCE = conductance()


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_checkerboard_has_an_honest_estimate_and_stops_short():
    problem = {"diffusivity": {None: 1, "dark": 100}, "dirichlet": {"xmin": 0, "xmax": 1}}
    solution = poisson.solve(checkerboard(), estimate=True, **problem)
    assert (
        0.5
        < abs(solution.boundary_fluxes()["xmin"] - 10) / solution.error_estimate.fluxes["xmin"]
        < 1.5
    )
    with pytest.warns(UserWarning, match=r"not reached.*over 30,000 DOFs. Most of it lies at"):
        solution = poisson.solve(
            checkerboard(), tolerance=1e-4, goal="fluxes", max_dofs=30_000, **problem
        )
    assert solution.dofs < 33_000
    assert math.dist(solution.error_estimate.place[:2], (0.5, 0.5)) < 0.1
    assert len(solution.error_estimate.steps) > 1
    assert_honest(solution, "xmin", 10)


@pytest.mark.parallel(2)
def test_a_point_source_with_the_goal_probes():
    """The values on the boundary are those of the source in free space."""
    at, probe = (0.4, 0.45, 0.55), (0.7, 0.6, 0.3)
    free = "1 / (4 * pi * sqrt((x - 0.4)^2 + (y - 0.45)^2 + (z - 0.55)^2))"
    problem = {"dirichlet": free, "point_source": {at: 1}, "tolerance": 1e-2}
    solution = poisson.solve(tagged_cube(2), goal="probes", probes=[probe], **problem)
    exact = 1 / (4 * math.pi * math.dist(at, probe))
    (likely,), _ = solution.error_estimate.at(probe)
    assert abs(fem.evaluate(solution.u, probe)[0] - exact) < 1.5 * likely < 2e-3
    with pytest.warns(UserWarning, match="energy of a point source is infinite"):
        poisson.solve(tagged_cube(2), **problem)


@pytest.mark.parallel(2)
def test_a_boundary_layer_with_data_in_ufl():
    data = tagged_cube(2)
    rate = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    rate.x.array[:] = 1e6
    value = ufl.SpatialCoordinate(data.mesh)[0] + fem.Constant(data.mesh, 1)
    solution = poisson.solve(
        data, reaction=rate, dirichlet={"xmin": value}, tolerance=1e-3, goal="integral"
    )
    assert solution.integral == pytest.approx(1e-3, rel=1e-3)
    assert abs(solution.integral - 1e-3) < solution.error_estimate.integral < 1e-6


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_omitted_goal_is_energy():
    data = read(FOUR_TYPES)
    solution = poisson.solve(data, exact=SMOOTH, tolerance=1e-5)
    norm = math.sqrt(integral(ufl.grad(solution.u) ** 2 * ufl.dx, solution.data.mesh))
    explicit = poisson.solve(data, exact=SMOOTH, tolerance=1e-5, goal="energy")
    assert (solution.dofs, solution.degree) == (explicit.dofs, explicit.degree)
    assert solution.h1_error < 1e-5 * norm
    assert solution.error_estimate.failure is None
    for value in (0, 7, "x"):
        assert len(poisson.solve(data, dirichlet=value, tolerance=1e-5).error_estimate.steps) == 1


@pytest.mark.slow
def test_the_error_of_the_geometry_counts_and_is_mended(tmp_path):
    with gmsh_session() as gmsh:
        occ = gmsh.model.occ
        occ.cut([(3, occ.addSphere(0, 0, 0, 2))], [(3, occ.addSphere(0, 0, 0, 1))])
        occ.synchronize()
        gmsh.write(str(path := tmp_path / "shell.step"))
    problem = {"dirichlet": {"face:1": 0, "face:2": 1}, "goal": "fluxes", "order": 2}
    solution = poisson.solve(path, degree=3, tolerance=2e-4, **problem)
    assert abs(solution.boundary_fluxes()["1"]) == pytest.approx(8 * math.pi, rel=2e-4)
    assert_honest(solution, "1", math.copysign(8 * math.pi, solution.boundary_fluxes()["1"]))


@pytest.mark.slow
def test_the_command_prints_its_steps_and_writes_the_final_mesh(tmp_path):
    path = script(tmp_path, "Box(1) = {0,0,0,0.5,1,1}; Box(2) = {0.5,0,0,0.5,1,1};")
    io.generate_mesh(path, tmp_path / "two.msh", 0.5)
    groups = groups_of(io.read_mesh(tmp_path / "two.msh"))
    faces = {tuple(np.round(g["centre"], 2)): tag for (dim, tag), g in groups.items() if dim == 2}
    fixed = [
        f"--dirichlet={faces[x, 0.5, z]}={1 - z}" for x, z in ((0.25, 0), (0.25, 1), (0.75, 1))
    ]
    command = [BIN / "basix-pyramid", "solve", tmp_path / "two.msh", *fixed]
    outputs = f"--save={tmp_path}/u.h5", f"--plot={tmp_path}/steps.png", "--view=steps"
    text = run(*command, "--tolerance=1e-3", "--goal=fluxes", *outputs).stdout
    assert "step  cells  layers  degree" in text
    assert "prism" in io.load(tmp_path / "u.h5")[0].mesh.cell_counts()
    assert (tmp_path / "steps.png").exists()
    strip = str(faces[0.25, 0.5, 0])
    record = json.loads(run(*command, f"--grade=edge:{strip}=4", "--degree=3", "--json").stdout)
    assert record["fluxes"][strip] == pytest.approx(-CONDUCTANCE, rel=1e-3)
    assert record["iterations"] < 40


def test_no_time_is_left():
    with pytest.warns(UserWarning, match="more time than is left"):
        solution = poisson.solve(
            half_electrode(), dirichlet={"strip": 1, "zmax": 0}, tolerance=1e-6, max_seconds=1e-3
        )
    assert len(solution.error_estimate.steps) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "fluxes"}, "are for a tolerance"),
        ({"tolerance": 0.1, "goal": "heat"}, "unknown goal"),
        ({"tolerance": 0.1, "goal": "probes"}, "needs some points"),
        ({"tolerance": 0.1, "max_dofs": 0}, "must be positive"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(InputError, match=message):
        poisson.solve(tagged_cube(2), **options)


def test_a_single_cell_does_not_pass_for_exact():
    """The integral over the cube is a Fourier series."""
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, mesh.CellType.hexahedron)
    odd = np.arange(1.0, 200, 2) ** 2
    i, j, k = np.ix_(odd, odd, odd)
    exact = 512 / np.pi**8 * (1 / (i * j * k * (i + j + k))).sum()
    solution = poisson.solve(cube, source=1, tolerance=1e-4, goal="integral")
    assert solution.integral == pytest.approx(exact, rel=1e-4)
    # Serendipity's degree 3 is hardly better than its degree 2.
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, mesh.CellType.hexahedron)
    solution = poisson.solve(cube, source=1, family="serendipity", estimate=True)
    assert abs(solution.integral - exact) < solution.error_estimate.integral


def test_faces_that_meet_with_other_values_are_told():
    with pytest.warns(UserWarning, match="u jumps where two faces meet"):
        poisson.solve(
            tagged_cube(4), dirichlet={"xmin": 0, "ymin": 1}, tolerance=0.01, goal="fluxes"
        )


@pytest.mark.parallel(2)
def test_a_source_that_jumps_inside_cells():
    problem = {"source": "where(x < 0.37, 1, 0)", "dirichlet": {"xmin": 0, "xmax": 0}}
    solution = poisson.solve(tagged_cube(4), tolerance=1e-2, goal="fluxes", **problem)
    error = abs(solution.boundary_fluxes()["xmax"] - 0.37**2 / 2)
    assert error < 1.5 * solution.error_estimate.fluxes["xmax"]
