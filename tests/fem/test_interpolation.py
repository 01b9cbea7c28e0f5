"""Interpolation from C functions, from functions that communicate, and from other meshes."""

import ctypes

import dolfinx
import numpy as np
import pytest
import ufl
from helpers import COMM, cube, curved, from_arrays, integral

from basix_pyramid import InputError, fem, mesh

pytestmark = pytest.mark.parallel(2, 3)
POINTS = np.random.default_rng(0).random((30, 3))
DOUBLES = ctypes.POINTER(ctypes.c_double)


def function(n, element):
    return fem.Function(fem.functionspace(mesh.create_hybrid_cube(COMM, n, True).mesh, element))


@ctypes.CFUNCTYPE(None, DOUBLES, ctypes.c_int, ctypes.c_int, DOUBLES)
def seven_and_y(values, points, size, x):
    for i in range(points):
        values[i] = 7.0
        values[points + i] = x[points + i]


@pytest.mark.parametrize("module", [dolfinx.fem, fem], ids=["dolfinx", "here"])
def test_the_address_of_a_c_function_is_called(module):
    V = module.functionspace(mesh.create_unit_cube(COMM, 2, 2, 2), ("P", 1, (2,)))
    u = module.Function(V)
    u.interpolate(ctypes.cast(seven_and_y, ctypes.c_void_p).value)
    assert (u.x.array[::2] == 7).all()
    assert np.allclose(u.x.array[1::2], V.tabulate_dof_coordinates()[:, 1])


@pytest.mark.parametrize("number", [0, 5, 5_000_000, 210 * 10**9])
def test_any_other_integer_is_a_constant(number):
    u = function(2, ("P", 1))
    u.interpolate(number)
    assert (u.x.array == number).all()


def test_a_function_is_called_once_on_each_rank_and_so_may_communicate():
    source, u = function(2, ("P", 1)), function(4, ("P", 1))
    source.interpolate(lambda x: x[0])
    calls = []
    u.interpolate(lambda x: calls.append(x.shape) or fem.evaluate(source, x.T))
    assert len(calls) == 1
    assert integral(u * ufl.dx, u.function_space.mesh) == pytest.approx(0.5, rel=1e-13)
    u.interpolate(lambda x: 2 + fem.evaluate(source, x.T), [0] * (COMM.rank == 0))
    assert COMM.allreduce(int((u.x.array >= 2).sum())) >= 4
    u.interpolate(np.vectorize(sum, signature="(n)->()"), [])  # It cannot take no points.


@pytest.mark.parametrize("element", [("P", 2, (3,)), ("serendipity", 5, (3,)), ("DG", 2, (3,))])
def test_from_another_mesh(element):
    source, u = function(2, ("P", 3)), function(4, element)
    source.interpolate(lambda x: x[0] * x[1] * x[2])
    u.interpolate(ufl.grad(source))
    assert np.allclose(fem.evaluate(u, POINTS), POINTS[:, [1, 2, 0]] * POINTS[:, [2, 0, 1]])
    scalar = fem.Function(fem.functionspace(mesh.create_unit_cube(COMM, 2, 2, 2), ("P", 3)))
    scalar.interpolate(source)
    assert np.allclose(fem.evaluate(scalar, POINTS), POINTS.prod(axis=1))


def test_points_just_outside_another_mesh_are_warned_of_and_those_far_outside_refused():
    def bend(x):
        return x + 0.1 * np.sin(3 * x[:, ::-1])

    coarse, fine = (from_arrays(*curved(*cube(n), 1, bend)) for n in (4, 6))
    source, u = (fem.Function(fem.functionspace(m, ("P", 1))) for m in (coarse, fine))
    source.interpolate(lambda x: x[0])
    with pytest.warns(UserWarning, match="some points lie outside"):
        u.interpolate(source)
    assert np.abs(u.x.array - u.function_space.tabulate_dof_coordinates()[:, 0]).max() < 0.01
    fine.geometry.x[:, 0] += 0.5
    with pytest.raises(InputError, match="outside the mesh that is interpolated from"):
        u.interpolate(source)


@pytest.mark.parametrize("degree", [0, 2])
def test_a_callable_gets_the_cells_in_the_callers_order(degree):
    msh = mesh.create_hybrid_cube(COMM, 4, prisms=True).mesh
    V = fem.functionspace(msh, ("DG", degree))
    cells = np.random.default_rng(0).permutation(msh.topology.index_map(3).size_local)[:40]
    dofs = [V.dofmap.cell_dofs(cell) for cell in cells]
    values = np.repeat(1.0 + cells, [len(own) for own in dofs])
    u = fem.Function(V)
    u.interpolate(lambda x: values, cells)
    assert u.x.array[np.concatenate(dofs)] == pytest.approx(values)
