"""The matrix-free operator against FFCx's assembled one, and the convergence of multigrid."""

import numpy as np
import pytest
import ufl
from helpers import COMM, FAMILIES, cube, curved, from_arrays
from petsc4py import PETSc

from basix_pyramid import SolverError, fem, mesh, poisson, solvers
from basix_pyramid._backend.options import options_in_force
from basix_pyramid.fem._internal import operator_degree
from basix_pyramid.fem._matrix_free import congruent
from basix_pyramid.fem._multigrid import preconditioner
from basix_pyramid.fem._multigrid.coarse import aggregation
from basix_pyramid.fem._multigrid.smoothers import block_cholesky, spectrum
from basix_pyramid.mesh._internal import blocks_of

pytestmark = pytest.mark.parallel(2)

MESHES = {
    "structured": lambda: mesh.create_hybrid_cube(COMM, 6, prisms=True).mesh,
    "affine": lambda: from_arrays(*cube(4)),
    "distorted": lambda: from_arrays(*cube(4, 0.2)),
    "curved": lambda: from_arrays(*curved(*cube(2), 2, lambda x: x + 0.1 * np.sin(3 * x[:, ::-1]))),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "family", "degree", "variable"),
    [
        ("structured", "tensor", 3, False),
        ("affine", "tensor", 3, True),
        ("distorted", "tensor", 3, True),
        ("distorted", "tensor", 3, False),
        ("curved", "tensor", 2, True),
        ("affine", "serendipity", 5, True),
        ("structured", "serendipity", 5, False),
    ],
)
def test_agrees_with_the_assembled_operator_and_load(kind, family, degree, variable):
    msh = MESHES[kind]()
    V, x = fem.functionspace(msh, (family, degree)), ufl.SpatialCoordinate(msh)
    # One form serves constant and variable coefficients, which saves compiling.
    slope = fem.Constant(msh, float(variable))
    k = 2 + slope * x[0] * x[1]
    data = k if variable else 2.0
    u, v, facets = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        mesh.exterior_facet_indices(msh.topology),
    )
    dx, ds = (m(degree=operator_degree(degree, blocks_of(msh)[0])) for m in (ufl.dx, ufl.ds))
    a = k * (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * dx + k * u * v * ds
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.11), V)]
    A = fem.petsc.assemble_matrix(fem.form(a), bcs)
    A.assemble()
    operator = solvers.PoissonOperator(V, data, data, [(facets, data)], bcs)
    B, z = operator.create_matrix(), A.createVecRight()
    z.array[:] = np.random.default_rng(0).normal(size=z.local_size)
    assert (A * z - B * z).norm() < 1e-13 * (A * z).norm()
    assert (A.getDiagonal() - B.getDiagonal()).norm() < 1e-13 * A.getDiagonal().norm()
    parts = operator._operator.present().operator._parts
    shared = [isinstance(part, congruent.Classes) for _, part in parts]
    assert bool(COMM.allreduce(any(shared))) == (kind == "structured")

    if degree < 4:
        b = fem.petsc.assemble_vector(fem.form((k * v + ufl.dot(x, ufl.grad(v))) * dx + k * v * ds))
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        assert np.allclose(operator.load(data, [(facets, data)], x), b.array, rtol=0, atol=1e-13)


def test_preconditioner_on_its_own_is_symmetric_and_makes_cg_fast():
    msh = MESHES["distorted"]()
    V = fem.functionspace(msh, ("tensor", 4))
    operator = solvers.PoissonOperator(V, reaction=1)
    A, ksp = operator.create_matrix(), PETSc.KSP().create(COMM)
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-10)
    solvers.PMultigrid(operator).attach(ksp.getPC())
    u, b = A.createVecs()
    b.array[:] = operator.load(3)
    ksp.solve(b, u)
    assert ksp.getIterationNumber() < 25
    assert np.allclose(u.array, 3, atol=1e-8)
    rng, images = np.random.default_rng(COMM.rank), [u.duplicate(), u.duplicate()]
    for vector, image in zip((u, b), images, strict=True):
        vector.array[:] = rng.random(vector.local_size)
        ksp.getPC().apply(vector, image)
    assert images[0].dot(b) == pytest.approx(images[1].dot(u), rel=1e-3)


@pytest.mark.parametrize("family", ["serendipity", "tensor"])
def test_iterations_do_not_grow_with_the_mesh_a_jump_or_thin_layers(family):
    def iterations(n, thin=False, **options):
        data = mesh.create_hybrid_cube(COMM, n, prisms=True)
        if thin:
            x = data.mesh.geometry.x[:, 0]
            x[:] = np.minimum(x, 0.5 * np.expm1(20 * x) / np.expm1(10))
        return poisson.solve(
            data, family=family, degree=4, source=1, dirichlet={"xmax": 0}, **options
        ).iterations

    coarse = iterations(4)
    assert iterations(10) <= coarse + 3
    assert iterations(6, diffusivity={None: 1, "left": 1e6}) <= coarse + 6
    assert iterations(6, thin=True) <= 3 * coarse


