"""Periodic meshes: their topology, spectra, refinement, files, parts and effective diffusivity."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from helpers import COMM, cube, from_arrays, groups_of, integral, noise, script, tagged_cube

from basix_pyramid import InputError, MeshError, fem, io, mesh, poisson
from basix_pyramid.mesh._building.box import hybrid_cube

TWO_PI = 2 * np.pi


def mirrored_cube(n=2, comm=COMM):
    """Four cell types in the unit cube, mirrored about its middle, so that its walls match."""
    serial = hybrid_cube(n, True, 0.0, 0)
    copies = [
        0.5 + signs * serial.x / 2 for signs in np.array([*itertools.product((-1, 1), repeat=3)])
    ]
    x, numbers = np.unique(np.vstack(copies).round(12), axis=0, return_inverse=True)
    numbers = numbers.reshape(8, -1)
    return from_arrays(
        {c: np.vstack(numbers[:, table]) for c, table in serial.cells.items()}, x, comm
    )


def is_a_torus(msh):
    counts = [msh.topology.index_map(dim).size_global for dim in range(4)]
    exterior = msh.comm.allreduce(len(mesh.exterior_facet_indices(msh.topology)))
    return (counts[0] - counts[1] + counts[2] - counts[3], exterior) == (0, 0)


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("element", [("tensor", 3), ("serendipity", 5), ("N1curl", 2), ("RT", 2)])
def test_every_family_conforms_across_the_walls(element):
    msh = mesh.make_periodic(mirrored_cube())
    assert is_a_torus(msh) and len(msh.cell_counts()) == 4
    u, n = noise(fem.functionspace(msh, element)), ufl.FacetNormal(msh)("+")
    trace = {"N1curl": lambda v: ufl.cross(v, n), "RT": lambda v: ufl.dot(v, n)}.get(
        element[0], lambda v: v
    )
    jump, size = (integral(trace(v) ** 2 * ufl.dS, msh) for v in (ufl.jump(u), ufl.avg(u)))
    assert jump < 1e-22 * size
    assert integral(1 * ufl.dx(msh), msh) == pytest.approx(1)
    assert msh.h(3, np.arange(msh.topology.index_map(3).size_local)).max() < 0.5
    assert len(mesh.locate_entities(msh, 3, lambda x: x[0] < 0.1)) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("element", "zeros", "multiplicities"),
    [(("serendipity", 3), 1, [6, 12, 8]), (("N1curl", 2), None, [12, 24, 16])],
)
def test_the_spectrum_has_the_exact_multiplicities(element, zeros, multiplicities):
    msh = mesh.make_periodic(mirrored_cube(comm=MPI.COMM_SELF))
    V = fem.functionspace(msh, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    d = ufl.curl if V.value_shape else ufl.grad
    A, M = (
        fem.assemble_matrix(fem.form(ufl.inner(*pair) * ufl.dx)).to_dense()
        for pair in ((d(u), d(v)), (u, v))
    )
    root = np.linalg.inv(np.linalg.cholesky(M))
    values = np.linalg.eigvalsh(root @ A @ root.T) / TWO_PI**2
    # The gradients, less that of 1, and the three constant fields.
    zeros = zeros or fem.functionspace(msh, ("tensor", 2)).dofmap.index_map.size_global + 2
    assert (values < 1e-8).sum() == zeros
    exact = np.repeat([1, 2, 3], multiplicities)
    assert values[zeros:][: len(exact)] == pytest.approx(exact, rel=0.03)
    assert values[zeros + len(exact)] > 3.7


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("solver", ["matrix-free", "assembled", "direct"])
def test_poisson_converges_with_some_or_all_axes_periodic(solver):
    given = {"exact": "sin(2*pi*x + 1) * cos(2*pi*y + 2) * cos(2*pi*z)", "solver": solver}
    for axes in ("xyz", "xy"):
        coarse, fine = (poisson.solve(mirrored_cube(n), periodic=axes, **given) for n in (2, 4))
        assert np.log2(coarse.h1_error / fine.h1_error) > 1.7


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
def test_refining_and_saving_keep_the_periods(directory):
    msh = mesh.make_periodic(mirrored_cube())
    near = mesh.locate_entities(msh, 1, lambda x: (x[0] < 0.3) & (x[1] > 0.7))
    line = mesh.locate_entities(msh, 1, lambda x: (x[0] < 1e-9) & (abs(x[1] - 0.25) < 1e-9))
    u = noise(fem.functionspace(msh, ("tensor", 2)))
    for fine in (
        mesh.uniform_refine(msh),
        mesh.refine(msh, near)[0],
        mesh.grade(msh, (1, line), 2),
    ):
        assert is_a_torus(fine) and sum(fine.cell_counts().values()) > sum(
            msh.cell_counts().values()
        )
        assert integral(1 * ufl.dx(fine), fine) == pytest.approx(1)
    io.save(directory / "u.h5", {"u": u})
    data, functions = io.load(directory / "u.h5")
    assert is_a_torus(data.mesh)
    assert integral(functions["u"] ** 2 * ufl.dx, data.mesh) == pytest.approx(
        integral(u**2 * ufl.dx, msh)
    )


@pytest.mark.parallel(2)
def test_data_that_differ_between_the_walls_stay_whole():
    msh = mirrored_cube()
    k = fem.Function(fem.functionspace(msh, ("tensor", 1)))
    k.interpolate(lambda x: 1 + x[0])
    K = poisson.solve(msh, diffusivity=k, homogenise=True, degree=4).effective_diffusivity
    assert pytest.approx(np.diag([1 / np.log(2), 1.5, 1.5]), abs=1e-7) == K


@pytest.mark.parallel(2)
def test_walls_that_do_not_match_are_refused_with_the_place():
    with pytest.raises(MeshError, match=r"face at \(0, .*has no image at \(1, "):
        mesh.make_periodic(from_arrays(*cube(4)), "x")
    moved = tagged_cube(4, lambda x: x + [0.01, 0, 0] * (x == [0.25, 1, 0.25]).all(axis=1)[:, None])
    with pytest.raises(MeshError, match=r"face at \(0\.[13]\d*, 0, 0\.[13]"):
        mesh.make_periodic(moved, "y")
    with pytest.raises(MeshError, match="too coarse"):
        mesh.make_periodic(tagged_cube(2), "y")
    for periods in ("w", "xx", "", [1, 0], [0, 0, 0]):
        with pytest.raises(InputError, match="periods are"):
            mesh.make_periodic(tagged_cube(2), periods)
    with pytest.raises(InputError, match="periodic already"):
        mesh.make_periodic(mesh.make_periodic(tagged_cube(4), "y"), "z")
    with pytest.raises(InputError, match="homogenise and dirichlet"):
        poisson.solve(tagged_cube(2), homogenise=True, dirichlet=0)


@pytest.mark.parallel(2)
def test_a_coarse_or_sheared_cell_and_axes_that_do_not_repeat():
    box = mesh.create_unit_cube(COMM, 4, 1, 1, mesh.CellType.hexahedron)
    solution = poisson.solve(
        box, diffusivity="where(x < 0.5, 1, 3)", periodic="xz", homogenise=True
    )
    expected = [[1.5, np.nan, 0], [np.nan] * 3, [0, np.nan, 2]]
    assert solution.effective_diffusivity == pytest.approx(
        np.array(expected), abs=1e-10, nan_ok=True
    )
    assert "halved all edges" in solution.notes[0]
    msh, shear = mirrored_cube(), np.array([[2, 0, 0], [0.7, 1, 0], [0.2, 0.3, 0.5]])
    msh.geometry.x[:] = msh.geometry.x @ shear
    k = [[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]]
    solution = poisson.solve(
        mesh.make_periodic(msh, shear), diffusivity=k, homogenise=True, tolerance=1e-6
    )
    assert solution.effective_diffusivity == pytest.approx(np.array(k), abs=1e-10)


#: Layers between x + y = 0, 0.4, 1, 1.4 and 2.
LAMINATE = """
Box(1) = {0, 0, 0, 1, 1, 0.6};
c[] = {0.4, 1, 1.4};
For k In {0:2}
  Rectangle(20 + k) = {-2, -2, 0, 4, 4};
  Rotate {{-1, 1, 0}, {0, 0, 0}, Pi / 2} {Surface{20 + k};}
  Translate {c[k], 0, 0} {Surface{20 + k};}
