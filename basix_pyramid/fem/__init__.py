"""Spaces, functions, forms and assembly on hybrid meshes, in the words of `dolfinx.fem`."""

from basix_pyramid import _backend  # noqa: F401

# isort: split
from typing import TYPE_CHECKING

from basix_pyramid._backend import counterparts
from basix_pyramid._backend.borrowed import IntegralType, extract_function_spaces
from basix_pyramid.fem import petsc
from basix_pyramid.fem._assembly.assemble import (
    apply_lifting,
    assemble_matrix,
    assemble_scalar,
    assemble_vector,
    create_matrix,
    create_vector,
    set_bc,
)
from basix_pyramid.fem._assembly.form import Form, form
from basix_pyramid.fem._assembly.regions import compute_integration_domains
from basix_pyramid.fem._functions.bcs import DirichletBC, bcs_by_block, dirichletbc
from basix_pyramid.fem._functions.discrete_operators import (
    discrete_curl,
    discrete_gradient,
    interpolation_matrix,
)
from basix_pyramid.fem._functions.expression import Expression
from basix_pyramid.fem._functions.function import Constant, Function
from basix_pyramid.fem._functions.point_values import evaluate
from basix_pyramid.fem._spaces.locate_dofs import locate_dofs_geometrical, locate_dofs_topological
from basix_pyramid.fem._spaces.space import FunctionSpace, functionspace

__all__ = [
    "Constant",
    "DirichletBC",
    "Expression",
    "Form",
    "Function",
    "FunctionSpace",
    "IntegralType",
    "apply_lifting",
    "assemble_matrix",
    "assemble_scalar",
    "assemble_vector",
    "bcs_by_block",
    "compute_integration_domains",
    "create_matrix",
    "create_vector",
    "dirichletbc",
    "discrete_curl",
    "discrete_gradient",
    "evaluate",
    "extract_function_spaces",
    "form",
    "functionspace",
    "interpolation_matrix",
    "locate_dofs_geometrical",
    "locate_dofs_topological",
    "petsc",
    "set_bc",
]

if not TYPE_CHECKING:
    __getattr__ = counterparts.refusing(__name__)
