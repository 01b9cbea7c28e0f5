"""What to tell a user who asks for something of DOLFINx that is not here."""

import dis
import sys
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, NoReturn

from basix_pyramid._aliases import INNER_MODULES
from basix_pyramid._errors import InputError, UnsupportedImportError, UnsupportedNameError

_FLAT = "meshes have three dimensions; use create_box or create_hybrid_cube, one cell thick"

_SUBMESHES = "integrate over tags, with dx(1), ds(1) or dS(1), and fix the DOFs that are not needed"
_OWN_ARRAYS = "it takes nothing of this package, so import it from DOLFINx"
_FORMS = "use fem.form, which compiles a form and packs its data"
_PATTERNS = "use create_matrix, which makes the pattern of a form"
_ELEMENTS = "use fem.functionspace, and the `element` and `dofmap` of its result"
_POINTS = "use fem.evaluate, which finds points on any rank, or compute_colliding_cells"
_TAGS = "use meshtags, with entities from locate_entities or from a file"

#: For each module, DOLFINx's public names that it lacks, with what to do instead.
ADVICE = {
    "mesh": {
        "DiagonalType create_interval create_unit_interval create_rectangle create_unit_square "
        "create_point_mesh": _FLAT,
        "EntityMap entity_map create_submesh transfer_meshtags_to_submesh": _SUBMESHES,
        "build_dual_graph cell_dim to_string to_type": _OWN_ARRAYS,
        "create_geometry": "use create_mesh, or write into mesh.geometry.x",
        "entities_to_geometry": "use plot.vtk_mesh(mesh, dim, entities), or geometry.dofmaps",
        "meshtags_from_entities": _TAGS,
    },
    "fem": {
        "CoordinateElement ElementMetaData coordinate_element transpose_dofmap": _OWN_ARRAYS,
        "DofMap FiniteElement create_dofmaps finiteelement": _ELEMENTS,
        "build_sparsity_pattern create_sparsity_pattern": _PATTERNS,
        "compile_form create_form form_cpp_class mixed_topology_form pack_coefficients "
        "pack_constants": _FORMS,
        "create_interpolation_data": "use Function.interpolate, which works between meshes",
        "interpolate_geometry": "use mesh.create_mesh with cells of the degree that you need",
    },
    "fem.petsc": {
        "cffi_utils ctypes_utils numba_utils get_petsc_lib": _OWN_ARRAYS,
    },
    "io": {
        "distribute_entity_data": _TAGS,
        "vtkhdf": "use io.write or io.TimeSeries with a .vtkhdf file, and io.read_mesh",
    },
    "io.gmsh": {
        "TopologyDict cell_perm_array extract_geometry extract_topology_and_markers ufl_mesh": (
            "use model_to_mesh, which takes all cell types"
        ),
    },
    "geometry": {
        "PointOwnershipData determine_point_ownership compute_closest_entity create_midpoint_tree "
        "squared_distance": _POINTS,
        "compute_collisions_trees": "use compute_collisions_points, with the cells' midpoints",
        "compute_distance_gjk compute_distances_gjk": _OWN_ARRAYS,
    },
}


def refusing(module: str) -> Callable[[str], ModuleType]:
    """Return the `__getattr__` of one of the modules of `ADVICE`."""
    short = module.partition(".")[2]
    advice = {name: text for names, text in ADVICE[short].items() for name in names.split()}

    def refuse(name: str) -> ModuleType:
        if f"{short}.{name}" in INNER_MODULES:
            return sys.modules[module]
        if name not in advice:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        message = f"dolfinx.{short}.{name} is not supported: {advice[name]}"
        caller = sys._getframe(1)
        if dis.opname[caller.f_code.co_code[caller.f_lasti]] == "IMPORT_FROM":
            raise UnsupportedImportError(message)
        raise UnsupportedNameError(message)

    return refuse


class Counterpart:
    """An object that is like one of DOLFINx's, but that DOLFINx's own functions cannot take."""

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            caller = sys._getframe(1).f_globals.get("__name__", "")
            kind = type(self).__name__
            if caller.startswith("dolfinx.") and (
                name == "_cpp_object" or caller == "dolfinx.plot"
            ):
                raise InputError(
                    f"{caller} cannot take a {kind} of basix_pyramid: import the same function "
                    "or class from basix_pyramid, unless docs/compatibility.md lists it as missing"
                )
            raise AttributeError(
                f"{kind!r} object has no attribute {name!r}. If DOLFINx's has it, it is not "
                "supported: see docs/compatibility.md",
                name=name,
                obj=self,
            )
