"""After any change, objects that have been used before give what new ones give."""

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from helpers import COMM, LU, cube, from_arrays
from petsc4py import PETSc

from basix_pyramid import MeshError, fem, geometry, mesh, poisson, solvers

MESHES = {
    "hybrid": lambda: from_arrays(*cube(2)),
    "tetrahedra": lambda: mesh.create_unit_cube(COMM, 2, 2, 2),
    "hexahedra": lambda: mesh.create_unit_cube(COMM, 3, 2, 2, mesh.CellType.hexahedron),
}


def twisted(x, angle):
    """Twist and taper."""
    c, s = np.cos(angle * x[:, 2]), np.sin(angle * x[:, 2])
    across = np.column_stack([c * x[:, 0] - s * x[:, 1], s * x[:, 0] + c * x[:, 1]])
    return np.column_stack([across * (1 - angle * x[:, 2:] / 2), x[:, 2]])


MOVES = [
    lambda x, amount: x,
    lambda x, amount: x * [1 + amount, 1, -0.7] + amount * x[:, ::-1] / 4,  # Affine, and mirrored.
    lambda x, amount: twisted(x, amount),
    lambda x, amount: twisted(x, 1e-7 * amount),  # As for a derivative by differences.
]


class Model:
    """A mesh, data and problems, from this package or from DOLFINx, and the ways to change them."""

    def __init__(self, kind, module, changes=()):
        self.module = module
        self.mesh = MESHES[kind]()
        self.at_rest = self.mesh.geometry.x.copy()
        self.V = V = module.functionspace(self.mesh, ("P", 2))
        self.sides = [
            mesh.locate_entities_boundary(self.mesh, 2, lambda x, i=i: np.isclose(x[i], 0))
            for i in range(3)
        ]
        self.mesh.topology.create_connectivity(2, 3)
        self.x_at_rest = V.tabulate_dof_coordinates()
        self.k = module.Constant(self.mesh, 1.0)
        self.f, self.g, self.w = (module.Function(V) for _ in range(3))
        self.problems = {}
        for change in [("function", 0, 1.0), ("conditions", 0, 1.0), *changes]:
            self.change(*change)

        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        x = ufl.SpatialCoordinate(self.mesh)
        a = self.k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + u * v * ufl.ds
        L = self.f * v * ufl.dx
        F = ufl.action(a, self.w) + self.w**3 * v * ufl.dx - L
        pmg = {"pc_type": "pmg", "ksp_rtol": 1e-13} if module is fem else LU
        free = {**pmg, "mat_type": "matfree"} if module is fem else LU
        newton = {**LU, "snes_rtol": 1e-13, "snes_atol": 1e-13}
        common = {"bcs": self.bcs, "petsc_options_prefix": "changes_"}
        self.problems = {
            "lu": module.petsc.LinearProblem(a, L, u=self.w, petsc_options=LU, **common),
            "pmg": module.petsc.LinearProblem(a, L, u=self.w, petsc_options=pmg, **common),
            "matfree": module.petsc.LinearProblem(a, L, u=self.w, petsc_options=free, **common),
            "newton": module.petsc.NonlinearProblem(F, self.w, petsc_options=newton, **common),
        }
        moments = [1 * ufl.dx(self.mesh), x[2] * ufl.ds, self.w * ufl.dx, x[0] * self.w**2 * ufl.dx]
        self.moments = module.form(moments)

    def change(self, what, choice, amount):
        if what == "nodes":
            self.mesh.geometry.x[:] = MOVES[choice](self.at_rest, amount)
        elif what == "constant":
            self.k.value = 10 ** (2 * amount - 1)
        elif what == "function":
            (self.f, self.g)[choice % 2].x.array[:] = np.cos(3 * amount * self.x_at_rest[:, 1])
        else:
            self.fixed = np.concatenate([self.sides[choice % 3], self.sides[choice // 2]])
            dofs = self.module.locate_dofs_topological(self.V, 2, np.unique(self.fixed))
            self.bcs = [self.module.dirichletbc(self.g, dofs)]
            for problem in self.problems.values():
                problem.bcs = self.bcs

    def solve(self, solver):
        """Return some integrals of the mesh and of the solution."""
        if solver in self.problems:
            self.problems[solver].solve()
        elif solver == "snes":
            problem = self.problems["newton"]
            self.module.petsc.assign(self.w, problem.x)
            problem.solver.solve(None, problem.x)
            problem.x.ghostUpdate()
            self.module.petsc.assign(problem.x, self.w)
        else:
            tags = mesh.meshtags(self.mesh, 2, np.unique(self.fixed), 1)
            data = mesh.MeshData(self.mesh, None, tags, None, None, {})
            options = {"source": self.f, "diffusivity": self.k, "dirichlet": {1: self.g}}
            self.w.interpolate(poisson.solve(data, family="tensor", solver=solver, **options).u)
        return [COMM.allreduce(self.module.assemble_scalar(moment)) for moment in self.moments]


@pytest.mark.slow
@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parallel(2)
def test_random_changes(kind, seed):
    rng = np.random.default_rng([seed, len(kind)])
    model, changes = Model(kind, fem), []
    forms = ["lu", "pmg", "matfree", "newton", "snes"]
    for solver in rng.permutation([*forms, *forms, "matrix-free", "assembled", "direct"]):
        for what in rng.choice(["nodes", "nodes", "constant", "function", "conditions"], 2):
            changes.append((what, rng.integers(4), rng.uniform(0.2, 0.8)))
            model.change(*changes[-1])
        result = model.solve(solver)
        for module in [fem, dolfinx.fem][: 2 if kind != "hybrid" and solver in forms else 1]:
            expected = Model(kind, module, changes).solve(solver)
            assert result == pytest.approx(expected, rel=1e-10, abs=1e-11), (solver, changes)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hybrid", "hexahedra"])
@pytest.mark.parallel(2, 3)
def test_forms_from_before_a_twist_give_the_volume_of_the_new_cells(kind):
    model = Model(kind, fem)
    model.change("nodes", 2, 1.0)
    data = mesh.MeshData(model.mesh, None, None, None, None, {})
    volume = mesh.summarise(data, 1)["volume"]
    assert model.solve("lu")[0] == pytest.approx(volume, rel=1e-13)
    assert 0.45 < volume < 7 / 12  # The smooth body has 7/12.


@pytest.mark.parallel(2, 3)
def test_the_operator_follows_the_nodes_and_keeps_its_coefficients():
    model = Model("hybrid", fem)
    operator = solvers.PoissonOperator(model.V, model.k, reaction=model.f)
    A = operator.create_matrix()
    x = A.createVecRight()
    x.array[:] = np.random.default_rng(0).random(x.local_size)
    model.change("nodes", 2, 1.0)
    fresh = solvers.PoissonOperator(model.V, model.k, reaction=model.f)
    model.change("constant", 0, 1.0)
    model.change("function", 0, 0.1)
    assert (A * x - fresh.create_matrix() * x).norm() == 0
    assert np.array_equal(operator.load(1.0), fresh.load(1.0))

    ksp = PETSc.KSP().create(COMM)
    ksp.setType("cg")
    model.change("function", 0, 0.0)
    positive = solvers.PoissonOperator(model.V, model.k, reaction=model.f)
    ksp.setOperators(positive.create_matrix())
    model.change("nodes", 2, 0.5)
    solvers.PMultigrid(positive).attach(ksp.getPC())
    b = x.duplicate()
    b.array[:] = positive.load(3.0)
    ksp.setTolerances(rtol=1e-11)
    ksp.solve(b, x)
    assert np.allclose(x.array, 3, atol=1e-8)


@pytest.mark.parallel(2, 3)
def test_a_solution_describes_the_mesh_that_it_was_solved_on():
    data = mesh.create_hybrid_cube(COMM, 2)
    solution = poisson.solve(data, exact="x^2")
    data.mesh.geometry.x[:] *= 2
    assert solution.integral == pytest.approx(1 / 3)
    assert solution.h1_error < 1e-10
    solution.u.x.array[:] = 0
    assert solution.boundary_fluxes()["xmax"] == pytest.approx(-2)
    assert COMM.allreduce(data.mesh.geometry.x.max(initial=0), MPI.MAX) == 2


@pytest.mark.parallel(2, 3)
def test_searches_follow_the_nodes():
    msh = MESHES["hybrid"]()
    tree, x = geometry.bb_tree(msh, 3), ufl.SpatialCoordinate(msh)
    assert fem.evaluate(x[0], [0.3, 0.2, 0.1]) == pytest.approx(0.3)
    msh.geometry.x[:, 0] += 5
    assert fem.evaluate(x[0], [5.3, 0.2, 0.1]) == pytest.approx(5.3)
    assert COMM.allreduce(len(geometry.compute_collisions_points(tree, [5.3, 0.2, 0.1]).array))


@pytest.mark.parallel(2, 3)
def test_moved_nodes_warn_of_lost_order_and_raise_on_tangled_cells():
    msh = MESHES["hybrid"]()
    V = fem.functionspace(msh, ("serendipity", 2))
    mass = fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
    x = msh.geometry.x
    centre = np.isclose(x, 0.5).all(axis=1)
    x[centre] += 0.05
    with pytest.warns(UserWarning, match="serendipity family loses its order"):
        fem.petsc.assemble_matrix(mass)
    x[centre, 0] = 1.2
    with pytest.raises(MeshError, match=r"flattened or tangled \d+ cells"):
        poisson.solve(msh)
