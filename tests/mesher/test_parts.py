"""Meshing CAD parts, against closed forms and OpenCASCADE's own measures."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from helpers import COMM, ROOT, cube_facets, gmsh_session, groups_of, integral, script, stl_text

from basix_pyramid import InputError, MeshError, fem, io, mesh, poisson
from basix_pyramid.fem._internal import Evaluator
from basix_pyramid.mesh._internal import cell_patches, count_distorted, quadrature_samples

HOUSING = ROOT / "meshes/housing.step"
GMSH_FILES = Path(sys.prefix, "share/doc/gmsh")


def check_mesh(data, volume, tolerance=1e-4, quality=0.1):
    summary = mesh.summarise(data, 1)
    assert summary["volume"] == pytest.approx(volume, rel=tolerance)
    assert summary["worst_cell"]["quality"] > quality
    assert not count_distorted(data.mesh)
    return summary["cells"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_unions_and_cuts_of_a_model_that_stays_as_it_is(seed):
    rng = np.random.default_rng(seed)
    with gmsh_session() as gmsh:
        occ = gmsh.model.occ
        body = [(3, occ.addBox(0, 0, 0, *rng.uniform(1, 1.5, 3)))]
        for operation in (occ.fuse, occ.cut, occ.fuse, occ.cut):
            at, radius = rng.uniform(0, 1, 3), rng.uniform(0.2, 0.4)
            tool = [
                lambda at, r: occ.addBox(*at, *rng.uniform(0.3, 0.8, 3)),
                lambda at, r: occ.addSphere(*at, r),
                lambda at, r: occ.addCylinder(*at, *rng.normal(size=3), r),
            ][rng.integers(3)](at, radius)
            body = operation(body, [(3, tool)])[0]
        occ.synchronize()
        before = gmsh.model.getEntities()
        data = io.mesh_part(gmsh.model, 0.12)
        assert (gmsh.model.getEntities(), len(gmsh.model.mesh.getNodes()[0])) == (before, 0)
        cells = check_mesh(data, sum(occ.getMass(*solid) for solid in body), quality=0.005)
    assert cells["hexahedron"] > 50


def test_the_grid_follows_a_turned_box_and_the_shell_is_one_cell_thick(directory):
    text = "Box(1) = {0, 0, 0, 1, 0.8, 0.6}; Rotate {{1, 2, 3}, {9, 0, 0}, 0.7} {Volume{1};}"
    data = io.mesh_part(script(directory, text), 0.1)
    assert check_mesh(data, 0.48, 1e-12)["hexahedron"] == 8 * 6 * 4
    assert data.mesh.geometry.degree == 1


@pytest.mark.parallel(2)
def test_solids_share_their_faces_and_keep_the_groups_of_a_script(directory):
    text = """Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 1, 1, 1};
        Box(3) = {2, 0, 0, 0.05, 1, 1};
        Physical Volume("soft") = {1}; Physical Volume("hard") = {2, 3};
        Physical Surface("hot") = {1}; Physical Surface("cold") = {14};
        Physical Surface("joint") = {2};
        Transfinite Volume{1}; Mesh.RecombineAll = 1;"""
    data = io.mesh_part(script(directory, text), 0.2)
    assert check_mesh(data, 2.05, 1e-12)["hexahedron"] == 2 * 3**3
    assert groups_of(data)[2, "joint"]["area"] == pytest.approx(1)
    solution = poisson.solve(
        data, diffusivity={None: 1, "hard": 2.1}, dirichlet={"hot": 1.5, "cold": 0}
    )
    assert solution.boundary_fluxes()["cold"] == pytest.approx(1, rel=1e-9)


def test_a_step_file_gives_its_names_and_each_face_its_area_and_centre():
    data = io.mesh_part(HOUSING, 6)
    groups = groups_of(data)
    assert groups[2, "bore"]["area"] == pytest.approx(2 * np.pi * 13 * 44, rel=1e-4)
    assert groups[2, "bore"]["centre"] == pytest.approx([0, 0, 42], abs=1e-3)
    assert groups[2, "bolts"]["area"] == pytest.approx(2 * 2 * np.pi * 5 * 16, rel=1e-4)
    assert (3, "housing") in groups
    assert sum(dim == 2 for dim, _ in groups) == 15 + 1


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "cells"), [("iges", "hybrid"), ("brep", "tetrahedra")])
def test_other_formats_and_a_file_that_gmsh_reads_back(directory, suffix, cells):
    with gmsh_session() as gmsh:
        gmsh.model.occ.addCylinder(0, 0, 0, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        gmsh.write(str(part := directory / f"a.{suffix}"))
    path = io.generate_mesh(part, directory / "a.msh", 0.35, 3, cells=cells)
    assert ("hexahedron" in check_mesh(io.read_mesh(path), 2 * np.pi)) == (cells == "hybrid")
    with gmsh_session(path) as gmsh:
        measures = []
        for dim in (2, 3):
            measures.append(0)
            for kind in gmsh.model.mesh.getElementTypes(dim):
                points, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss8")
                determinants = gmsh.model.mesh.getJacobians(kind, points)[1]
                assert determinants.min() > 0
                measures[-1] += (determinants.reshape(-1, len(weights)) @ weights).sum()
    assert measures == pytest.approx([6 * np.pi, 2 * np.pi], rel=1e-4)


def test_an_stl_file_with_a_cavity_named_sections_and_triangles_turned_any_way(directory):
    text = stl_text("outside", cube_facets(0, 3)) + stl_text("cavity", cube_facets(1, 2))
    (directory / "a.stl").write_text(text)
    data = io.mesh_part(directory / "a.stl", 0.25)
    assert check_mesh(data, 26, 1e-9)["hexahedron"] > 500
    assert groups_of(data)[2, "cavity"]["area"] == pytest.approx(6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "volume"),
    [("examples/boolean/component8.step", 3, 18384.4), ("examples/api/object.stl", 1, 4629.6)],
)
def test_the_parts_that_come_with_gmsh(name, size, volume):
    if not (GMSH_FILES / name).exists():
        pytest.skip("this gmsh has no examples")
    check_mesh(io.mesh_part(GMSH_FILES / name, size), volume, 1e-3, 0.005)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_serendipity_keeps_its_order_on_a_curved_ball(directory, degree):
    """The boundary data are zero, so only the true ball has this solution."""
    part = script(directory, "Sphere(1) = {0, 0, 0, 1};")
    errors = []
    for size in (0.3, 0.15):
        r2 = "(x^2 + y^2 + z^2)"
        source = f"(6 + 4 * {r2}) * exp({r2})"
        solution = poisson.solve(io.mesh_part(part, size, degree), degree=degree, source=source)
        assert (solution.family, "hexahedron" in solution.cells) == ("serendipity", True)
        x = ufl.SpatialCoordinate(solution.data.mesh)
        error = Evaluator((solution.u - np.e + ufl.exp(ufl.dot(x, x))) ** 2)
        samples = quadrature_samples(cell_patches(solution.data.mesh), 2 * degree + 2)
        errors.append(sum((error(s) * weights).sum() for s, weights in samples) ** 0.5)
    assert np.log2(errors[0] / errors[1]) > degree + 0.7


def test_hcurl_and_hdiv_keep_their_order_on_a_curved_ball(directory):
    """Only its tetrahedra are curved, so there is no warning."""
    part = script(directory, "Sphere(1) = {0, 0, 0, 1};")
    errors = []
    for size in (0.3, 0.15):
        msh = io.mesh_part(part, size, 3).mesh
        x, y, z = ufl.SpatialCoordinate(msh)
        exact = ufl.as_vector([ufl.sin(y + z) * ufl.exp(x), ufl.cos(x + y - z), ufl.sin(x + y + z)])
        for family, d in (("N1curl", ufl.curl), ("RT", ufl.div)):
            u = fem.Function(fem.functionspace(msh, (family, 3)))
            u.interpolate(exact)
            for e in (u - exact, d(u) - d(exact)):
                errors.append(integral(ufl.inner(e, e) * ufl.dx(degree=8), msh) ** 0.5)
    assert np.log2(np.divide(errors[:4], errors[4:])).min() > 2.7


@pytest.mark.parallel(2)
def test_bad_parts_are_refused_and_none_is_run(directory):
    trap = f'Printf("ran") > "{directory / "ran"}";\n'
    trap += 'SetFactory("OpenCASCADE");Box(1)={0,0,0,1,1,1};\n'
    files = {
        "open.stl": (stl_text("a", cube_facets(0, 1)[1:]), "open along 3 edges"),
        "empty.step": ("", "empty"),
        "sheet.geo": ('SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};', "no solid"),
        **{
            f"script.{suffix}": (trap, "not a valid|no solid") for suffix in ("step", "brep", "stl")
        },
    }
    for name, (text, message) in files.items():
        if COMM.rank == 0:
            (directory / name).write_text(text)
        with pytest.raises(MeshError, match=f"{re.escape(name)}: .*({message})"):
            io.mesh_part(directory / name)
    assert not (directory / "ran").exists()
    with pytest.raises(InputError, match=r"size 0.001, with about 2.1e\+14 cells"):
        io.mesh_part(HOUSING, 1e-3)
