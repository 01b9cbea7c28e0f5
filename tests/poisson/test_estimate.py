"""The estimate of the error, against true errors and published values."""

import functools
import math

import numpy as np
import pytest
from helpers import FAMILIES, FOUR_TYPES, read, tagged_cube

from basix_pyramid import fem, poisson

SMOOTH = "sin(2*x + y) * exp(z)"


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("degree", range(1, 6))
def test_the_estimate_of_a_smooth_problem(family, degree):
    options = {"family": family, "degree": degree, "exact": SMOOTH, "estimate": True}
    solution = poisson.solve(read(FOUR_TYPES), dirichlet={"xmin": "exact"}, **options)
    estimate = solution.error_estimate
    assert 0.7 < estimate.energy / math.sqrt(solution.h1_error**2 - solution.l2_error**2) < 1.4
    assert np.linalg.norm(estimate.cells.x.array) == pytest.approx(estimate.energy, rel=1e-6)


def graded(x):
    """Crowd the nodes towards the planes through the cube's centre."""
    return 0.5 + 2 * (x - 0.5) * np.abs(x - 0.5)


@functools.cache
def cube_with_a_core(n, transform=lambda x: x):
    return tagged_cube(
        n,
        transform,
        core=(3, lambda x: (x < 0.51).all(axis=0)),
        skin=(2, lambda x: np.isclose(x.max(axis=0), 0.5)),
    )


FICHERA = {"source": {None: 1, "core": 0}, "dirichlet": {None: 0, "skin": 0}}
OUTER = ["xmax", "ymax", "zmax"]
JUMP = {"source": 1, "diffusivity": {None: 1, "core": 1e4}, "dirichlet": dict.fromkeys(OUTER, 0)}


@pytest.mark.slow
@pytest.mark.parametrize("problem", [FICHERA, JUMP], ids=["Fichera", "jump"])
def test_the_estimate_of_a_singular_problem(problem):
    """The square of the energy error is what the integral of f u lacks, and u is 0 where f is."""
    best = poisson.solve(cube_with_a_core(8, graded), degree=5, **problem).integral
    for degree in (1, 2, 3, 4):
        solution = poisson.solve(cube_with_a_core(4), degree=degree, estimate=True, **problem)
        assert 0.5 < solution.error_estimate.energy / math.sqrt(best - solution.integral) < 2


@pytest.mark.parallel(2)
@pytest.mark.parametrize("degree", [2, 3, 5])
def test_nafems_t4(degree):
    """A plate that is held at 100 degrees along one side, and cooled along two."""
    plate = tagged_cube(8, lambda x: x * [0.6, 1, 0.3])
    cooled = {"xmax": 750, "ymax": 750}
    solution = poisson.solve(
        plate, degree=degree, diffusivity=52, dirichlet={"ymin": 100}, robin=cooled, estimate=True
    )
    point = [0.6, 0.2, 0.1]
    distance = abs(fem.evaluate(solution.u, point)[0] - 18.25)
    (likely,), _ = solution.error_estimate.at(point)
    assert distance < likely + 0.005  # The published value has two decimals.
    assert degree < 5 or (distance < 0.005 and likely < 0.02)


def test_the_capacitance_of_the_unit_cube():
    """An eighth of the space around it, out to 3, where u is taken to fall as 1 / r."""
    nodes = [0, 0.25, 0.41, 0.48, 0.5, 0.52, 0.65, 1.2, 3]
    space = cube_with_a_core(8, lambda x: np.interp(x, np.linspace(0, 1, 9), nodes))
    far = dict.fromkeys(OUTER, "3 / (x^2 + y^2 + z^2)")
    solution = poisson.solve(space, degree=4, dirichlet={"skin": 1}, robin=far, estimate=True)
    error = abs(-8 * solution.boundary_fluxes()["skin"] - 0.66067815 * 4 * math.pi)
    assert error < 8 * solution.error_estimate.fluxes["skin"] < 0.01
