"""No uncaught error hangs a job, and nothing piles up from one mesh to the next."""

import gc
import weakref

from mpi4py import MPI

import pytest
import ufl
from helpers import COMM, LU, run
from petsc4py import PETSc

from basix_pyramid import fem, mesh, poisson, solvers

HEADER = """
from mpi4py import MPI
import dolfinx, ufl
from basix_pyramid import fem, mesh, poisson
comm = MPI.COMM_WORLD

def used(msh):
    msh.comm.allreduce(1)
    return msh

def solved(n):
    V = fem.functionspace(used(dolfinx.mesh.create_unit_cube(comm, n, n, n)), ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = fem.petsc.LinearProblem(
        u * v * ufl.dx, v * ufl.dx, petsc_options_prefix="a_", petsc_options=options
    )
    problem.solve().x.petsc_vec.norm()
    return problem
"""
#: Each frees a mesh, or more, while its error is on the way.
TYPOS = [
    "for data in [mesh.create_hybrid_cube(comm, n) for n in (2, 4, 2)]: data.typo",
    "for msh in [used(mesh.create_unit_cube(comm, n, n, n)) for n in (2, 3, 4)]: msh.typo",
    "print(fem.Constant(used(mesh.create_unit_cube(comm, 2, 2, 2)), 1.0), comm.typo)",
    "for problem in [solved(n) for n in (2, 3, 4)]: problem.typo",
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "ranks", [1, *(pytest.param(n, marks=pytest.mark.mpiexec) for n in (2, 3))]
)
@pytest.mark.parametrize("line", TYPOS, ids=["hybrid", "cube", "constant", "problem"])
def test_a_typo_ends_a_script_with_its_own_traceback(line, ranks):
    result = run("python", "-c", HEADER + line, ranks=ranks, timeout=60)
    assert result.returncode == 1
    assert "has no attribute 'typo'" in result.stderr
    assert "SystemError" not in result.stderr


@pytest.mark.mpiexec
@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "mesh.meshtags(mesh.create_hybrid_cube(comm, 2).mesh, 3, [-comm.rank], 1)",
            "not indices of entities",
        ),
        ("for problem in [solved(n) for n in (2, 3, 4)]: comm.rank and problem.typo", "typo"),
        (
            "poisson.solve(mesh.create_hybrid_cube(comm, 2), "
            "source=lambda x: x[0] / comm.allreduce(1 // comm.rank))",
            "ZeroDivisionError",
        ),
    ],
    ids=["package", "user", "callback"],
)
def test_an_uncaught_error_on_one_rank_ends_the_job(line, message):
    result = run("python", "-c", f"{HEADER}{line}\ncomm.barrier()", ranks=2, timeout=60)
    assert result.returncode != 0
    assert message in result.stderr


def step(comm):
    """Solve in each way on a new mesh, and drop everything."""
    for msh in (mesh.create_unit_cube(comm, 2, 2, 2), mesh.create_hybrid_cube(comm, 2).mesh):
        V = fem.functionspace(msh, ("P", 2))
        u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        a, L = u * v * ufl.dx, v * ufl.dx
        for options in (LU, {"pc_type": "pmg"}, {"mat_type": "matfree"}):
            fem.petsc.LinearProblem(a, L, petsc_options_prefix="s_", petsc_options=options).solve()
        fem.petsc.NonlinearProblem(a * w - L, w, petsc_options_prefix="s_").solve()
        fem.petsc.assemble_matrix(fem.form([[a]])).assemble()
        ksp = PETSc.KSP().create(COMM)
        solvers.PMultigrid(solvers.PoissonOperator(V, reaction=1)).attach(ksp.getPC())
        poisson.solve(msh)


def free_communicators():
    """Count how many more MPI can make. MPICH has about 2,000 in all."""
    taken = []
    try:
        while len(taken) < 3000:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_new_meshes_leave_no_communicators_and_no_matrices_behind():
    def count():
        gc.collect()
        matrices = [item for item in gc.get_objects() if type(item) is PETSc.Mat and item.handle]
        return free_communicators(), len(matrices)

    step(COMM)
    step(COMM)
    before = count()
    for _ in range(3):
        step(COMM)
    assert count() == before


def test_dead_meshes_do_not_wait_for_pythons_collector():
    gc.collect()
    alive = sum(type(item) is mesh.Topology for item in gc.get_objects())
    gc.disable()
    try:
        references = []
        for _ in range(2 * alive + 20):
            cycle = [mesh.create_hybrid_cube(COMM, 2).mesh.topology]
            cycle.append(cycle)
            references.append(weakref.ref(cycle[0]))
        assert references[0]() is None
    finally:
        gc.enable()
