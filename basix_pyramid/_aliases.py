"""DOLFINx's paths under this package's name, and this package under DOLFINx's name."""

import builtins
import importlib
import sys
from collections.abc import Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, cast

from basix_pyramid._errors import UnsupportedImportError

_PACKAGE = "basix_pyramid"
#: These modules, with those inside them, are DOLFINx's own.
BORROWED = ("common", "cpp", "graph", "jit", "la", "log", "typing")
#: DOLFINx defines its names in these, and annotations use them. Each is the module around it here.
INNER_MODULES = (
    *(
        f"fem.{name}"
        for name in ("assemble", "bcs", "dofmap", "element", "forms", "function", "utils")
    ),
    "io.utils",
)
#: DOLFINx's other modules that scripts import, with what to use instead.
_MISSING = {"io.vtkhdf": "io.write or io.TimeSeries with a .vtkhdf file, and io.read_mesh"}
#: The modules that stand in for DOLFINx's of the same name.
_COUNTERPARTS = (
    "fem",
    "fem.petsc",
    "geometry",
    "io",
    "io.gmsh",
    "mesh",
    "nls",
    "nls.petsc",
    "plot",
)


def from_dolfinx(module: str) -> ModuleType:
    """Import one of DOLFINx's own modules."""
    importlib.import_module(f"{_PACKAGE}._backend")
    importlib.import_module("dolfinx.la.petsc")
    return importlib.import_module(module)


class Aliases:
    """Makes `import basix_pyramid.la.petsc`, `basix_pyramid.fem.forms` and the like work."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, short = name.partition(".")
        if package != _PACKAGE:
            return None
        if short in _MISSING:
            raise UnsupportedImportError(f"dolfinx.{short} is not supported: use {_MISSING[short]}")
        is_alias = short in INNER_MODULES or short.partition(".")[0] in BORROWED
        return ModuleSpec(name, cast(Any, self)) if is_alias else None

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        if name.partition(".")[2] in INNER_MODULES:
            sys.modules[name] = sys.modules[name.rpartition(".")[0]]
            return
        theirs = from_dolfinx(name.replace(_PACKAGE, "dolfinx", 1)).__name__
        # `cpp` is no package, so its modules cannot be looked for later.
        inner = [own for own in sys.modules if f"{own}.".startswith(f"{theirs}.")]
        sys.modules.update({own.replace("dolfinx", _PACKAGE, 1): sys.modules[own] for own in inner})


class _Overlay(ModuleType):
    """One of DOLFINx's modules, with this package's names over its own."""

    def __getattr__(self, name: str) -> Any:
        short = f"{self.__name__}.{name}".partition(".")[2]
        if short in (*_COUNTERPARTS, *INNER_MODULES):
            return _stand_in(f"dolfinx.{short}")
        if self.__name__ != "dolfinx":
            ours = importlib.import_module(self.__name__.replace("dolfinx", _PACKAGE, 1))
            if name in ours.__all__:
                return getattr(ours, name)
        return getattr(from_dolfinx(self.__name__), name)

    def __dir__(self) -> list[str]:
        return dir(from_dolfinx(self.__name__))


_stand_ins: dict[str, ModuleType] = {}


def _stand_in(name: str) -> ModuleType:
    if name.partition(".")[2] not in ("", *_COUNTERPARTS, *INNER_MODULES):
        return from_dolfinx(name)
    if name not in _stand_ins:
        _stand_ins[name] = module = _Overlay(name)
        for own in ("__doc__", "__loader__", "__package__", "__spec__"):
            delattr(module, own)
    return _stand_ins[name]


def stand_in_for_dolfinx() -> None:
    """From now on, `import dolfinx` gives this package to all code but DOLFINx and itself.

    Both need the real one, so `sys.modules` keeps that. What this package lacks stays DOLFINx's, so
    that a library can be imported even if some of it cannot be used.
    """
    plain_import, import_module = builtins.__import__, importlib.import_module

    def is_for_us(name: str, importer: Mapping[str, Any] | None) -> bool:
        package = str((importer or {}).get("__name__")).partition(".")[0]
        return name.partition(".")[0] == "dolfinx" and package not in ("dolfinx", _PACKAGE)

    def redirected(
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        if is_ours := not level and bool(globals) and is_for_us(name, globals):
            from_dolfinx("dolfinx")  # No sooner, so that a script can first set its environment.
            import_module(f"{_PACKAGE}._backend.hdf5").load_h5py()
        module = plain_import(name, globals, locals, fromlist, level)
        return _stand_in(name if fromlist else "dolfinx") if is_ours else module

    def by_name(name: str, package: str | None = None) -> ModuleType:
        if is_for_us(name, sys._getframe(1).f_globals):
            return redirected(name, {"__name__": None}, None, ["__name__"])
        return import_module(name, package)

    builtins.__import__, importlib.import_module = cast(Any, redirected), by_name
