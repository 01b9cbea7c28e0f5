"""The solids in NGSolve. The setting is the material and the preconditioner, as "linear/bddc".

The tangent is written out, since that is faster than NGSolve's own linearisation.
"""

import time

import ngsolve
from ngsolve import Grad, InnerProduct, Trace, dx
from ngsolve_mesh import PRECONDITIONERS, read
from problem import LAMBDA, MU, SOLID_RTOL, WEIGHT, arguments, report

path, degree, setting = arguments()
material, preconditioner_name = setting.split("/")
mesh = read(path)

start = time.perf_counter()
V = ngsolve.VectorH1(mesh, order=degree, dirichlet="left")
du, v = V.TnT()
u = ngsolve.GridFunction(V)
if material == "linear":
    tangent = 2 * MU * InnerProduct(ngsolve.Sym(Grad(du)), ngsolve.Sym(Grad(v)))
    tangent += LAMBDA * ngsolve.div(du) * ngsolve.div(v)
    load = -WEIGHT * v[2]
else:
    F = ngsolve.Id(3) + Grad(u)
    inverse = ngsolve.Inv(F)
    pressure = LAMBDA * ngsolve.log(ngsolve.Det(F)) - MU
    trial, test = Grad(du) * inverse, Grad(v) * inverse
    tangent = MU * InnerProduct(Grad(du), Grad(v)) - pressure * InnerProduct(trial.trans, test)
    tangent += LAMBDA * Trace(trial) * Trace(test)
    load = -WEIGHT * v[2] - InnerProduct(MU * F + pressure * inverse.trans, Grad(v))
a = ngsolve.BilinearForm(tangent.Compile() * dx, condense=True, symmetric=True)
name, options = PRECONDITIONERS[preconditioner_name]
preconditioner = ngsolve.Preconditioner(a, name, **options)
f = ngsolve.LinearForm(load.Compile() * dx).Assemble()
free = ngsolve.Projector(V.FreeDofs(), True)
first = (free * f.vec).Evaluate().Norm()
step = u.vec.CreateVector()
iterations = 0
while True:
    a.Assemble()
    f.vec.data += a.harmonic_extension_trans * f.vec
    cg = ngsolve.CGSolver(
        a.mat, preconditioner.mat, tol=SOLID_RTOL, maxiter=20000, printrates=False
    )
    step.data = cg * f.vec
    step.data += a.harmonic_extension * step
    step.data += a.inner_solve * f.vec
    u.vec.data += step
    iterations += cg.GetSteps()
    if material == "linear" or (free * f.Assemble().vec).Evaluate().Norm() < SOLID_RTOL * first:
        break
seconds = time.perf_counter() - start

report(seconds, V.ndof, iterations, None, integral=ngsolve.Integrate(u[2], mesh, order=degree + 3))
