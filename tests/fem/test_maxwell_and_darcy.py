"""Problems in H(curl) and H(div), against exact solutions and against DOLFINx."""

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from helpers import COMM, LU, VECTOR_FAMILIES, bend, cube, from_arrays, integral, scrambled
from slepc4py import SLEPc
from ufl import avg, curl, div, dot, dS, ds, dx, grad, inner, jump, outer

from basix_pyramid import fem, mesh

#: The lowest eigenvalues of the unit cube, over π².
RESONANCES = np.repeat([2, 3, 5, 6], [3, 2, 6, 6])
DERIVATIVES = {"N1curl": curl, "RT": div}


def solve(a, L, bcs=(), fem=fem):
    return fem.petsc.LinearProblem(
        a, L, bcs=list(bcs), petsc_options_prefix="sequence_", petsc_options=LU
    ).solve()


def norm(e, msh, degree=None):
    return np.sqrt(integral(inner(e, e) * dx(msh, degree=degree), msh))


def on_boundary(V):
    return fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(V.mesh.topology))


def maxwell(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return fem.form([inner(curl(u), curl(v)) * dx, inner(u, v) * dx])


@pytest.mark.parametrize(("k", "n", "error"), [(1, 6, 0.15), (2, 2, 0.12), (3, 2, 0.02)])
def test_the_whole_spectrum_has_the_gradients_and_then_the_resonances(k, n, error):
    msh = from_arrays(*cube(n))
    P, V = (fem.functionspace(msh, (family, k)) for family in ("P", "N1curl"))
    inside, free = (
        np.delete(np.arange(W.dofmap.index_map.size_local), on_boundary(W)) for W in (P, V)
    )
    K, M = (fem.assemble_matrix(a).to_dense()[np.ix_(free, free)] for a in maxwell(V))
    root = np.linalg.inv(np.linalg.cholesky(M))
    zeros, rest = np.split(np.linalg.eigvalsh(root @ K @ root.T) / np.pi**2, [len(inside)])
    assert np.abs(zeros).max() < 1e-10
    assert rest[: len(RESONANCES)] == pytest.approx(RESONANCES, rel=error)
    G = fem.discrete_gradient(P, V).to_dense()[np.ix_(free, inside)]
    assert np.linalg.matrix_rank(G) == len(inside)
    assert np.abs(K @ G).max() < 1e-12 * np.abs(K).max()


def resonances(n, k):
    V = fem.functionspace(from_arrays(*cube(n)), ("N1curl", k))
    bcs = [fem.dirichletbc(fem.Function(V), on_boundary(V))]
    K, M = (fem.petsc.assemble_matrix(a, bcs, d) for a, d in zip(maxwell(V), (1, 0), strict=True))
    K.assemble()
    M.assemble()
    solver = SLEPc.EPS().create(COMM)
    solver.setOperators(K, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(5)
    solver.setTarget(2.5 * np.pi**2)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.getST().setType("sinvert")
    solver.getST().getKSP().getPC().setType("cholesky")
    solver.getST().getKSP().getPC().setFactorSolverType("mumps")
    solver.solve()
    return np.sort([solver.getEigenvalue(i).real for i in range(5)]) / np.pi**2


@pytest.mark.slow
@pytest.mark.parametrize(("k", "sizes"), [(1, (8, 12)), (2, (4, 8)), (3, (4, 6))])
def test_the_resonances_converge_at_rate_2k(k, sizes):
    coarse, fine = (np.linalg.norm(resonances(n, k) - RESONANCES[:5]) for n in sizes)
    assert np.log(coarse / fine) / np.log(sizes[1] / sizes[0]) > 2 * k - 0.3


def mixed_poisson(msh, k, fem=fem):
    """Solve with u given on x = 0 and x = 1, and with the flux given on the other sides."""
    cell = msh.basix_cell()
    elements = [basix.ufl.element("RT", cell, k), basix.ufl.element("DG", cell, k - 1)]
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    exact = ufl.sin(2 * x[0] + 0.3) * ufl.cos(3 * x[1]) * ufl.exp(x[2])
    V, _ = W.sub(0).collapse()
    flux = fem.Function(V)
    flux.interpolate(fem.Expression(grad(exact), V.element.interpolation_points))
    msh.topology.create_connectivity(2, 3)
    ends = [
        mesh.locate_entities_boundary(msh, 2, lambda x, e=e: abs(x[0] - e) < 0.05) for e in (0, 1)
    ]
    sides = np.setdiff1d(mesh.exterior_facet_indices(msh.topology), np.hstack(ends))
    bc = fem.dirichletbc(flux, fem.locate_dofs_topological((W.sub(0), V), 2, sides), W.sub(0))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(sigma, tau) + u * div(tau) + div(sigma) * v) * dx
    L = -12 * exact * v * dx(degree=2 * k + 2) + exact * dot(tau, n) * ds(degree=2 * k + 2)
    return solve(a, L, [bc], fem), exact


@pytest.mark.slow
@pytest.mark.parametrize(("k", "sizes"), [(1, (4, 8)), (2, (4, 8)), (3, (2, 4)), (4, (2, 4))])
def test_mixed_poisson_converges_at_rate_k(k, sizes):
    errors = []
    for n in sizes:
        msh = from_arrays(*cube(n))
        w, exact = mixed_poisson(msh, k)
        errors.append([norm(e, msh, 2 * k + 2) for e in (w.sub(0) - grad(exact), w.sub(1) - exact)])
    assert np.log2(np.divide(*errors)).min() > k - 0.2


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("ignore:.*not affine")
@pytest.mark.parametrize("distortion", [0, 0.2])
@pytest.mark.parametrize("k", [1, 2, 3])
def test_each_cell_conserves_mass(k, distortion):
    """What leaves through its faces is what the source, which FFCx integrates, puts in."""
    msh = from_arrays(*cube(2, distortion), ghosts=True)
    w, exact = mixed_poisson(msh, k)
    cell = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    outflow = dot(w.sub(0), ufl.FacetNormal(msh)) * cell
    balance = outflow * ds + 2 * avg(outflow) * dS + 12 * exact * cell * dx(degree=2 * k + 2)
    losses = fem.assemble_vector(fem.form(balance))
    losses.scatter_reverse(dolfinx.la.InsertMode.add)
    assert np.abs(losses.petsc_vec.array).max() < 1e-11


def time_harmonic(msh, k, fem):
    V = fem.functionspace(msh, ("N1curl", k))
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    g.interpolate(lambda x: np.array([np.sin(3 * x[1]), x[0] * np.exp(x[2]), np.cos(x[0] + x[1])]))
    msh.topology.create_connectivity(2, 3)
    wall = mesh.locate_entities_boundary(msh, 2, lambda x: x[0] < 0.05)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 2, wall))
    a = (inner(curl(u), curl(v)) + (1 + x[0]) * inner(u, v)) * dx
    a += inner(ufl.cross(n, u), ufl.cross(n, v)) * ds
    return solve(a, ufl.bessel_J(1, 1 + x[1]) * dot(g, v) * dx(degree=2 * k + 2), [bc], fem)


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("ignore:.*not affine")
@pytest.mark.parametrize(("cell", "k"), [("tetrahedron", 3), ("hexahedron", 2)])
@pytest.mark.parametrize("problem", [time_harmonic, lambda *given: mixed_poisson(*given)[0]])
def test_solutions_are_dolfinxs(problem, cell, k):
    """The cells are turned and mirrored at random, and the hexahedra are not affine."""
    plain = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 3, 2, mesh.CellType[cell])
    cells, x = scrambled({basix.CellType[cell]: plain.geometry.dofmaps[0]}, plain.geometry.x, 0)
    x = bend(x) + 0.04 * x[:, [1, 2, 0]] * x[:, [2, 0, 1]] * [0, 1, 1]
    on_root = slice(None if COMM.rank == 0 else 0)
    msh = dolfinx.mesh.create_mesh(
        COMM, cells.popitem()[1][on_root], plain.ufl_domain().ufl_coordinate_element(), x[on_root]
    )
    ours, theirs = (problem(msh, k, own).x.array.copy() for own in (fem, dolfinx.fem))
    if problem is not time_harmonic:  # A mixed space has its own order.
        ours, theirs = np.sort(ours), np.sort(theirs)
    assert np.abs(ours - theirs).max() < 1e-10 * np.abs(theirs).max()


