"""The main job."""

import contextlib
import functools
import math
import numbers
import os
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, cast

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from basix import CellType
from ufl.core.expr import Expr

from basix_pyramid._backend.lifetimes import collect_garbage
from basix_pyramid._errors import InputError
from basix_pyramid._group_keys import GroupKey, key_text
from basix_pyramid._mesher.part import Plan
from basix_pyramid._periods import Periods
from basix_pyramid._types import Filename
from basix_pyramid.elements import FAMILIES
from basix_pyramid.io._internal import CellSizes, Meshing, is_part, read_or_mesh
from basix_pyramid.mesh import Mesh, MeshData
from basix_pyramid.mesh._internal import (
    AnyMesh,
    Targets,
    as_mesh,
    as_points,
    without_groups,
)
from basix_pyramid.poisson._data import (
    BY_GROUP,
    Data,
    Given,
    Inflows,
    PointSources,
    Value,
    by_group,
    inflows,
    key_list,
    point_rows,
)
from basix_pyramid.poisson._demand import Demand
from basix_pyramid.poisson._formulas import UnknownName, parse
from basix_pyramid.poisson._goals import GOALS, Goal
from basix_pyramid.poisson._hp import MAX_DEGREE
from basix_pyramid.poisson._job import Job
from basix_pyramid.poisson._memory import check_room_to_solve
from basix_pyramid.poisson._mesh_source import MeshSource
from basix_pyramid.poisson._methods import METHODS, Settings
from basix_pyramid.poisson._probes import onto_curved_boundary
from basix_pyramid.poisson._resolution import check_geometry
from basix_pyramid.poisson._selections import GroupSelector, Selection
from basix_pyramid.poisson._solution import Solution, solved_of
from basix_pyramid.poisson._tolerance import Loop, with_estimate

#: Below each of these tolerances, a part's geometry gets one more order than 3.
_ORDERS = (1e-3, 1e-5, 1e-7)
#: The way to a tolerance starts from so many times a part's default size.
_COARSENESS = 2.0


