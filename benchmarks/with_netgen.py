"""What `basix-pyramid solve PART` does, by Netgen and NGSolve. The caller times the process."""

import ngsolve
from netgen import occ, stl
from problem import RTOL, arguments, report

path, degree, _ = arguments()
if path.suffix == ".stl":
    geometry = stl.STLGeometry(str(path))
elif len(solids := (geometry := occ.OCCGeometry(str(path))).shape.solids) > 1:
    geometry = occ.OCCGeometry(occ.Glue(solids))
mesh = ngsolve.Mesh(geometry.GenerateMesh())
mesh.Curve(degree)
V = ngsolve.H1(mesh, order=degree, dirichlet=".*")
u, v = V.TnT()
a = ngsolve.BilinearForm(ngsolve.grad(u) * ngsolve.grad(v) * ngsolve.dx, symmetric=True)
jacobi = ngsolve.Preconditioner(a, "local")  # The fastest here, where all the boundary is fixed.
a.Assemble()
f = ngsolve.LinearForm(v * ngsolve.dx).Assemble()
solution = ngsolve.GridFunction(V)
solution.vec.data = ngsolve.CGSolver(a.mat, jacobi.mat, tol=RTOL, maxiter=10000) * f.vec
report(0, V.ndof, 0, None, cells=mesh.ne, integral=ngsolve.Integrate(solution, mesh))
