"""The discrete gradient, curl and interpolation, and the cohomology that they have."""

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from helpers import COMM, bend, cube, curved, from_arrays, noise

from basix_pyramid import InputError, fem, mesh

pytestmark = pytest.mark.filterwarnings("ignore:.*not affine")


def sequence(msh, k):
    return [fem.functionspace(msh, e) for e in (("P", k), ("N1curl", k), ("RT", k), ("DG", k - 1))]


def dense(A):
    """One of PETSc's matrices, whole on each rank."""
    A.assemble()
    starts, columns, values = A.getValuesCSR()
    own = np.zeros((len(starts) - 1, A.size[1]))
    own[np.arange(len(own)).repeat(np.diff(starts)), columns] = values
    return np.vstack(COMM.allgather(own))


def rank(A):
    sizes = np.linalg.eigvalsh(A @ A.T if len(A) < len(A.T) else A.T @ A)
    sizes /= sizes.max()
    assert not ((sizes > 1e-13) & (sizes < 1e-9)).any()
    return np.count_nonzero(sizes > 1e-11)


def without(axes):
    """The cube of four cell types, less the cells that are near its middle along some axes."""
    cells, x = cube(4)
    for cell, table in cells.items():
        cells[cell] = table[(np.abs(x[table].mean(axis=1) - 0.5)[:, axes] > 0.25).any(axis=1)]
    return cells, x


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("arrays", "k", "betti"),
    [
        *((cube(2), k, [1, 0, 0, 0]) for k in (1, 2, 3)),
        *((without([1, 2]), k, [1, 1, 0, 0]) for k in (1, 2)),
        (without([0, 1, 2]), 1, [1, 0, 1, 0]),
    ],
    ids=["cube-1", "cube-2", "cube-3", "ring-1", "ring-2", "shell-1"],
)
def test_the_ranks_give_the_betti_numbers(arrays, k, betti):
    msh = from_arrays(*arrays)
    assert len(msh.cell_counts()) == 4
    spaces = _, N, R, Q = sequence(msh, k)
    G = dense(fem.petsc.discrete_gradient(spaces[0], N))
    C = dense(fem.petsc.discrete_curl(N, R))
    divergence = ufl.div(ufl.TrialFunction(R)) * ufl.TestFunction(Q) * ufl.dx
    D = dense(fem.petsc.assemble_matrix(fem.form(divergence)))
    assert np.abs(C @ G).max() < 1e-11 > np.abs(D @ C).max()
    ranks = np.array([0, rank(G), rank(C), rank(D), 0])
    sizes = [V.dofmap.index_map.size_global for V in spaces]
    assert list(sizes - ranks[1:] - ranks[:-1]) == betti


def check_product(name, V, W, derivative):
    """Both kinds of matrix must do what `interpolate` does. Return the function and its image."""
    u, expected, found = noise(V), fem.Function(W), fem.Function(W)
    expected.interpolate(derivative(u))
    expected.x.scatter_forward()
    close = pytest.approx(
        expected.x.array, abs=1e-11 * COMM.allreduce(np.abs(expected.x.array).max(), MPI.MAX)
    )
    getattr(fem.petsc, name)(V, W).mult(u.x.petsc_vec, found.x.petsc_vec)
    found.x.scatter_forward()
    assert found.x.array == close
    A = getattr(fem, name)(V, W)
    found.x.array[:] = A.to_dense() @ np.hstack(COMM.allgather(u.x.petsc_vec.array))
    if name == "interpolation_matrix":
        found.x.scatter_forward()
    assert found.x.array == close
    return u, found


