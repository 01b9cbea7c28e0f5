"""What the layers above may use of `fem`, beside its public names. It is not for users."""

from basix_pyramid.fem._compiler.coordinate_function import (
    CoordinateFunction,
    is_coordinate_function,
)
from basix_pyramid.fem._compiler.evaluator import Evaluator, ExpressionLike
from basix_pyramid.fem._compiler.field import Field, FieldCoefficient, field_of
from basix_pyramid.fem._compiler.terminals import expand, leaves
from basix_pyramid.fem._functions.expression import check_mesh
from basix_pyramid.fem._functions.function import frozen
from basix_pyramid.fem._functions.interpolate import Source, call_at, interpolate
from basix_pyramid.fem._functions.point_values import cell_values, check_found, values_at
from basix_pyramid.fem._matrix_free.coefficients import Datum
from basix_pyramid.fem._matrix_free.diffusion import Diffusion, OnFacets
from basix_pyramid.fem._multigrid.preconditioner import Preconditioner
from basix_pyramid.fem._multigrid.presets import direct_options
from basix_pyramid.fem._quadrature.degree import operator_degree
from basix_pyramid.fem._quadrature.rules import QuadratureRule, apexes_of, choose_rule, patch_rule
from basix_pyramid.fem._spaces.broken import jumps_on
from basix_pyramid.fem._spaces.element import AnyElement, Element, MixedElement, discontinuous
from basix_pyramid.fem._spaces.element_names import as_element
from basix_pyramid.fem._spaces.memory_estimates import (
    BYTES_PER_MATRIX_ENTRY,
    COARSER,
    CellCounts,
    cell_counts,
    estimate_dofs,
    estimate_entries,
)
from basix_pyramid.fem._spaces.numbering import dof_points
from basix_pyramid.fem._spaces.space import (
    broken_space,
    element_of,
    mesh_of,
    numbering_of,
    parts_of,
    space_at_degree,
    with_shape,
)
from basix_pyramid.fem.petsc._solving import failure, run_solver
