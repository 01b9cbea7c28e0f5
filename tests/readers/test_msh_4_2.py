"""Revision 4.2 of MSH, the default of gmsh 5."""

import struct

import numpy as np
import pytest
from helpers import GMSH_MAJOR_VERSION, ROOT, gmsh_session
from mesh_files import arrays_of, read_warned, summary_of

from basix_pyramid import MeshError, fem, io

needs_gmsh_5 = pytest.mark.skipif(GMSH_MAJOR_VERSION < 5, reason="gmsh 4 cannot write MSH 4.2")
POINTS = 0.1 + 0.8 * np.random.default_rng(0).random((20, 3))
NUMBER_FORMATS = {"size_t": "Q", "int": "i", "double": "d"}


def encode_tetrahedron(byte_order=None, node_value_count=4):
    """Return a file, written from the specification, with embedded entities and data blocks."""

    def encode(**numbers):
        ((c_type, values),) = numbers.items()
        if byte_order is None:
            return " ".join(map(str, values)).encode() + b"\n"
        return struct.pack(f"{byte_order}{len(values)}{NUMBER_FORMATS[c_type]}", *values)

    label = 2**33  # Revision 4.1 stores the labels of data as `int`.
    sections = {
        "MeshFormat": [b"4.2 1 8\n", encode(int=[1])] if byte_order else [b"4.2 0 8"],
        "PhysicalNames": [b'1\n3 7 "steel"'],
        "Entities": [
            encode(size_t=[1, 0, 0, 1]),
            *(encode(int=[5]), encode(double=[0, 0, 0]), encode(size_t=[0])),
            *(encode(int=[1]), encode(double=[0, 0, 0, 1, 1, 1])),
            *(encode(size_t=[1]), encode(int=[7]), encode(size_t=[0])),
            *(encode(size_t=[1]), encode(int=[0, 5])),
        ],
        "Nodes": [
            *(encode(size_t=[1, 4, 1, label]), encode(int=[3, 1, 0]), encode(size_t=[4])),
            *(encode(size_t=[1, 2, 3, label]), encode(double=np.eye(4, 3, -1).ravel())),
        ],
        "Elements": [
            *(encode(size_t=[1, 1, 9, 9]), encode(int=[3, 1, 4]), encode(size_t=[1])),
            encode(size_t=[9, 1, 2, 3, label]),
        ],
        "NodeData": [
            b'1\n"T"\n1\n0.0\n3\n0\n1\n4\n',
            encode(size_t=[2, node_value_count, 1, label]),
            *(encode(size_t=[1, label]), encode(double=[40])),
            *(encode(size_t=[3, 3, 1, 2]), encode(double=[30, 10, 20])),
        ],
        "ElementData": [
            b'1\n"k"\n1\n0.0\n3\n0\n3\n1\n',
            *(encode(size_t=[1, 1, 9, 9]), encode(size_t=[1, 9]), encode(double=[1, 2, 3])),
        ],
    }
    return b"".join(
        b"$%s\n%s\n$End%s\n" % (name.encode(), b"".join(parts), name.encode())
        for name, parts in sections.items()
    )


@pytest.mark.parametrize("byte_order", [None, "<", ">"])
def test_data_blocks_follow_specification(tmp_path, byte_order):
    (tmp_path / "a.msh").write_bytes(encode_tetrahedron(byte_order))
    data = io.read_mesh(tmp_path / "a.msh")
    assert data.physical_groups == {"steel": (3, 7)}
    assert fem.evaluate(data.functions["T"], np.eye(4, 3, -1)) == pytest.approx([10, 20, 30, 40])
    assert arrays_of(data)["k"] == [1, 2, 3]


def test_wrong_data_count_is_refused(tmp_path):
    (tmp_path / "a.msh").write_bytes(encode_tetrahedron(node_value_count=5))
    with pytest.raises(MeshError, match=r"\$NodeData claims 5 entries, but it has 4"):
        io.read_mesh(tmp_path / "a.msh")


def test_later_revision_is_refused(tmp_path):
    (tmp_path / "a.msh").write_bytes(encode_tetrahedron().replace(b"4.2 0 8", b"4.3 0 8"))
    with pytest.raises(MeshError, match=r"must be 2 or 4\.0 to 4\.2, got 4\.3"):
        io.read_mesh(tmp_path / "a.msh")


def test_polyhedra_are_refused(tmp_path):
    polytopes = b"$Polytopes\n1 1 10 10\n3 1 35 1\n0 19\n10 4 3 1 2 3\n$EndPolytopes\n"
    (tmp_path / "a.msh").write_bytes(encode_tetrahedron() + polytopes)
    with pytest.raises(MeshError, match="polyhedra, which are not supported"):
        io.read_mesh(tmp_path / "a.msh")


@pytest.mark.parametrize("binary", [0, 1])
def test_default_revision_keeps_embedded_entities_and_views(tmp_path, binary):
    with gmsh_session() as gmsh:
        gmsh.option.setNumber("Mesh.Binary", binary)
        occ, model = gmsh.model.occ, gmsh.model
        volume = occ.addBox(0, 0, 0, 1, 1, 1)
        crack = occ.addRectangle(0.2, 0.2, 0.5, 0.5, 0.5)
        point = occ.addPoint(0.5, 0.5, 0.8)
        occ.synchronize()
        model.mesh.embed(2, [crack], 3, volume)
        model.mesh.embed(0, [point], 3, volume)
        for dim, tag, name in [(3, volume, "body"), (2, crack, "crack"), (0, point, "point")]:
            model.addPhysicalGroup(dim, [tag], name=name)
        model.mesh.generate(3)
        model.mesh.createEdges()
        model.mesh.createFaces()
        nodes, x, _ = model.mesh.getNodes()
        cells, _ = model.mesh.getElementsByType(4)
        centres = model.mesh.getBarycenters(4, -1, False, True).reshape(-1, 3)
        views = [("NodeData", nodes, x.reshape(-1, 3)), ("ElementData", cells, centres[:, :1])]
        for index, (kind, tags, values) in enumerate(views):
            view = gmsh.view.add(kind)
            for step in (0, 1):
                gmsh.view.addModelData(view, step, "", kind, tags, step * values, time=step)
            gmsh.option.setNumber("PostProcessing.SaveMesh", index == 0)
            gmsh.view.write(view, str(tmp_path / "a.msh"), append=index > 0)
    data, warnings = read_warned(tmp_path / "a.msh")
    assert "the earlier steps" in warnings and "sections" not in warnings
    assert set(data.physical_groups) == {"body", "crack", "point"}
    assert fem.evaluate(data.functions["NodeData"], POINTS) == pytest.approx(POINTS)
    assert arrays_of(data)["ElementData"] == pytest.approx(sorted(centres[:, 0]))


@needs_gmsh_5
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("ghost_cells", [0, 1])
def test_partition_files_hold_each_cell_once(tmp_path, binary, ghost_cells):
    with gmsh_session(ROOT / "meshes/box.geo") as gmsh:
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / "serial.msh"))
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", ghost_cells)
        gmsh.model.mesh.partition(2)
        gmsh.write(str(tmp_path / "partitioned.msh"))
        gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
        gmsh.write(str(tmp_path / "split.msh"))
    cells, _, groups = summary_of(tmp_path / "serial.msh")
    assert summary_of(tmp_path / "partitioned.msh") == (cells, 1, groups)
    cell_count = 0
    for partition in (1, 2):
        data, warnings = read_warned(tmp_path / f"split_{partition}.msh")
        assert "one of 2 pieces" in warnings
        cell_count += sum(data.mesh.cell_counts().values())
    assert cell_count == sum(cells.values())
