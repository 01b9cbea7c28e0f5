"""Random forms, on which the routes must agree with each other and with DOLFINx.

Set RANDOM_FORMS to try more than CI does.
"""

import os
import types

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from helpers import COMM, bend, cube, curved, from_arrays

from basix_pyramid import fem, mesh
from basix_pyramid.fem._assembly.integrand import Integrand

pytestmark = [pytest.mark.parallel(2), pytest.mark.filterwarnings("ignore:.*loses.* order")]

SEEDS = range(int(os.environ.get("RANDOM_FORMS", "2")))
RULE = {"quadrature_degree": 3}
SCALAR, VECTOR, MATRIX = (), (3,), (3, 3)


class Algebra:
    """Draws bounded expressions of some leaves, which are listed by their shapes."""

    def __init__(self, seed, leaves):
        self.rng = np.random.default_rng(seed)
        self.leaves = leaves

    def one_of(self, options):
        return options[self.rng.integers(len(options))]

    def __call__(self, shape, depth=2):
        if not depth:
            return self.one_of([leaf for leaf in self.leaves if leaf.ufl_shape == shape])
        s, v, m, same = (lambda k=k: self(k, depth - 1) for k in (SCALAR, VECTOR, MATRIX, shape))
        own = {
            SCALAR: [
                lambda: ufl.dot(v(), v()),
                lambda: ufl.inner(m(), m()),
                lambda: ufl.det(m()),
                lambda: ufl.tr(m()) / (2 + ufl.sin(s())),
                lambda: ufl.max_value(s(), ufl.min_value(v()[1], 0.3)),
                lambda: ufl.sqrt(1 + s() ** 2) + abs(m()[0, 2]),
            ],
            VECTOR: [
                lambda: m() * v(),
                lambda: ufl.cross(v(), v()),
                lambda: ufl.as_vector([s(), 0, ufl.tanh(s())]),
            ],
            MATRIX: [
                lambda: ufl.outer(v(), v()),
                lambda: m().T * m(),
                lambda: ufl.dev(m()) + ufl.skew(m()),
                lambda: s() * ufl.Identity(3),
            ],
        }[shape]
        either = lambda: ufl.conditional(ufl.gt(s(), 0.1234), same(), same())  # noqa: E731
        return self.one_of([*own, either, either, lambda: s() * same() + same()])()


def with_derivatives(function):
    parts = ufl.split(function) if function.ufl_element().is_mixed else [function]
    return [*parts, *map(ufl.grad, parts)]


def waves(module, V, phase):
    """Return a rough function, which is the same in any numbering of the DOFs."""
    u = module.Function(V)
    for k, part in enumerate(u.split() if V.ufl_element().is_mixed else [u]):
        rows = np.arange(1, 1 + np.prod(part.ufl_shape, dtype=int))[:, None]
        part.interpolate(lambda x, i=rows + k: np.sin(phase + 3 * i * x[0] + 7 * x[1] - 5 * x[2]))
    u.x.scatter_forward()
    return u


def random_forms(module, msh, element, seed, kind):
    """Return a state, a test function, and the integrand of a residual that is nonlinear in it."""
    V = module.functionspace(msh, element)
    w, v = waves(module, V, 0), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(msh)
    c = waves(module, module.functionspace(msh, ("DG", 0)), 1)
    leaves = [*with_derivatives(w) * 3, c, x, ufl.outer(x, x), module.Constant(msh, 0.7)]
    leaves += [ufl.FacetNormal(msh)] * (kind != "dx")

    def one_way(own, other):
        draw = Algebra(seed, [side(leaf) for leaf in leaves for side in (own, other)])
        tests = [own(test) for test in with_derivatives(v)]
        return sum(ufl.inner(draw(t.ufl_shape) + own(u), t) for t, u in zip(tests, leaves))  # noqa: B905

    if kind == "dS":  # Which side is + differs from DOLFINx.
        plus, minus = (lambda f, side=side: f(side) for side in "+-")
        F = one_way(plus, minus) + one_way(minus, plus)
    else:
        F = one_way(*[lambda f: f] * 2)
    return types.SimpleNamespace(w=w, V=V, F=F, measure=getattr(ufl, kind)(msh, metadata=RULE))


def probe(module, forms):
    """Return F(z), and its derivative in the direction y, from a vector and from a matrix."""
    F = forms.F * forms.measure
    y, z = (waves(module, forms.V, phase) for phase in (2, 3))
    b = module.petsc.assemble_vector(module.form(F))
    b.ghostUpdate(True, True)
    A = module.petsc.assemble_matrix(module.form(ufl.derivative(F, forms.w)))
    A.assemble()
    return pytest.approx([b.dot(z.x.petsc_vec), (A * y.x.petsc_vec).dot(z.x.petsc_vec)], rel=1e-9)


