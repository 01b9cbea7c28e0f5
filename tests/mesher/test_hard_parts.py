"""Parts with units, gaps, voids, tips and thin walls, against closed forms."""

import contextlib
import itertools
import json
import re
import warnings

import numpy as np
import pytest
from helpers import BIN, cube_facets, gmsh_session, groups_of, run, script, stl_text

from basix_pyramid import InputError, MeshError, io, mesh, poisson
from basix_pyramid._mesher.crossings import crossing_pairs
from basix_pyramid._mesher.solids import _label


def volume(data):
    return mesh.summarise(data, 1)["volume"]


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def exported(path, build):
    with gmsh_session() as gmsh:
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.write(str(path))
    return path


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["step", "iges"])
def test_a_file_in_metres(tmp_path, suffix):
    path = exported(tmp_path / f"cube.{suffix}", lambda occ: occ.addBox(0, 0, 0, 2, 2, 2))
    assert io.mesh_part(path, 1).unit == "mm"
    text = path.read_text().replace(".MILLI.,.METRE.", "$,.METRE.")
    path.write_text(text.replace(",2,2HMM,", ",6,1HM ,"))
    with pytest.raises(MeshError, match=r"are in metres.* --unit m or --unit mm"):
        io.mesh_part(path, 1000)
    assert volume(io.mesh_part(path, 1000, unit="mm")) == pytest.approx(8e9)
    done = run(BIN / "basix-pyramid", "info", path, "--size=1000", "--json")
    assert "warning: the file's lengths are in metres" in done.stderr
    assert json.loads(done.stdout)["volume"] == pytest.approx(8e9)
    assert volume(io.mesh_part(path, 1, unit="m")) == pytest.approx(8)
    done = run(BIN / "basix-pyramid", "info", path, "--unit=ft", "--size=3", "--json")
    record = json.loads(done.stdout)
    assert (record["unit"], record["volume"]) == ("ft", pytest.approx(8 / 0.3048**3))


def test_a_file_of_bare_numbers_takes_no_unit(tmp_path):
    with pytest.raises(MeshError, match="only STEP and IGES"):
        io.mesh_part(script(tmp_path, "Box(1) = {0, 0, 0, 1, 1, 1};"), unit="m")
    with pytest.raises(InputError, match="the unit must be one of"):
        io.mesh_part("part.step", unit="yd")


@pytest.mark.parametrize(("offset", "fault"), [(1e-4, "a gap insulates"), (-1e-3, "a sliver")])
def test_a_hairline_is_told_and_can_be_closed(tmp_path, offset, fault):
    def build(occ):
        occ.addBox(0, 0, 0, 10, 10, 10)
        occ.addBox(10 + offset, 0, 0, 10 - offset, 10, 10)

    path = exported(tmp_path / "two.step", build)
    with pytest.warns(UserWarning, match="solids|pieces") as told:
        io.mesh_part(path, 4)
    pattern = rf"{fault}.* solids 1 and 2, {abs(offset):g} wide, at \("
    assert any(re.search(pattern, str(warning.message)) for warning in told)
    data = io.mesh_part(path, 4, join=5e-3)
    faces = {round(g["centre"][0]): k for (dim, k), g in groups_of(data).items() if dim == 2}
    solution = poisson.solve(data, dirichlet={f"face:{faces[0]}": 1, f"face:{faces[20]}": 0})
    assert solution.boundary_fluxes()[str(faces[20])] == pytest.approx(5, rel=1e-3)


def test_solids_that_touch_or_keep_their_distance_get_no_such_warning(tmp_path):
    text = "Box(1) = {0,0,0,2,2,1}; Cylinder(2) = {1,1,1,0,0,1,0.5}; Box(3) = {0,0,1,0.3,2,1};"
    assert volume(io.mesh_part(script(tmp_path, text), 0.5)) == pytest.approx(4.6 + np.pi / 4, 1e-3)


