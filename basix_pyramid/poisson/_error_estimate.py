"""What the user is told of a solution's error."""

import dataclasses
from typing import NamedTuple

import basix
import numpy as np
import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from basix_pyramid import fem
from basix_pyramid._backend.parallel import together
from basix_pyramid._types import Floats
from basix_pyramid.fem._internal import Evaluator, check_found, mesh_of
from basix_pyramid.mesh._internal import (
    as_points,
    locate_points,
    lowest_scores,
    samples,
    split_cells,
)
from basix_pyramid.poisson._cases import Conductances
from basix_pyramid.poisson._interfaces import Interface


class Step(NamedTuple):
    """One step towards a tolerance.

    Attributes:
        cells: The number of cells.
        layers: The most geometric layers anywhere.
        degree: The degree.
        dofs: The number of DOFs.
        iterations: The solver's iterations at that degree.
        error: The goal's relative error.
        seconds: The time so far.
        values: Each quantity of the goal, with its likely error.
    """

    cells: int
    layers: int
    degree: int
    dofs: int
    iterations: int
    error: float
    seconds: float
    values: dict[str, tuple[float, float]]


@dataclasses.dataclass
class ErrorEstimate:
    """The likely error of a `Solution`.

    Attributes:
        energy: The error's norm, whose square is ∫ k grad e · grad e + c e² dx + ∫ α e² ds.
        relative: `energy` over sqrt ∫ k grad u · grad u dx, which no constant in u changes.
        fluxes: The error of each of `boundary_fluxes`.
        cells: Each cell's part of `energy`, as a root: a function of degree 0.
        place: The vertex around which most of the error lies.
        failure: Why the tolerance was not reached, or None.
        integral: The error of the integral of u.
        steps: The steps towards a tolerance.
        interfaces: The errors of the solution's `interfaces`.
        floating: The errors of its `floating` values.
        conductance: The errors of its `conductance`.
        effective_diffusivity: The errors of its `effective_diffusivity`.
        includes_geometry: Whether the errors include that of the mesh's shape against a part's, as
            they do if `solve` has meshed the part. Otherwise they hold for the mesh's own shape.
        signal_number: The signal that ended the steps towards a tolerance, or 0.
    """

    energy: float
    relative: float
    fluxes: dict[str, float]
    cells: fem.Function = dataclasses.field(repr=False)
    place: list[float]
    _difference: fem.Function = dataclasses.field(repr=False)
    _k: Expr = dataclasses.field(repr=False)
    failure: str | None = None
    integral: float = 0.0
    steps: list[Step] = dataclasses.field(default_factory=list, repr=False)
    interfaces: dict[str, Interface] = dataclasses.field(default_factory=dict)
    floating: dict[str, float] = dataclasses.field(default_factory=dict)
    conductance: Conductances | None = None
    effective_diffusivity: Floats | None = None
    includes_geometry: bool = False
    signal_number: int = 0
    _factor: float = dataclasses.field(default=1.0, repr=False)
    #: The errors of u and of the flux's components that no degree removes.
    _floor: Expr = dataclasses.field(default=ufl.zero(4), repr=False)
    _probes: dict[tuple[float, ...], float] = dataclasses.field(default_factory=dict, repr=False)

    def at(self, points: npt.ArrayLike) -> tuple[Floats, Floats]:
        """Return the likely errors of u and of the flux's components at some points. Collective.

        An error changes its sign within a cell, so these are the greatest near each point: in a
        copy of its cell that is shrunk towards it by the degree.

        Args:
            points: This rank's points, with shape (points, 3).
        """
        d = self._difference
        mesh = mesh_of(d.function_space)
        degree = d.function_space.element.degree
        changes = ufl.as_vector([*map(abs, (d, *(self._k * ufl.grad(d))))])
        evaluator = Evaluator(self._factor * changes + self._floor)
        asked = mesh.comm.allgather(as_points(points))
        everyones = np.vstack(asked)
        found = locate_points(mesh, everyones)
        scores = np.full((len(everyones), 6), np.inf)
        scores[found.points, :2] = found.scores
        with together(mesh.comm):
            for k, point in enumerate(found.points):
                ((patch, _),) = split_cells(mesh, found.cells[[k]])
                X = basix.create_lattice(patch.block.cell, 4, basix.LatticeType.equispaced, True)
                ((_, sample),) = samples(patch, found.X[k] + (X - found.X[k]) / (degree - 1))
                scores[point, 2:] = np.nanmax(np.abs(evaluator(sample)), axis=(1, 2))
        table = np.vstack(mesh.comm.allgather(scores))
        best = table[
            lowest_scores(np.tile(np.arange(len(everyones)), mesh.comm.size), table[:, :2])
        ]
        check_found(mesh, everyones, np.isinf(best[:, 0]), "the mesh")
        own = np.split(best[:, 2:], np.cumsum([*map(len, asked)]))[mesh.comm.rank]
        pairs = zip(asked[mesh.comm.rank].tolist(), own[:, 0], strict=True)
        return np.array([self._probes.get(tuple(x), error) for x, error in pairs]), own[:, 1:]


def with_probes(estimate: ErrorEstimate, points: Floats, errors: Floats) -> ErrorEstimate:
    """Return an estimate that has some `errors` of u at some `points`."""
    probes = dict(zip(map(tuple, points.tolist()), errors.tolist(), strict=True))
    return dataclasses.replace(estimate, _probes=probes)
