"""The ± covers the true error, whatever its source, and a tolerance is met only if the ± is."""

import math

import numpy as np
import pytest
import random_jobs
from helpers import ROOT, read, tagged_cube
from step_parts import save_step_part

from basix_pyramid import fem, io, poisson

BOX = ROOT / "meshes/box.msh"
pytestmark = pytest.mark.parallel(2)


def assert_covers(value, uncertainty, expected, reference_error=0.0):
    assert abs(value - expected) <= 1.5 * uncertainty + reference_error


def assert_flux_is_right(solution, name, expected, tolerance):
    uncertainty = solution.error_estimate.fluxes[name]
    assert_covers(solution.boundary_fluxes()[name], uncertainty, expected)
    assert uncertainty <= tolerance * abs(expected)


def assert_probe_is_right(solution, point, expected, reference_error=0.0):
    uncertainty = solution.error_estimate.at(point)[0][0]
    assert_covers(fem.evaluate(solution.u, point)[0], uncertainty, expected, reference_error)
    assert uncertainty <= 1e-3 * expected


def test_diffusivity_jump_inside_cells():
    options = {"diffusivity": "where(x<0.26,1,100)", "dirichlet": {"xmin": 1, "xmax": 0}}
    solution = poisson.solve(read(BOX), tolerance=1e-6, goal="fluxes", **options)
    assert_flux_is_right(solution, "xmax", 1 / (0.26 + 0.74 / 100), 1e-6)


def test_source_jump_inside_cells():
    options = {"source": "where(x<0.255,1,0)", "dirichlet": {"xmin": 0}}
    solution = poisson.solve(read(BOX), tolerance=1e-4, goal="fluxes", **options)
    assert_flux_is_right(solution, "xmin", 0.255, 1e-4)


def test_small_heated_disc_on_face(directory):
    options = {
        "neumann": {2: "where((y-0.41)^2+(z-0.6)^2<1e-4,1/(pi*1e-4),0)"},
        "dirichlet": {1: 0},
    }
    solution = poisson.solve(
        save_step_part(directory, "cube"), tolerance=1e-3, goal="fluxes", **options
    )
    assert_flux_is_right(solution, "1", 1, 1e-3)
    assert_flux_is_right(solution, "2", -1, 1e-3)


def test_narrow_gaussian_source():
    source = "1+exp(-((x-0.37)^2+(y-0.41)^2+(z-0.6)^2)/2.5e-5)/(pi*2.5e-5)^1.5"
    solution = poisson.solve(
        read(BOX), source=source, dirichlet={"xmin": 0}, tolerance=1e-3, goal="fluxes"
    )
    assert_flux_is_right(solution, "xmin", 2, 1e-3)


def test_thin_insulating_layer(directory):
    options = {"diffusivity": "where(abs(x-0.37)<0.001,1e-3,1)", "dirichlet": {1: 1, 2: 0}}
    solution = poisson.solve(
        save_step_part(directory, "cube"), tolerance=1e-3, goal="fluxes", **options
    )
    assert_flux_is_right(solution, "2", 1 / 2.998, 1e-3)


CHIP_TEMPERATURE = 40.6198  # By a cosine series.
PLATE = {
    "diffusivity": 0.02,
    "groups": {"chip": "z>2.999 and abs(x)<3 and abs(y)<3", "cold": "z<1e-6"},
    "neumann": {"chip": 10 / 36},
    "convection": {"cold": (5e-3, 0)},
    "probes": [(0, 0, 3)],
}


@pytest.mark.slow
def test_selection_that_cuts_through_face(directory):
    solution = poisson.solve(
        save_step_part(directory, "plate"), tolerance=1e-3, goal="probes", **PLATE
    )
    assert_probe_is_right(solution, (0, 0, 3), CHIP_TEMPERATURE, 5e-5)
    assert_flux_is_right(solution, "cold", 10, 1e-3)


def test_range_contains_probes_and_locates_maximum(directory):
    solution = poisson.solve(save_step_part(directory, "imprinted_plate"), **PLATE)
    _, maximum = solution.find_extrema()
    assert solution.range()[1] == maximum.value >= fem.evaluate(solution.u, (0, 0, 3))[0]
    assert math.dist(maximum.point, (0, 0, 3)) < 0.5
    assert_covers(maximum.value, solution.error_estimate.at(maximum.point)[0][0], CHIP_TEMPERATURE)


def test_extrema_between_lattice_points():
    exact = "1 - (x - 0.43)^2 - (y - 0.61)^2 - (z - 0.27)^2"
    minimum, maximum = poisson.solve(tagged_cube(2), exact=exact).find_extrema()
    assert maximum.value == pytest.approx(1, abs=1e-5)
    assert maximum.point == pytest.approx([0.43, 0.61, 0.27], abs=3e-3)
    assert minimum.point == pytest.approx([1, 0, 1])


def test_geometry_error_through_source_and_convection(directory):
    options = {"source": 1, "convection": (1e-3, 0), "probes": [(0, 0, 0)]}
    solution = poisson.solve(
        save_step_part(directory, "ball"), tolerance=1e-3, goal="probes", **options
    )
    assert_probe_is_right(solution, (0, 0, 0), 333.5)


@pytest.mark.slow
def test_geometry_error_through_inflow(directory):
    options = {"neumann": {2: 1}, "dirichlet": {1: 0}}
    solution = poisson.solve(
        save_step_part(directory, "shell"), tolerance=1e-4, goal="fluxes", **options
    )
    assert_flux_is_right(solution, "1", 4 * math.pi, 1e-4)
    assert_flux_is_right(solution, "2", -4 * math.pi, 1e-4)


