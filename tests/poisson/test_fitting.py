"""Fitting the mesh to conditions and to narrow features, against exact volumes and resistances."""

import math

import numpy as np
import pytest
import ufl
from helpers import COMM, FOUR_TYPES, bend, cube, curved, from_arrays, read

from basix_pyramid import InputError, fem, mesh, poisson
from basix_pyramid.fem._internal import CoordinateFunction
from basix_pyramid.poisson._formulas import parse

ENDS = {"xmin": 1, "xmax": 0}
pytestmark = pytest.mark.parallel(3)


def solve_for_outflow(data=None, **options):
    """Return the flux out of xmax, where u is 0, and its ±."""
    solution = poisson.solve(
        data or read(FOUR_TYPES), estimate=True, **{"dirichlet": {"xmax": 0}} | options
    )
    return solution.boundary_fluxes()["xmax"], solution.error_estimate.fluxes["xmax"]


@pytest.mark.parametrize(
    ("layer", "thickness"),
    [
        ("abs(x - 0.5) < 1e-3", 2e-3),
        ("0.3 < x < 0.3001", 1e-4),
        ("x > 0.5 and x < 0.5001", 1e-4),
        ("not x >= 1e-3", 1e-3),
        ("(x - 0.37)^2 < 1e-8", 2e-4),
        ("sin(10 * x) > 0", math.pi / 5),
        ("sign(x - 0.37) == 1", 0.63),
    ],
)
def test_plane_layer_is_exact(layer, thickness):
    flux, _ = solve_for_outflow(diffusivity=f"where({layer}, 1e-6, 1)", dirichlet=ENDS)
    assert flux == pytest.approx(1 / (1 - thickness + 1e6 * thickness), rel=1e-8)


@pytest.mark.parametrize(
    ("condition", "volume"),
    [
        ("abs(x - 0.5) + abs(y - 0.47) < 0.3", 0.18),
        ("max(abs(x - 0.5), max(abs(y - 0.47), abs(z - 0.4))) < 0.3", 0.216),
        ("x + y + z < 0.9", 0.9**3 / 6),
        ("x < y", 0.5),
        ("(x - 0.3) * (y - 0.6) > 0", 0.46),
        ("x < 0.1 or min(y, z) > 0.8", 0.1 + 0.9 * 0.04),
    ],
)
def test_polyhedral_source_is_exact(condition, volume):
    assert solve_for_outflow(source=f"where({condition}, 1, 0)")[0] == pytest.approx(
        volume, rel=1e-10
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            {"source": "where(sqrt((x-0.3)^2 + (y-0.47)^2 + (z-0.4)^2) < 1e-3, 1e9, 0)"},
            4 * math.pi / 3,
        ),
        ({"source": "where((x - 0.3)^2 + (y - 0.47)^2 < 0.04, 1, 0)"}, 0.04 * math.pi),
        ({"neumann": {"xmin": "exp(-((y - 0.31)^2 + (z - 0.6)^2) / 1e-5)"}}, 1e-5 * math.pi),
        (
            {"neumann": {"xmin": "max(0, 1 - sqrt((y - 0.31)^2 + (z - 0.6)^2) / 0.01)"}},
            1e-4 * math.pi / 3,
        ),
        (
            {"groups": {"disc": "x < 1e-6 and (y - 0.3)^2 + z^2 < 0.04"}, "neumann": {"disc": 1}},
            0.02 * math.pi,
        ),
    ],
    ids=["tiny ball", "cylinder", "Gaussian", "cone", "half disc"],
)
@pytest.mark.filterwarnings("ignore:.*varies too fast")
def test_curved_or_narrow_load_is_within_uncertainty(options, expected):
    flux, uncertainty = solve_for_outflow(**options)
    assert abs(flux - expected) < uncertainty < 0.2 * expected


@pytest.mark.slow
def test_spherical_inclusion_matches_rayleigh():
    """A cubic lattice of spheres with the volume fraction 0.3, and ten times the diffusivity."""
    inside = f"(x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2 < {(0.9 / 4 / math.pi) ** (2 / 3)}"
    flux, uncertainty = solve_for_outflow(diffusivity=f"where({inside}, 10, 1)", dirichlet=ENDS)
    assert abs(flux - 1.88767) < uncertainty < 0.01


@pytest.mark.parametrize(
    ("options", "area"),
    [
        ({"groups": {"hot": "x < 0.37"}, "neumann": {"hot": 1}}, 1 + 4 * 0.37),
        ({"groups": {"hot": "x < 0.01"}, "neumann": {"hot": 1}}, 1),
        ({"groups": {"hot": "x == 0 and y + z < 0.9"}, "neumann": {"hot": 1}}, 0.405),
        ({"groups": {"hot": "abs(x - 0.25) < 1e-6 and y < 0.3"}, "source": {"hot": 1}}, 0.3),
        ({"neumann": {"xmin,ymin": "where(x < 0.37, 1, 0)"}}, 1.37),
        ({"neumann": "where(x < 1e-6, 1, 0)"}, 1),
    ],
)
def test_area_of_selected_faces_is_exact(options, area):
    assert solve_for_outflow(**options)[0] == pytest.approx(area, rel=1e-10)


