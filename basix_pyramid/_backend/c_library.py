"""Calling the package's own C with NumPy arrays.

The declarations are read from the source, and each array is checked against its own. cffi would do
that too, but its parser takes longer to start than a small problem takes to solve.
"""

import ctypes
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from basix_pyramid._backend.jit import Compiled, compile_c

_NUMBERS: dict[str, Any] = {
    "double": ctypes.c_double,
    "float": ctypes.c_float,
    "int": ctypes.c_int,
    "int8_t": ctypes.c_int8,
    "int32_t": ctypes.c_int32,
    "int64_t": ctypes.c_int64,
    "uintptr_t": ctypes.c_size_t,
}
_DTYPES = {name: np.dtype(kind) for name, kind in _NUMBERS.items()}


class _Variable(NamedTuple):
    """A parameter of a function, or a field of a struct."""

    name: str
    kind: str
    is_pointer: bool

    @property
    def ctype(self) -> Any:
        return ctypes.c_void_p if self.is_pointer else _NUMBERS[self.kind]

    def convert(self, value: Any) -> Any:
        """Return what ctypes takes for a number, an array, some structs, or None."""
        if not isinstance(value, np.ndarray):
            return ctypes.addressof(value) if isinstance(value, ctypes.Array) else value
        if value.dtype != _DTYPES.get(self.kind, value.dtype) or not value.flags.c_contiguous:
            raise TypeError(f"{self.name} must be a contiguous array of {self.kind}")
        return value.ctypes.data


def _variables(declarations: list[str]) -> list[_Variable]:
    variables = []
    for declaration in declarations:
        plain = declaration.replace("const ", "").replace("restrict ", "")
        kind, _, names = plain.strip().partition(" ")
        variables += [_Variable(n.strip(" *\n"), kind, "*" in n) for n in names.split(",") if n]
    return variables


class CLibrary:
    """A compiled C file. Its functions are attributes.

    Args:
        source: The file.
        real: What the macro REAL stands for.
    """

    def __init__(self, source: Path, real: npt.DTypeLike) -> None:
        name = "float" if np.dtype(real) == np.float32 else "double"
        self._library = ctypes.CDLL(str(compile_c(source, f"REAL={name}")))
        text = re.sub(r"(?s)/\*.*?\*/", "", source.read_text()).replace("REAL", name)
        functions = re.findall(r"(?m)^(\w+) (\w+)\(([^)]*)\)\s*{", text)
        self._functions = {name: (result, listed) for result, name, listed in functions}
        self._structs = {
            name: {field.name: field for field in _variables(body.split(";"))}
            for body, name in re.findall(r"typedef struct\s*{([^}]*)} (\w+);", text)
        }

    def _declared(self, name: str) -> tuple[Any, list[_Variable]]:
        result, listed = self._functions[name]
        parameters = _variables(listed.split(","))
        function = getattr(self._library, name)
        function.restype = _NUMBERS.get(result)
        function.argtypes = [parameter.ctype for parameter in parameters]
        return function, parameters

    def __getattr__(self, name: str) -> Callable[..., Any]:
        function, parameters = self._declared(name)

        def call(*arguments: Any) -> Any:
            return function(*[p.convert(a) for p, a in zip(parameters, arguments, strict=True)])

        setattr(self, name, call)
        return call

    def bound(self, name: str, *arguments: Any) -> Callable[..., Any]:
        """Return a call that is quick to repeat, and lacks at most some last numbers."""
        function, parameters = self._declared(name)
        pairs = zip(parameters[: len(arguments)], arguments, strict=True)
        call = functools.partial(function, *(p.convert(a) for p, a in pairs))
        vars(call)["arguments"] = arguments  # Keeps the arrays alive.
        return call

    def structs(self, name: str, values: list[dict[str, Any]]) -> Compiled:
        """Return an array of structs, which keeps its arrays alive. Other fields are zero."""
        fields = self._structs[name]
        array = (_struct_type(tuple(fields.values())) * len(values))()
        for struct, given in zip(array, values, strict=True):
            for field, value in given.items():
                setattr(struct, field, fields[field].convert(value))
        array.values = values
        return array


@functools.cache
def _struct_type(fields: tuple[_Variable, ...]) -> Any:
    return type("Struct", (ctypes.Structure,), {"_fields_": [(f.name, f.ctype) for f in fields]})


_load = functools.cache(CLibrary)


def load_c(source: Path, real: npt.DTypeLike = np.float64) -> CLibrary:
    """Return the functions of a C file, compiling it if need be."""
    return _load(source, np.dtype(real))