@pytest.mark.parallel(2)
@pytest.mark.parametrize("apexes", ["one", "two"])
def test_interior_penalty_in_hdiv_has_the_exact_flow(apexes):
    """It takes whole gradients and traces, which on a pyramid are rational, and have a pole."""
    cells, x = cube(2)
    if apexes == "two":  # Two pyramids share a triangle, and each has its apex at another corner.
        x = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 1], [0, -1, 1], [0, -1, 0]]
        x[-2:] = [[0.3, -1, 0], [0.3, -1, 1]]
        cells = {basix.CellType.pyramid: [[0, 1, 2, 3, 4], [0, 4, 5, 6, 1]]}
    msh = from_arrays(cells, np.array(x, float))
    V = fem.functionspace(msh, ("RT", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    exact = ufl.as_vector([x[1] * x[2], x[0] ** 2 - x[2], 1 + x[1] ** 2])

    def on_faces(mean, jumps, u):
        return 200 * inner(jumps(u), jumps(v)) - inner(mean(grad(v)), jumps(u))

    across, outside = (lambda w: outer(jump(w), n("+"))), (lambda w: outer(w, n))
    a = inner(grad(u), grad(v)) * dx
    a += (on_faces(avg, across, u) - inner(avg(grad(u)), across(v))) * dS
    a += (on_faces(ufl.as_ufl, outside, u) - inner(grad(u), outside(v))) * ds
    L = -dot(div(grad(exact)), v) * dx + on_faces(ufl.as_ufl, outside, exact) * ds
    assert norm(solve(a, L) - exact, msh) < 1e-10


def orders(family, k):
    """Shrink a mesh that is not affine, and return the orders of a field and of its derivative."""
    cells, x = cube(2)
    x += np.random.default_rng(1).uniform(-0.08, 0.08, x.shape)
    errors = []
    for h in (0.02, 0.01):
        msh = from_arrays(cells, 0.3 + h * x)
        with pytest.warns(UserWarning, match=f"8 of 28 cells are not affine.* {family} loses"):
            u = fem.Function(fem.functionspace(msh, (family, k)))
        X, Y, Z = ufl.SpatialCoordinate(msh)
        exact = ufl.as_vector(
            [ufl.sin(Y + 2 * Z) * ufl.exp(X), ufl.cos(X - Z + Y), ufl.sin(X + Y + Z)]
        )
        u.interpolate(exact)
        cell = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
        starts = np.cumsum([0, *msh.cell_counts().values()])[:-1]
        for e in (u - exact, DERIVATIVES[family](u - exact)):
            squares = fem.assemble_vector(fem.form(inner(e, e) * cell * dx(degree=2 * k + 4)))
            errors.append(np.sqrt(np.add.reduceat(squares.array, starts) / h**3))
    return np.log2(np.divide(errors[:2], errors[2:]))


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("family", VECTOR_FAMILIES)
def test_the_orders_on_cells_that_are_not_affine_are_those_of_the_docs(family, k):
    expected = {  # On tetrahedra, pyramids, prisms and hexahedra.
        "N1curl": [[k, k, k, k], [k, k - 1, k - 1, k - 1]],
        "RT": [[k, k - 1, k - 1, k - 1], [k, k - 2, k - 2, k - 2]],
    }
    assert orders(family, k) == pytest.approx(np.clip(expected[family], 0, None), abs=0.3)