def elements(cell, degree):
    scalar, vector = (basix.ufl.element("P", cell, degree, shape=s) for s in (SCALAR, VECTOR))
    piola = [basix.ufl.element(name, cell, 1) for name in ("N1curl", "RT")]
    mixed = [basix.ufl.mixed_element([e, basix.ufl.element("DG", cell, 1)]) for e in piola]
    return [scalar, vector, *mixed]


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["dx", "ds", "dS"])
def test_they_are_dolfinxs_on_its_own_meshes(seed, kind):
    cell = ("tetrahedron", "hexahedron")[seed % 2]
    msh = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2, dolfinx.mesh.to_type(cell))
    msh.geometry.x[:] = bend(msh.geometry.x)
    element = elements(cell, 1)[(seed + seed // 4 + {"dx": 2, "ds": 3, "dS": 1}[kind]) % 4]
    ours = probe(fem, random_forms(fem, msh, element, seed, kind))
    try:
        theirs = probe(dolfinx.fem, random_forms(dolfinx.fem, msh, element, seed, kind))
    except KeyError:
        pytest.skip("FFCx crashes on this conditional")
    assert ours.expected == theirs


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_ffcx_the_tensors_and_the_sweep_agree_on_a_curved_hybrid_mesh(seed, monkeypatch):
    msh = from_arrays(*curved(*cube(2), 2, bend))
    element = [("tensor", 2), ("tensor", 1, VECTOR), ("serendipity", 3)][seed % 3]
    forms = random_forms(fem, msh, element, seed, ("ds", "dx")[seed % 2])
    monkeypatch.setattr(Integrand, "_is_beyond_ffcx", False)
    by_ffcx = probe(fem, forms)
    monkeypatch.setattr(Integrand, "_is_beyond_ffcx", True)
    assert probe(fem, forms).expected == by_ffcx
    F = forms.F * forms.measure
    options = {"mat_type": "matfree", "pc_type": "none"}
    problem = fem.petsc.NonlinearProblem(
        F, forms.w, petsc_options_prefix="r_", petsc_options=options
    )
    y, z = (waves(fem, forms.V, phase) for phase in (2, 3))
    product = problem.A * y.x.petsc_vec
    assert product.dot(z.x.petsc_vec) == pytest.approx(by_ffcx.expected[1], rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["dx", "dS"])
@pytest.mark.filterwarnings("ignore:.*diverges")  # One rule still gives one sum.
def test_a_form_of_each_rank_gives_the_same_on_a_curved_hybrid_mesh(seed, kind):
    """Arguments go through tables, and functions through the evaluator."""
    msh = from_arrays(*curved(*cube(2), 2, bend))
    forms = random_forms(fem, msh, elements("hexahedron", 2)[2 + seed % 2], seed, kind)
    y, z = (waves(fem, forms.V, phase) for phase in (2, 3))
    value = ufl.action(forms.F * forms.measure, z)
    scalars = [fem.assemble_scalar(fem.form(f)) for f in (value, ufl.derivative(value, forms.w, y))]
    assert list(COMM.allreduce(np.array(scalars))) == probe(fem, forms)


def on_both(function):
    msh = mesh.create_unit_cube(COMM, 2, 2, 2)
    ours, theirs = (function(module, msh) for module in (fem, dolfinx.fem))
    assert ours == pytest.approx(theirs, rel=1e-12)


def test_a_minimum_or_a_maximum_ignores_nan():
    def clamped(module, msh):
        a, b, out = (module.Function(module.functionspace(msh, ("DG", 0))) for _ in range(3))
        E = module.Function(module.functionspace(msh, ("N1curl", 1)))
        r = ufl.max_value(0, ufl.min_value(1, a / b))
        out.interpolate(module.Expression(r, out.function_space.element.interpolation_points))
        forms = module.form([(r + E[0]) * ufl.dx, ufl.avg(r) * ufl.dS])
        return [out.x.array.min(), *(COMM.allreduce(module.assemble_scalar(f)) for f in forms)]

    on_both(clamped)


def test_a_conditional_of_tensors_may_be_zero_in_both_branches():
    def upwind(module, msh):
        V = module.functionspace(msh, ("DG", 1))
        u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
        b = ufl.as_vector([1.0, 0.5, 0.0])
        flux = ufl.conditional(ufl.gt(ufl.dot(b, n("+")), 0), b * u("+"), b * u("-"))
        A = module.petsc.assemble_matrix(module.form(ufl.dot(flux, ufl.jump(v, n)) * ufl.dS))
        A.assemble()
        return A.norm()

    on_both(upwind)


def test_an_argument_may_be_in_one_branch_of_a_conditional():
    msh = mesh.create_hybrid_cube(COMM, 2).mesh
    V = fem.functionspace(msh, ("P", 1))
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    b = fem.assemble_vector(fem.form(ufl.conditional(x[0] < 0.5, v, v.dx(0)) * ufl.dx))
    assert COMM.allreduce(b.array.sum()) == pytest.approx(0.5)


@pytest.mark.parametrize("degree", [1, 2, 5, 8])
def test_a_function_is_exactly_zero_at_a_node_where_it_is(degree):
    V = fem.functionspace(mesh.create_hybrid_cube(COMM, 2, prisms=True).mesh, ("P", degree))
    u, root = fem.Function(V), fem.Function(V)
    u.interpolate(lambda x: np.maximum(x[0] + x[1] - 1.1, 0))
    root.interpolate(ufl.sqrt(u))
    assert root.x.array == pytest.approx(np.sqrt(u.x.array), abs=1e-12)
