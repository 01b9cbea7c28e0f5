"""Pictures."""

import itertools

from mpi4py import MPI

import matplotlib
import numpy as np
import pytest
import ufl
from helpers import CELLS, COMM, FAMILIES, FOUR_TYPES, ROOT, read, tagged_cube

from basix_pyramid import InputError, create_element, fem, io, mesh, plot, poisson
from basix_pyramid.fem._compiler.evaluator import Evaluator
from basix_pyramid.plot._cut import best_plane, cut


@pytest.mark.parallel(2)
def test_a_cut_covers_the_section_and_carries_the_field(directory):
    msh = read(FOUR_TYPES).mesh
    u = fem.Function(fem.functionspace(msh, ("P", 2)))
    u.interpolate(lambda x: x[0] + 2 * x[1] + 3 * x[2])
    triangles = np.vstack(
        [part.triangles for part in COMM.allreduce(cut(msh, Evaluator(u), 1, 0.3))]
    )
    edges = triangles[:, 1:, :3] - triangles[:, :1, :3]
    assert np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1).sum() / 2 == pytest.approx(1)
    assert np.allclose(triangles[..., 3], triangles[..., :3] @ [1, 2, 3])
    figure = plot.plot_solution(u, directory / "a.png")
    assert (directory / "a.png").read_bytes().startswith(b"\x89PNG")
    if COMM.rank == 0:
        assert {text.get_text() for text in figure.legends[0].get_texts()} == {
            c.name for c in CELLS
        }
    with pytest.raises(InputError, match="misses the mesh"):
        plot.plot_solution(u, axis="x", position=2)


@pytest.mark.parametrize(
    ("family", "degree"), [*itertools.product(FAMILIES, [1, 6, 7]), ("N1curl", 6), ("RT", 2)]
)
@pytest.mark.parametrize("cell", CELLS)
def test_an_element_has_a_dot_for_each_dof(family, cell, degree):
    inside = plot.plot_element(family, degree, cell=cell).axes[2]
    dots = sum(len(collection.get_offsets()) for collection in inside.collections)
    assert dots == create_element(family, cell, degree).num_entity_dofs[3][0]


@pytest.mark.parallel(2)
def test_the_default_plane_passes_where_the_field_varies():
    u = fem.Function(fem.functionspace(tagged_cube(8).mesh, ("P", 2)))
    u.interpolate(lambda x: np.exp(-200 * ((x.T - [0.2, 0.8, 0.15]) ** 2).sum(axis=1)))
    axis, position = best_plane(u.function_space.mesh, Evaluator(u))
    assert position == pytest.approx([0.2, 0.8, 0.15][axis], abs=0.07)


def test_a_long_domain_is_stretched_and_one_cell_type_is_coloured_by_group():
    data = tagged_cube(4, lambda x: x * [1, 100, 1], low=(3, lambda x: x[1] < 0.51))
    x = ufl.SpatialCoordinate(data.mesh)
    left, *_ = plot.plot_solution(x[1], axis="z").axes
    assert left.get_aspect() == pytest.approx(0.06)
    figure = plot.plot_solution(x[1], axis="x", position=0.1, data=data, zoom=(40, 60, 0, 0.4))
    assert figure.axes[0].get_xlim() == (40, 60)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["no group", "low"]


@pytest.mark.parallel(2)
def test_the_surface_shows_the_near_faces_in_the_colours_of_the_bar(directory):
    cell = mesh.make_periodic(mesh.create_hybrid_cube(COMM, 4).mesh, "yz")
    x = ufl.SpatialCoordinate(cell)
    style = {"title": "A cube", "label": "height", "limits": (0, 2), "show_mesh": False}
    figure = plot.plot_surface(x[2] + x[0] / 2, directory / "top.png", eye=(0, 0, 1), **style)
    if figure is not None:
        view, bar = figure.axes
        row = view.images[0].get_array()[600, 20:-20, :3]
        expected = matplotlib.colormaps["viridis"](np.linspace(0.504, 0.746, len(row)))[:, :3]
        is_contour = np.abs(row - expected).max(axis=1) > 0.05
        assert is_contour.sum() == 2  # At 1.2 and 1.4.
        assert bar.get_yticks() == pytest.approx(np.linspace(0, 2, 11))
        assert (figure.get_suptitle(), bar.get_ylabel()) == ("A cube", "height")
    with pytest.raises(InputError, match="rising"):
        plot.plot_surface(x[0], limits=(1, 0))


def test_a_point_source_does_not_flatten_the_colours():
    cube = mesh.create_hybrid_cube(MPI.COMM_SELF, 8)
    u = poisson.solve(cube, point_source={(0.5, 0.5, 0.5): 1}, degree=3).u
    _, high = plot.plot_solution(u, None, "z", 0.5, show_mesh=False).axes[-1].get_ylim()
    assert 2 / (4 * np.pi) < high < 20 / (4 * np.pi)
    u = poisson.solve(cube, source=1, degree=3)
    assert plot.plot_solution(u.u, None, "z", 0.5).axes[-1].get_ylim()[1] == pytest.approx(
        u.range()[1], rel=1e-3
    )


@pytest.mark.slow
def test_the_labels_of_thin_faces_do_not_overlap():
    figure = plot.plot_groups(io.mesh_part(ROOT / "meshes/cooler.step", size=6, comm=MPI.COMM_SELF))
    figure.draw_without_rendering()
    for axes in figure.axes[:4]:
        boxes = [text.get_window_extent() for text in axes.texts]
        assert len(boxes) > 8
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