def solve(
    mesh: Filename | MeshData | AnyMesh,
    *,
    family: str = "auto",
    degree: int = 2,
    # The equation
    source: Given = None,
    point_source: PointSources | None = None,
    diffusivity: Given = None,
    reaction: Given = None,
    exact: Value | None = None,
    # Faces
    groups: Mapping[str, Selection] | None = None,
    dirichlet: Given = None,
    neumann: Given = None,
    robin: Given = None,
    convection: Given = None,
    contact: Given = None,
    floating: Inflows = None,
    periodic: Periods | None = None,
    # Load cases
    terminals: Iterable[GroupKey] = (),
    homogenise: bool = False,
    # Accuracy
    estimate: bool | None = None,
    tolerance: float | None = None,
    goal: str | None = None,
    probes: npt.ArrayLike = (),
    max_dofs: int | None = None,
    max_seconds: float | None = None,
    # Meshing
    size: CellSizes = None,
    order: int | None = None,
    cells: str = "hybrid",
    grade: Targets | None = None,
    repair: bool = False,
    join: float | None = None,
    unit: str | None = None,
    # The solver
    solver: str = "auto",
    rtol: float = 1e-12,
    max_iterations: int = 1000,
    progress: Callable[[str], None] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Solution:
    """Solve −div(k grad u) + c u = f. On the boundary u is given, or k ∂u/∂n + α u = g. Collective.

    A value is a number, a formula such as `"sin(pi*x)*y^2"`, a UFL expression, or a NumPy function
    of points with shape (3, n). Each datum but `exact` is one value, or a dictionary from groups to
    values, in which the key None stands for all the rest. A group is a name, a number, a list such
    as `"1,2,7-10"`, or `"A/B"` for the faces between two solids. It may say which kind it means:
    `"solid:2"`, `"face:2"`, `"edge:2"` or `"point:2"`.

    Args:
        mesh: The name of a mesh file or of a CAD part, the result of reading one, or a mesh
            without groups.
        family: `"serendipity"`, `"tensor"`, or `"auto"`: the first if all cells are affine, or
            curved tetrahedra, and no tolerance is given.
        degree: The degree of the elements, from 1 to 8.
        source: f, by default 0, or 1 if there are neither boundary data nor an exact solution. On
            a group of faces, edges or points it is for each unit of area, of length, or point.
        point_source: Sources at points, as `{(x, y, z): strength}`.
        diffusivity: k, which must be positive. By default 1, but a dictionary must cover all cells.
            It may be a symmetric, positive definite
            tensor: its diagonal, its rows, or 6 or 9 components.
        reaction: c, by default 0.
        exact: An exact solution, from which f, g and the values of u are derived. The keys of
            `dirichlet` still say where u is given, and their values should be `"exact"`.
        groups: New groups, by name: each a list of others, or a condition such as `"x < 1e-6"`,
            which the mesh is fitted to, or a NumPy function of the centres of faces or cells.
        dirichlet: The value of u. With no boundary data at all, u = 0 on the whole boundary.
        neumann: g, by default 0.
        robin: α. By default 0.
        convection: Pairs `(H, T)`, for the outward flux H (u − T). They add to α and to g.
        contact: H on interior faces, across which u jumps by the flux over H. 0 insulates.
        floating: Groups on each of which u is one unknown constant, with what flows in there, as
            `{group: Q}`, or as a list if that is 0.
        periodic: Some of the axes `"xyz"`, or translations, as in `mesh.make_periodic`.
        terminals: The groups to give `conductance` for. u is 0 there unless `dirichlet` says
            otherwise, but if nothing else drives it, 1 on the first.
        homogenise: Whether to give `effective_diffusivity`, by default with all axes periodic. If
            nothing else drives u, it has a mean gradient of 1 along the first of them.
        estimate: Whether to estimate the error, by a rough solve at the next degree. By default it
            is estimated if `mesh` names a CAD part.
        tolerance: Grade, refine and raise the degree until the estimated relative error of the goal
            is below this. The solution's `data` has the final mesh. If that fails there is a
            warning, and `error_estimate.failure` says why. Ctrl-C after the first step ends the
            run in the same way.
        goal: What the tolerance is for: `"energy"`, `"fluxes"`, `"probes"`, `"integral"`, or the
            `"matrix"` of `terminals` or `homogenise`. By default that matrix, or else the energy.
        probes: The points of the goal `"probes"`. The solution's `range` encloses u at them.
        max_dofs: The most DOFs on the way to a tolerance. By default, two million or more.
        max_seconds: The time after which no step towards a tolerance should end.
        size: The size of the cells of a CAD part, as in `io.mesh_part`.
        order: The order of a part's geometry, in place of the degree.
        cells: For a part, `"hybrid"` or `"tetrahedra"`.
        grade: What to grade the mesh towards first, as in `mesh.grade`.
        repair: Whether to untangle the cells of a file, as in `io.read_mesh`.
        join: Merge the nodes of a mesh file, or the faces of a part, that are so close.
        unit: The unit to turn a part's lengths into, as in `io.mesh_part`.
        solver: `"matrix-free"` (which `"auto"` means) or `"assembled"` for CG with p-multigrid,
            or `"direct"` for MUMPS.
        rtol: The factor by which CG reduces the preconditioned residual. With a `tolerance`, CG
            may stop as soon as that allows.
        max_iterations: The most iterations of CG.
        progress: A function that is told each stage and each iteration, on every rank.
        comm: The communicator to read a file on.

    Returns:
        The solution, with its mesh and the numbers that are derived from it. That mesh is a
        refinement of the given one if a condition in the data cuts through cells.

    Raises:
        InputError: For bad arguments or data, a bad mesh, pure Neumann data that do not balance,
            or too little memory.
        SolverError: If the solver does not converge, or rounding errors swamp the solution.

    Example:
        >>> from basix_pyramid import poisson
        >>> walls = {"dirichlet": {"xmin": 100}, "convection": {"xmax": (4, 20)}}
        >>> solution = poisson.solve("meshes/box.msh", diffusivity={"left": 2, "right": 1}, **walls)
        >>> round(solution.boundary_fluxes()["xmax"], 6)
        80.0
    """
    given = dict(locals())
    method = "matrix-free" if solver == "auto" else solver
    _check_arguments(family, degree, method, rtol, max_iterations)
    data = checked_data(mesh, given)
    has_matrix = bool(data.terminals or homogenise)
    check_tolerance(tolerance, goal, probes, max_dofs, max_seconds, has_matrix)
    notes = []
    if not (data.source or len(data.point_sources) or data.has_boundary_data or exact is not None):
        data.source = {None: 1.0}
        notes.append(
            "no source or boundary data were given: solving f = 1 with u = 0 on the boundary"
        )
    if data.terminals and not data.is_driven:
        notes.append(f"u is 1 on the terminal {key_text(data.terminals[0])}, and 0 on the others")

    start = time.perf_counter()
    is_file = isinstance(mesh, str | os.PathLike)
    if homogenise and periodic is None:
        is_periodic = not is_file and as_mesh(getattr(mesh, "mesh", mesh)).topology.is_periodic
        periodic = None if is_periodic else "xyz"
    if estimate is None:
        estimate = is_file and is_part(Path(cast(Filename, mesh)))
    how = meshing_for(family, degree, progress, tolerance, estimate)
    how = how._replace(size=size, order=order, cells=cells, repair=repair, join=join, unit=unit)
    how = how._replace(grade=grade, periodic=periodic)
    mesh_data = _read_mesh_data(mesh, comm, how)
    selector = GroupSelector(groups or {}, vars(data), must_fit=estimate or tolerance is not None)
    mesh_source = MeshSource(mesh_data, data, how, selector)
    prepared = mesh_source.create_mesh()
    notes += [*(mesh_data.notes if is_file else ()), *prepared.notes]
    hybrid = as_mesh(prepared.mesh_data.mesh)
    hybrid.comm.barrier()
    read = hybrid.comm.bcast(time.perf_counter() - start)

    job = Job(
        prepared.mesh_data, prepared.data, family, method, Settings(rtol, max_iterations, progress)
    )
    points, probe_notes = onto_curved_boundary(hybrid, as_points(probes), "probe")
    notes += probe_notes
    if tolerance is not None:
        if goal == "probes" and (points[:, None] == data.point_sources[:, :3]).all(axis=2).any():
            raise InputError("u is infinite at a point source: probe somewhere else")
        aim = Goal(goal or ("matrix" if has_matrix else "energy"), as_points(probes))
        demand = Demand(tolerance, aim, max_dofs, start + (max_seconds or math.inf), start + read)
        solution = Loop(mesh_source, job, prepared.misfit_factor, degree, demand).run()
    else:
        solution = with_estimate(job, degree) if estimate else job.solve(degree).solution
        solved_of(solution).probes = points
    if solution.error_estimate and solved_of(solution).jumps.location:
        errors = solution.error_estimate.fluxes
        errors |= {
            name: math.inf for name, flux in solution.boundary_fluxes().items() if math.isinf(flux)
        }
    collect_garbage(hybrid.comm)
    solution.seconds = {"read": read, **solution.seconds}
    check_geometry(solution.u.function_space)
    solution.notes = notes + solution.notes
    return solution


def meshing_for(
    family: str,
    degree: int,
    progress: Callable[[str], None] | None,
    tolerance: float | None,
    estimate: bool,
) -> Meshing:
    """Return how to mesh a part for a solve, which is refused ahead of that if it cannot fit."""

    def check(plan: Plan) -> None:
        cells = {
            CellType.tetrahedron: int(plan.tetrahedra),
            CellType.hexahedron: int(plan.hexahedra),
        }
        chosen = "serendipity" if family == "auto" else family
        check_room_to_solve(MPI.COMM_SELF, cells, chosen, degree, "matrix-free")

    on_one_rank = MPI.COMM_WORLD.size == 1  # Others may bring memory of their own.
    how = Meshing(progress=progress, check=check if on_one_rank else None, refuses_defects=True)
    if tolerance is None:
        return how._replace(curved_order=min(degree, 6), with_deviations=estimate)
    # Refining never brings the cells nearer to the part, so the order must be high enough at once.
    order = min(max(degree, 3 + sum(tolerance < limit for limit in _ORDERS)), 6)
    return how._replace(curved_order=order, coarseness=_COARSENESS, with_deviations=True)


def check_tolerance(
    tolerance: float | None,
    goal: str | None,
    probes: npt.ArrayLike,
    max_dofs: int | None,
    max_seconds: float | None,
    has_matrix: bool,
) -> None:
    """Refuse a tolerance, or what goes with one, that cannot be."""
    if tolerance is None and (goal, max_dofs, max_seconds) != (None, None, None):
        raise InputError("a goal, and limits of DOFs and of seconds, are for a tolerance: give one")
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"the tolerance of the error must be between 0 and 1, not {tolerance}")
    if goal not in (None, *GOALS):
        raise InputError(f"unknown goal {goal!r}: choose from {', '.join(GOALS)}")
    if goal == "matrix" and not has_matrix:
        raise InputError("the goal matrix needs terminals, or a cell to homogenise")
    if goal == "probes" and not np.size(probes):
        raise InputError("the goal probes needs some points to probe")
    for limit in (max_dofs, max_seconds):
        if limit is not None and not limit > 0:
            raise InputError(f"the most DOFs and the most seconds must be positive, not {limit}")


