"""CGNS files."""

import h5py
import numpy as np
import pytest
from helpers import gmsh_session, group_sizes

from basix_pyramid import fem, io, mesh, poisson


def node(parent, name, label, data=None, **children):
    """Add a node. Its further arguments are small children: a name, a label and data."""
    group = parent.create_group(name, track_order=True)
    group.attrs.update(name=np.bytes_(name), label=np.bytes_(label))
    if data is not None:
        group[" data"] = np.frombuffer(data.encode(), np.int8) if isinstance(data, str) else data
    for own, (own_label, own_data) in children.items():
        node(group, own, own_label, own_data)
    return group


def zone(base, name, kind, sizes, x):
    group = node(base, name, "Zone_t", sizes, ZoneType=("ZoneType_t", kind))
    columns = {f"Coordinate{axis}": ("DataArray_t", x[..., i]) for i, axis in enumerate("XYZ")}
    node(group, "GridCoordinates", "GridCoordinates_t", **columns)
    return group


def block(base, name, move):
    """A structured zone of 2 x 3 x 1 cells, which a function moves from the unit cube."""
    z, y, x = np.meshgrid(*(np.linspace(0, 1, n) for n in (2, 4, 3)), indexing="ij")
    return zone(base, name, "Structured", [[3, 4, 2], [2, 3, 1]], np.stack(move(x, y, z), -1))


@pytest.fixture
def base(directory):
    with h5py.File(directory / "a.cgns", "w") as file:
        yield node(file, "Base", "CGNSBase_t", [3, 3])


def reread(base):
    path = base.file.filename
    base.file.close()
    return io.read_mesh(path)


def test_structured_zones_with_connections_families_and_a_solution(base):
    left = block(base, "left", lambda x, y, z: (x, y, z))
    right = block(base, "right", lambda x, y, z: (2 - x, y, z))
    side = ("IndexRange_t", [[3, 1, 1], [3, 4, 2]])
    connections = node(left, "ZoneGridConnectivity", "ZoneGridConnectivity_t")
    node(connections, "c", "GridConnectivity1to1_t", "right", PointRange=side, PointRangeDonor=side)
    for own, name, where, last in (
        (left, "in", "Vertex", [1, 4, 2]),
        (right, "out", "IFaceCenter", [1, 3, 1]),
    ):
        node(
            node(own, "ZoneBC", "ZoneBC_t"),
            name,
            "BC_t",
            PointRange=("IndexRange_t", [last, [1, 1, 1]]),
            GridLocation=("GridLocation_t", where),
            FamilyName=("FamilyName_t", "ends"),
        )
    node(
        left,
        "Flow",
        "FlowSolution_t",
        GridLocation=("GridLocation_t", "CellCenter"),
        Rind=("Rind_t", [1, 0, 0, 0, 0, 0]),
        p=("DataArray_t", np.arange(9.0).reshape(1, 3, 3)),
    )
    data = reread(base)
    assert group_sizes(data) == {"ends": 6, "in": 3, "out": 3, "left": 6, "right": 6}
    fluxes = poisson.solve(data, dirichlet={"in": 1, "out": 0}).boundary_fluxes()
    assert fluxes["out"] == pytest.approx(0.5)
    values = fem.evaluate(data.functions["p"], [[0.9, 0.5, 0.5], [1.5, 0.5, 0.5]])
    assert values == pytest.approx([5, np.nan], nan_ok=True)


def test_a_structured_zone_with_an_axis_has_prisms(base):
    block(base, "sector", lambda r, t, z: (r * np.cos(t), r * np.sin(t), z))
    assert reread(base).mesh.cell_counts() == {"prism": 3, "hexahedron": 3}


@pytest.mark.parametrize("offsets", [True, False])
def test_polyhedra_that_are_ordinary_cells(base, offsets):
    x = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [0, -1, 0]], float)
    own = zone(base, "z", "Unstructured", [[6], [2], [0]], x)
    faces = [
        [1, 2, 3, 4],
        [1, 2, 5],
        [2, 3, 5],
        [3, 4, 5],
        [4, 1, 5],
        [1, 2, 6],
        [2, 5, 6],
        [5, 1, 6],
    ]
    for name, kind, first, rows in (
        ("NGon", 22, 1, faces),
        ("NFace", 23, 9, [[1, 2, 3, 4, 5], [6, -2, 7, 8]]),
    ):
        flat = np.concatenate([row if offsets else [len(row), *row] for row in rows])
        children = {"ElementRange": ("IndexRange_t", [first, first + len(rows) - 1])}
        if offsets:
            children["ElementStartOffset"] = ("DataArray_t", np.cumsum([0, *map(len, rows)]))
        node(
            own,
            name,
            "Elements_t",
            [kind, 0],
            ElementConnectivity=("DataArray_t", flat),
            **children,
        )
    node(node(own, "ZoneBC", "ZoneBC_t"), "floor", "BC_t", ElementList=("IndexArray_t", [1, 6]))
    data = reread(base)
    assert data.mesh.cell_counts() == {"tetrahedron": 1, "pyramid": 1}
    assert group_sizes(data) == {"floor": 2}
    assert mesh.summarise(data, 1)["volume"] == pytest.approx(0.5)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_curved_cells_as_gmsh_writes_them(directory, order):
    with gmsh_session() as gmsh:
        gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [1], name="ball")
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.8)
        gmsh.option.setNumber("Mesh.Algorithm3D", 1)  # The default of gmsh 5 tangles when curved.
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        for name in ("a.cgns", "a.msh"):
            gmsh.write(str(directory / name))
    ours, native = (
        mesh.summarise(io.read_mesh(directory / name), 1) for name in ("a.cgns", "a.msh")
    )
    assert ours["volume"] == pytest.approx(native["volume"], rel=1e-12)
    assert ours["worst_cell"]["quality"] == pytest.approx(native["worst_cell"]["quality"], rel=1e-9)


def test_a_condition_on_nodes_does_not_hide_the_section_of_its_name(base):
    own = zone(base, "z", "Unstructured", [[4], [1], [0]], np.eye(4, 3, -1))
    for name, kind, at, nodes in (("body", 10, 1, [1, 2, 3, 4]), ("WEST", 5, 2, [1, 3, 4])):
        rows = {"ElementRange": ("IndexRange_t", [at, at])}
        node(own, name, "Elements_t", [kind, 0], ElementConnectivity=("DataArray_t", nodes), **rows)
    family = ("FamilyName_t", "WEST")
    conditions = node(own, "ZoneBC", "ZoneBC_t")
    node(conditions, "BC1", "BC_t", PointList=("IndexArray_t", [1, 3, 4]), FamilyName=family)
    data = reread(base)
    dim, tag = data.physical_groups["WEST"]
    assert (dim, len(data.facet_tags.find(tag)), len(data.peak_tags.find(tag))) == (2, 1, 3)
