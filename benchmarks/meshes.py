"""The meshes of the benchmarks, as MSH 2.2 files, which all solvers can read."""

import re
import sys
from pathlib import Path

import gmsh
import numpy as np
from basix import CellType

import basix_pyramid.io
from basix_pyramid.elements._cells import cyclic
from basix_pyramid.io._writing.subdivide import MIRROR
from basix_pyramid.mesh._building.box import hybrid_cube
from basix_pyramid.mesh._core.mesh import vertex_coordinates
from basix_pyramid.mesh._core.topology import cell_entities, entity_vertices, exterior_mask

#: gmsh's number for each cell, and its corners in terms of Basix's.
GMSH = {
    CellType.tetrahedron: (4, [0, 1, 2, 3]),
    CellType.pyramid: (7, [0, 1, 3, 2, 4]),
    CellType.prism: (6, [0, 1, 2, 3, 4, 5]),
    CellType.hexahedron: (5, [0, 1, 3, 2, 4, 5, 7, 6]),
}
#: The order of gmsh's corners that mirrors a cell, by their number.
MIRRORS = {**MIRROR, 6: [0, 2, 1, 3, 5, 4]}
#: By how much each kind of cube is stretched along z.
STRETCHES = {"stretched": 20, "squeezed": 1 / 50}
#: The six tetrahedra around the diagonal of a small cube, in the numbers of its corners.
KUHN = [[0, a, a + b, 7] for a in (1, 2, 4) for b in (1, 2, 4) if a != b]


def mesh_file(folder: Path, kind: str, n: int, tetrahedra: bool = False) -> Path:
    """Return the file of a mesh, making it if need be.

    Args:
        folder: Where the files are kept.
        kind: `"affine"`, `"distorted"`, `"stretched"` or `"squeezed"` for the cube, or `"curved"`
            for the borehole.
        n: The number of cells along a side.
        tetrahedra: Whether to have tetrahedra alone.
    """
    path = folder / f"{kind}-{n}{'-tetrahedra' * tetrahedra}.msh"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        if kind == "curved":
            _borehole(folder, n, tetrahedra)
        else:
            _cube(n, kind, tetrahedra)
        gmsh.option.setNumber("Mesh.MshFileVersion", 2.2)
        gmsh.write(str(path))
        if kind == "curved":
            _straighten(path)
        gmsh.finalize()
    return path


def as_msh_4(path: Path, binary: bool) -> Path:
    """Return a copy of a mesh in MSH 4.1, making it if need be."""
    if not (copy := path.with_suffix(".binary.msh" if binary else ".text.msh")).exists():
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.merge(str(path))
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(copy))
        gmsh.finalize()
    return copy


def _borehole(folder: Path, n: int, tetrahedra: bool) -> None:
    script = (Path(basix_pyramid.io.__file__).with_name("shapes") / "borehole.geo").read_text()
    (folder / "borehole.geo").write_text(
        re.sub(r"Recombine[^;]*;", "", script) if tetrahedra else script
    )
    gmsh.parser.setNumber("size", [1 / n])
    gmsh.merge(str(folder / "borehole.geo"))
    gmsh.model.mesh.generate(3)


def _straighten(path: Path) -> None:
    """Write the mesh with straight cells too, and where its quadratic nodes move to."""

    def node_positions() -> np.ndarray:
        tags, x, _ = gmsh.model.mesh.getNodes()
        table = np.zeros((int(tags.max()) + 1, 3))
        table[tags] = x.reshape(-1, 3)
        return table[np.concatenate(gmsh.model.mesh.getElements(3)[2])]

    curved = node_positions()
    gmsh.model.mesh.setOrder(1)
    gmsh.write(str(path.with_suffix(".straight.msh")))
    gmsh.option.setNumber("Mesh.SecondOrderLinear", 1)
    gmsh.model.mesh.setOrder(2)
    np.save(path.with_suffix(".npy"), [node_positions(), curved])


def _cube(n: int, kind: str, tetrahedra: bool) -> None:
    cube = hybrid_cube(n, distortion=0.2 * (kind == "distorted"))
    cells = cube.cells
    if tetrahedra:
        strides = np.array([(n + 1) ** 2, n + 1, 1])
        corners = np.indices((2, 2, 2)).reshape(3, -1).T @ strides
        origins = strides @ np.indices((n, n, n)).reshape(3, -1)
        cells = {CellType.tetrahedron: (origins[:, None, None] + corners[KUHN]).reshape(-1, 4)}
    _add_cells(cube.x * [1, 1, STRETCHES.get(kind, 1)], cells)
    if not tetrahedra:
        _add_boundary(np.vstack([group.members for group in cube.groups if group.dim == 2]))


def _add_cells(x: np.ndarray, cells: dict[CellType, np.ndarray]) -> None:
    volume = gmsh.model.addDiscreteEntity(3)
    gmsh.model.mesh.addNodes(3, volume, np.arange(len(x)) + 1, x.ravel())
    for cell, nodes in cells.items():
        kind, order = GMSH[cell]
        nodes = nodes[:, order]
        # The peers want no mirrored cells.
        frame = x[nodes[:, [1, 2, 3] if kind in (4, 6) else [1, 3, 4]]] - x[nodes[:, :1]]
        nodes = np.where(np.linalg.det(frame)[:, None] > 0, nodes, nodes[:, MIRRORS[len(order)]])
        gmsh.model.mesh.addElementsByType(volume, kind, [], nodes.ravel() + 1)
    gmsh.model.addPhysicalGroup(3, [volume])


def _add_boundary(faces: np.ndarray) -> None:
    """Add faces, as rows of four vertices in which a triangle repeats its last."""
    surface = gmsh.model.addDiscreteEntity(2)
    triangles = faces[:, 2] == faces[:, 3]
    quadrilaterals = faces[~triangles][:, cyclic([0, 1, 2, 3])]
    gmsh.model.mesh.addElementsByType(surface, 2, [], faces[triangles, :3].ravel() + 1)
    gmsh.model.mesh.addElementsByType(surface, 3, [], quadrilaterals.ravel() + 1)
    gmsh.model.addPhysicalGroup(2, [surface])


def straight_copy(source: Path, path: Path) -> None:
    """Write the corners of the cells of any mesh file, and its boundary."""
    mesh = basix_pyramid.io.read_mesh(source).mesh
    topology = mesh.topology
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    cells = dict(zip(topology.cell_types, cell_entities(topology, 0), strict=True))
    _add_cells(vertex_coordinates(mesh), cells)
    _add_boundary(entity_vertices(topology, 2)[exterior_mask(topology)])
    gmsh.option.setNumber("Mesh.MshFileVersion", 2.2)
    gmsh.write(str(path))
    gmsh.finalize()


if __name__ == "__main__":
    straight_copy(*map(Path, sys.argv[1:]))