def _read_mesh_data(mesh: Filename | MeshData | AnyMesh, comm: MPI.Comm, how: Meshing) -> MeshData:
    """Return `mesh` with its groups, which is read or meshed if it is the name of a file."""
    if isinstance(mesh, str | os.PathLike):
        how.report(f"reading {os.fspath(mesh)}")
        return read_or_mesh(mesh, comm, 0, None, how)
    if how.has_choices:
        raise InputError(
            "a size, an order, a unit or cells are for a CAD part, and this is a mesh already"
        )
    if how.join is not None or how.repair:
        raise InputError("nodes are joined or moved as a file is read, and this is a mesh already")
    # Ours has groups, and so has that of DOLFINx's reader.
    return cast(MeshData, mesh) if hasattr(mesh, "cell_tags") else without_groups(cast(Mesh, mesh))


def _check_arguments(
    family: str, degree: int, method: str, rtol: float, max_iterations: int
) -> None:
    """Refuse what can be refused before a mesh is read."""
    check_space(family, degree)
    if method not in METHODS:
        raise InputError(f"unknown solver {method!r}: choose from auto, {', '.join(METHODS)}")
    if not 0 < rtol < 1:
        raise InputError(f"the tolerance must be between 0 and 1, not {rtol}")
    if not 1 <= max_iterations < 2**31:
        raise InputError(f"the most iterations must be a positive number, not {max_iterations}")


