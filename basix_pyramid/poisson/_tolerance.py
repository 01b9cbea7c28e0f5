"""Estimating the error from the next degree, and refining until it is small enough."""

import contextlib
import dataclasses
import math
import signal
import time
import warnings
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from basix import CellType

from basix_pyramid import fem
from basix_pyramid._backend.lifetimes import collect_garbage
from basix_pyramid._backend.parallel import on_root, warn
from basix_pyramid._errors import InputError, SolverError
from basix_pyramid._messages import format_point
from basix_pyramid._types import Floats
from basix_pyramid.fem._internal import estimate_dofs
from basix_pyramid.mesh._internal import (
    Coarse,
    DeviationColumn,
    Family,
    SerialMesh,
    Whole,
    as_mesh,
    halved,
    undivided,
)
from basix_pyramid.poisson._demand import Demand
from basix_pyramid.poisson._error_estimate import Step
from basix_pyramid.poisson._estimate import Comparison, Errors, variation
from basix_pyramid.poisson._fitting.fit_condition import FitOptions
from basix_pyramid.poisson._hp import MAX_DEGREE, Design, exponents_of
from basix_pyramid.poisson._interruption import DeferredSignals, Interrupted
from basix_pyramid.poisson._job import Job, Solve
from basix_pyramid.poisson._mesh_source import MeshSource
from basix_pyramid.poisson._probes import onto_curved_boundary
from basix_pyramid.poisson._singularities import SingularEdges, boundary_layers, singular_edges
from basix_pyramid.poisson._solution import Solution, solved_of

#: For an estimate alone, the next degree's correction needs no more digits than this.
_ROUGH = 1e-4
#: Nor does it need any below this share of the solution.
_EXACT = 1e-12
#: A step aims at this share of what is allowed, but at no more than this gain.
_MARGIN = 0.55
_MOST_GAIN = 100.0
#: A part is meshed anew, up to so many times, if its geometry takes this share of the tolerance.
_MOST_REMESHINGS = 4
_GEOMETRY = 0.5
#: Of a part's faces and the zero sets of conditions, those are improved that take so much of that.
_NOTABLE_EXCESS = 0.4
#: On fewer cells, the next degree may add nothing, as if there were no error.
_FEWEST = 100
#: Below this degree, serendipity has no DOFs on quadrilaterals, and gains too little from one
#: degree to the next to tell its error.
_WITH_FACES = 4


def with_estimate(job: Job, degree: int) -> Solution:
    """Return the solution at a degree, with the estimate of its error. Collective."""
    solve = job.solve(degree)
    start = time.perf_counter()
    solution, whole = solve.solution, Whole(solve.problem.mesh)
    # However loose the user's rtol, the next degree must show the error that it has left.
    settings = job.settings._replace(
        rtol=_ROUGH, atol=min(job.settings.rtol, _EXACT) * variation(solve)
    )
    edges, serial = singular_edges(solve.problem, whole), whole.serial()
    exponents = _exponents(whole.mesh.comm, serial, edges, undivided(serial))
    del solve
    method = "matrix-free" if job.method == "assembled" else job.method
    family = "tensor" if degree + 1 < _WITH_FACES else solution.family
    job = dataclasses.replace(job, settings=settings, method=method, family=family)
    fine = job.solve(degree + 1, solution, checks=False)
    comparison = Comparison(solution, fine, whole, exponents)
    solution.error_estimate = comparison.estimate(of_fine=False)
    solution.seconds["estimate"] = whole.mesh.comm.bcast(time.perf_counter() - start)
    return solution


class _StepResult(NamedTuple):
    """The finer solution of a step, its errors, and the warnings that hold if it is the last."""

    solution: Solution
    errors: Errors
    warning_messages: list[str]