def box_facets(low, high):
    """Return the triangles of a box, facing outwards."""
    facets = np.array(cube_facets(0, 1), float)
    inwards = np.linalg.det(facets - 0.5) < 0
    facets[inwards] = facets[inwards, ::-1]
    return low + facets * np.subtract(high, low)


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        ((10, 0, 0), (20, 10, 10), 2000),
        ((10, 1, 1), (20, 9, 9), 1640),
        ((8, 1, 1), (20, 9, 9), 1640),
        ((2, 2, 2), (8, 8, 8), 1000),
    ],
    ids=["flush", "stacked", "overlapping", "inside"],
)
def test_the_bodies_of_an_stl_file_are_joined(tmp_path, low, high, expected):
    bodies = {"a": box_facets((0, 0, 0), (10, 10, 10)), "b": box_facets(low, high)}
    (tmp_path / "a.stl").write_text("".join(itertools.starmap(stl_text, bodies.items())))
    with pytest.warns(UserWarning, match="bodies touch or overlap, and are joined"):
        data = io.mesh_part(tmp_path / "a.stl", 4)
    assert volume(data) == pytest.approx(expected)
    assert ("b" in data.physical_groups) == (expected > 1000)
    assert sum(data.mesh.cell_counts().values()) < 1500  # The size holds, though it is above 1.


def test_a_gap_between_the_bodies_of_an_stl_file_is_told(tmp_path):
    facets = [*box_facets((0, 0, 0), (1, 1, 1)), *box_facets((1.001, 0, 0), (2, 1, 1))]
    (tmp_path / "a.stl").write_text(stl_text("a", facets))
    with pytest.warns(UserWarning, match="pieces"), pytest.warns(UserWarning, match="gap of 0.001"):
        io.mesh_part(tmp_path / "a.stl", 0.5)


CUT = "BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}"
SHAPES = {
    "void": (f"Sphere(1) = {{0,0,0,2}}; Sphere(2) = {{0,0,0,1}}; {CUT}", 28 * np.pi / 3),
    "inclusion": ("Box(1) = {-2,-2,-2,4,4,4}; Sphere(2) = {0,0,0,1};", 64),
    "cone": ("Cone(1) = {0,0,0,0,0,5,2,0};", 20 * np.pi / 3),
    "needle": ("Cone(1) = {0,0,0,0,0,5,0.6,0};", 0.6 * np.pi),
    "pipe": (
        f"Cylinder(1) = {{0,0,0,0,0,3,1}}; Cylinder(2) = {{0,0,0,0,0,3,0.99}}; {CUT}",
        0.0597 * np.pi,
    ),
    "tangent": (
        f"Box(1) = {{0,-2,0,4,4,2}}; Cylinder(2) = {{0.8,0,0,0,0,2,0.8}}; {CUT}",
        32 - 1.28 * np.pi,
    ),
    "tank": (
        f"Sphere(1) = {{0,0,0,2}}; Sphere(2) = {{0,0,0,1.98}}; Rotate{{{{1,2,3}},{{0,0,0}},1}}"
        f"{{Volume{{2}};}} {CUT}",
        4 * np.pi / 3 * (8 - 1.98**3),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "order"), [(name, 4 if name in ("void", "cone") else 2) for name in SHAPES]
)
def test_voids_tips_and_thin_walls(tmp_path, name, order):
    text, expected = SHAPES[name]
    with quietly():
        data = io.mesh_part(script(tmp_path, text), 0.7, order)
    assert volume(data) == pytest.approx(expected, rel=1e-3)


def test_a_void_that_touches_the_wall_is_meshed_or_refused_with_the_place(tmp_path):
    path = script(tmp_path, f"Box(1) = {{0,-2,-2,4,4,4}}; Sphere(2) = {{1,0,0,1}}; {CUT}")
    try:
        with quietly():
            outcome = volume(io.mesh_part(path, 1))
    except MeshError as error:
        outcome = str(error)
    if place := re.search(r"near (\(.*?\))", str(outcome)):
        assert np.linalg.norm(json.loads(f"[{place[1][1:-1]}]")) < 0.7
    else:
        assert outcome == pytest.approx(64 - 4 * np.pi / 3, rel=1e-3)


