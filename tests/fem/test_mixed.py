"""Mixed, blocked and symmetric elements."""

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from helpers import COMM, LU, cube, from_arrays, integral
from ufl import div, dx, grad, inner

import basix_pyramid
from basix_pyramid import InputError, UnsupportedError, fem, mesh
from basix_pyramid.fem.petsc import LinearProblem


def scalar(msh, *element):
    return fem.functionspace(msh, element).ufl_element()


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize(("family", "degree"), [("Lagrange", 2), ("serendipity", 5)])
def test_stokes_flow_is_exact_in_a_mixed_space(family, degree):
    msh = from_arrays(*cube(2, seed=4))
    velocity = basix.ufl.blocked_element(scalar(msh, family, degree), (3,))
    pressure = basix.ufl.element("Lagrange", msh.basix_cell(), 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([velocity, pressure]))
    x = ufl.SpatialCoordinate(msh)
    exact = ufl.as_vector([x[1] ** 2, x[2] * x[0], 1 + x[0] ** 2]), 2 + x[0] - x[2]
    V, _ = W.sub(0).collapse()
    g = fem.Function(V)
    g.interpolate(exact[0])
    boundary = mesh.exterior_facet_indices(msh.topology)
    origin = fem.locate_dofs_geometrical(W.sub(1), lambda x: np.isclose(x.T, 0).all(axis=1))
    bcs = [
        fem.dirichletbc(g, fem.locate_dofs_topological((W.sub(0), V), 2, boundary), W.sub(0)),
        fem.dirichletbc(2.0, origin, W.sub(1)),
    ]
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    L = inner(grad(exact[1]) - div(grad(exact[0])), v) * dx
    w = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="th_", petsc_options=LU).solve()
    for parts in (ufl.split(w), w.split(), [w.sub(i).collapse() for i in range(2)]):
        assert (
            integral(sum((f - e) ** 2 for f, e in zip(parts, exact, strict=True)) * dx, msh) < 1e-20
        )
    np.testing.assert_allclose(fem.evaluate(w, [0.3, 0.2, 0.6]), [[0.04, 0.18, 1.09, 1.7]])
    np.testing.assert_allclose(
        fem.evaluate(grad(w.sub(0).sub(1)), [0.3, 0.2, 0.6]), [[0.6, 0, 0.3]], atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_subspaces_of_a_nested_space_divide_its_vector():
    msh = from_arrays(*cube(2))
    inner_mix = basix.ufl.mixed_element([scalar(msh, "DG", 0), scalar(msh, "P", 2, (2,))])
    stress = scalar(msh, "P", 1, (3, 3), True)
    W = fem.functionspace(msh, basix.ufl.mixed_element([stress, inner_mix]))
    assert (W.num_sub_spaces, W.value_size, W.sub(0).num_sub_spaces) == (2, 12, 6)
    assert W.sub(1).sub(1).sub(0).component() == [1, 1, 0]
    assert W.sub(1).contains(W.sub(1).sub(0)) and not W.sub(0).contains(W.sub(1).sub(0))
    w = fem.Function(W)
    maps = [W.sub(i).collapse()[1][0] for i in range(2)]
    assert sorted(np.concatenate(maps)) == list(range(w.x.array.size))
    assert set(W.sub(1).dofmap.list.flatten()) == set(maps[1])

    w.sub(0).interpolate(lambda x: (x[:, None] + x[None]).reshape(9, -1))
    w.sub(1).sub(0).interpolate(5.0)
    w.sub(1).sub(1).interpolate(lambda x: x[:2] ** 2)
    point = np.array([0.3, 0.2, 0.6])
    expected = [*np.add.outer(point, point).ravel(), 5, 0.09, 0.04]
    np.testing.assert_allclose(fem.evaluate(w, point), [expected])
    np.testing.assert_allclose(fem.evaluate(w.sub(1).collapse(), point), [expected[9:]])
    integrals = [integral(w[i] * dx, msh) for i in (1, 3, 9, 11)]
    np.testing.assert_allclose(integrals, [1, 1, 5, 1 / 3])
    twin = fem.Function(W.clone())
    twin.interpolate(w)
    np.testing.assert_allclose(twin.x.array, w.x.array, atol=1e-14)


@pytest.mark.parallel(2)
def test_conditions_on_a_whole_mixed_space_and_on_a_component_of_a_part():
    msh = from_arrays(*cube(2))
    W = fem.functionspace(
        msh, basix.ufl.mixed_element([scalar(msh, "P", 1), scalar(msh, "S", 4, (2,))])
    )
    boundary = mesh.exterior_facet_indices(msh.topology)
    w = fem.Function(W)
    fem.dirichletbc((1, 2, 3), fem.locate_dofs_topological(W, 2, boundary), W).set(w.x.array)
    last = W.sub(1).sub(1)
    fem.dirichletbc(7.0, fem.locate_dofs_topological(last, 2, boundary), last).set(w.x.array)
    assert integral((w - ufl.as_vector([1, 2, 7])) ** 2 * ufl.ds, msh) < 1e-24
    with pytest.raises(InputError, match="not located"):
        fem.dirichletbc(0.0, W.sub(0).dofmap.cell_dofs(0), last)
    with pytest.raises(UnsupportedError, match="mixed space"):
        W.tabulate_dof_coordinates()


def coupled_numbers(package, msh):
    p = package.fem
    cell = msh.basix_cell()
    P1 = basix.ufl.element("P", cell, 1)
    W = p.functionspace(msh, basix.ufl.mixed_element([P1, basix.ufl.element("P", cell, 2)]))
    w, x = p.Function(W), ufl.SpatialCoordinate(msh)
    w.sub(1).interpolate(lambda x: x[0] * x[1])
    (c, m), (r, s) = ufl.split(w), ufl.TestFunctions(W)
    F = (inner(grad(c), grad(r)) + c**3 * r + c * r - m * r - ufl.sin(x[0]) * r) * dx
    F += (inner(grad(m), grad(s)) + m * s + c * s - x[1] * s) * dx
    options = {**LU, "snes_rtol": 1e-14, "snes_stol": 0}
    problem = p.petsc.NonlinearProblem(F, w, petsc_options_prefix="ch_", petsc_options=options)
    problem.solve()

    S = p.functionspace(msh, ("P", 1, (3, 3), True))
    sigma = p.Function(S)
    sigma.x.array.reshape(-1, 6)[:] = S.tabulate_dof_coordinates()[:, :1] + np.arange(6) ** 2
    A = p.petsc.assemble_matrix(
        p.form(inner(sigma * ufl.TrialFunction(S), ufl.TestFunction(S)) * dx)
    )
    A.assemble()
    entries = [sigma[i, j] * dx for i in range(3) for j in range(3)]
    integrals = [COMM.allreduce(p.assemble_scalar(p.form(f))) for f in [c * m * dx, *entries]]
    return [w.x.petsc_vec.norm(), problem.A.norm(), A.norm(), S.dofmap.bs, *integrals]


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_mixed_and_symmetric_spaces_agree_with_dolfinx(cell):
    msh = mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType[cell])
    expected = coupled_numbers(dolfinx, msh)
    np.testing.assert_allclose(coupled_numbers(basix_pyramid, msh), expected, rtol=1e-10)