def test_aligned_condition_keeps_mesh():
    data = read(FOUR_TYPES)
    options = {"diffusivity": "where(x < 0.5, 1, 3)", "groups": {"hot": "x < 1e-6"}}
    solution = poisson.solve(data, dirichlet={"hot": 1, "xmax": 0}, **options)
    assert solution.u.function_space.mesh is data.mesh
    assert solution.boundary_fluxes()["xmax"] == pytest.approx(1.5)


def test_ufl_data_and_functions_follow_to_fitted_mesh():
    data = mesh.create_hybrid_cube(COMM, 4, prisms=True, distortion=0.2)
    scale = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    scale.x.array[:] = 2
    x = ufl.SpatialCoordinate(data.mesh)
    k = scale * ufl.conditional(x[0] < fem.Constant(data.mesh, 0.37), 1.0, 100.0)
    flux, _ = solve_for_outflow(data, diffusivity=k, dirichlet=ENDS, solver="assembled")
    assert flux == pytest.approx(2 / (0.37 + 0.0063), rel=1e-9)


def test_periodic_mesh_is_cut_on_both_walls():
    data = mesh.create_hybrid_cube(COMM, 4, prisms=True)
    flux, _ = solve_for_outflow(data, source="where(x < 0.37 and y + z < 0.6, 1, 0)", periodic="yz")
    assert flux == pytest.approx(0.37 * 0.18, rel=1e-10)


def test_curved_cells_are_cut_along_plane():
    curved_mesh = from_arrays(*curved(*cube(2), 2, bend))
    inside = "abs(x - 0.5) < 0.2 and abs(y - 0.5) < 0.3 and abs(z - 0.5) < 0.1"
    groups = {"all": "x < 9"}
    solution = poisson.solve(
        curved_mesh, groups=groups, source=f"where({inside}, 1, 0)", estimate=True
    )
    assert (
        abs(solution.boundary_fluxes()["all"] - 0.048)
        < solution.error_estimate.fluxes["all"]
        < 1e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diffusivity": "where(abs(x - 0.5) < 1e-6, 1e-6, 1)"}, "layer at .* thinner than 4e-06"),
        ({"diffusivity": "where(abs(x - 0.37) < 1e-8, 1e-6, 1)"}, "layer at .* thinner than 4e-06"),
        ({"reaction": "where(x < 1e-6, 1e6, 0)"}, "cannot resolve the reaction"),
        pytest.param(
            {"source": "where((x - 0.3)^2 + (y - 0.47)^2 < 1e-8, 1, 0)"},
            "too narrow to fit",
            marks=pytest.mark.slow,
        ),
        (
            {"groups": {"hot": lambda x: x[0] < 0.37}, "neumann": {"hot": 1}},
            "hot cuts through faces",
        ),
        (
            {"source": f"where({' or '.join(f'x < {k}.5' for k in range(300))}, 1, 0)"},
            "may have 256",
        ),
    ],
    ids=range(6),
)
def test_unresolvable_condition_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve_for_outflow(**options)


def test_thin_layer_of_array_is_refused():
    data = read(FOUR_TYPES)
    distance = fem.Function(fem.functionspace(data.mesh, ("P", 1)))
    distance.interpolate(lambda x: x[0] - 0.3)
    with pytest.raises(InputError, match="diffusivity has a layer that is thinner than the cells"):
        solve_for_outflow(diffusivity=ufl.conditional(abs(distance) < 1e-4, 1e-6, 1))


@pytest.mark.parametrize(
    "formula",
    [
        "sin(7*x) * cos(5*y) + tan(z)",
        "exp(-x^2 / 0.1) - erf(y) * tanh(z) + atan2(y, x)",
        "abs(x)^1.5 + cosh(y) / (2 + z^3) + sinh(x * y)",
        "where(x < y and not z >= 0.1, min(x, z), max(y, z)^2) + sign(z)",
        "sqrt(1 + x^2)^y + ln(2 + z) + asin(x / 2) - acos(y / 2) * atan(z) + (x - y)^-2",
        lambda x: ufl.exp(-ufl.dot(x, x)),
        lambda x: ufl.div(ufl.grad(ufl.sin(ufl.dot(x, x)))),
    ],
)
def test_interval_bounds_enclose_values(formula):
    x = ufl.SpatialCoordinate(read(FOUR_TYPES).mesh)
    function = CoordinateFunction(formula(x) if callable(formula) else parse(formula, x, {}))
    rng = np.random.default_rng(0)
    low, sizes = rng.uniform(-1, 0.5, (200, 3)), 0.5 * 10 ** rng.uniform(-4, 0, (200, 1))
    values = function.evaluate(low + sizes * rng.random((50, 200, 3)))[0]
    (least,), (greatest,) = function.bound(low, low + sizes)
    assert (least - 1e-12 <= values).all() and (values <= greatest + 1e-12).all()
    assert np.median((greatest - least) / np.ptp(values, axis=0)) < 5