def test_crossing_triangles_are_those_that_a_search_of_all_pairs_finds():
    rng = np.random.default_rng(0)
    x = rng.random((120, 1, 3)) + rng.normal(size=(120, 3, 3)) * rng.random((120, 1, 1)) / 5

    def pierces(a, b):
        for p, q in zip(a, np.roll(a, 1, axis=0), strict=True):
            t, *uv = np.linalg.solve(np.column_stack([p - q, b[1] - b[0], b[2] - b[0]]), p - b[0])
            if 0 < t < 1 and min(uv) > 0 and sum(uv) < 1:
                return True
        return False

    pairs = itertools.combinations(range(len(x)), 2)
    expected = [[i, j] for i, j in pairs if pierces(x[i], x[j]) or pierces(x[j], x[i])]
    found = crossing_pairs(x.reshape(-1, 3), np.arange(360).reshape(-1, 3), np.ones(120, bool))
    assert len(expected) > 20
    assert sorted(np.sort(found).tolist()) == expected


def test_loose_faces_are_sewn_or_refused_with_the_place(tmp_path):
    def with_a_gap(width):
        def build(occ):
            occ.addBox(0, 0, 0, 100, 100, 100)
            copies = [occ.copy([face])[0] for face in occ.getEntities(2)]
            occ.remove([(3, 1)], recursive=True)
            occ.translate(copies[-1:], 0, 0, width)

        return exported(tmp_path / "loose.iges", build)

    with pytest.warns(UserWarning, match="sewn across gaps"):
        assert volume(io.mesh_part(with_a_gap(0.005), 40)) == pytest.approx(1e6, rel=1e-3)
    with pytest.raises(MeshError, match=r"open along 8 edges, first near \("):
        io.mesh_part(with_a_gap(5), 40)


@pytest.mark.filterwarnings("ignore:1 faces belong to no solid")  # gmsh 4 drops the face itself.
def test_a_stray_face_does_not_keep_the_others_from_being_sewn(tmp_path):
    def build(occ):
        occ.addBox(0, 0, 0, 10, 10, 10)
        for face in occ.getEntities(2):
            occ.copy([face])
        occ.remove([(3, 1)], recursive=True)
        occ.addRectangle(0, 0, 20, 5, 5)

    data = io.mesh_part(exported(tmp_path / "stray.iges", build), 4)
    assert volume(data) == pytest.approx(1000)


def test_a_face_and_a_solid_take_sizes_of_their_own(tmp_path):
    path = script(tmp_path, "Box(1) = {0,0,0,1,1,1}; Box(2) = {1,0,0,1,1,1};")
    plain, finer = (
        groups_of(io.mesh_part(path, size, cells="tetrahedra"))
        for size in (0.5, {None: 0.5, "face:1": 0.1, "solid:2": 0.2})
    )
    assert finer[2, 1]["elements"] == pytest.approx(4 / 3**0.5 / 0.1**2, rel=0.2)
    assert finer[3, 2]["elements"] > 4 * plain[3, 2]["elements"]
    for key, message in ((1, "write face:1 or solid:1"), ("lid", "no group lid")):
        with pytest.raises(MeshError, match=message):
            io.mesh_part(path, {key: 0.1})
    with pytest.raises(InputError, match="cells"):
        io.mesh_part(path, {"face:1": 1e-6})


def test_a_model_keeps_its_size_field_and_the_sizes_of_its_points():
    def triangles():
        return len(io.mesh_part(gmsh.model, 0.5).facet_tags.indices)

    with gmsh_session() as gmsh:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        plain = triangles()
        gmsh.model.mesh.setSize([(0, 1)], 0.02)
        assert triangles() > plain + 50
        field = gmsh.model.mesh.field
        field.setString(tag := field.add("MathEval"), "F", "0.1")
        field.setAsBackgroundMesh(tag)
        assert triangles() > 6 * 4 / 3**0.5 / 0.1**2
        field.setAsBackgroundMesh(ball := field.add("Ball"))
        centre = dict.fromkeys(("XCenter", "YCenter", "ZCenter"), 0.5)
        for name, value in (centre | {"Radius": 0.2, "VIn": 0.03, "VOut": 1}).items():
            field.setNumber(ball, name, value)
        x = io.mesh_part(gmsh.model, 0.1).mesh.geometry.x
        assert (np.linalg.norm(x - 0.5, axis=1) < 0.2).sum() > 4 * (4 / 3 * np.pi * 2**3)


