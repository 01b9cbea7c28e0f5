"""What a notebook shows of a solution and of a mesh."""

from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import COMM

from basix_pyramid import mesh, plot, poisson


def rows_of(item):
    page = ElementTree.fromstring(f"<div>{item._repr_html_()}</div>")
    return [[cell.text for cell in row] for row in page.iter("tr")]


@pytest.fixture(scope="module")
def solution():
    cube = mesh.create_hybrid_cube(COMM, 2)
    return poisson.solve(cube, dirichlet={"xmin": 0, "xmax": 2}, groups={"a<b": "ymin"})


def test_tables(solution):
    shown = {row[0]: row[1:] for row in rows_of(solution)}
    assert shown["space"] == [f"serendipity, degree 2, {solution.dofs} DOFs"]
    assert float(shown["flux out of xmin"][0]) == pytest.approx(2)
    assert {"xmin", "a<b"} <= {text for row in rows_of(solution.data) for text in row}


def test_pyvista(solution):
    grid = solution.to_pyvista()
    assert grid.volume == pytest.approx(1)
    assert grid["u"] == pytest.approx(2 * grid.points[:, 0])
    assert np.allclose(grid["flux"], [-2, 0, 0])


def test_a_figure_is_a_picture(solution):
    assert plot.plot_solution(solution.u)._repr_png_().startswith(b"\x89PNG")
