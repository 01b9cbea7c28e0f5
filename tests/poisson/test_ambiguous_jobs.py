"""Jobs that are ambiguous or contradictory are refused, with the option that settles them."""

import math

import basix
import numpy as np
import pytest
from helpers import COMM, from_arrays, tagged_cube
from step_parts import save_step_part

from basix_pyramid import InputError, MeshError, io, mesh, poisson

pytestmark = pytest.mark.parallel(2)


def test_part_in_metres_needs_unit(directory):
    path = save_step_part(directory, "cube")
    if COMM.rank == 0:
        path.write_text(path.read_text().replace(".MILLI.,.METRE.", "$,.METRE."))
    options = {"diffusivity": 45, "dirichlet": {1: 1, 2: 0}, "estimate": False}
    with pytest.raises(InputError, match=r"in metres.*--unit m or --unit mm"):
        poisson.solve(path, **options)
    assert poisson.solve(path, unit="m", **options).boundary_fluxes()["2"] == pytest.approx(45)


@pytest.mark.parametrize(
    ("part", "options", "message"),
    [
        ("two", {"diffusivity": {"solid:2": 0.05}}, "but not on solid:1.*--diffusivity 1"),
        ("two", {"source": {2: 1}, "dirichlet": {1: 0}}, "write solid:2 or face:2"),
        ("two", {"floating": [2], "dirichlet": {"face:1": 0}}, "write solid:2 or face:2"),
        ("two", {"groups": {"a": "2"}, "source": {"a": 1}}, "write solid:2 or face:2"),
        ("cube", {"groups": {"top": "x>0.99"}, "source": {"top": 1}}, "face:top or on solid:top"),
        (
            "cube",
            {
                "groups": {"top": "x>0.99"},
                "source": {"top": 1},
                "size": {"face:2": 0.03, None: 0.5},
            },
            "face:top or on solid:top",
        ),
        (
            "cube",
            {"periodic": "x", "dirichlet": {1: 1, 2: 0}},
            "1 and 2, which are periodic images",
        ),
        ("cube", {"periodic": "x", "dirichlet": {3: "x"}}, "and at its periodic image"),
        ("cube", {"periodic": "x", "dirichlet": {1: "x"}}, "and at its periodic image"),
        ("cube", {"terminals": [1, 3]}, "terminal 1 touches .* infinite"),
    ],
)
def test_ambiguous_job_is_refused(directory, part, options, message):
    with pytest.raises(InputError, match=message):
        poisson.solve(save_step_part(directory, part), **{"size": 0.5} | options)


@pytest.mark.parametrize(("key", "expected"), [("face:top", 1), ("solid:top", 0.01)])
def test_prefix_settles_kind_of_source(key, expected):
    options = {"groups": {"top": "x>0.99"}, "source": {key: 1}, "dirichlet": {"xmin": 0}}
    assert poisson.solve(tagged_cube(2), **options).boundary_fluxes()["xmin"] == pytest.approx(
        expected
    )


def test_equal_values_on_periodic_images_are_accepted():
    cube = mesh.create_hybrid_cube(COMM, 4)
    solution = poisson.solve(cube, periodic="y", source=2, dirichlet={"ymin": 1, "ymax": "1.0"})
    assert solution.integral == pytest.approx(1 + 1 / 6)


@pytest.mark.parametrize("values", [(1, 0), ("1 + y", "x")], ids=["constants", "formulas"])
def test_flux_at_dirichlet_jump_is_infinite(values):
    dirichlet = dict(zip(["xmin", "ymin"], values, strict=True))
    solution = poisson.solve(
        tagged_cube(2), dirichlet=dirichlet, groups={"both": "xmin,ymin"}, estimate=True
    )
    fluxes = solution.boundary_fluxes()
    assert (fluxes["xmin"], fluxes["ymin"], fluxes["xmax"]) == (-math.inf, math.inf, 0)
    assert fluxes["both"] == pytest.approx(0, abs=1e-9)
    assert solution.error_estimate.fluxes["xmin"] == math.inf


def test_continuous_formulas_have_finite_fluxes():
    fluxes = poisson.solve(tagged_cube(2), dirichlet={"xmin": "y", "ymin": "x"}).boundary_fluxes()
    assert fluxes["xmin"] == pytest.approx(-fluxes["ymin"], abs=1e-9)


@pytest.mark.filterwarnings("ignore:.*separate pieces")
def test_mesh_file_with_hanging_nodes_is_refused(directory):
    corners = basix.geometry(basix.CellType.hexahedron)[[0, 1, 3, 2, 4, 5, 7, 6]]
    nodes = np.vstack([corners, corners[1:] / 2 + [1, 0, 0]])
    lines = ["*Node", *(f"{i}, {x}, {y}, {z}" for i, (x, y, z) in enumerate(nodes, 1))]
    lines += ["*Element, type=C3D8", "1,1,2,3,4,5,6,7,8", "2,2,9,10,11,12,13,14,15", ""]
    path = directory / "hanging.inp"
    if COMM.rank == 0:
        path.write_text("\n".join(lines))
    with pytest.raises(MeshError, match=r"hanging nodes.*--accept-defects"):
        poisson.solve(path, source=1, reaction=1, neumann=0)
    with pytest.warns(UserWarning, match="hanging nodes"):
        mesh_data = io.read_mesh(path)
    assert poisson.solve(mesh_data, source=1, reaction=1, neumann=0).integral == pytest.approx(
        1.125
    )


def test_estimate_without_free_dofs_is_refused():
    tetrahedron = from_arrays({"tetrahedron": [range(4)]}, np.eye(4, 3, -1))
    with pytest.raises(InputError, match=r"cannot be estimated.*higher degree"):
        poisson.solve(tetrahedron, source=1, estimate=True)