def test_solve_takes_the_options_of_the_command(tmp_path):
    path = exported(tmp_path / "ball.step", lambda occ: occ.addSphere(0, 0, 0, 10))
    solution = poisson.solve(
        path, size=0.3, order=3, cells="tetrahedra", unit="cm", repair=True, degree=3
    )
    assert (solution.data.mesh.geometry.degree, [*solution.cells]) == (3, ["tetrahedron"])
    assert solution.integral == pytest.approx(4 * np.pi / 45, rel=1e-4)
    with pytest.raises(InputError, match="a mesh already"):
        poisson.solve(solution.data, order=2)


@pytest.mark.slow
def test_the_faces_are_listed_and_drawn_without_a_mesh(tmp_path):
    def build(occ):
        occ.addBox(0, 0, 0, 2, 2, 1)
        occ.addCylinder(1, 1, 1, 0, 0, 1, 0.5)

    path = exported(tmp_path / "two.step", build)
    (tmp_path / "a.stl").write_text(stl_text("a", box_facets((0, 0, 0), (1, 2, 3))))
    for part in (path, tmp_path / "a.stl"):
        options = "--faces", "--json", "--progress", f"--plot={tmp_path}/{part.stem}.png"
        done = run(BIN / "basix-pyramid", "info", part, *options)
        assert "meshing solid" not in done.stderr
        assert (tmp_path / f"{part.stem}.png").stat().st_size > 10_000
        meshed = groups_of(io.mesh_part(part, 0.5, 3))
        listed = {(g["dim"], g["tag"]): g for g in json.loads(done.stdout)["groups"]}
        assert listed.keys() == meshed.keys()
        for key, group in listed.items():
            for name, value in group.items():
                expected = meshed[key][name]
                assert value == (
                    expected if name == "name" else pytest.approx(expected, 1e-3, 1e-4)
                )


def test_an_assembly_of_other_files_is_told_as_such(tmp_path):
    path = exported(tmp_path / "all.step", lambda occ: occ.addPoint(0, 0, 0))
    link = "#9000 = DOCUMENT_FILE('wheel.stp','',$,#9001,'',$);\n#9001 = DOCUMENT_TYPE('');\n"
    path.write_text(path.read_text().replace("DATA;\n", f"DATA;\n{link}"))
    with pytest.raises(MeshError, match=r"parts are in other files \(wheel.stp\)"):
        io.mesh_part(path)


@pytest.mark.slow
@pytest.mark.parametrize(("radius", "fault"), [(2.99, "a gap insulates"), (3.01, "a sliver")])
def test_a_pin_that_does_not_quite_fit(tmp_path, radius, fault):
    def build(occ):
        occ.cut(
            [(3, occ.addBox(-8, -8, 0, 16, 16, 4))], [(3, occ.addCylinder(0, 0, 0, 0, 0, 4, 3))]
        )
        occ.addCylinder(0, 0, -2, 0, 0, 8, radius)

    path = exported(tmp_path / "pin.step", build)
    with pytest.warns(UserWarning, match="solids|pieces|cells follow") as told:
        io.mesh_part(path, 3)
    assert any(fault in str(warning.message) for warning in told)
    assert volume(io.mesh_part(path, 3, join=0.02)) == pytest.approx(1024 + 36 * np.pi, rel=2e-3)


def test_a_triangle_without_area_in_an_stl_file(tmp_path):
    (a, b, c), *rest = box_facets((0, 0, 0), (1, 1, 1))
    middle = (a + b) / 2
    facets = [[a, middle, c], [middle, b, c], [a, b, middle], *rest]
    (tmp_path / "a.stl").write_text(stl_text("a", facets))
    assert volume(io.mesh_part(tmp_path / "a.stl", 0.4)) == pytest.approx(1)


def test_the_solids_of_pro_engineer_have_the_names_of_their_products():
    with gmsh_session() as gmsh:
        gmsh.model.addDiscreteEntity(3, 1)
        gmsh.model.setEntityName(3, 1, "Shapes/AS1_ASM/PLATE/PLATE/=>[0:1:1:3]/SOLID")
        assert _label((3, 1)) == "PLATE"
