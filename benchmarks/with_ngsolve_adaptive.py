"""NGSolve's adaptive loop, with Zienkiewicz and Zhu's estimate. It prints a line for each step.

The arguments are a part, the degree, and JSON: `fixed`, pairs of a face's centre and its u;
`robin`, pairs of a centre and α; `source`; and `flux`, the centres of the faces whose flux is asked
for. Without those, the quantity is the integral of u. The caller ends it.
"""

import json

import ngsolve as ng
import numpy as np
from netgen import occ
from problem import arguments

path, degree, setting = arguments()
job = json.loads(setting)
shape = occ.OCCGeometry(str(path)).shape
shape = occ.Glue(shape.solids) if len(shape.solids) > 1 else shape
faces = list(shape.faces)
for number, face in enumerate(faces):
    face.name = f"f{number}"
centres = np.array([[*face.center, face.mass**0.5] for face in faces])


def name(centre: list[float]) -> str:
    """Return that of the face with a centre, and the root of an area."""
    return faces[np.linalg.norm(centres - centre, axis=1).argmin()].name


mesh = ng.Mesh(occ.OCCGeometry(shape).GenerateMesh())
fixed = {name(centre): value for centre, value in job["fixed"]}
while True:
    mesh.Curve(degree)
    V = ng.H1(mesh, order=degree, dirichlet="|".join(fixed))
    u, v = V.TnT()
    a = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True)
    for centre, alpha in job["robin"]:
        a += alpha * u * v * ng.ds(name(centre))
    bddc = ng.Preconditioner(a, "bddc", inverse="sparsecholesky")
    a.Assemble()
    f = ng.LinearForm(ng.Parameter(job["source"]) * v * ng.dx).Assemble()
    solution, weight = ng.GridFunction(V), ng.GridFunction(V)
    solution.Set(mesh.BoundaryCF(fixed, default=0), ng.BND)
    cg = ng.CGSolver(a.mat, bddc.mat, tol=1e-6, maxiter=10000)
    solution.vec.data += cg * (f.vec - a.mat * solution.vec).Evaluate()
    if job["flux"]:
        weight.Set(1, definedon=mesh.Boundaries("|".join(map(name, job["flux"]))))
        value = ng.InnerProduct((f.vec - a.mat * solution.vec).Evaluate(), weight.vec)
    else:
        value = ng.Integrate(solution, mesh, order=degree + 3)
    print(json.dumps({"dofs": V.ndof, "value": value}), flush=True)

    smooth = ng.GridFunction(ng.HDiv(mesh, order=degree - 1))
    smooth.Set(ng.grad(solution))
    lacking = ng.grad(solution) - smooth
    errors = ng.Integrate(lacking * lacking, mesh, element_wise=True).NumPy()
    order = np.argsort(-errors)
    least = errors[order[errors[order].cumsum().searchsorted(errors.sum() / 2)]]
    mesh.ngmesh.Elements3D().NumPy()["refine"] = errors >= least
    mesh.ngmesh.Elements2D().NumPy()["refine"] = False
    mesh.Refine()
