"""Reading a mesh: with our checks, or with gmsh and DOLFINx's `create_mesh` alone."""

import json
import resource
import time

from mpi4py import MPI

import gmsh
import numpy as np
from problem import arguments, peak_memory

from basix_pyramid import io
from basix_pyramid._backend.cpp import partition
from meshes import GMSH

path, _, setting = arguments()
start = time.perf_counter()
if setting == "checked":
    count = sum(io.read_mesh(path).mesh.cell_counts().values())
else:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.merge(str(path))
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    x = np.empty((len(tags), 3))
    x[tags - 1] = coordinates.reshape(-1, 3)
    cells = {
        cell: gmsh.model.mesh.getElementsByType(kind)[1].reshape(-1, len(order))[:, order] - 1
        for cell, (kind, order) in GMSH.items()
    }
    partition(MPI.COMM_WORLD, cells, x, None)
    count = sum(map(len, cells.values()))
seconds = time.perf_counter() - start
reader = 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(json.dumps({"seconds": seconds, "cells": count, "memory": max(reader, peak_memory())}))
