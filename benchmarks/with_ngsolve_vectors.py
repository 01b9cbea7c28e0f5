"""The matrix of `with_vectors.py` in NGSolve's nearest space, which in H(curl) is smaller."""

import time

import ngsolve
from ngsolve_mesh import read
from problem import arguments, report

path, degree, family = arguments()
mesh = read(path)

for _ in range(2):
    start = time.perf_counter()
    if family == "N1curl":
        V, d = ngsolve.HCurl(mesh, order=degree - 1), ngsolve.curl
    else:
        V, d = ngsolve.HDiv(mesh, order=degree - 1, RT=True), ngsolve.div
    u, v = V.TnT()
    ngsolve.BilinearForm((u * v + d(u) * d(v)) * ngsolve.dx, symmetric=True).Assemble()
    seconds = time.perf_counter() - start
report(seconds, V.ndof, 0, None)
