"""Mesh files for the tests of the readers."""

import warnings

import meshio
import netCDF4
import numpy as np
import pytest
from helpers import DATA, FOUR_TYPES, gmsh_session

from basix_pyramid import io, mesh, poisson

SMALL = DATA / "small"
#: Files of one cell of each type, of volume 1.75, that are easy to misread without a word.
MISLEADING = DATA / "misleading"
TEXT = FOUR_TYPES.read_text()
CELLS = {"tetrahedron": 64, "pyramid": 16, "prism": 64, "hexahedron": 16}
GROUPS = {
    "xmin": 16,
    "xmax": 32,
    "ymin": 20,
    "ymax": 20,
    "zmin": 24,
    "zmax": 24,
    "left": 48,
    "right": 112,
}
#: The integral of the solution of degree 3, from `data/values.json`.
INTEGRAL = 0.02008471612748

PYRAMID = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
6
10 0 0 0
20 1 0 0
30 1 1 0
40 0 1 0
5000000 0 0 1
7 nan 9 9
$EndNodes
$Elements
{count}
{elements}
$EndElements
"""


def pyramid_file(directory, *elements):
    (path := directory / "pyramid.msh").write_text(
        PYRAMID.format(count=len(elements), elements="\n".join(elements))
    )
    return path


def check_is_the_cube(data):
    solution = poisson.solve(data, degree=3)
    assert solution.cells == CELLS
    assert solution.integral == pytest.approx(INTEGRAL, rel=1e-9)


def convert(directory, name, order=1, source=FOUR_TYPES, move=None, **options):
    with gmsh_session(source) as gmsh:
        for option, value in options.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.setOrder(order)
        if move:
            tags, x, _ = gmsh.model.mesh.getNodes()
            for tag, point in zip(tags, move(x.reshape(-1, 3)), strict=True):
                gmsh.model.mesh.setNode(tag, point, [])
        gmsh.write(str(directory / name))
    return directory / name


def bulge(x):
    """A quadratic map of the unit cube with det J = 1 + 0.4 x, and so a volume of 1.2."""
    return np.column_stack([x[:, 0] + 0.2 * x[:, 0] ** 2, x[:, 1] + 0.3 * x[:, 2] ** 2, x[:, 2]])


def summary_of(path, *texts):
    """Write a file, if its text is given, and return its cells, its volume and its groups."""
    if texts:
        path.write_text("".join(texts))
    summary = mesh.summarise(io.read_mesh(path), 1)
    groups = {(g["name"] or g["tag"], g["dim"]): g["elements"] for g in summary["groups"]}
    return summary["cells"], pytest.approx(summary["volume"], rel=1e-6), groups


def read_warned(path, **options):
    """Return a file's mesh, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        data = io.read_mesh(path, **options)
    return data, "\n".join(str(warning.message) for warning in caught)


def arrays_of(data):
    """Return the sorted values of each of a file's arrays."""
    return {name: sorted(u.x.array.tolist()) for name, u in data.functions.items()}


def centre_of(data, name):
    """Return the mean of the midpoints of a group's members."""
    dim, tag = data.physical_groups[name]
    tags = (data.peak_tags, data.ridge_tags, data.facet_tags, data.cell_tags)[dim]
    return mesh.compute_midpoints(data.mesh, dim, tags.find(tag)).mean(axis=0)


def written(path, writer, dataset, **settings):
    writer.SetFileName(str(path))
    writer.SetInputData(dataset)
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    assert writer.Write()
    return path


def write_exodus(path, container):
    """One cell of each type, with a side set for each of their sides."""
    source = meshio.read(SMALL / "other_xdmf.xdmf")
    names = {"hexahedron": "HEX8", "wedge": "WEDGE", "pyramid": "pyramid5", "tetra": "TETRA"}
    with netCDF4.Dataset(path, "w", format=container) as file:

        def variable(name, values, dtype="i4"):
            array = np.asarray(values, dtype)
            for axis, size in enumerate(array.shape):
                file.createDimension(f"{name}_{axis}", size)
            stored = file.createVariable(name, dtype, [f"{name}_{i}" for i in range(array.ndim)])
            stored[:] = array
            return stored

        def strings(name, words):
            variable(name, [list(word.ljust(33, "\0")) for word in words], "S1")

        for axis, column in zip("xyz", source.points.T, strict=True):
            variable(f"coord{axis}", column, "f8")
        variable("eb_prop1", [10, 20, 30, 40])
        strings("eb_names", ["steel", "", "", ""])
        for i, cells in enumerate(source.cells, start=1):
            variable(f"connect{i}", cells.data + 1).elem_type = names[cells.type]
        variable("facconn1", [range(1, 7)])  # An ordinary cell may list its faces too.
        sides = [(e, s + 1) for e, count in enumerate((6, 5, 5, 4), start=1) for s in range(count)]
        variable("ss_prop1", range(1, len(sides) + 1))
        for i, (element, side) in enumerate(sides, start=1):
            variable(f"elem_ss{i}", [element])
            variable(f"side_ss{i}", [side])
        strings("ss_names", [f"{element} {side}" for element, side in sides])
        variable("ns_prop1", [7])
        variable("node_ns1", [1, 2, 3])
        variable("time_whole", [0], "f8")
        strings("name_nod_var", ["T"])
        variable("vals_nod_var1", [source.points @ [1, 2, 3]], "f8")
        strings("name_elem_var", ["k"])
        variable("vals_elem_var1eb3", [[5]], "f8")
    return path