@pytest.mark.parametrize("solver", ["matrix-free", "assembled"])
def test_a_low_estimate_of_the_spectrum_is_mended(monkeypatch, solver):
    def solve():
        data = mesh.create_hybrid_cube(COMM, 4)
        return poisson.solve(data, degree=3, exact="x^3 + y*z", solver=solver)

    monkeypatch.setattr(spectrum, "QUICK", (7, 0.3))
    assert solve().h1_error < 1e-8
    monkeypatch.setattr(spectrum, "CAREFUL", spectrum.QUICK)
    with pytest.raises(SolverError, match="INDEFINITE_PC"):
        solve()


@pytest.mark.parametrize(("patience", "most"), [(80, 85), (3, 6)])
def test_degree_1_on_a_thin_plate_that_the_partition_may_split(monkeypatch, patience, most):
    monkeypatch.setattr(preconditioner, "_ITERATIONS_BEFORE_FACTORISING", patience)
    data = mesh.create_hybrid_cube(COMM, 12, prisms=True)
    data.mesh.geometry.x[:, 0] *= 1e-3
    solution = poisson.solve(data, degree=1, dirichlet={"ymin": 0, "ymax": 1})
    assert solution.integral == pytest.approx(0.5e-3, rel=1e-8)
    assert solution.iterations <= most


@pytest.mark.parametrize("stretch", [1e-3, 300])
@pytest.mark.parametrize(("family", "degree"), [("tensor", 2), ("tensor", 4), ("serendipity", 5)])
def test_layers_and_needles_of_turned_cells_in_any_direction(stretch, family, degree):
    cells, x = cube(4)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    msh = from_arrays(cells, (x * [stretch, 1, 1]) @ turn)
    along = sum(float(c) * X for c, X in zip(turn[0], ufl.SpatialCoordinate(msh), strict=True))
    u = 1 + (along / stretch) ** 2
    solution = poisson.solve(msh, family=family, degree=degree, exact=u, robin=1, rtol=1e-10)
    assert solution.l2_error < 1e-6 * stretch**0.5
    assert solution.iterations < 45  # Jacobi's method takes hundreds.


def test_a_sliver_costs_few_iterations():
    def iterations(height):
        msh = mesh.create_unit_cube(COMM, 4, 4, 4)
        x = msh.geometry.x
        # This node nears the face opposite it in two tetrahedra, and no edge gets short.
        x[np.isclose(x, 0.5).all(axis=1)] += np.array([1, -1, 0]) / 8 * (1 - height)
        return poisson.solve(msh, degree=4, source=1).iterations

    assert iterations(1e-3) <= iterations(1) + 12


def test_pieces_that_are_cut_short_still_give_the_solution(monkeypatch):
    monkeypatch.setattr(block_cholesky, "_ENTRIES", 0.01)
    data = mesh.create_hybrid_cube(COMM, 4)
    data.mesh.geometry.x[:, 2] *= 20
    assert poisson.solve(data, degree=3, exact="x^3 + y*z").h1_error < 1e-7


@pytest.mark.parametrize("stretch", [1, 0.01, 100])
def test_aggregation_does_not_degrade_with_the_mesh_or_its_cells(monkeypatch, stretch):
    monkeypatch.setattr(aggregation, "_SMALL", 50)
    data = mesh.create_hybrid_cube(COMM, 20)
    data.mesh.geometry.x[:, 1] *= stretch
    solution = poisson.solve(data, degree=1, source=1, dirichlet={"xmin": 0}, rtol=1e-10)
    # Aggregates end where ranks do, which doubles the iterations if that cuts through a layer.
    assert solution.iterations < (60 if COMM.size > 1 and stretch < 1 else 30)


def test_options_for_degree_1_choose_petscs_preconditioner():
    data = mesh.create_hybrid_cube(COMM, 12)
    with options_in_force(
        "poisson_coarse_", {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    ):
        assert poisson.solve(data, degree=1, source=1).iterations <= 2


def test_p_multigrid_at_degree_1_is_multigrid_too():
    options = {"degree": 1, "solver": "assembled", "source": 1}
    coarse, fine = (poisson.solve(mesh.create_hybrid_cube(COMM, n), **options) for n in (12, 24))
    assert fine.iterations <= coarse.iterations + 3


@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_serendipity_takes_about_the_iterations_of_tensor(degree):
    data = mesh.create_hybrid_cube(COMM, 8)
    counts = [poisson.solve(data, family=family, degree=degree).iterations for family in FAMILIES]
    assert counts[0] <= counts[1] + 2