def checked_data(mesh: object, given: Mapping[str, Any]) -> Data:
    """Return the data among the arguments of `solve`, checked as far as no mesh is needed."""
    by_kind: dict[str, Any] = {kind: by_group(given[kind]) for kind in BY_GROUP}
    data = Data(
        given["exact"],
        point_sources=point_rows(given["point_source"]),
        floating=inflows(given["floating"]),
        terminals=key_list(given["terminals"]),
        homogenise=bool(given["homogenise"]),
        named=[*(given.get("groups") or ())],
        **by_kind,
    )
    data.check()
    path = Path(mesh) if isinstance(mesh, str | os.PathLike) else None
    may_have_data = path is None or (path.exists() and not is_part(path))
    for text in data.formulas:
        with contextlib.suppress(*[UnknownName] * may_have_data):
            parse(text, _any_coordinates(), {})
    return data


@functools.cache
def _any_coordinates() -> Expr:
    return ufl.SpatialCoordinate(ufl.Mesh(basix.ufl.element("P", "hexahedron", 1, shape=(3,))))


def check_space(family: str, degree: int) -> None:
    """Refuse a family or a degree that `solve` does not take."""
    if family not in ("auto", *FAMILIES):
        raise InputError(f"unknown family {family!r}: choose from auto, {', '.join(FAMILIES)}")
    if not isinstance(degree, numbers.Integral) or not 1 <= degree <= MAX_DEGREE:
        raise InputError(f"the degree must be an integer from 1 to {MAX_DEGREE}, not {degree!r}")
