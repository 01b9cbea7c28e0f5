"""Spaces, interpolation, conditions, and values at points."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from helpers import COMM, FAMILIES, FOUR_TYPES, cube, curved, from_arrays, read

import basix_pyramid
from basix_pyramid import InputError, UnsupportedError, fem, geometry, mesh

pytestmark = pytest.mark.parallel(3)
POINTS = np.random.default_rng(0).random((50, 3))


def cubic(x):
    return 1 + 2 * x[0] + 3 * x[1] + 4 * x[2] + x[0] * x[1] * x[2] - x[2] ** 3


def cubic_gradient(x):
    return np.array([2 + x[1] * x[2], 3 + x[0] * x[2], 4 + x[0] * x[1] - 3 * x[2] ** 2])


def six_pyramids():
    corners = basix.geometry(basix.CellType.hexahedron)
    rows = [[*face, 8] for face in basix.topology(basix.CellType.hexahedron)[2]]
    return from_arrays({"pyramid": rows}, np.vstack([corners, [0.5, 0.5, 0.5]]))


@pytest.mark.parametrize("variant", ["gll", "moments"])
@pytest.mark.parametrize("family", FAMILIES)
def test_interpolation_from_a_callable_a_function_and_an_expression(family, variant):
    msh = read(FOUR_TYPES).mesh
    u, v = (fem.Function(fem.functionspace(msh, (family, r), variant=variant)) for r in (5, 6))
    W = fem.functionspace(msh, ("DG", 2, (3,)))
    w, hessian = fem.Function(W), fem.Function(fem.functionspace(msh, ("DG", 1, (3, 3))))
    u.interpolate(cubic)
    v.interpolate(u)
    w.interpolate(fem.Expression(ufl.grad(v), W.element.interpolation_points))  # At apexes too.
    hessian.interpolate(ufl.grad(w))
    assert np.allclose(fem.evaluate(v, POINTS), cubic(POINTS.T), rtol=0, atol=1e-11)
    assert np.allclose(fem.evaluate(w, POINTS), cubic_gradient(POINTS.T).T, rtol=0, atol=1e-8)
    assert np.allclose(fem.evaluate(hessian[0, 1], POINTS), POINTS[:, 2], rtol=0, atol=1e-6)


def test_components_and_chosen_cells():
    data = read(FOUR_TYPES)
    u = fem.Function(fem.functionspace(data.mesh, ("DG", 1, (2,))))
    u.sub(1).interpolate(lambda x: x[2], data.cell_tags.find(7))
    expected = np.column_stack([np.zeros(len(POINTS)), POINTS[:, 2] * (POINTS[:, 0] < 0.5)])
    assert np.allclose(fem.evaluate(u, POINTS), expected)
    assert np.allclose(fem.evaluate(u.copy().split()[1].collapse(), POINTS), expected[:, 1])
    if len(u.x.array):
        with pytest.raises(InputError, match="returned shape"):
            u.interpolate(lambda x: x.T[:, :2])


@pytest.mark.parametrize("variant", ["gll", "moments"])
def test_a_constant_condition_is_constant_where_dofs_are_moments(variant):
    data = read(FOUR_TYPES)
    V = fem.functionspace(data.mesh, ("serendipity", 6, (3,)), variant=variant)
    dofs = fem.locate_dofs_topological(V.sub(1), 2, data.facet_tags.find(1))
    assert np.array_equal(
        dofs, fem.locate_dofs_geometrical(V.sub(1), lambda x: np.isclose(x[0], 0))
    )
    u, value = fem.Function(V), fem.Constant(data.mesh, 1.0)
    bc = fem.dirichletbc(value, dofs, V.sub(1))
    value.value = 7
    bc.set(u.x.array)
    assert np.allclose(fem.evaluate(u, POINTS * [0, 1, 1]), [0, 7, 0], rtol=0, atol=1e-10)
    with pytest.raises(UnsupportedError, match="moments"):
        V.tabulate_dof_coordinates()


@pytest.mark.parametrize("family", FAMILIES)
def test_value_and_gradient_at_an_apex_of_six_pyramids(family):
    u = fem.Function(fem.functionspace(six_pyramids(), (family, 3)))
    u.interpolate(cubic)
    x = 0.5 + np.array(
        [[0, 0, 0], [1e-16, 0, 0], [1e-13, 2e-13, -1e-13], [0, 1e-9, 3e-9], [0.5, 0.5, 0.5]]
    )
    assert np.allclose(fem.evaluate(u, x), cubic(x.T), rtol=0, atol=1e-12)
    assert np.allclose(fem.evaluate(ufl.grad(u), x), cubic_gradient(x.T).T, rtol=0, atol=1e-10)


def test_points_outside_are_reported_on_every_rank():
    u = fem.Function(fem.functionspace(read(FOUR_TYPES).mesh, ("P", 1)))
    u.interpolate(lambda x: x[0])
    with pytest.raises(InputError, match=r"\(1.001, 0.5, 0.5\) is outside"):
        fem.evaluate(u, [[1.001, 0.5, 0.5]] if COMM.rank == 0 else [])
    own = 0.1 * (1 + COMM.rank)
    values = fem.evaluate(u, [[2, 0, 0], [own, 0.5, 0.5]], outside=np.nan)
    assert np.isnan(values[0])
    assert values[1] == pytest.approx(own)


def test_points_in_curved_cells_far_from_the_origin():
    def bend(x):
        return 1e4 + x + 0.2 * np.sin(2 * x[:, [1, 2, 0]])

    msh = from_arrays(*curved(*cube(2, 0.1), 3, bend))
    x = bend(0.05 + 0.9 * POINTS)
    assert np.allclose(fem.evaluate(ufl.SpatialCoordinate(msh), x), x, rtol=0, atol=1e-10)


def test_expression_agrees_with_ffcx():
    msh = mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.hexahedron)
    msh.geometry.x[:] += 0.05 * np.sin(5 * msh.geometry.x[:, ::-1])
    cells, results = np.arange(msh.topology.index_map(3).size_local, dtype=np.int32), []
    for module in (dolfinx.fem, fem):
        u, x = (
            module.Function(module.functionspace(msh, ("P", 2, (3,)))),
            ufl.SpatialCoordinate(msh),
        )
        u.interpolate(lambda x: x**2 * x[[1, 2, 0]])
        F = ufl.variable(ufl.Identity(3) + ufl.grad(u))
        parts = [
            ufl.diff(ufl.ln(ufl.det(F)), F)[0, 1] * ufl.CellDiameter(msh),
            ufl.div(ufl.grad(u))[0] + ufl.curl(u)[2] ** 2,
            ufl.conditional(
                ufl.And(x[0] < 0.4, ufl.Not(x[1] > 0.7)), ufl.erf(x[2]), abs(u[0] - 0.1)
            ),
            ufl.atan2(x[0], 1 + x[1])
            * ufl.max_value(u[0], u[1])
            / module.Constant(msh, [2.0, 3.0])[1],
        ]
        results.append(module.Expression(ufl.as_vector(parts), POINTS[:4]).eval(msh, cells))
    assert np.allclose(*results, rtol=0, atol=1e-11)


def test_ways_to_name_an_element():
    msh = read(FOUR_TYPES).mesh
    for element, dofs in (
        (("P", 3), 2197),
        (basix.ufl.element("Lagrange", msh.basix_cell(), 3, shape=(3,)), 2197),
        (basix_pyramid.ufl.element("serendipity", "pyramid", 5, "moments"), 4217),
        (("DG", 0), 160),
    ):
        V = fem.functionspace(msh, element)
        assert V.dofmap.index_map.size_global == dofs
        assert fem.functionspace(msh, V.ufl_element()).element == V.element


def test_serendipity_on_non_affine_cells_warns_with_their_count():
    cells, x = cube(2, 0.2)
    count = 0
    for cell, table in cells.items():
        quadrilaterals = [face for face in basix.topology(cell)[2] if len(face) == 4]
        skew = [
            np.abs(np.array([1, -1, -1, 1]) @ x[table[:, q]]).sum(axis=1) for q in quadrilaterals
        ]
        count += np.count_nonzero(sum(skew) > 1e-9)
    with pytest.warns(UserWarning, match=f"^{count} of 28 cells are not affine") as caught:
        fem.functionspace(from_arrays(cells, x), ("serendipity", 2))
    assert caught[0].filename == __file__


def test_the_dofs_of_a_component_are_dolfinxs():
    msh = mesh.create_unit_cube(COMM, 2, 2, 2)
    ours, theirs = (m.functionspace(msh, ("P", 1, (3,))).sub(1) for m in (fem, dolfinx.fem))
    assert (ours.dofmap.bs, ours.dofmap.index_map_bs) == (1, 3)
    assert ours.element.space_dimension == theirs.element.space_dimension
    assert np.array_equal(ours.dofmap.list, theirs.dofmap.list)
    assert np.array_equal(ours.dofmap.cell_dofs(0), theirs.dofmap.cell_dofs(0))
    assert np.array_equal(ours.collapse()[0].dofmap.list, theirs.dofmap.list // 3)


def test_another_lagrange_variant_is_replaced_with_a_warning():
    element = basix.ufl.element("P", "hexahedron", 3, basix.LagrangeVariant.equispaced)
    with pytest.warns(UserWarning, match="equispaced is replaced by gll"):
        fem.functionspace(read(FOUR_TYPES).mesh, element)


def test_a_tree_of_some_cells_finds_only_those():
    data = read(FOUR_TYPES)
    tree = geometry.bb_tree(data.mesh, 3, entities=data.cell_tags.find(7))
    hits = geometry.compute_collisions_points(tree, POINTS)
    found = np.diff(geometry.compute_colliding_cells(data.mesh, hits, POINTS).offsets)
    assert np.array_equal(COMM.allreduce(found), POINTS[:, 0] < 0.5)
