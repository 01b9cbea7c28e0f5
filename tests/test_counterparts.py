"""Each public name of DOLFINx is here, or says what to use. Small habits of scripts work."""

import importlib

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import dolfinx.plot
import numpy as np
import pytest
import ufl
from helpers import COMM, ROOT, cube, from_arrays, integral

import basix_pyramid
from basix_pyramid import InputError, UnsupportedError, fem, geometry, mesh
from basix_pyramid._backend.counterparts import ADVICE


@pytest.mark.parametrize("module", [*ADVICE, "plot"])
def test_each_name_of_dolfinx_is_offered_or_refused_with_advice(module):
    theirs, ours = (importlib.import_module(f"{p}.{module}") for p in ("dolfinx", "basix_pyramid"))
    defined = {n for n, v in vars(theirs).items() if getattr(v, "__module__", 0) == theirs.__name__}
    names = {n for n in defined | {*getattr(theirs, "__all__", ())} if not n.startswith("_")}
    refused = {name for group in ADVICE.get(module, ()) for name in group.split()}
    assert refused == names - set(ours.__all__)
    page = (ROOT / "docs/compatibility.md").read_text().partition("## What is missing")[2]
    page = page.partition("## Scripts that run")[0]
    for name in refused:
        assert not hasattr(ours, name)
        assert f"`{name}`" in page
        with pytest.raises(UnsupportedError, match=f"{name} is not supported: ."):
            getattr(ours, name)
        with pytest.raises(ImportError, match=f"{name} is not supported: ."):
            exec(f"from {ours.__name__} import {name}")
    with pytest.raises(AttributeError, match="has no attribute"):
        _ = ours.nothing_of_the_kind


def test_modules_and_facts_that_are_dolfinx_own():
    for name in ("la", "la.petsc", "log", "common", "graph"):
        theirs = importlib.import_module(f"dolfinx.{name}")
        assert importlib.import_module(f"basix_pyramid.{name}") is theirs
        assert theirs.__spec__.name == theirs.__name__
    assert basix_pyramid.la.petsc.create_vector_wrap is dolfinx.la.petsc.create_vector_wrap
    for name in dolfinx.__all__:
        if name.startswith("has_"):
            assert getattr(basix_pyramid, name) is getattr(dolfinx, name)
    assert not hasattr(basix_pyramid, "has_nothing")
    with pytest.raises(ImportError, match=r"use io\.write"):
        importlib.import_module("basix_pyramid.io.vtkhdf")
    assert importlib.import_module("basix_pyramid.cpp.mesh").CellType is mesh.CellType
    assert importlib.import_module("basix_pyramid.fem.bcs").DirichletBC is fem.DirichletBC
    assert basix_pyramid.fem.forms.Form is fem.Form
    assert basix_pyramid.__version__ != dolfinx.__version__


def test_dolfinx_own_functions_say_where_to_import_from(tmp_path):
    msh = from_arrays(*cube())
    V = fem.functionspace(msh, ("P", 1))
    for call in (
        lambda: dolfinx.plot.vtk_mesh(V),
        lambda: dolfinx.io.XDMFFile(COMM, tmp_path / "a.xdmf", "w").write_mesh(msh),
        lambda: dolfinx.io.XDMFFile(COMM, tmp_path / "b.xdmf", "w").write_function(fem.Function(V)),
        lambda: dolfinx.mesh.locate_entities(msh, 2, lambda x: x[0] < 1),
    ):
        with pytest.raises(InputError, match="from basix_pyramid"):
            call()
    assert not hasattr(V, "_cpp_object")


def test_small_habits():
    msh = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
    mesh.locate_entities_boundary(msh, 2, lambda x: x[0] < 0.1)
    assert msh.topology.connectivity(2, 3).num_nodes == 18
    assert fem.form(1.0) == 1.0
    assert (1 * ufl.dx(from_arrays(*cube()))).ufl_domain().ufl_cargo().comm.size == COMM.size
    with pytest.raises(UnsupportedError, match="three-dimensional"):
        flat = basix.ufl.element("P", "triangle", 1, shape=(2,))
        mesh.create_mesh(COMM, np.array([[0, 1, 2]]), flat, np.eye(3, 2))


@pytest.mark.parallel(2)
def test_incident_entities_are_those_of_dolfinx():
    msh = mesh.create_unit_cube(COMM, 2, 2, 2)
    for d0, d1 in np.ndindex(4, 4):
        entities = mesh.locate_entities(msh, d0, lambda x: x[0] + x[1] < 1.1)
        found = mesh.compute_incident_entities(msh.topology, entities, d0, d1)
        msh.topology.create_connectivity(d0, d1)
        assert list(found) == list(
            dolfinx.mesh.compute_incident_entities(msh.topology, entities, d0, d1)
        )


def test_the_faces_of_a_hybrid_mesh_have_their_edges():
    topology = from_arrays(*cube()).topology
    for facet in range(topology.index_map(2).size_local):
        edges, corners = (mesh.compute_incident_entities(topology, [facet], 2, d) for d in (1, 0))
        assert len(edges) == len(corners)
        assert list(mesh.compute_incident_entities(topology, edges, 1, 0)) == list(corners)


@pytest.mark.parallel(2, 3)
def test_a_global_tree_finds_the_ranks_of_a_point():
    msh = from_arrays(*cube(4))
    tree = geometry.bb_tree(msh, 3)
    assert tree.num_bboxes == 2 * msh.topology.index_map(3).size_local - 1
    box = [msh.geometry.x.min(axis=0), msh.geometry.x.max(axis=0)]
    np.testing.assert_allclose(tree.bbox_coordinates[-2:], box, atol=1e-14)
    np.testing.assert_allclose(tree.get_bbox(tree.num_bboxes - 1), box, atol=1e-14)
    own = mesh.compute_midpoints(msh, 3, [0])
    ranks = geometry.compute_collisions_points(tree.create_global_tree(COMM), own)
    assert COMM.rank in ranks.links(0)


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("element", [("serendipity", 5), "mixed"], ids=str)
def test_the_diagonal_of_a_form_is_that_of_its_matrix(element):
    msh = from_arrays(*cube())
    if element == "mixed":
        parts = [fem.functionspace(msh, e).ufl_element() for e in (("P", 1, (2,)), ("DG", 0))]
        element = basix.ufl.mixed_element(parts)
    V = fem.functionspace(msh, element)
    a = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    A = fem.petsc.assemble_matrix(fem.form(a))
    A.assemble()
    b = fem.assemble_vector(fem.form(a, form_compiler_options={"part": "diagonal"}))
    b.scatter_reverse(basix_pyramid.la.InsertMode.add)
    np.testing.assert_allclose(b.petsc_vec.array, A.getDiagonal().array, rtol=1e-12)


def test_the_cache_may_be_named_by_a_string(tmp_path):
    msh = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
    M = fem.form(1 * ufl.dx(msh), jit_options={"cache_dir": str(tmp_path)})
    assert fem.assemble_scalar(M) == pytest.approx(integral(1 * ufl.dx(msh), msh))
    assert any(tmp_path.iterdir())