EndFor
BooleanFragments {Volume{1}; Delete;}{Surface{20:22}; Delete;}
Recursive Delete {Surface{:};}
"""


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize(
    ("solver", "H"), [("matrix-free", None), ("matrix-free", 5), ("assembled", 5), ("direct", None)]
)
def test_a_laminate_that_is_tilted_against_the_axes(directory, solver, H):
    data = io.mesh_part(script(directory, LAMINATE), periodic="xyz")
    groups = {"a": "x + y < 0.4 or 1 < x + y < 1.4", "b": "0.4 < x + y < 1 or x + y > 1.4"}
    given = {"diffusivity": {"a": 10, "b": 1}, "contact": H and {"a/b": H}}
    solution = poisson.solve(data, groups=groups, homogenise=True, solver=solver, **given)
    across = 1 / (0.4 / 10 + 0.6 + (2 * 2**0.5 / H if H else 0))
    normal = np.outer([1, 1, 0], [1, 1, 0]) / 2
    K = across * normal + 4.6 * (np.eye(3) - normal)
    assert solution.effective_diffusivity == pytest.approx(K, abs=1e-9)
    flux = [integral(solution.flux[i] * ufl.dx, data.mesh) / 0.6 for i in range(3)]
    assert flux == pytest.approx(-K[0], abs=1e-9)


#: A sphere whose seams meet the walls in different places, and a wall with an edge of its own.
SPHERES = """
Box(1) = {0, 0, 0, 0.5, 1, 1};
Box(2) = {0.5, 0, 0, 0.5, 1, 1};
BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Sphere(4) = {0.1, 0.5, 0.5, 0.3};
Rotate {{1, 2, 3}, {0.1, 0.5, 0.5}, 1} {Volume{4};}
Sphere(5) = {1.1, 0.5, 0.5, 0.3};
BooleanIntersection {Volume{4, 5}; Delete;}{Volume{3};}
BooleanFragments {Volume{:}; Delete;}{}
"""


@pytest.mark.slow
@pytest.mark.parallel(2, 3)
def test_a_part_gets_matching_walls_and_keeps_its_groups(directory):
    part = script(directory, SPHERES)
    data = io.mesh_part(part, size=0.25, order=4, periodic="xyz")
    assert is_a_torus(data.mesh)
    plain, periodic = (groups_of(own) for own in (io.mesh_part(part, size=0.25, order=4), data))
    for key, group in plain.items():
        size = "area" if key[0] == 2 else "volume"
        assert periodic[key][size] == pytest.approx(group[size], rel=1e-4)
    halves = tuple(tag for (dim, tag), own in plain.items() if dim == 3 and own["volume"] < 0.5)
    ball = {"diffusivity": {None: 1, halves: 10}}
    solution = poisson.solve(data, homogenise=True, tolerance=1e-4, **ball)
    f, b = 4 / 3 * np.pi * 0.3**3, 12 / 9  # Rayleigh's formula.
    k = 1 + 3 * f / (b - f - 1.3045 * 9 / (10 + 4 / 3) * f ** (10 / 3))
    errors = abs(solution.effective_diffusivity - k * np.eye(3))
    assert (errors < solution.error_estimate.effective_diffusivity + 1e-5).all()
    assert errors.max() < 1e-4 * k


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Sphere(1) = {0, 0, 0, 1};", "no plane faces"),
        ("Cylinder(1) = {0, 0, 0, 0, 0, 1, 1};", "no two plane walls"),
        (
            "Box(1) = {0, 0, 0, 1, 1, 1}; Sphere(2) = {0, 0.5, 0.5, 0.2};"
            "BooleanDifference {Volume{1}; Delete;}{Volume{2}; Delete;}",
            r"face at \(1, 0.5, 0.5\) has no image",
        ),
    ],
)
def test_a_part_that_is_no_cell_is_refused(directory, text, message):
    with pytest.raises(MeshError, match=message):
        io.mesh_part(script(directory, text), periodic="x")
