"""From the integrals of a form on a hybrid mesh to FFCx kernels on one of its blocks."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import basix.ufl
import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.core.expr import Expr

from basix_pyramid._backend import cpp
from basix_pyramid._backend.index_maps import local_size
from basix_pyramid._backend.jit import compile_form
from basix_pyramid._backend.transformations import KernelTransformations
from basix_pyramid._types import Floats, Options
from basix_pyramid.elements._internal import outward_normals
from basix_pyramid.fem._assembly.integrand import Integrand
from basix_pyramid.fem._compiler.field import FieldCoefficient, field_of
from basix_pyramid.fem._compiler.quantities import PER_ENTITY
from basix_pyramid.fem._compiler.terminals import leaves
from basix_pyramid.fem._quadrature.rules import QuadratureRule
from basix_pyramid.fem._spaces.dofmap import (
    block_transformations,
    needs_transformations,
    patch_codes,
    patch_dofs,
)
from basix_pyramid.fem._spaces.element import count_indices, ffcx_element
from basix_pyramid.fem._spaces.space import FunctionSpace
from basix_pyramid.fem._spaces.transformations import Way
from basix_pyramid.mesh._internal import Block, Patch

#: Gives the values of one coefficient of a kernel, with one row for each cell of a patch.
type _Packer = Callable[[Patch], Floats]


class CompilerOptions(NamedTuple):
    """The user's options for FFCx, and for DOLFINx's compilation of its C."""

    form_compiler: Options | None = None
    jit: Options | None = None

    @property
    def wants_diagonal(self) -> bool:
        return (self.form_compiler or {}).get("part") == "diagonal"


class BlockForm:
    """The part of a form that lies in one block.

    Affine cells need fewer points than others. So when nodes move, other kernels may be compiled.
    """

    def __init__(
        self,
        block: Block,
        spaces: list[FunctionSpace],
        integrands: list[Integrand],
        options: CompilerOptions,
    ) -> None:
        self.block = block
        self._compile = functools.cache(
            functools.partial(_Kernels, block, spaces, integrands, options)
        )
        self._integrands = integrands

    def bound(self) -> list[cpp.Bound]:
        """Return the integrals, with the present geometry, constants and coefficients."""
        self.block.dolfinx_mesh()
        return self.kernels().bound()

    def kernels(self) -> _Kernels:
        """Return the kernels for the present nodes, which compiles them the first time."""
        # FFCx takes one degree for facets of both shapes, so any facet stands for all.
        cells = Patch.whole(self.block)
        patches = (cells if i.kind == "cell" else cells._replace(facet=0) for i in self._integrands)
        return self._compile(tuple(map(Integrand.rule_on, self._integrands, patches, strict=True)))


class _Kernels:
    """FFCx's kernels for some integrands on a block, each with a rule."""

    def __init__(
        self,
        block: Block,
        spaces: list[FunctionSpace],
        integrands: list[Integrand],
        options: CompilerOptions,
        rules: tuple[QuadratureRule, ...],
    ) -> None:
        self._block = block
        self._packers: dict[ufl.Coefficient, _Packer] = {}
        self._constants: dict[ufl.Constant, dolfinx.fem.Constant] = {}
        form = self._translate(integrands, rules)
        compiled, self._module = compile_form(form, *options)
        positions = compiled.original_coefficient_positions
        used = [form.coefficients()[positions[i]] for i in range(compiled.num_coefficients)]
        self._used_packers = [self._packers[coefficient] for coefficient in used]
        self._used_constants = [self._constants[c] for c in form.constants()]

        mesh = block.dolfinx_mesh()
        everything = Patch.whole(block)
        dofmaps = [V.dofmap for V in spaces]
        block_spaces = [
            cpp.block_space(mesh, local_size(d.index_map), d.bs, patch_dofs(d, everything))
            for d in dofmaps
        ]
        # On a diagonal each sign meets itself.
        is_diagonal = len(form.arguments()) > len(spaces)
        axes = []
        for V in spaces if any(map(needs_transformations, dofmaps)) and not is_diagonal else ():
            size = count_indices(V.element.parts, block.cell)
            axes.append((size, block_transformations(V.dofmap, block, Way.TESTED)))
        self._integrals: list[tuple[Patch, cpp.Integral]] = []
        for k in range(compiled.form_integral_offsets[2]):
            kernel = compiled.form_integrals[k]
            address = int(self._module.ffi.cast("uintptr_t", kernel.tabulate_tensor_float64))
            for patch in integrands[compiled.form_integral_ids[k]].region:
                # FFCx makes one kernel for triangles and one for quadrilaterals.
                is_other_shape = patch.facet is not None and kernel.domain != patch.shape
                if patch.block is not block or is_other_shape:
                    continue
                entities = patch.cells
                if patch.facet is not None:
                    entities = np.column_stack([entities, np.full(len(entities), patch.facet)])
                transformations = (
                    KernelTransformations(patch_codes(dofmaps, patch), axes) if axes else None
                )
                integral = cpp.Integral(mesh, block_spaces, address, entities, transformations)
                self._integrals.append((patch, integral))

    def bound(self) -> list[cpp.Bound]:
        """Return the integrals, with the present constants and coefficients."""
        constants = np.concatenate([[], *(c.value.ravel() for c in self._used_constants)])
        return [
            integral.bind(constants, [pack(patch) for pack in self._used_packers])
            for patch, integral in self._integrals
        ]

    def _translate(
        self, integrands: list[Integrand], rules: tuple[QuadratureRule, ...]
    ) -> ufl.Form:
        """Write the integrands on the block's own domain, each with its index as its subdomain."""
        block = self._block
        expressions = [_without_normals(integrand.expression) for integrand in integrands]
        kinds = classes.FormArgument | ufl.Constant | classes.GeometricQuantity
        found = {leaf for expression in expressions for leaf in leaves(expression, kinds)}
        # A fixed order gives the same form, and so the same cache entry, in every run.
        ordered = sorted(
            found, key=lambda t: (t.count() if hasattr(t, "count") else -1, str(type(t)))
        )
        mapping = {leaf: self._substitute(leaf) for leaf in ordered}
        integrals = []
        for index, integrand in enumerate(integrands):
            metadata = integrand.metadata | rules[index].metadata()
            kind = integrand.kind
            translated = ufl.replace(expressions[index], mapping)
            integrals.append(ufl.Integral(translated, kind, block.domain, index, metadata, None))
        return ufl.Form(integrals)

    def _substitute(self, leaf: Expr) -> Expr:
        cell = self._block.cell
        domain = self._block.domain
        if isinstance(leaf, ufl.Argument):
            space = ufl.FunctionSpace(domain, ffcx_element(leaf.ufl_element(), cell))
            return ufl.Argument(space, leaf.number())
        if isinstance(leaf, FieldCoefficient):
            return self._coefficient(ffcx_element(leaf.ufl_element(), cell), field_of(leaf).packed)
        if isinstance(leaf, ufl.Constant):
            constant = ufl.Constant(domain, leaf.ufl_shape, count=len(self._constants))
            self._constants[constant] = leaf
            return constant
        if isinstance(leaf, classes.ReferenceNormal):
            # FFCx has no reference normals for pyramids, so each facet brings its own.
            return self._coefficient(
                basix.ufl.element("DG", cell, 0, shape=(3,)),
                lambda p: np.tile(outward_normals(cell)[p.facet or 0], (len(p.cells), 1)),
            )
        if type(leaf) in PER_ENTITY:
            values = PER_ENTITY[type(leaf)]
            return self._coefficient(basix.ufl.element("DG", cell, 0), lambda p: values(p)[:, None])
        return type(leaf)(domain)

    def _coefficient(self, element: ufl.AbstractFiniteElement, packer: _Packer) -> ufl.Coefficient:
        coefficient = ufl.Coefficient(ufl.FunctionSpace(self._block.domain, element))
        self._packers[coefficient] = packer
        return coefficient


def _without_normals(expression: Expr) -> Expr:
    """Write the normal, and its derivatives, in terms of the reference cell's."""
    if not leaves(expression, classes.FacetNormal):
        return expression
    kept = (classes.Jacobian, classes.JacobianInverse, classes.JacobianDeterminant, *PER_ENTITY)
    return apply_derivatives(apply_geometry_lowering(expression, kept))
