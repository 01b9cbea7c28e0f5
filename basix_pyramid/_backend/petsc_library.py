"""The functions of PETSc that petsc4py lacks."""

import ctypes

from petsc4py import PETSc

#: This finds the symbols of the library that petsc4py links to.
PETSC = ctypes.CDLL(PETSc.__file__)

_Constructor = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
#: PETSc holds pointers to these for good.
_constructors: list[object] = []


def register_preconditioner(name: str, context: type) -> None:
    """Make `pc_type` with a name mean a Python preconditioner, with a new instance of a class."""
    path = f"{context.__module__}.{context.__name__}"

    def construct(address: int) -> int:
        pc = ctypes.c_void_p(address)
        return int(
            PETSC.PCSetType(pc, b"python")
            or PETSC.PCPythonSetType(pc, path.encode())
            or PETSC.PetscObjectChangeTypeName(pc, name.encode())
        )

    _constructors.append(_Constructor(construct))
    PETSC.PCRegister(name.encode(), _constructors[-1])
