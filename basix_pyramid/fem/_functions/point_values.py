"""Values of UFL expressions at points in space, on whichever rank those lie."""

import math

import numpy as np
import numpy.typing as npt

from basix_pyramid._arrays import chunks
from basix_pyramid._backend.parallel import together
from basix_pyramid._errors import InputError
from basix_pyramid._messages import format_point
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.elements._internal import midpoint
from basix_pyramid.fem._compiler.evaluator import Evaluator, ExpressionLike
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import (
    TOLERANCE,
    Sample,
    as_points,
    cell_patches,
    local_bounds,
    locate_points,
    lowest_scores,
    samples,
    split_cells,
)


def evaluate(
    expression: ExpressionLike, points: npt.ArrayLike, outside: float | None = None
) -> Floats:
    """Evaluate a function, its `ufl.grad`, or any UFL expression at points in space. Collective.

    Each rank gets the values at its own points, wherever they lie. On a face between cells a
    gradient is that of one of them, the same on any number of ranks. At the apex of a pyramid it is
    the limit along the pyramid's axis.

    Args:
        expression: What to evaluate.
        points: An array of shape (points, 3), or one point.
        outside: The value to give at points outside the mesh, such as `numpy.nan`. By default
            such a point is an error.

    Returns:
        An array of shape `(points, *shape of the expression)`.

    Raises:
        InputError: If the expression has no mesh, or a point is outside it and `outside` is None.

    Example:
        >>> from mpi4py import MPI
        >>> from basix_pyramid import fem, mesh
        >>> cube = mesh.create_hybrid_cube(MPI.COMM_WORLD, 2)
        >>> u = fem.Function(fem.functionspace(cube.mesh, ("serendipity", 2)))
        >>> u.interpolate(lambda x: x[0] * x[1])
        >>> print(fem.evaluate(u, [[0.6, 0.5, 0.1]]))
        [0.3]
    """
    evaluator = Evaluator(expression)
    mesh = evaluator.mesh
    if mesh is None:
        raise InputError("the expression does not refer to a mesh")
    with together(mesh.comm):
        own = as_points(points)
    values, miss = values_at(evaluator, mesh, own)
    missing = np.isinf(miss)
    if outside is None:
        check_found(mesh, own, missing, "the mesh")
    values[missing] = outside
    return values.reshape(len(own), *evaluator.shape)


def check_found(mesh: Mesh, points: Floats, missing: Bools, name: str) -> None:
    """Refuse the points that were not found. Collective."""
    with together(mesh.comm):
        if missing.any():
            raise InputError(f"the point {format_point(points[missing][0])} is outside {name}")


def values_at(
    evaluator: Evaluator, mesh: Mesh, points: Floats, reach: float = TOLERANCE
) -> tuple[Floats, Floats]:
    """Evaluate at this rank's points. Each goes to the ranks whose box holds it. Collective.

    Args:
        evaluator: What to evaluate.
        mesh: The mesh of the expression.
        points: The points, with shape (points, 3).
        reach: By which share of its size a cell may miss a point, and still give it the value on
            its boundary.

    Returns:
        The values, with shape (points, components), and by which share each point was missed. That
        is infinite for a point that was not found.
    """
    comm = mesh.comm
    boxes = comm.allgather(local_bounds(mesh, reach))
    sent = [np.flatnonzero(((points >= low) & (points <= high)).all(axis=1)) for low, high in boxes]
    questions = comm.alltoall([points[indices] for indices in sent])
    with together(comm):
        answers = [_answer(evaluator, mesh, asked, reach) for asked in questions]
    table = np.vstack(comm.alltoall(answers))
    about = np.concatenate(sent)
    best = lowest_scores(about, table[:, :2])
    values = np.zeros((len(points), table.shape[1] - 2))
    values[about[best]] = table[best, 2:]
    miss = np.full(len(points), np.inf)
    miss[about[best]] = table[best, 0]
    return values, miss


def _answer(evaluator: Evaluator, mesh: Mesh, points: Floats, reach: float) -> Floats:
    """Return a row for each point: the two scores of `Located`, and then the values."""
    table = np.full((len(points), 2 + math.prod(evaluator.shape)), np.inf)
    for part in chunks(len(points), 1):
        found = locate_points(mesh, points[part], reach)
        values = values_in_cells(evaluator, mesh, found.cells, found.X)
        table[part.start + found.points] = np.hstack([found.scores, values])
    return table


def values_in_cells(evaluator: Evaluator, mesh: Mesh, cells: Ints, X: Floats) -> Floats:
    """Evaluate at one reference point in each cell. The result has shape (points, components)."""
    values = np.zeros((len(cells), int(np.prod(evaluator.shape))))
    for patch, indices in split_cells(mesh, cells):
        for part in chunks(len(indices), 16):
            sample = Sample(patch.part(part), X[indices[part]], paired=True)
            values[indices[part]] = evaluator(sample)[:, :, 0].T
    return values


def cell_values(mesh: Mesh, expression: ExpressionLike) -> Floats:
    """Return an expression at the middle of each owned cell, with a row for each. Collective."""
    evaluator = Evaluator(expression)
    values = np.zeros((mesh.topology.index_map(3).size_local, math.prod(evaluator.shape)))
    with together(mesh.comm):
        for patch in cell_patches(mesh):
            for _, sample in samples(patch, midpoint(patch.block.cell)):
                values[patch.block.numbers[sample.patch.cells]] = evaluator(sample)[:, :, 0].T
    return values
