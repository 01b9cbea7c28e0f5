"""Mesh files: every format, as people really have them, and what must be refused."""

import numpy as np
import pytest
from helpers import COMM, FOUR_TYPES, GMSH_MAJOR_VERSION, ROOT, gmsh_session, group_sizes, read
from mesh_files import GROUPS, TEXT, bulge, check_is_the_cube, convert

from basix_pyramid import io, mesh, poisson

needs_gmsh_4 = pytest.mark.skipif(
    GMSH_MAJOR_VERSION > 4, reason="gmsh 5 writes pyramids of 14 nodes to VTK as straight ones"
)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"MshFileVersion": 2.2, "Binary": 1}),
        ("a.msh", {"MshFileVersion": 4.0}),
        ("a.msh", {"MshFileVersion": 4.1}),
        ("a.msh", {"MshFileVersion": 4.1, "Binary": 1}),
        ("a.msh", {}),
        ("a.msh", {"Binary": 1}),
        ("a.med", {}),
        ("a.cgns", {}),
        ("a.inp", {"SaveGroupsOfElements": 1}),
        ("a.su2", {}),
        ("a.vtk", {}),
        ("a.vtk", {"Binary": 1}),
        *(("a.bdf", {"BdfFieldFormat": width}) for width in range(3)),
    ],
)
def test_formats_with_their_groups(directory, name, options):
    data = io.read_mesh(convert(directory, name, **options))
    check_is_the_cube(data)
    if name[2:] in ("vtk", "bdf"):  # These have numbers alone.
        assert list(group_sizes(data).values()) == list(GROUPS.values())
    else:
        expected = dict(list(GROUPS.items())[: 6 if name == "a.su2" else 8])
        assert expected.items() <= group_sizes(data).items()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "order", "incomplete"),
    [
        *(("a.msh", order, 0) for order in range(2, 7)),
        ("a.msh", 2, 1),
        ("a.med", 2, 1),
        ("a.inp", 2, 1),
        ("a.bdf", 2, 1),
        pytest.param("a.vtk", 2, 0, marks=needs_gmsh_4),
        ("a.vtk", 2, 1),
    ],
)
def test_curved_cells(directory, name, order, incomplete):
    options = {"SecondOrderIncomplete": incomplete, "BdfFieldFormat": 2, "SaveGroupsOfNodes": 1}
    check_is_the_cube(io.read_mesh(convert(directory, name, order, **options)))
    data = io.read_mesh(convert(directory, name, order, move=bulge, **options))
    summary = mesh.summarise(data, 1)
    assert (summary["geometry_degree"], summary["affine_share"]) == (order, 0)
    assert summary["volume"] == pytest.approx(1.2, rel=1e-8)
    assert poisson.solve(data, degree=2, exact="x + 2*y - z").h1_error < 1e-7


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("bom.msh", b"\xef\xbb\xbf" + TEXT.replace("left", "Wärme").encode()),
        ("wide.msh", TEXT.replace("left", "Wärme").replace("\n", "\r\n").encode("utf-16")),
        ("é b.MSH", ("\n  \n" + TEXT.replace("left", "Wärme")).encode("cp1252")),
        (
            "no suffix",
            ("$Comments\nhello\n$EndComments\n" + TEXT.replace("left", "Wärme").strip()).encode(),
        ),
    ],
    ids=["bom", "utf-16", "cp1252", "comments"],
)
def test_files_as_people_save_them(directory, name, data):
    (directory / name).write_bytes(data)
    data = io.read_mesh(directory / name)
    check_is_the_cube(data)
    assert group_sizes(data)["Wärme"] == 48


@pytest.mark.parallel(3)
def test_model_to_mesh_with_interior_faces_tag_0_and_the_session_left_alone():
    with gmsh_session(ROOT / "meshes/box.geo") as gmsh:
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(3)
        middle = gmsh.model.getEntitiesInBoundingBox(0.49, -1, -1, 0.51, 2, 2, 2)[0][1]
        gmsh.model.addPhysicalGroup(2, [middle], 20, "middle")
        gmsh.model.addPhysicalGroup(3, [1, 2], 0)
        before = gmsh.model.list(), gmsh.model.getCurrent(), len(gmsh.model.mesh.getNodes()[0])
        data = io.gmsh.model_to_mesh(gmsh.model, COMM, COMM.size - 1)
        io.gmsh.read_from_msh(FOUR_TYPES, COMM)
        assert (
            gmsh.model.list(),
            gmsh.model.getCurrent(),
            len(gmsh.model.mesh.getNodes()[0]),
        ) == before
    assert group_sizes(data)["middle"] == 16
    assert group_sizes(data)[3, 0] == sum(data.mesh.cell_counts().values())
    assert data.physical_groups["middle"] == (2, 20)
    solution = poisson.solve(data, dirichlet={"middle": 1, "xmin": 0, "xmax": 0.5})
    fluxes = solution.boundary_fluxes()
    assert solution.integral == pytest.approx(0.625)
    assert [fluxes[name] for name in ("xmin", "middle", "xmax")] == pytest.approx([2, -3, 1])


def test_a_script_is_meshed_as_gmsh_would(directory):
    script = 'SetFactory("OpenCASCADE");\nBox(1) = {0, 0, 0, 1, 1, 1};\nMeshSize{:} = 0.5;\n'
    script += 'Box(2) = {0, 0, 0, 1, 1, 0.25};\nInclude "cut.geo";\nPhysical Volume("v") = {3};\n'
    (directory / "cut.geo").write_text(
        "BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};\n"
    )
    counts = []
    for ending in ("", "Mesh 3;\nRefineMesh;\n"):
        (path := directory / 'a "é".geo').write_text(script + ending)
        (directory / f"{path.name}.opt").write_text(
            "Mesh.MeshSizeFactor = 0.3;\nAbort;\nError('ran');\n"
        )
        data = io.read_mesh(path)
        assert mesh.summarise(data, 1)["volume"] == pytest.approx(0.75)
        counts.append(group_sizes(data)["v"])
    assert counts[1] == 8 * counts[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "types", "volume"),
    [
        ("box", 3, 1),
        ("borehole", 3, 0.5 * (1 - np.pi * 0.15**2)),
        ("heatsink", 4, 0.15 + 2 / 7 + 0.0125),
    ],
)
def test_generated_meshes_and_their_samples(directory, name, types, volume):
    fine, sample = (
        io.read_mesh(io.generate_mesh(name, directory / "a.msh", size=0.05)),
        read(ROOT / f"meshes/{name}.msh"),
    )
    assert sum(fine.mesh.cell_counts().values()) > sum(sample.mesh.cell_counts().values())
    assert fine.physical_groups == sample.physical_groups
    for data in (fine, sample):
        summary = mesh.summarise(data, 1)
        assert len(summary["cells"]) == types
        assert summary["volume"] == pytest.approx(volume, rel=1e-4)
        assert len(data.facet_tags.indices) == len(mesh.exterior_facet_indices(data.mesh.topology))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "degree"), [("heatsink", 1), ("borehole", 4)])
def test_generated_meshes_of_a_high_order(directory, name, degree):
    path = io.generate_mesh(name, directory / "a.msh", size=0.3, order=4)
    assert io.read_mesh(path).mesh.geometry.degree == degree
