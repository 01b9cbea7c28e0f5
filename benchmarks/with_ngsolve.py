"""NGSolve, with static condensation. The setting is the preconditioner."""

import time

import ngsolve
from ngsolve_mesh import PRECONDITIONERS, read
from problem import EIGENVALUE, ON_BALL, RTOL, UNIT_SOURCE, arguments, exact, report

path, degree, setting = arguments()
mesh = read(path)

start = time.perf_counter()
u_exact = exact(ngsolve, ngsolve.x, ngsolve.y, ngsolve.z).Compile()
source = ngsolve.CoefficientFunction(1) if UNIT_SOURCE else EIGENVALUE * u_exact
if ON_BALL:
    x, y, z = ngsolve.x, ngsolve.y, ngsolve.z
    across = ngsolve.sin(6 * x + 0.3) * ngsolve.cos(5 * y) * ngsolve.exp(z)
    source = across * (76 * ngsolve.cos(4 * z) + 8 * ngsolve.sin(4 * z))
V = ngsolve.H1(mesh, order=degree, dirichlet=".*")
u, v = V.TnT()
a = ngsolve.BilinearForm(
    ngsolve.grad(u) * ngsolve.grad(v) * ngsolve.dx, condense=True, symmetric=True
)
name, options = PRECONDITIONERS[setting]
preconditioner = ngsolve.Preconditioner(a, name, **options)
a.Assemble()
f = ngsolve.LinearForm((source * v).Compile() * ngsolve.dx).Assemble()
solution = ngsolve.GridFunction(V)
if not UNIT_SOURCE:
    solution.Set(u_exact, ngsolve.BND)
f.vec.data += a.harmonic_extension_trans * f.vec
residual = (f.vec - a.mat * solution.vec).Evaluate()
cg = ngsolve.CGSolver(a.mat, preconditioner.mat, tol=RTOL, maxiter=10000, printrates=False)
solution.vec.data += cg * residual
solution.vec.data += a.harmonic_extension * solution.vec
solution.vec.data += a.inner_solve * f.vec
seconds = time.perf_counter() - start

error = ngsolve.Integrate((solution - u_exact) ** 2, mesh, order=2 * degree + 3) ** 0.5
report(
    seconds,
    V.ndof,
    cg.GetSteps(),
    error,
    integral=ngsolve.Integrate(solution, mesh, order=degree + 3),
)
