"""The least and the greatest value of a function, and where they are."""

from typing import NamedTuple

import basix
import numpy as np

from basix_pyramid import fem
from basix_pyramid._types import Floats
from basix_pyramid.fem._internal import Evaluator, mesh_of
from basix_pyramid.mesh._internal import Patch, Sample, cell_patches, samples

#: The search goes on in so many of the best cells of each type, and halves its step so often.
_CANDIDATE_COUNT = 8
_HALVING_COUNT = 12


class Extremum(NamedTuple):
    """A value of u, and a point at which u has it.

    Attributes:
        value: The value.
        point: The coordinates of the point.
    """

    value: float
    point: list[float]


def find_extrema(u: fem.Function, points: Floats) -> tuple[Extremum, Extremum]:
    """Return the minimum and the maximum of `u`, which enclose it at `points`. Collective."""
    mesh, evaluator = mesh_of(u.function_space), Evaluator(u)
    candidates = []
    for patch in cell_patches(mesh):
        lattice = _create_lattice(patch, u.function_space.element.degree)
        values = np.vstack([evaluator(sample)[0] for _, sample in samples(patch, lattice)])
        for sign in (-1, 1):
            rows = np.argsort(-(sign * values).max(axis=1), kind="stable")[:_CANDIDATE_COUNT]
            starts = lattice[(sign * values[rows]).argmax(axis=1)]
            candidates.append(_search_cells(evaluator, patch.part(rows), starts, sign))
    if len(points):
        candidates += map(
            Extremum, fem.evaluate(u, points).ravel().tolist(), points.tolist(), strict=True
        )
    candidates = mesh.comm.allreduce(candidates)
    return min(candidates), max(candidates)


def _create_lattice(patch: Patch, step_count: int) -> Floats:
    return basix.create_lattice(patch.block.cell, step_count, basix.LatticeType.equispaced, True)


def _search_cells(evaluator: Evaluator, patch: Patch, X: Floats, sign: int) -> Extremum:
    """Maximise `sign` times a function in the cells of `patch`, from a reference point `X` in each.

    Each step samples a copy of the cell that is shrunk towards the best point so far.
    """
    lattice = _create_lattice(patch, 3)
    rows = np.arange(patch.size)
    repeated = patch.part(rows.repeat(len(lattice) + 1))
    for step in range(_HALVING_COUNT):
        trials = np.hstack([X[:, None], X[:, None] + 0.5**step * (lattice - X[:, None])])
        sample = Sample(repeated, trials.reshape(-1, 3), paired=True)
        values = sign * evaluator(sample).reshape(patch.size, -1)
        X = trials[rows, values.argmax(axis=1)]
    best = int(values.argmax())
    return Extremum(float(sign * values.flat[best]), sample.x[:, best, 0].tolist())
