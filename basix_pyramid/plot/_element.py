"""The degrees of freedom of an element, as in figure 1 of the paper."""

import itertools

import basix
import numpy as np
from basix import CellType

from basix_pyramid._types import Filename, Floats
from basix_pyramid.elements import create_element
from basix_pyramid.elements._internal import cyclic, embed, midpoint, sub_entities, sub_entity_types
from basix_pyramid.plot._figure import BLUE, GREEN, ORANGE, VERMILION, Figure, new_figure, saved

_KINDS = (("vertices", "black"), ("edges", BLUE), ("faces", GREEN), ("interior", VERMILION))


def plot_element(
    family: str, degree: int, filename: Filename | None = None, cell: CellType | str = "pyramid"
) -> Figure:
    """Draw a dot for each degree of freedom, on the entity that it belongs to. Not collective.

    The panels show those that can be seen from the front, those on the bottom, and those inside.

    Args:
        family: The family, as in `create_element`.
        degree: The degree.
        filename: The file to save the picture to.
        cell: The cell.

    Returns:
        The figure.
    """
    element = create_element(family, cell, degree)
    shape = element.cell_type
    figure = new_figure(10, 3.9)
    vertices = _upright(shape, basix.geometry(shape))
    faces = sub_entities(shape, 2)
    bottom = next(face for face in faces if not vertices[face, 2].any())
    eye = np.array([0.42, -0.88, 0.22]) * 50
    front = [
        f
        for f in faces
        if (vertices[f].mean(0) - vertices.mean(0))
        @ _normal(vertices[f])
        * (eye @ _normal(vertices[f]))
        > 0
    ]
    panels = {"from the front": (front, 0.22), "from below": ([bottom], -0.6), "inside": ([], 0.22)}
    for axes, (title, (shown, tilt)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        across = np.array([0.9, 0.43, 0.0])
        up = np.array([-0.43 * tilt, 0.9 * tilt, np.sqrt(1 - tilt**2)])
        view = np.column_stack([across, up])
        for face in shown:
            axes.fill(*(vertices[cyclic(face)] @ view).T, color=ORANGE, alpha=0.13, linewidth=0)
        for edge in sub_entities(shape, 1):
            seen = any(set(edge) <= set(face) for face in shown)
            axes.plot(*(vertices[edge] @ view).T, "-" if seen else ":", color="0.4", linewidth=1)
        for dim, (_, colour) in enumerate(_KINDS):
            for entity, corners in enumerate(sub_entities(shape, dim)):
                if any(set(corners) <= set(face) for face in shown) or (dim == 3 and not shown):
                    dots = _dots(
                        sub_entity_types(shape, dim)[entity],
                        dim,
                        len(element.entity_dofs[dim][entity]),
                    )
                    points = _upright(shape, embed(shape, dim, entity, dots)) @ view
                    axes.scatter(*points.T, s=150 / (degree + 1), color=colour, zorder=3)
        axes.set(title=title, aspect="equal")
        axes.axis("off")
    for dim, (name, colour) in enumerate(_KINDS):
        axes.scatter([], [], color=colour, label=f"{name}: {sum(element.num_entity_dofs[dim])}")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(f"{family} {shape.name} of degree {degree}: {element.dim} degrees of freedom")
    return saved(figure, filename)


def _normal(corners: Floats) -> Floats:
    return np.cross(corners[1] - corners[0], corners[2] - corners[0])


def _upright(cell: CellType, points: Floats) -> Floats:
    """Shear the reference cell so that its top is above the middle of its bottom."""
    vertices = basix.geometry(cell)
    bottom, top = (vertices[vertices[:, 2] == z].mean(axis=0) for z in (0, 1))
    return points + points[:, 2:] * (bottom - top) * [1, 1, 0]


def _dots(shape: CellType, dim: int, count: int) -> Floats:
    """Arrange some dots inside a shape: on its own lattice, or else on that of a simplex.

    If no lattice has just so many points, they take the innermost of the smallest that has more.
    """
    if dim == 0 or count == 0:
        return np.zeros((count, dim))
    simplex = (CellType.interval, CellType.triangle, CellType.tetrahedron)[dim - 1]
    lattices = [
        (kind, basix.create_lattice(kind, n, basix.LatticeType.equispaced, False))
        for kind, n in itertools.product((shape, simplex), range(2, 13))
    ]
    for kind, dots in lattices:
        if len(dots) == count:
            return dots if kind == shape else 0.8 * (dots - dots.mean(axis=0)) + midpoint(shape)
    dots = next(dots for _, dots in lattices if len(dots) > count)
    return dots[np.argsort(np.linalg.norm(dots - midpoint(shape), axis=1), kind="stable")[:count]]
