"""Run a DOLFINx program on one rank, on hybrid meshes and without a display.

Intervals, rectangles and boxes become small boxes with all four cell types. Flat gmsh models are
extruded into prisms and hexahedra.
"""

import argparse
import sys
from collections.abc import Callable
from typing import Any
from unittest.mock import MagicMock

from mpi4py import MPI

import gmsh
import numpy as np
import numpy.typing as npt

from basix_pyramid import cli, fem, mesh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("program")
parser.add_argument("--cells", type=int, default=4, help="the most cells along a side of a box")
parser.add_argument("--depth", type=float, default=1, help="the thickness that a flat domain gets")
parser.add_argument("--prismatic", action="store_true", help="only prisms and hexahedra, along x")
OPTIONS = parser.parse_args()
plain_functionspace, plain_generate = fem.functionspace, gmsh.model.mesh.generate


def box(
    comm: MPI.Comm, points: npt.ArrayLike, n: npt.ArrayLike, *_: object, **__: object
) -> mesh.Mesh:
    """Scale a part of a hybrid cube to a box. It is two cells thick along a missing axis."""
    low, high = np.asarray(points, float)
    counts = np.minimum(n, OPTIONS.cells)
    counts += counts % 2
    missing = (0, 3 - len(counts))
    sides = np.pad(high - low, missing, constant_values=OPTIONS.depth)
    low, counts = np.pad(low, missing), np.pad(counts, missing, constant_values=2)

    # The four cell types meet at the cube's centre. Its left half is prismatic.
    size, centre = (2 * max(counts), [0.25, 0.5, 0.5]) if OPTIONS.prismatic else (max(counts), 0.5)
    cube = mesh.create_hybrid_cube(comm, int(size), prisms=True).mesh
    x = np.rint((cube.geometry.x - centre) * size) / counts + 0.5
    inside = (abs(x - 0.5) <= 0.5).all(axis=1)
    numbers = np.cumsum(inside) - 1
    cells = [numbers[nodes[inside[nodes].all(axis=1)]] for nodes in cube.geometry.dofmaps]
    return mesh.create_mesh(comm, cells, cube.topology.cell_types, low + sides * x[inside])


def unit_box(dim: int) -> Callable[..., mesh.Mesh]:
    """Return the stand-in for the constructor of the unit interval, square or cube."""
    return lambda comm, *n, **_: box(comm, [[0] * dim, [1] * dim], n[:dim])


def generate(dim: int = 3) -> None:
    """Mesh the gmsh model. A flat one is extruded first, with its physical groups."""
    model = gmsh.model
    if dim == 2:
        flat = set(model.getEntities())
        groups = [
            (d, tag, model.getPhysicalName(d, tag), model.getEntitiesForPhysicalGroup(d, tag))
            for d, tag in model.getPhysicalGroups()
        ]
        model.removePhysicalGroups()
        model.occ.extrude(
            model.getEntities(2), 0, 0, OPTIONS.depth, numElements=[2], recombine=True
        )
        model.occ.synchronize()
        for d, tag, name, members in groups:
            around = {
                (d + 1, up) for member in members for up in model.getAdjacencies(d, member)[0]
            }
            model.addPhysicalGroup(d + 1, [up for _, up in around - flat], tag, name)
        # The simple recombination leaves some triangles among the quadrilaterals.
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 0)
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 0)
    plain_generate(3)


def functionspace(*args: Any, **kwargs: Any) -> fem.FunctionSpace:
    """Make a space, and print how many cell types its mesh has."""
    space = plain_functionspace(*args, **kwargs)
    print(f"Cell types under a space: {len(space.mesh.geometry.dofmaps)}", flush=True)
    return space


CONSTRUCTORS = {
    "create_rectangle": box,
    "create_box": box,
    "create_unit_interval": unit_box(1),
    "create_unit_square": unit_box(2),
    "create_unit_cube": unit_box(3),
}
vars(mesh).update(CONSTRUCTORS, __all__=[*mesh.__all__, *CONSTRUCTORS])
fem.functionspace, gmsh.model.mesh.generate = functionspace, staticmethod(generate)
sys.modules.update({name: MagicMock() for name in ("pyvista", "pyvistaqt", "seaborn")})
sys.exit(cli.main(["run", OPTIONS.program]))
