"""The rules of `docs/architecture.md`."""

import ast
import collections
import functools
import graphlib
import importlib
import re

from helpers import ROOT

PACKAGE = ROOT / "basix_pyramid"
SOURCES = sorted(PACKAGE.rglob("*.py"))
#: A part may import only itself and the parts before it.
LAYERS = [
    "_errors",
    "_aliases",
    "_types",
    "_arrays",
    "_messages",
    "_files",
    "_group_keys",
    "_periods",
    "_readers",
    "_mesher",
    "elements",
    "ufl",
    "_backend",
    "mesh",
    "geometry",
    "fem",
    "nls",
    "solvers",
    "io",
    "poisson",
    "plot",
    "cli",
    "__main__",
]
#: Likewise within a part: each room may import only those before it.
ROOMS = {
    "mesh": "_core _building _curving _summary _groups _refining",
    "fem": "_spaces _quadrature _compiler _functions _interior_facets _assembly _matrix_free "
    "_multigrid petsc",
    "io": "_overwriting _reading _writing _saved gmsh",
}
#: All that the layers above `_backend` use of DOLFINx. Its next release, as read at 4c25ace, keeps
#: these. Whatever is added here must have been looked up there.
STABLE_IN_DOLFINX = """
    default_real_type default_scalar_type common.IndexMap
    fem.Constant fem.CoordinateElement fem.Function
    geometry.BoundingBoxTree geometry.bb_tree geometry.compute_collisions_points
    graph.AdjacencyList graph.adjacencylist
    la la.BlockMode la.InsertMode la.MatrixCSR la.Vector la.matrix_csr la.vector
    mesh.CellType mesh.GhostMode mesh.Mesh mesh.MeshTags mesh.Topology mesh.create_box
    mesh.create_cell_partitioner mesh.create_unit_cube mesh.exterior_facet_indices mesh.Geometry
    mesh.IdentityPartitionerPlaceholder mesh.RefinementOption mesh.mark_maximum
"""


@functools.cache
def nodes(path):
    return list(ast.walk(ast.parse(path.read_text())))


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports(path):
    """Yield the module and the name of each import. `import a.b` is the name b of a."""
    for node in nodes(path):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ((node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.rpartition(".")[::2] for alias in node.names)


def imports_from_other_parts():
    for path in SOURCES:
        for module, name in imports(path):
            top, part, *_ = [*f"{module}.{name}".split("."), ""]
            if (
                top == "basix_pyramid"
                and part in LAYERS
                and part_of(path) not in (part, "__init__")
            ):
                yield path, part, module, name


def test_imports_point_one_way():
    for path, part, module, name in imports_from_other_parts():
        assert LAYERS.index(part) < LAYERS.index(part_of(path)), f"{path} imports {module}.{name}"


def test_the_rooms_of_a_part_have_an_order_too():
    for part, names in ROOMS.items():
        order = [*names.split(), "_internal", "__init__"]
        for path in (PACKAGE / part).rglob("*.py"):
            own = order.index(path.relative_to(PACKAGE / part).parts[0].removesuffix(".py"))
            for module, name in imports(path):
                if room := re.match(rf"basix_pyramid\.{part}\.(\w+)", f"{module}.{name}"):
                    assert room[1] in order[: own + 1], f"{path} imports {module}.{name}"


def test_no_modules_import_each_other():
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
    graph = {
        own: {other for module, name in imports(path) for other in (module, f"{module}.{name}")}
        for own, path in names.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(names)


def test_the_page_names_each_room_and_only_files_that_exist():
    page = (ROOT / "docs/architecture.md").read_text()
    for path in PACKAGE.rglob("__init__.py"):
        assert path.parent == PACKAGE or f"{path.parent.name}/" in page, path
    for name in re.findall(r"`([\w/]+\.(?:py|c))`", page):
        assert any(path.match(name) for top in (PACKAGE, ROOT / "tests") for path in top.rglob("*"))


def test_a_part_is_used_through_its_public_names_and_its_stated_interface_alone():
    for path, part, module, name in imports_from_other_parts():
        if module != "basix_pyramid":
            assert not name.startswith("_"), f"{path} imports {name}"
            if not part.startswith("_"):
                assert not re.search(r"\._(?!internal$)", module), f"{path} imports {module}"
                if not module.endswith("._internal"):
                    assert name in importlib.import_module(module).__all__, f"{path}: {name}"


def test_a_stated_interface_is_all_used_and_none_of_it_public():
    used = {(module, name) for _, _, module, name in imports_from_other_parts()}
    for path in PACKAGE.glob("*/_internal.py"):
        public = importlib.import_module(f"basix_pyramid.{part_of(path)}")
        for _, name in imports(path):
            assert (f"{public.__name__}._internal", name) in used, f"nothing uses {name} of {path}"
            assert not hasattr(public, name), f"{name} of {path} shows to users"


def test_an_attribute_with_an_underscore_is_private_to_its_module():
    for path in SOURCES:
        own = {"_asdict", "_make", "_replace", "_getframe", "_exit"}  # The standard library's.
        used = set()
        for node in nodes(path):
            if isinstance(node, ast.FunctionDef | ast.AnnAssign):
                own.add(getattr(node, "name", None) or getattr(node.target, "id", None))
            if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
                on_self = isinstance(node.value, ast.Name) and node.value.id == "self"
                (own if on_self and isinstance(node.ctx, ast.Store) else used).add(node.attr)
        if path.name != "cpp.py":
            assert used <= own, f"{path} uses {used - own}"


def test_one_name_is_one_class():
    names = [n.name for path in SOURCES for n in nodes(path) if isinstance(n, ast.ClassDef)]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


def test_only_the_backend_uses_what_may_change_in_dolfinx():
    for path in SOURCES:
        if part_of(path) != "_backend":
            text = "\n".join(ast.unparse(n) for n in nodes(path) if isinstance(n, ast.Attribute))
            text += "".join(f"\n{module}.{name}" for module, name in imports(path))
            used = set(re.findall(r"(?m)^(?:dolfinx\.|(?=la\.))(\w+\.\w+|la$)", text))
            assert used <= set(STABLE_IN_DOLFINX.split()), path
            assert "_cpp_object" not in text, path


def test_each_public_module_lists_its_names():
    for path in SOURCES:
        parts = path.relative_to(ROOT).with_suffix("").parts
        parts = parts[:-1] if parts[-1] == "__init__" else parts
        if not any(part.startswith("_") for part in parts):
            module = importlib.import_module(".".join(parts))
            assert all(hasattr(module, name) for name in module.__all__), path


def test_each_part_has_a_folder_of_tests():
    parts = {path.parent.name.lstrip("_") for path in PACKAGE.glob("*/__init__.py")}
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders == parts
