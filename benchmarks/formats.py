"""A cube of tetrahedra in each format that can be read."""

from pathlib import Path

import gmsh
import meshio
import numpy as np

from meshes import mesh_file

#: gmsh writes the first of these, and meshio the others but for Fluent's.
BY_GMSH = (".msh", ".cgns", ".med", ".unv", ".inp", ".bdf", ".su2", ".vtk")
SUFFIXES = (*BY_GMSH, ".vtu", ".exo", ".xdmf", ".cas")


def in_format(folder: Path, n: int, suffix: str) -> Path:
    """Return the cube of 6 n³ tetrahedra in a format, making it if need be."""
    source = mesh_file(folder, "affine", n, tetrahedra=True)
    if (path := source.with_suffix(suffix)).exists():
        return path
    if suffix in BY_GMSH:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.merge(str(source))
        gmsh.write(str(path))
        gmsh.finalize()
        return path
    read = meshio.vtk.read(in_format(folder, n, ".vtk"))
    if suffix == ".cas":
        _write_fluent(path, read.points, read.cells[0].data)
    else:
        meshio.write(path, meshio.Mesh(read.points, read.cells))
    return path


def _write_fluent(path: Path, x: np.ndarray, cells: np.ndarray) -> None:
    faces = np.sort(cells[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3), axis=1)
    order = np.lexsort(faces.T)
    is_new = np.diff(faces[order], axis=0, prepend=-1).any(axis=1)
    sides = np.zeros((is_new.sum(), 2), int)
    sides[is_new.cumsum() - 1, 1 - is_new] = order // 4 + 1
    with path.open("w") as file:
        file.write(f"(2 3)\n(12 (2 1 {len(cells):x} 1 2))\n(10 (1 1 {len(x):x} 1 3)(\n")
        np.savetxt(file, x)
        file.write(f"))\n(13 (0 1 {len(sides):x} 0))\n(13 (3 1 {len(sides):x} 2 3)(\n")
        np.savetxt(file, np.hstack([faces[order[is_new]] + 1, sides]), "%x")
        file.write("))\n")
