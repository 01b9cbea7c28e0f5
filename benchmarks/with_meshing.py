"""Meshing the unit ball. The arguments are the file to write, 1 / size, and "ours" or "gmsh"."""

import time

import gmsh
from problem import arguments, report

from basix_pyramid import io

path, divisions, setting = arguments()
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
gmsh.model.occ.addSphere(0, 0, 0, 1)
gmsh.model.occ.synchronize()

start = time.perf_counter()
if setting == "ours":
    io.generate_mesh(gmsh.model, path, 1 / divisions, 2)
else:
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / divisions)
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
seconds = time.perf_counter() - start

if setting == "ours":
    gmsh.clear()
    gmsh.merge(str(path))
report(seconds, 0, 0, None, cells=sum(map(len, gmsh.model.mesh.getElements(3)[1])))
