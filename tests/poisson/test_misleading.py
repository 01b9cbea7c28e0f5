"""Solves that would mislead without a warning, or with an estimate that is too small."""

import numpy as np
import pytest
from helpers import FOUR_TYPES, ROOT, read, tagged_cube
from mesh_files import MISLEADING

from basix_pyramid import InputError, fem, mesh, poisson

ENDS = {"xmin": 0, "xmax": 1}


@pytest.mark.parallel(2)
def test_a_number_that_faces_and_solids_share():
    data = tagged_cube(2, half=(3, lambda x: x[0] < 0.51))  # The face xmax has the number 3.
    tags = data.cell_tags
    data = data._replace(cell_tags=mesh.meshtags(data.mesh, 3, tags.indices, 3))

    def inflow(key, **more):
        options = {"source": {key: 1}, "dirichlet": {"face:xmin": 0}, **more}
        return poisson.solve(data, **options).boundary_fluxes()["xmin"]

    assert (inflow("face:3"), inflow("solid:3")) == pytest.approx((1, 0.5))
    with pytest.raises(InputError, match="write solid:3 or face:3"):
        inflow(3)
    with pytest.raises(InputError, match="holds faces, not cells"):
        inflow("face:3", diffusivity={"face:3": 3})


@pytest.mark.parallel(2)
@pytest.mark.parametrize("rtol", [1e-12, 1e-3])
@pytest.mark.parametrize("held", [False, True])
def test_a_constant_in_u_changes_no_estimate(rtol, held):
    def estimate(zero):
        return poisson.solve(
            read(FOUR_TYPES),
            diffusivity={None: 1, "left": 500},
            robin={"ymin": 10, "xmax": 10},
            neumann={"ymin": 10 * zero, "xmax": 10 * (zero + 1)},
            dirichlet={"zmin": zero} if held else None,
            rtol=rtol,
            estimate=True,
        ).error_estimate

    celsius, kelvin = estimate(0), estimate(273.15)
    assert celsius.relative > 1e-3
    assert kelvin.relative == pytest.approx(celsius.relative, rel=1e-6)
    assert kelvin.fluxes == pytest.approx(celsius.fluxes, rel=1e-4, abs=1e-9)


def test_a_constant_that_convection_holds_meets_any_tolerance():
    solution = poisson.solve(read(FOUR_TYPES), robin=2, neumann=600, tolerance=1e-8)
    assert len(solution.error_estimate.steps) == 1


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "assembled"])
def test_a_loose_solver_does_not_hide_its_error(solver):
    options = {
        "dirichlet": ENDS,
        "diffusivity": {None: 1, "left": 3},
        "rtol": 0.01,
        "solver": solver,
    }
    rough = poisson.solve(read(FOUR_TYPES), estimate=True, **options)
    error = abs(rough.boundary_fluxes()["xmin"] - 1.5)
    assert 1e-8 < error < rough.error_estimate.fluxes["xmin"]
    solution = poisson.solve(read(FOUR_TYPES), tolerance=1e-4, **options)
    assert solution.boundary_fluxes()["xmin"] == pytest.approx(1.5, rel=1e-5)
    assert len(solution.error_estimate.steps) == 1


def test_a_smooth_layer_that_a_finer_rule_sees():
    def k(x):
        return 1 / (1 + 1e3 * np.exp(-(((x[0] - 0.31) / 0.005) ** 2)))

    with pytest.warns(UserWarning, match="diffusivity on cells varies too fast"):
        poisson.solve(read(FOUR_TYPES), dirichlet=ENDS, diffusivity=k)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("layer", ["x > 0.25 and x < 0.5", "abs(x - 0.125) < 0.125", "x < 0.25"])
def test_a_layer_of_whole_cells_is_no_fault(layer):
    solution = poisson.solve(
        read(FOUR_TYPES), dirichlet=ENDS, diffusivity=f"where({layer}, 0.1, 1)"
    )
    assert solution.boundary_fluxes()["xmin"] == pytest.approx(1 / 3.25)


def test_a_degree_below_the_order_of_the_geometry():
    data = read(MISLEADING / "msh_lobatto_nodes.msh")
    with pytest.warns(UserWarning, match="degree 2 is below the order .* take degree 3"):
        assert poisson.solve(data, exact="x + 2*y - z").h1_error > 1
    assert poisson.solve(data, exact="x + 2*y - z", degree=3).h1_error < 1e-9
    assert poisson.solve(ROOT / "meshes/borehole.msh", exact="x", degree=1).h1_error < 0.1


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "source", [{"point_source": {(0, 0.3, 0.4): 1}}, {"source": {"xmin": 1}}], ids=["point", "face"]
)
def test_a_source_where_u_is_given(source):
    with pytest.warns(UserWarning, match="lies where u is given"):
        solution = poisson.solve(read(FOUR_TYPES), dirichlet={"xmin": 0}, **source)
    assert fem.evaluate(solution.u, [0.1, 0.3, 0.4]) == pytest.approx(0, abs=1e-12)
