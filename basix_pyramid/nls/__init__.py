"""DOLFINx's deprecated Newton solver, which most published programs use."""

from basix_pyramid.nls import petsc

__all__ = ["petsc"]
