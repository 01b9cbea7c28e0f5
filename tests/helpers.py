"""Meshes and small tools that several test files use."""

import contextlib
import functools
import importlib.metadata
import itertools
import os
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
from basix import CellType

from basix_pyramid import fem, io, mesh
from basix_pyramid.mesh._building.box import hybrid_cube

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
DATA = ROOT / "tests/data"
FOUR_TYPES = DATA / "cube_four_types.msh"
CELLS = [CellType.tetrahedron, CellType.pyramid, CellType.prism, CellType.hexahedron]
FAMILIES = ["serendipity", "tensor"]
VECTOR_FAMILIES = ["N1curl", "RT"]
GMSH_MAJOR_VERSION = int(importlib.metadata.version("gmsh").partition(".")[0])
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

read = functools.cache(io.read_mesh)


def integral(form, msh):
    return msh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def from_arrays(cells, x, comm=COMM, ghosts=False, partitioner=None):
    """Make a mesh from a dictionary of cell arrays that all ranks hold."""
    tables = [np.asarray(table)[: None if comm.rank == 0 else 0] for table in cells.values()]
    x = np.asarray(x)[: None if comm.rank == 0 else 0]
    if ghosts:
        partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(comm, tables, list(cells), x, partitioner)


@functools.cache
def symmetries(cell):
    """All renumberings of a cell's vertices that keep its edges: turns and mirror images."""
    vertices, edges = basix.topology(cell)[:2]
    edges = {frozenset(edge) for edge in edges}
    return np.array(
        [
            p
            for p in itertools.permutations(range(len(vertices)))
            if all(frozenset(p[v] for v in edge) in edges for edge in edges)
        ]
    )


def scrambled(cells, x, seed):
    """Renumber the nodes, shuffle the cells, and turn or mirror each of them."""
    rng = np.random.default_rng(seed)
    numbers, result = rng.permutation(len(x)), {}
    for cell, table in cells.items():
        turns = rng.choice(symmetries(cell), len(table))
        result[cell] = rng.permutation(
            numbers[np.take_along_axis(np.asarray(table), turns, axis=1)]
        )
    return result, np.asarray(x)[np.argsort(numbers)]


def cube(n=2, distortion=0.0, seed=0):
    """The arrays of a scrambled mesh of the unit cube with all four cell types."""
    serial = hybrid_cube(n, True, distortion, seed)
    return scrambled(serial.cells, serial.x, seed)


def curved(cells, x, degree, transform):
    """Give straight cells nodes of a higher degree, and move all nodes."""
    points, tables = [x], {}
    for cell, table in cells.items():
        family, variant = basix.ElementFamily.P, basix.LagrangeVariant.equispaced
        X = basix.create_element(family, cell, degree, variant).points[table.shape[1] :]
        new = basix.create_element(family, cell, 1).tabulate(0, X)[0, :, :, 0] @ x[table]
        numbers = sum(map(len, points)) + np.arange(new.size // 3).reshape(new.shape[:2])
        tables[cell] = np.hstack([table, numbers])
        points.append(new.reshape(-1, 3))
    return tables, transform(np.vstack(points))


def bend(x):
    return x + 0.04 * np.sin(3 * x[:, [1, 2, 0]])


def noise(V):
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng(COMM.rank).uniform(-1, 1, len(u.x.array))
    u.x.scatter_forward()
    return u


def run(*command, ranks=1, timeout=900, **options):
    """Run a command of this environment, and end all its processes if it hangs."""
    path = os.pathsep.join([str(BIN), os.environ["PATH"]])
    environment = {**os.environ, "PATH": path, **options.pop("env", {})}
    words = [*(["mpiexec", "-n", ranks] if ranks > 1 else []), *command]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    with subprocess.Popen(
        list(map(str, words)), env=environment, text=True, start_new_session=True, **pipes | options
    ) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGTERM)
            raise
    return subprocess.CompletedProcess(words, process.returncode, out, err)


@contextlib.contextmanager
def gmsh_session(path=None):
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.HighOrderSkipQualityCheck", 1)
    try:
        if path:
            gmsh.merge(str(path))
        yield gmsh
    finally:
        gmsh.finalize()


def group_sizes(data):
    return {
        g["name"] or (g["dim"], g["tag"]): g["elements"] for g in mesh.summarise(data, 1)["groups"]
    }


def tagged_cube(n, transform=lambda x: x, **groups):
    """A cube of four cell types whose nodes are moved. A group is (dim, test of the old points)."""
    cells, x = cube(n)
    msh = from_arrays(cells, x)
    for axis, name in enumerate("xyz"):
        for end, side in enumerate(("min", "max")):
            groups[name + side] = (2, lambda x, axis=axis, end=end: np.isclose(x[axis], end))
    tags, names = {}, {}
    for tag, (name, (dim, test)) in enumerate(groups.items(), 1):
        names[name] = io.gmsh.PhysicalGroup(dim, tag)
        tags.setdefault(dim, {}).update(dict.fromkeys(mesh.locate_entities(msh, dim, test), tag))
    for dim, own in tags.items():
        entities, values = np.array(sorted(own.items()), np.int32).reshape(-1, 2).T.copy()
        tags[dim] = mesh.meshtags(msh, dim, entities, values)
    msh.geometry.x[:] = transform(msh.geometry.x)
    return mesh.MeshData(msh, *map(tags.get, (3, 2, 1, 0)), names)


def script(directory, text):
    if COMM.rank == 0:
        (directory / "part.geo").write_text(f'SetFactory("OpenCASCADE");\n{text}\n')
    return directory / "part.geo"


def groups_of(data):
    return {(g["dim"], g["name"] or g["tag"]): g for g in mesh.summarise(data, 1)["groups"]}


def cube_facets(low, high):
    corners = np.where(np.indices((2, 2, 2)).reshape(3, -1).T, high, low)
    faces = [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]
    return corners[np.array(faces)[:, [[0, 1, 2], [0, 2, 3]]]].reshape(-1, 3, 3)


def stl_text(name, facets):
    lines = ["\n".join(f"vertex {x} {y} {z}" for x, y, z in facet) for facet in facets]
    body = "".join(f"facet normal 0 0 0\nouter loop\n{own}\nendloop\nendfacet\n" for own in lines)
    return f"solid {name}\n{body}endsolid {name}\n"
