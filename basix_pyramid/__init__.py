"""Pyramid finite elements, and hybrid meshes, for FEniCSx.

The elements need only Basix and NumPy. The submodules `mesh`, `fem`, `geometry`, `io`, `solvers`,
`poisson` and `plot` need DOLFINx. Everything is loaded on first use.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from basix_pyramid import _aliases
from basix_pyramid._errors import InputError, MeshError, SolverError, UnsupportedError

if TYPE_CHECKING:
    from dolfinx import default_real_type, default_scalar_type, la

    from basix_pyramid.elements import create_element, make_quadrature

__version__ = "0.2.0"

__all__ = [
    "InputError",
    "MeshError",
    "SolverError",
    "UnsupportedError",
    "create_element",
    "default_real_type",
    "default_scalar_type",
    "la",
    "make_quadrature",
]

_SUBMODULES = {
    "elements",
    "fem",
    "geometry",
    "io",
    "mesh",
    "nls",
    "plot",
    "poisson",
    "solvers",
    "ufl",
}
#: These values are DOLFINx's own, and so are all that start with `has_`.
_FACTS = (
    "default_real_type",
    "default_scalar_type",
    "git_commit_hash",
    "hardware_concurrency",
    "ufcx_signature",
)


sys.meta_path.insert(0, _aliases.Aliases())


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES or name in _aliases.BORROWED:
        return importlib.import_module(f"{__name__}.{name}")
    if name in ("create_element", "make_quadrature"):
        return getattr(importlib.import_module(f"{__name__}.elements"), name)
    if (name in _FACTS or name.startswith("has_")) and hasattr(
        theirs := _aliases.from_dolfinx("dolfinx"), name
    ):
        return getattr(theirs, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
