"""Dirichlet conditions."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from helpers import cube, from_arrays

from basix_pyramid import InputError, fem, mesh

pytestmark = pytest.mark.parallel(2, 3)


@pytest.mark.parametrize("module", [dolfinx.fem, fem], ids=["dolfinx", "here"])
def test_the_second_array_of_a_pair_says_where_to_read(module):
    V = module.functionspace(mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1), ("P", 1))
    g, u = module.Function(V), module.Function(V)
    g.interpolate(lambda x: 1 + x[0])
    left = module.locate_dofs_geometrical(V, lambda x: x[0] < 0.5)
    right = module.locate_dofs_geometrical(V, lambda x: x[0] > 0.5)
    module.dirichletbc(g, [left, right], V).set(u.x.array)
    assert u.x.array[left] == pytest.approx([2] * 4)
    assert not u.x.array[right].any()


@pytest.mark.parametrize(
    ("dofs", "message"),
    [
        (np.ones(8, bool), "integers"),
        ([0.5], "integers"),
        ([[0], [1], [2]], "pair"),
        ([8], "this space"),
        ([[0], [8]], "the space of the value"),
    ],
)
def test_what_are_not_dofs_is_refused(dofs, message):
    V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1), ("P", 1))
    with pytest.raises(InputError, match=message):
        fem.dirichletbc(fem.Function(V), dofs, V)


@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("ignore:.*not affine")
@pytest.mark.parametrize("element", [("P", 3), ("serendipity", 5), ("N1curl", 2), ("RT", 1)])
def test_a_marker_without_a_tolerance_finds_all_dofs_on_a_plane(element):
    msh = from_arrays(*cube(6, 0.2))
    V = fem.functionspace(msh, element)
    for marker in (lambda x: x[0] == 0, lambda x: x[1] >= 1):
        wall = mesh.locate_entities_boundary(msh, 2, marker)
        found = fem.locate_dofs_geometrical(V, marker)
        assert np.array_equal(found, fem.locate_dofs_topological(V, 2, wall))
