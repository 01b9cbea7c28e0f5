"""A problem on a mesh, which can be solved at one degree after another."""

import dataclasses
import time
import warnings
from typing import NamedTuple

from basix_pyramid import fem
from basix_pyramid._types import Floats
from basix_pyramid.fem._internal import cell_counts
from basix_pyramid.mesh import Mesh, MeshData
from basix_pyramid.mesh._internal import Groups, as_mesh, count_distorted, transfer_data
from basix_pyramid.poisson._accuracy import accurate_residual, balance_residual, reduce_energy_error
from basix_pyramid.poisson._cases import CaseSolver, with_rise
from basix_pyramid.poisson._data import Data
from basix_pyramid.poisson._dirichlet_jumps import find_dirichlet_jumps
from basix_pyramid.poisson._interfaces import interfaces
from basix_pyramid.poisson._memory import cells_across, check_room_to_solve
from basix_pyramid.poisson._methods import METHODS, Method, Settings
from basix_pyramid.poisson._pieces import NeumannPieces
from basix_pyramid.poisson._problem import Problem
from basix_pyramid.poisson._resolution import check_data
from basix_pyramid.poisson._solution import Solution, Solved, solved_of


class Solve(NamedTuple):
    """A solution, with what it took to get it, and its residual at the DOFs that are not fixed."""

    solution: Solution
    problem: Problem
    pieces: NeumannPieces
    method: Method
    residual: Floats


@dataclasses.dataclass
class Job:
    """The arguments of `solve`, with the mesh read."""

    mesh_data: MeshData
    data: Data
    family: str
    method: str
    settings: Settings

    def solve(self, degree: int, previous: Solution | None = None, checks: bool = True) -> Solve:
        """Solve at a degree, from the solution at a lower one if there is any. Collective.

        `checks` says whether to warn of data that the mesh misses.
        """
        start = time.perf_counter()
        mesh = as_mesh(self.mesh_data.mesh)
        settings = self.settings
        report = settings.progress or (lambda _: None)
        report("setting up" if previous is None else f"setting up degree {degree}")
        notes: list[str] = []
        family = _choose_family(mesh, notes) if self.family == "auto" else self.family
        thickness = cells_across(mesh) if self.method == "direct" else 0
        check_room_to_solve(mesh.comm, cell_counts(mesh), family, degree, self.method, thickness)
        V = fem.functionspace(self.mesh_data.mesh, (family, degree))
        problem = Problem(V, Groups(self.mesh_data), self.data)
        jumps = find_dirichlet_jumps(problem)
        pieces = NeumannPieces(problem)
        case_solver = CaseSolver(problem)
        name = self.method
        if name == "assembled" and problem.has_numpy_functions:
            notes.append("used the matrix-free solver: FFCx cannot compile NumPy functions")
            name = "matrix-free"
        method = METHODS[name](problem, pieces, settings)
        guesses = [solved_of(previous).u, *solved_of(previous).cases.functions] if previous else []
        guesses = [*map(pieces.pinned, guesses)]
        u = method.first_guess(guesses[0] if guesses else None)
        if checks:
            check_data(problem)
        set_up = time.perf_counter()

        report("solving")
        iterations = method.solve(u, method.load)
        if not (guesses or case_solver.axis):
            iterations += reduce_energy_error(method, u)
        residual = accurate_residual(method, u, settings.rtol)
        residual, lost = balance_residual(method, u, residual, settings.rtol)
        cases = case_solver.solve(method, u, guesses[1:])
        pieces.centre(u)
        seconds = {"setup": set_up - start, "solve": time.perf_counter() - set_up}
        owned = u.x.array[: len(residual)]
        conductance, effective_diffusivity = cases.shaped(cases.matrix)
        solution = Solution(
            u=with_rise(u, case_solver.axis) if problem.contact or case_solver.axis else u,
            data=self.mesh_data,
            family=family,
            degree=degree,
            cells=mesh.cell_counts(),
            dofs=problem.V.dofmap.index_map.size_global,
            iterations=iterations,
            seconds=mesh.comm.bcast(seconds),
            notes=notes + pieces.notes,
            _solved=Solved(
                problem,
                mesh.geometry.x.copy(),
                u.copy(),
                residual - method.inflow,
                lost,
                cases,
                jumps,
            ),
            interfaces=interfaces(problem, u),
            floating={
                c.name: mesh.comm.allreduce(float(c.mean(problem.V) @ owned))
                for c in problem.floating
            },
            conductance=conductance,
            effective_diffusivity=effective_diffusivity,
        )
        residual[method.operator.fixed_dofs] = 0
        return Solve(solution, problem, pieces, method, residual)

    def problem(self) -> Problem:
        """Return the problem at degree 1, without its warnings. Collective."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            V = fem.functionspace(self.mesh_data.mesh, ("tensor", 1))
            return Problem(V, Groups(self.mesh_data), self.data)

    def to(self, rtol: float) -> Job:
        """Return the job with another tolerance of the solver."""
        return dataclasses.replace(self, settings=self.settings._replace(rtol=rtol))

    def transferred(self, fine: Mesh) -> Job:
        """Return the same problem on a refinement of the mesh. Collective."""
        mesh_data = transfer_data(self.mesh_data, fine)
        return dataclasses.replace(self, mesh_data=mesh_data, data=self.data.transferred(fine))


def _choose_family(mesh: Mesh, notes: list[str]) -> str:
    if [*mesh.cell_counts()] == ["tetrahedron"]:
        return "serendipity"  # Both families are the same there.
    if count := count_distorted(mesh):
        total = sum(mesh.cell_counts().values())
        notes.append(
            f"chose tensor: {count} of {total} cells are not affine, "
            "and serendipity would lose its order on them"
        )
        return "tensor"
    cells = "all cells but some tetrahedra" if mesh.count_non_affine() else "all cells"
    notes.append(f"chose serendipity: {cells} are affine, so it has the same order with fewer DOFs")
    return "serendipity"
