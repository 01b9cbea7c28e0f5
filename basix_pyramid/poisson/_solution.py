"""A solution, and the numbers that are derived from it."""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from basix_pyramid import fem
from basix_pyramid._backend.parallel import warn
from basix_pyramid._errors import InputError
from basix_pyramid._messages import describe_cells, format_with_uncertainty, html_table
from basix_pyramid._types import Floats, Ints
from basix_pyramid.fem._internal import Evaluator
from basix_pyramid.io._internal import Grid
from basix_pyramid.mesh import Mesh, MeshData
from basix_pyramid.mesh._internal import (
    cell_patches,
    exterior_mask,
    nodes_at,
    quadrature_samples,
)
from basix_pyramid.poisson._cases import Cases, Conductances
from basix_pyramid.poisson._dirichlet_jumps import DirichletJumps
from basix_pyramid.poisson._error_estimate import ErrorEstimate
from basix_pyramid.poisson._extrema import Extremum, find_extrema
from basix_pyramid.poisson._fluxes import facet_fluxes
from basix_pyramid.poisson._interfaces import Interface
from basix_pyramid.poisson._problem import Problem


@dataclasses.dataclass
class Solved:
    """What a solution keeps of the moment of its solve.

    Attributes:
        problem: The problem.
        nodes: Where the nodes were.
        u: A copy of the solution, in the problem's space.
        residual: The owned entries of load − A u, where A has no Dirichlet conditions.
        imbalance: By how much the fluxes fail to balance the sources, or 0 if that does not matter.
        cases: The load cases.
        jumps: The jumps of the Dirichlet values.
        probes: The points that `solve` was given, moved into the mesh.
    """

    problem: Problem
    nodes: Floats
    u: fem.Function
    residual: Floats
    imbalance: float
    cases: Cases
    jumps: DirichletJumps
    probes: Floats = dataclasses.field(default_factory=lambda: np.zeros((0, 3)))

    def __post_init__(self) -> None:
        if self.problem.has_numpy_functions:  # They may give other values later.
            _ = self.fluxes

    @functools.cached_property
    def fluxes(self) -> Floats:
        """The outward flux through each facet. Collective the first time."""
        with nodes_at(self.problem.mesh.geometry, self.nodes):
            return facet_fluxes(self.problem, self.u, self.residual)


