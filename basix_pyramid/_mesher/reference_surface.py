"""The triangles of gmsh's model at a higher order, which stand in for the part's true faces."""

from typing import NamedTuple

import numpy as np

from basix_pyramid._readers.gmsh_kinds import gmsh_errors, kind_of, node_count, quiet_gmsh
from basix_pyramid._readers.tables import Labels
from basix_pyramid._types import Floats, Ints

#: Volumes converge at the same rate at the orders 2 n and 2 n + 1, so one more would not do.
_ORDER_INCREMENT = 2


class ReferenceSurface(NamedTuple):
    """Triangles of a higher order than the mesh's.

    Attributes:
        vertices: Their vertices among the nodes of the mesh, with shape (triangles, 3).
        x: Their nodes, with shape (triangles, nodes, 3).
        points: Where the nodes lie in the reference triangle, with shape (nodes, 2).
        order: Their order.
    """

    vertices: Ints
    x: Floats
    points: Floats
    order: int


def create_reference_surface(order: int, scale: float) -> ReferenceSurface:
    """Raise the `order` of the model's triangles, and return them with lengths times `scale`."""
    mesh = quiet_gmsh().model.mesh
    vertices = _get_triangles(order)[0][:, :3]
    order += _ORDER_INCREMENT
    with gmsh_errors("measure its faces"):
        mesh.setOrder(order)
    nodes, x = _get_triangles(order)
    points = mesh.getElementProperties(kind_of("triangle", order))[4].reshape(-1, 2)
    return ReferenceSurface(vertices, np.multiply(scale, x[nodes]), points, order)


def _get_triangles(order: int) -> tuple[Ints, Floats]:
    """Return the node indices of all triangles of an `order`, and the coordinates of all nodes."""
    mesh = quiet_gmsh().model.mesh
    labels, x, _ = mesh.getNodes(returnParametricCoord=False)
    kind = kind_of("triangle", order)
    table = mesh.getElementsByType(kind)[1].reshape(-1, node_count(kind))
    return Labels(labels, "node").indices(table, "an element"), x.reshape(-1, 3)