def test_symmetry_needs_a_square_matrix():
    with pytest.raises(InputError, match="square"):
        fem.functionspace(from_arrays(*cube()), ("P", 1, (3,), True))


@pytest.mark.parallel(2)
@pytest.mark.parametrize("ghosts", [False, True])
def test_the_list_of_dofs_has_a_row_for_each_cell(ghosts):
    msh = from_arrays(*cube(2), ghosts=ghosts)
    dofmap = fem.functionspace(msh, ("P", 2)).dofmap
    table = dofmap.list
    rows = [dofmap.cell_dofs(cell) for cell in range(len(table))]
    assert [list(row) for row in table] == [list(row) for row in rows]
    assert list(table[-1]) == list(rows[-1])
    assert list(table.flatten()) == list(table.reshape(-1)) == list(np.concatenate(rows))
    assert list(table[:, 0]) == [row[0] for row in rows]
    assert list(np.arange(10**4)[table[[0, -1]]]) == [*rows[0], *rows[-1]]
    with pytest.raises(IndexError):
        table[:, 27]
    assert table.max() == np.max(table) == max(map(max, rows)) and rows[0][0] in table
    for use in (
        lambda: table.reshape(-1, 10),
        lambda: table == 0,
        lambda: 3 * table,
        lambda: table.shape,
    ):
        with pytest.raises(UnsupportedError, match="differ in length"):
            use()
    cells = fem.functionspace(msh, ("DG", 0)).dofmap.list
    assert list(cells[:, 0]) == list(range(len(table)))