@pytest.mark.parallel(2)
@pytest.mark.parametrize("ghosts", [False, True])
def test_grad_and_curl_are_exact_on_curved_cells(ghosts):
    msh = from_arrays(*curved(*cube(2, 0.1), 2, bend), ghosts=ghosts)
    points = 0.1 + 0.8 * np.random.default_rng(0).random((30, 3))
    for name, derivative, source, target in [
        ("discrete_gradient", ufl.grad, ("P", 1), ("N1curl", 1)),
        ("discrete_gradient", ufl.grad, ("P", 3), ("N1curl", 3)),
        ("discrete_gradient", ufl.grad, ("serendipity", 5), ("N1curl", 5)),
        ("discrete_curl", ufl.curl, ("N1curl", 1), ("RT", 2)),
        ("discrete_curl", ufl.curl, ("N1curl", 4), ("RT", 4)),
    ]:
        V, W = (fem.functionspace(msh, element) for element in (source, target))
        u, image = check_product(name, V, W, derivative)
        expected = fem.evaluate(derivative(u), points)
        assert np.abs(fem.evaluate(image, points) - expected).max() < 1e-11 * expected.max()


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("source", "target"),
    [
        (("P", 2, (3,)), ("N1curl", 2)),
        (("P", 1, (3,)), ("RT", 3)),
        (("N1curl", 2), ("DG", 1, (3,))),
        (("RT", 2), ("Discontinuous N1curl", 2)),
        (("RT", 2), ("RT", 3)),
        (("serendipity", 5), ("P", 2)),
        (("P", 2, (2, 2), True), ("serendipity", 5, (2, 2))),
        (("P", 2), ("DG", 0)),
    ],
)
def test_the_matrix_of_interpolation(source, target):
    msh = from_arrays(*cube(2, 0.1))
    V, W = (fem.functionspace(msh, element) for element in (source, target))
    check_product("interpolation_matrix", V, W, lambda u: u)


@pytest.mark.parallel(2)
def test_the_lowest_gradient_has_a_one_and_a_minus_one_for_each_edge():
    """Auxiliary-space preconditioners need that."""
    V, N, *_ = sequence(from_arrays(*cube(4, 0.2)), 1)
    starts, _, values = fem.petsc.discrete_gradient(V, N).getValuesCSR()
    assert set(np.diff(starts)) == {2}
    assert np.sort(values.reshape(-1, 2)) - [-1, 1] == pytest.approx(0, abs=1e-14)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_the_matrices_are_dolfinxs(cell):
    msh = mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType[cell])
    msh.geometry.x[:] = bend(msh.geometry.x)
    for name, *elements in [
        ("discrete_gradient", ("P", 3), ("N1curl", 3)),
        ("discrete_curl", ("N1curl", 3), ("RT", 3)),
        ("interpolation_matrix", ("P", 2, (3,)), ("RT", 2)),
    ]:
        ours, theirs = (
            dense(getattr(own.petsc, name)(*(own.functionspace(msh, e) for e in elements)))
            for own in (fem, dolfinx.fem)
        )
        assert np.abs(ours - theirs).max() < 1e-11


@pytest.mark.parallel(2)
def test_the_wrong_spaces_are_refused():
    msh = from_arrays(*cube(2))
    V, N, R, _ = sequence(msh, 1)
    vectors = fem.functionspace(msh, ("P", 1, (3,)))
    mixed = fem.functionspace(msh, basix.ufl.mixed_element([N.element, R.element]))
    for function, spaces, message in [
        (fem.discrete_gradient, (V, R), "from scalars to N1curl, not from tensor .* to RT"),
        (fem.petsc.discrete_gradient, (vectors, N), "from scalars to N1curl"),
        (fem.discrete_gradient, (fem.functionspace(msh, ("DG", 1)), N), "jump"),
        (fem.discrete_curl, (R, N), "from N1curl to RT"),
        (fem.discrete_curl, (mixed.sub(0), R), "collapse"),
        (fem.discrete_curl, (N, sequence(from_arrays(*cube(2)), 1)[2]), "same mesh"),
        (fem.interpolation_matrix, (V, N), "cannot interpolate"),
        (fem.interpolation_matrix, (V, None), "two spaces"),
    ]:
        with pytest.raises(InputError, match=message):
            function(*spaces)
