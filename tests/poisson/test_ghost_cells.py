"""Ghost cells change no result."""

import numpy as np
import pytest
import ufl
from helpers import COMM, FOUR_TYPES, ROOT, integral

from basix_pyramid import fem, io, mesh, poisson

GHOSTS = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_groups_of_cells_get_their_values(solver):
    results = []
    for partitioner in (None, GHOSTS):
        data = io.read_mesh(ROOT / "meshes/heatsink.msh", partitioner=partitioner)
        values = {"source": {"chip": 80}, "diffusivity": {"fins": 0.2, None: 1}}
        s = poisson.solve(data, degree=2, dirichlet={"air": 0}, solver=solver, **values)
        assert s.boundary_fluxes()["air"] == pytest.approx(1, rel=1e-9)
        results.append([integral(f * ufl.dx, data.mesh) for f in (s.u, s.flux**2)])
    np.testing.assert_allclose(*results, rtol=1e-9)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("partitioner", [None, GHOSTS], ids=["without", "with"])
def test_a_flux_with_a_users_function_in_it_goes_into_an_interior_integral(partitioner):
    data = io.read_mesh(FOUR_TYPES, COMM, partitioner=partitioner)
    s = poisson.solve(data, diffusivity=lambda x: 1 + x[2] ** 2, dirichlet=0, source=1)
    n, x = ufl.FacetNormal(data.mesh), ufl.SpatialCoordinate(data.mesh)
    k = fem.Function(fem.functionspace(data.mesh, ("P", 2)))
    k.interpolate(1 + x[2] ** 2)
    jumps = [ufl.jump(q, n) ** 2 * ufl.dS(degree=8) for q in (s.flux, k * ufl.grad(s.u))]
    assert integral(jumps[0], data.mesh) == pytest.approx(integral(jumps[1], data.mesh), rel=1e-9)