@pytest.mark.slow
def test_geometry_error_in_integral(directory):
    ball = save_step_part(directory, "ball")
    solution = poisson.solve(ball, source=1, dirichlet=300, tolerance=1e-7, goal="integral")
    expected = 4 * math.pi * (100 + 1 / 45)
    assert_covers(solution.integral, solution.error_estimate.integral, expected)
    assert solution.error_estimate.integral < 1e-7 * expected


def test_geometry_error_through_inflow_and_convection(directory):
    options = {"neumann": {4: 1}, "convection": {1: (5e-3, 25)}, "probes": [(1, 0, 1)]}
    solution = poisson.solve(
        save_step_part(directory, "pipe"), tolerance=1e-3, goal="probes", **options
    )
    assert_probe_is_right(solution, (1, 0, 1), 125 + math.log(2))


@pytest.mark.slow
def test_small_variation_on_offset_at_high_contrast():
    solution = poisson.solve(
        read(BOX),
        diffusivity={"left": 1e9, "right": 1},
        reaction={"right": 400},
        source={"right": 120_000},
        dirichlet={"xmin": 300.03, "xmax": 300},
        tolerance=1e-4,
        goal="fluxes",
    )
    assert_flux_is_right(solution, "xmin", -0.6 / math.tanh(10), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("conductor", ["solid:1", "solid:2"])
@pytest.mark.parametrize("accuracy", [{}, {"tolerance": 1e-6}], ids=["estimate", "tolerance"])
def test_homogenisation_keeps_digits_at_high_contrast(directory, accuracy, conductor):
    options = {"diffusivity": {None: 1, conductor: 1e12}, "homogenise": True}
    solution = poisson.solve(save_step_part(directory, "two"), **options, **accuracy)
    expected = np.diag([2 / (1 + 1e-12), 5e11 + 0.5, 5e11 + 0.5])
    uncertainties = solution.error_estimate.effective_diffusivity
    assert (np.abs(solution.effective_diffusivity - expected) <= 1.5 * uncertainties).all()
    assert uncertainties[0, 0] < 2e-6


def test_goal_fluxes_includes_floating_values(directory):
    groups = {"minus": "y > 150 - 1e-6", "plus": "x > 150 - 1e-6"}
    options = {"diffusivity": 58_000, "dirichlet": {"minus": 0}, "floating": {"plus": 600}}
    solution = poisson.solve(
        save_step_part(directory, "busbar"), groups=groups, tolerance=1e-5, goal="fluxes", **options
    )
    uncertainty = solution.error_estimate.floating["plus"]
    assert_covers(solution.floating["plus"], uncertainty, 0.01770771, 5e-9)
    assert uncertainty < 1e-5 * 0.01770771


@pytest.mark.slow
def test_part_has_estimate_by_default(directory):
    options = {"diffusivity": {None: 1, "solid:1,4": 100}, "homogenise": True}
    solution = poisson.solve(save_step_part(directory, "checker"), **options)
    estimate = solution.error_estimate
    assert estimate.includes_geometry
    assert_covers(solution.effective_diffusivity[0, 0], estimate.effective_diffusivity[0, 0], 10)
    assert poisson.solve(directory / "checker.step", estimate=False).error_estimate is None


def test_mesh_estimate_excludes_geometry(directory):
    data = io.mesh_part(save_step_part(directory, "ball"), size=0.5)
    assert poisson.solve(data).error_estimate is None
    assert not poisson.solve(data, estimate=True).error_estimate.includes_geometry


@pytest.mark.parametrize("position", [0.2501, 0.26, 0.37])
@pytest.mark.parametrize("name", ["diffusivity", "source"])
@pytest.mark.filterwarnings("ignore:.*varies too fast")
def test_jump_in_numpy_function_is_counted(name, position):
    data = {
        name: lambda x: np.where(x[0] < position, 1.0, 3.0),
        "dirichlet": {"xmin": 1, "xmax": 0},
    }
    solution = poisson.solve(read(BOX), estimate=True, **data)
    expected = {"diffusivity": 3 / (1 + 2 * position), "source": 2.5 - position**2}[name]
    assert_covers(
        solution.boundary_fluxes()["xmax"], solution.error_estimate.fluxes["xmax"], expected
    )


def test_repeated_and_close_probes():
    probes = [(0.5, 0.5, 0.5), (0.5, 0.5, 0.5), (0.5 + 1e-10, 0.5, 0.5)]
    solution = poisson.solve(read(BOX), tolerance=1e-2, goal="probes", probes=probes)
    assert len(solution.error_estimate.steps[-1].values) == 3
    assert solution.error_estimate.at(probes)[0] == pytest.approx(
        [solution.error_estimate.at(probes[0])[0][0]] * 3
    )


@pytest.mark.slow
def test_remeshing_keeps_within_max_dofs(directory):
    options = {"source": 1, "dirichlet": 300, "order": 2, "goal": "integral", "max_dofs": 6000}
    with pytest.warns(UserWarning, match="over 6,000 DOFs"):
        solution = poisson.solve(save_step_part(directory, "ball"), tolerance=1e-6, **options)
    assert max(step.dofs for step in solution.error_estimate.steps) <= 6000


def test_seconds_are_summed_over_steps():
    solution = poisson.solve(read(BOX), tolerance=1e-4, goal="integral")
    assert len(solution.error_estimate.steps) > 1
    assert [*solution.seconds] == ["read", "setup", "solve", "estimate", "refine"]
    assert sum(solution.seconds.values()) >= solution.error_estimate.steps[-1].seconds


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 7, 8, 9, 26, 33, 35, 42, 64, 128, 155, 313])
def test_random_job_is_within_uncertainty(directory, seed):
    assert random_jobs.measure_error_ratio(seed, directory)[0] < 1.5