@dataclasses.dataclass
class Solution:
    """The result of `solve`. Properties and methods are computed when asked for, collectively.

    The integral, the errors and the boundary fluxes are for the mesh as it was solved on, even if
    its nodes have moved since. `u` and `flux` move with the mesh, like any function. If `u` is
    changed, the boundary fluxes stay, as does whatever has been asked for before.

    Attributes:
        u: The solution. With a contact, or as the first case of `homogenise`, it is discontinuous.
        data: The mesh and its groups.
        family: The family that was used.
        degree: The degree.
        cells: The number of cells, by type.
        dofs: The number of DOFs, those on the boundary included.
        iterations: The number of iterations of the solver.
        seconds: The times `read`, `setup`, `solve`, `estimate` and `refine`, summed over all steps.
        notes: What was chosen or assumed, and why.
        error_estimate: The estimate, if one was asked for.
        interfaces: What crosses each contact, and each of `groups` that has interior faces.
        floating: The value of u on each floating group.
        conductance: With terminals, `conductance[A][B]` flows in at A if B is at 1, and all other
            data are 0.
        effective_diffusivity: With `homogenise`, 3 × 3, with NaN along axes that do not repeat.
    """

    u: fem.Function
    data: MeshData = dataclasses.field(repr=False)
    family: str
    degree: int
    cells: dict[str, int]
    dofs: int
    iterations: int
    seconds: dict[str, float]
    notes: list[str]
    _solved: Solved = dataclasses.field(repr=False)
    error_estimate: ErrorEstimate | None = None
    interfaces: dict[str, Interface] = dataclasses.field(default_factory=dict)
    floating: dict[str, float] = dataclasses.field(default_factory=dict)
    conductance: Conductances | None = None
    effective_diffusivity: Floats | None = None

    @property
    def flux(self) -> Expr:
        """−k grad u, as a UFL expression."""
        return -self._solved.problem.k * ufl.grad(self.u)

    @functools.cached_property
    def integral(self) -> float:
        """The integral of u."""
        return float(self._integrate(self.u, self.degree + 3 * self._mesh.geometry.degree - 1)[0])

    @property
    def l2_error(self) -> float | None:
        """The L2 norm of the error, if there is an exact solution."""
        return self._errors[0]

    @property
    def h1_error(self) -> float | None:
        """The H1 norm of the error, which includes the L2 norm, if there is an exact solution."""
        return self._errors[1]

    def range(self) -> tuple[float, float]:
        """Return the least and the greatest value of u. They enclose its values at the probes."""
        minimum, maximum = self.find_extrema()
        return minimum.value, maximum.value

    def find_extrema(self) -> tuple[Extremum, Extremum]:
        """Return the minimum and the maximum of u, each with its location."""
        return find_extrema(self.u, self._solved.probes)

    def boundary_fluxes(self) -> dict[str, float]:
        """Return the outward flux of −k grad u through each group of faces, by name or number.

        On Dirichlet faces it comes from the residual, and on the others from the condition, so
        that the fluxes balance the sources. Interior faces count only with a Dirichlet condition:
        the flux is then what they take from both sides. It is infinite through a group at whose
        rim the given u jumps.

        Warns:
            UserWarning: If rounding errors spoil that balance.
        """
        solved = self._solved
        result = compute_discrete_fluxes(self)
        if result and solved.imbalance:
            warn(
                f"the fluxes fail to balance the sources by {solved.imbalance:.1e}, for rounding "
                "errors: the coefficients, or the sizes of the cells, differ by too much"
            )
        for name, faces in faces_with_flux(self).items() if solved.jumps.location else ():
            result[name] = solved.jumps.compute_flux(self._mesh.comm, faces) or result[name]
        return result

    def to_pyvista(self, subdivisions: int | None = None) -> Any:
        """Return this rank's cells with `u` and `flux`, as in a result file. Collective.

        Args:
            subdivisions: The small cells along an edge of each cell. By default, the degree.

        Returns:
            A `pyvista.UnstructuredGrid`.

        Raises:
            ImportError: If PyVista is not installed.
        """
        return Grid({"u": self.u, "flux": self.flux}, self.data, subdivisions).to_pyvista()

    def _repr_html_(self) -> str:
        """Show the numbers in a notebook. Collective."""
        estimate = self.error_estimate
        doubts = [estimate.integral, *estimate.fluxes.values()] if estimate else []
        fluxes = {f"flux out of {name}": value for name, value in self.boundary_fluxes().items()}
        values = {"integral of u": self.integral, **fluxes}
        rows = [
            ("cells", describe_cells(self.cells)),
            ("space", f"{self.family}, degree {self.degree}, {self.dofs:,} DOFs"),
            ("iterations", self.iterations),
            ("range of u", "{:.8g} to {:.8g}".format(*self.range())),
        ]
        for (name, value), doubt in itertools.zip_longest(values.items(), doubts):
            rows.append((name, format_with_uncertainty(value, doubt)))
        errors = {"L2 error": self.l2_error, "H1 error": self.h1_error}
        rows += [(name, f"{error:.2e}") for name, error in errors.items() if error is not None]
        more = ("interfaces", "floating", "conductance", "effective_diffusivity")
        others = [(name, getattr(self, name)) for name in more]
        return html_table(rows + [row for row in others if str(row[1]) not in ("None", "{}")])

    @property
    def _mesh(self) -> Mesh:
        return self._solved.problem.mesh

    @functools.cached_property
    def _errors(self) -> tuple[float | None, float | None]:
        if self._solved.problem.exact is None:
            return None, None
        error = self.u - self._solved.problem.exact
        squares = ufl.as_vector([error**2, ufl.dot(ufl.grad(error), ufl.grad(error))])
        values, gradients = self._integrate(squares, max(2 * self.degree + 3, 9))
        if not np.isfinite(values + gradients):
            raise InputError("the exact solution or its gradient is not finite everywhere")
        return float(np.sqrt(values)), float(np.sqrt(values + gradients))

    def _integrate(self, expression: Expr, degree: int) -> Floats:
        evaluator = Evaluator(expression)
        total = np.zeros(int(np.prod(evaluator.shape)))
        with nodes_at(self._mesh.geometry, self._solved.nodes), evaluator.in_step():
            for sample, weights in quadrature_samples(cell_patches(self._mesh), degree):
                total += (evaluator(sample) * weights).sum(axis=(1, 2))
        return self._mesh.comm.allreduce(total)


def solved_of(solution: Solution) -> Solved:
    """Return what a solution keeps of its solve."""
    return solution._solved


def faces_with_flux(solution: Solution) -> dict[str, Ints]:
    """Return this rank's faces of each entry of `boundary_fluxes`. Collective."""
    solved = solution._solved
    mesh = solved.problem.mesh
    counted = exterior_mask(mesh.topology) | solved.problem.dirichlet_facets
    result: dict[str, Ints] = {}
    for (dim, tag), name in solved.problem.groups.names.items():
        if dim == 2:
            faces = np.flatnonzero(solved.problem.groups.members(dim, tag) & counted)
            if mesh.comm.allreduce(len(faces)):
                result[name if name and name not in result else str(tag)] = faces
    return result


def compute_discrete_fluxes(solution: Solution) -> dict[str, float]:
    """Return `boundary_fluxes` as the mesh has them, which is always finite. Collective."""
    fluxes, groups = solution._solved.fluxes, faces_with_flux(solution)
    totals = solution._mesh.comm.allreduce(np.array([fluxes[f].sum() for f in groups.values()]))
    return dict(zip(groups, totals.tolist(), strict=True))


def spread_of(solution: Solution) -> tuple[float, float]:
    """Return the volume of the body, and the standard deviation of u over it. Collective."""
    volume = solution._integrate(ufl.as_ufl(1.0), 2)[0]
    squares = solution._integrate((solution.u - solution.integral / volume) ** 2, solution.degree)
    return float(volume), float(np.sqrt(abs(squares[0]) / volume))