class Loop:
    """Solves at two degrees, compares them, and improves the design, and so on. Collective.

    Args:
        source: The source of the first mesh.
        job: The job on the mesh that `source` has created.
        misfit_factor: That of this mesh.
        degree: The lower degree of the first step.
        demand: The tolerance and its limits.
    """

    def __init__(
        self, source: MeshSource, job: Job, misfit_factor: float, degree: int, demand: Demand
    ) -> None:
        self._source, self._misfit_factor = source, misfit_factor
        self._demand = demand
        self._comm = as_mesh(job.mesh_data.mesh).comm
        self._signals = DeferredSignals(self._comm)
        self._progress = job.settings.progress
        job = dataclasses.replace(job, settings=job.settings._replace(progress=self._report))
        self._first_degree = min(degree + 1, MAX_DEGREE)
        if job.family == "serendipity":
            self._first_degree = max(self._first_degree, _WITH_FACES)
        else:
            job = dataclasses.replace(job, family="tensor")
        self._remeshings = 0
        self._squares: list[Floats] = []
        self._steps: list[Step] = []
        self._seconds = dict.fromkeys(["setup", "solve", "estimate"], 0.0)
        self._start_on(job)

    def _report(self, stage: str) -> None:
        """Pass on a `stage`, which all ranks are at, and stop there after a signal."""
        self._signals.check()
        if self._progress:
            self._progress(stage)

    def _start_on(self, job: Job) -> None:
        """Take a job's mesh as the first, which all others refine."""
        self._first_job = self._job = job
        self._since = len(self._steps)
        mesh = as_mesh(job.mesh_data.mesh)
        self._coarse = Coarse(mesh)
        self._degree = self._first_degree
        points = onto_curved_boundary(mesh, self._demand.goal.points, "probe")[0]
        self._goal = self._demand.goal._replace(points=points)
        problem = job.problem()
        edges = singular_edges(problem, self._coarse.whole)
        faces = boundary_layers(problem, self._coarse.whole)
        self._design = Design.first(self._coarse.serial, edges, faces, self._degree)
        self._cells: Family = self._design.base
        is_few = sum(mesh.cell_counts().values()) < _FEWEST
        while is_few and 0 < sum(own.size for own in self._design.base.values()) < _FEWEST:
            self._design = dataclasses.replace(self._design, base=halved(self._design.base))
        self._last: Solution | None = None
        if is_few or self._comm.bcast(self._design.depth):
            self._move_to(on_root(self._comm, self._design.cells) or {})

    def run(self) -> Solution:
        """Return the first solution that meets the tolerance, or else the best, with a warning."""
        tolerance = self._demand.tolerance
        best = last = self._step()
        reason = None
        with self._signals.defer(), contextlib.suppress(Interrupted):
            while last.errors.total >= tolerance and not (reason := self._why_stop(last.solution)):
                try:
                    if reason := self._advance(last.errors):
                        break
                    last = self._step()
                except (InputError, SolverError) as error:
                    reason = f"the next step failed ({error})"
                    break
                best = min(best, last, key=lambda result: result.errors.total)
            self._signals.check()
        solution, errors, warning_messages = best
        for message in warning_messages:
            warn(message)
        estimate = solution.error_estimate
        assert estimate is not None
        estimate.steps, estimate.signal_number = self._steps, self._signals.signal_number
        if estimate.signal_number and errors.total >= tolerance:
            reason = f"the run was ended by {signal.Signals(estimate.signal_number).name}"
        if reason:
            estimate.failure = (
                f"the tolerance {tolerance:g} is not reached: the relative error is about "
                f"{errors.total:.1e}, and {reason}. "
                f"Most of it lies at {format_point(estimate.place)}"
            )
            warn(estimate.failure)
        total_seconds = time.perf_counter() - self._demand.start
        refine_seconds = max(total_seconds - sum(self._seconds.values()), 0)
        solution.seconds = self._comm.bcast({**self._seconds, "refine": refine_seconds})
        return solution

    def _solve(self, rtol: float, degree: int, previous: Solution | None, checks: bool) -> Solve:
        """Solve the present job as `Job.solve` does, and record its times."""
        solve = self._job.to(rtol).solve(degree, previous, checks)
        for name, seconds in solve.solution.seconds.items():
            self._seconds[name] += seconds
        return solve

    def _step(self) -> _StepResult:
        degree = self._degree
        first, second = self._rtols()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            coarse = self._last
            if coarse is None or coarse.degree != degree - 1:
                coarse = self._solve(first, degree - 1, coarse, checks=False).solution
            collect_garbage(self._comm)
            fine = self._solve(second, degree, coarse, checks=True)
            start = time.perf_counter()
            design, cells = self._design, self._cells
            exponents = _exponents(self._comm, design.mesh, design.edges, cells)
            before = self._squares if coarse is self._last else []
            comparison = Comparison(coarse, fine, Whole(fine.problem.mesh), exponents, before)
            solution, self._squares = fine.solution, comparison.squares
            self._last = solution
            solved_of(solution).probes = self._goal.points
            solution.error_estimate, errors = comparison.for_goal(self._goal)
            self._seconds["estimate"] += time.perf_counter() - start
        seconds, layers = self._comm.bcast((time.perf_counter() - self._demand.start, design.depth))
        counts = sum(solution.cells.values()), layers, degree, solution.dofs, solution.iterations
        self._steps.append(Step(*counts, errors.total, seconds, errors.values))
        if self._progress:
            self._progress(
                f"degree {degree}, {solution.dofs:,} DOFs: relative error about {errors.total:.1e}"
            )
        return _StepResult(solution, errors, [*dict.fromkeys(str(w.message) for w in caught)])

    def _rtols(self) -> tuple[float, float]:
        """Return the solver's tolerance from scratch, and from the solution of the degree below."""
        tolerance = self._demand.tolerance
        strict = min(self._job.settings.rtol, tolerance / 100)
        if not self._steps:  # The first must tell a constant for sure.
            return strict, 1e-2
        # That solution's error in the energy norm is about the root of a goal's.
        return tolerance / 10, min(math.sqrt(tolerance) / 20, 1e-2)

    def _why_stop(self, solution: Solution) -> str | None:
        goal, jump_location = self._goal.name, solved_of(solution).jumps.location
        if goal == "energy" and len(self._job.data.point_sources):
            return "the energy of a point source is infinite: choose another goal"
        if goal in ("energy", "fluxes", "matrix") and jump_location:
            return (
                f"the given u jumps where two faces meet, at {format_point(jump_location)}, so the "
                "energy and the fluxes there are infinite: choose the goal probes or integral"
            )
        return self._demand.why_hopeless(self._steps[self._since :])

    def _improve_geometry(self, errors: Errors) -> MeshSource | None:
        """Return the source of a mesh that is nearer to the part or to the zero sets, if any is."""
        source, data = self._source, self._job.data
        mesh_view = Whole(as_mesh(self._job.mesh_data.mesh))
        part, fit = (
            np.zeros(len(errors.misfits))
            if deviations is None
            else mesh_view.in_cells(
                np.abs(deviations.x.array.reshape(-1, len(DeviationColumn))).sum(axis=1)
            )
            for deviations in (data.part_deviations, data.fit_deviations)
        )
        part_misfits = errors.misfits * part / (part + fit).clip(np.finfo(float).tiny)
        allowed = _GEOMETRY * self._demand.tolerance
        part_excess = self._comm.bcast(float(part_misfits.sum())) / allowed
        fit_excess = errors.geometry / allowed - part_excess
        if self._misfit_factor and fit_excess > _NOTABLE_EXCESS:
            # A fit that has run out of cells gets more of them.
            options = FitOptions(
                misfit_factor=self._misfit_factor * _MARGIN / fit_excess,
                max_added_cells=int(self._compute_affordable_cell_count()),
            )
            source = dataclasses.replace(source, fit_options=options)
        if source.can_remesh and part_excess > _NOTABLE_EXCESS:
            excess = max(part_excess, 1.0)
            sizes = on_root(
                self._comm, lambda: self._design.finer_geometry(self._cells, part_misfits, excess)
            )
            source = source.remesh(self._comm.bcast(sizes))
        return None if source is self._source else source

    def _compute_affordable_cell_count(self) -> float:
        """Return the most tetrahedra that a new first mesh may have."""
        max_dofs = self._comm.bcast(self._demand.affordable(self._steps)[0])
        return (
            max_dofs
            / estimate_dofs({CellType.tetrahedron: 1000}, "tensor", self._first_degree)
            * 1000
        )

    def _restart(self, errors: Errors) -> bool | str:
        """Start again on a more accurate mesh. Return whether it has, or the limit against it."""
        max_dofs, limit = self._comm.bcast(self._demand.affordable(self._steps))
        if self._remeshings == _MOST_REMESHINGS:
            return False
        if max_dofs <= self._steps[self._since].dofs:
            return limit
        self._report("improving the geometry")
        self._remeshings += 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The first mesh has given them.
            if (source := self._improve_geometry(errors)) is None:
                return False
            prepared = source.create_mesh()
        mesh = as_mesh(prepared.mesh_data.mesh)
        if mesh.cell_counts() == self._coarse.whole.mesh.cell_counts():
            self._remeshings = _MOST_REMESHINGS
            return False
        space = fem.functionspace(mesh, (self._job.family, self._first_degree))
        if space.dofmap.index_map.size_global > max_dofs:
            return limit
        self._source, self._misfit_factor = source, prepared.misfit_factor
        job = dataclasses.replace(self._first_job, mesh_data=prepared.mesh_data, data=prepared.data)
        self._start_on(job)
        return True

    def _advance(self, errors: Errors) -> str | None:
        """Go on to the next design, or return why there is none."""
        tolerance = self._demand.tolerance
        outcome = errors.geometry > _GEOMETRY * tolerance and self._restart(errors)
        if outcome is True:
            return None
        if errors.geometry > max(0.9 * tolerance, 0.7 * errors.total):
            if outcome:
                return outcome
            if self._misfit_factor:
                return "the mesh cannot follow a curved jump more closely: model it as a solid"
            return "the geometry causes most of it: give the part a higher order or a smaller size"
        planned = on_root(self._comm, lambda: self._plan(errors))
        if reason := self._comm.bcast(planned if isinstance(planned, str) else None):
            return reason
        design, cells = planned if isinstance(planned, tuple) else (self._design, {})
        self._degree, is_new = self._comm.bcast((design.degree, cells is not self._cells))
        self._design = design
        if is_new:
            self._move_to(cells)
        return None

    def _move_to(self, cells: Family) -> None:
        self._report("refining")
        self._cells, self._last = cells, None
        self._job = self._first_job.transferred(self._coarse.refined(cells))

    def _plan(self, errors: Errors) -> tuple[Design, Family] | str:
        """Return the next design that keeps within the limits, with its cells."""
        demand, design, last = self._demand, self._design, self._steps[-1]
        allowed = max(demand.tolerance - errors.geometry, errors.geometry / 4)
        allowed **= 1 + (demand.goal.name == "energy")
        present = float(errors.cells.sum())
        most, limit = demand.affordable(self._steps)
        aim = max(_MARGIN * allowed, present / _MOST_GAIN)
        while aim < 0.9 * present:
            new = design.improved(self._cells, errors.cells, errors.rates, aim)
            is_same = new.base is design.base and new.layers is design.layers
            if is_same and new.degree == design.degree:
                return "double precision allows no more layers"
            cells = self._cells if is_same else new.cells()
            if last.dofs * _size(cells, new.degree) / _size(self._cells, design.degree) <= most:
                return new, cells
            aim = max(math.sqrt(aim * present), 1.2 * aim)
        return limit


def _size(cells: Family, degree: int) -> float:
    return estimate_dofs({cell: own.size for cell, own in cells.items()}, "tensor", degree)


def _exponents(comm: MPI.Comm, mesh: SerialMesh, edges: SingularEdges, cells: Family) -> Floats:
    exponents = on_root(comm, lambda: exponents_of(mesh, edges, cells))
    return np.zeros(0) if exponents is None else exponents
