"""Moving points until cells are valid and well shaped.

The energy is that of Garanzha et al., "Foldover-free maps in 50 lines of code" (2021). It divides
by a positive function of det J that nears max(det J, 0) as a parameter ε falls, so it can start
from tangled cells, and ends as a barrier.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from basix_pyramid._arrays import cofactors
from basix_pyramid._types import Floats, Ints

#: The weight of a change of volume, which keeps a cell from shrinking to a point.
_VOLUME = 0.02
_ROUNDS = 25
_STEPS = 40
_MEMORY = 8
#: The work ends after so many rounds in a row that raise the least det T by less than this share.
_PATIENCE = 2
_GAIN = 0.1


class Stencil(NamedTuple):
    """Cells of one type, as T = J W^-1 at some points, where W maps to a cell of the wanted shape.

    Attributes:
        J: The present Jacobians, with shape (cells, 3, points, 3).
        inverses: W^-1 of each cell.
        controls: The points that move each cell, or -1 for one that stays.
        table: What a move of each of those adds to J, with shape (controls, points × 3).
    """

    J: Floats
    inverses: Floats
    controls: Ints
    table: Floats


def relax(stencils: list[Stencil], count: int, budget: float = np.inf) -> Floats:
    """Return the moves of so many points that best shape some cells.

    The budget is about how many times a Jacobian may be looked at.
    """
    allowed = budget / sum(stencil.J.size // 9 for stencil in stencils)
    steps = int(np.clip(allowed / 4, 5, _STEPS))
    # Each point moves in units of its smallest cell, which evens out a graded mesh.
    units = np.zeros(count + 1)
    for stencil in stencils:
        norms = np.linalg.norm(stencil.inverses, axis=(1, 2))
        np.maximum.at(units, stencil.controls, norms[:, None])
    units = np.append(1 / units[:-1].clip(np.finfo(float).tiny), 0)[:, None]
    moves: Floats = np.zeros((count + 1, 3))
    least = _energy(stencils, moves, 1.0)[2]
    epsilon = max(-least, 0.05) if least < 1e-3 else 1e-6
    idle = 0
    for _ in range(int(np.clip(allowed / steps, 2, _ROUNDS))):

        def energy(z: Floats, epsilon: float = epsilon) -> tuple[float, Floats]:
            value, gradient, _ = _energy(stencils, z * units, epsilon)
            return value, gradient * units

        moves = _minimise(energy, moves, steps)
        before, least = least, _energy(stencils, moves * units, epsilon)[2]
        idle = idle + 1 if least - before < _GAIN * abs(before) else 0
        if epsilon < least / 10 or idle == _PATIENCE:
            break
        epsilon = min(epsilon / 2, least / 20 if least > 0 else np.inf)
    return (moves * units)[:-1]


def _energy(stencils: list[Stencil], moves: Floats, epsilon: float) -> tuple[float, Floats, float]:
    """Return the logarithm of the energy, its gradient, and the least det T."""
    total = 0.0
    gradient = np.zeros_like(moves)
    least = np.inf
    for J, inverses, controls, table in stencils:
        moved = J + (moves[controls].transpose(0, 2, 1) @ table).reshape(J.shape)
        T = (moved.reshape(len(J), -1, 3) @ inverses).reshape(J.shape)
        T = np.ascontiguousarray(T.transpose(1, 3, 0, 2))  # (3, 3, cells, points)
        C, det = cofactors(T)
        root = np.sqrt(epsilon**2 + det**2)
        positive = np.where(det > 0, (det + root) / 2, epsilon**2 / (2 * (root + np.abs(det))))
        squares = (T**2).sum(axis=(0, 1))
        shape = (squares / 3) ** 2 / positive ** (4 / 3)
        volume = _VOLUME * (det**2 + 1) / positive
        by_det = 2 * _VOLUME * det / positive - (4 / 3 * shape + volume) / root
        # The derivatives by T and by J have the shape of J, and the forces (cells, 3, controls).
        stress = (4 * shape / squares * T + by_det * C).transpose(2, 0, 3, 1) / det.shape[1]
        pulled = stress.reshape(len(J), -1, 3) @ inverses.transpose(0, 2, 1)
        forces = pulled.reshape(len(J), 3, -1) @ table.T
        np.add.at(gradient, controls, forces.transpose(0, 2, 1))
        total += float((shape + volume).sum()) / det.shape[1]
        least = min(least, float(det.min()))
    return float(np.log(total)), gradient / total, least


def _minimise(energy: Callable[[Floats], tuple[float, Floats]], z: Floats, steps: int) -> Floats:
    """Take some steps of L-BFGS."""
    value, gradient = energy(z)
    history: list[tuple[Floats, Floats, float]] = []
    for _ in range(steps):
        direction = -gradient
        weights = []
        for step, change, curvature in reversed(history):
            weights.append(np.vdot(step, direction) / curvature)
            direction = direction - weights[-1] * change
        if history:
            direction *= history[-1][2] / np.vdot(history[-1][1], history[-1][1])
        for (step, change, curvature), weight in zip(history, reversed(weights), strict=True):
            direction += (weight - np.vdot(change, direction) / curvature) * step
        if not (longest := np.abs(direction).max()) > 0:
            break
        direction *= min(1, 0.3 / longest) if history else 0.1 / longest
        for _ in range(30):
            new_value, new_gradient = energy(z + direction)
            if new_value <= value + 1e-4 * np.vdot(gradient, direction):
                break
            direction /= 3
        else:
            break
        if (curvature := float(np.vdot(direction, new_gradient - gradient))) > 0:
            history = [*history[1 - _MEMORY :], (direction, new_gradient - gradient, curvature)]
        z = z + direction
        gain, value, gradient = value - new_value, new_value, new_gradient
        if gain < 1e-6:
            break
    return z
