"""An integrand of a form, with its region, its rule and its terms. Every route starts here."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from basix import CellType
from ufl import classes
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.core.expr import Expr

from basix_pyramid._errors import InputError
from basix_pyramid.fem._compiler.lowering import in_reference_terms
from basix_pyramid.fem._compiler.program import Compiler, Product, Program
from basix_pyramid.fem._compiler.terminals import has_piola, leaves
from basix_pyramid.fem._quadrature.degree import default_degree
from basix_pyramid.fem._quadrature.rules import (
    CONTINUOUS,
    Metadata,
    QuadratureRule,
    apexes_of,
    choose_rule,
    rule_of_element,
)
from basix_pyramid.fem._spaces.element import Element
from basix_pyramid.fem._spaces.quadrature_element import is_like_dolfinx
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import Block, Patch


class Terms(NamedTuple):
    """An integrand as a sum: each term is a factor times a reference derivative of each argument.

    In B^T G B, the derivatives of the basis are the rows of B, and the factors the entries of G.

    Attributes:
        products: The derivatives of each term, that of the test function first.
        factors: Computes the factors.
        pole_order: The pole order of the sum.
    """

    products: list[Product]
    factors: Program
    pole_order: int


@dataclasses.dataclass(frozen=True, eq=False)
class Integrand:
    """What is integrated, where, and how accurately.

    Attributes:
        mesh: The mesh.
        expression: The integrand, after `expand`.
        kind: UFL's type of the integral.
        metadata: The metadata of its measure.
        region: This rank's patches or, for dS, its pairs.
    """

    mesh: Mesh
    expression: Expr
    kind: str
    metadata: Metadata
    region: list[Any]
    _known: dict[Hashable, Any] = dataclasses.field(default_factory=dict, init=False)

    def terms(self, affine: bool) -> Terms:
        """Return the terms on cells that are affine, or need not be."""
        if affine not in self._known:
            compiler = Compiler(affine)
            (total,) = compiler.components(self._lowered)
            factors = compiler.factors(total)
            program = compiler.program(list(factors.values()))
            self._known[affine] = Terms(list(factors), program, compiler.pole_order([total]))
        return self._known[affine]

    @functools.cached_property
    def _lowered(self) -> Expr:
        lowered = in_reference_terms(self.expression)
        if self.kind != "interior_facet":
            return lowered
        try:
            return apply_restrictions(lowered, {self.mesh.ufl_domain(): "+"})
        except ValueError as error:
            raise InputError(f"in a dS integral: {error} Use ('+'), ('-'), avg or jump") from None

    @functools.cached_property
    def pole_order(self) -> int:
        """That at the apexes of the mesh's pyramids. The common cases need no `terms`."""
        if CellType.pyramid not in self.mesh.topology.cell_types:
            return CONTINUOUS
        gradients = leaves(self.expression, classes.Grad)
        has_second = any(isinstance(g.ufl_operands[0], classes.Grad) for g in gradients)
        if has_second or has_piola(self.expression):
            return self.terms(True).pole_order
        return 0 if gradients else CONTINUOUS

    def suits_ffcx(self, patch: Patch | None = None) -> bool:
        """Return whether FFCx takes it on a patch of dx or ds, or else on all that there can be."""
        if self._is_beyond_ffcx:
            return False
        # FFCx takes no rule of ours on the facets of a pyramid, and its triangles may need one.
        if self.kind == "cell" or self.pole_order == CONTINUOUS:
            return True
        return patch is not None and not apexes_of(patch.block.cell, patch.shape)

    @functools.cached_property
    def _is_beyond_ffcx(self) -> bool:
        """FFCx is slow with Piola fields, and may crash on an argument in a conditional.

        It also takes one named rule for facets of both shapes, and errs at the apex.
        """
        conditionals = leaves(self.expression, classes.Conditional)
        if self._names_a_rule and not is_like_dolfinx(self.mesh.topology.cell_types):
            return True
        return has_piola(self.expression) or any(leaves(c, classes.Argument) for c in conditionals)

    @property
    def _names_a_rule(self) -> bool:
        schemes = {
            self.metadata.get("quadrature_rule", "default"),
            *(e.variant for e in self.at_points),
        }
        return bool(schemes - {"default", "own"})

    @functools.cached_property
    def at_points(self) -> list[Element]:
        """Its quadrature elements, whose rule it must take."""
        functions = leaves(self.expression, classes.FormArgument)
        return [part for u in functions for part in u.ufl_element().parts if part.is_quadrature]

    def check_points(self) -> None:
        """Refuse quadrature elements that do not fit each other, or the measure."""
        gradients = leaves(self.expression, classes.Grad) if self.at_points else []
        functions = [u for own in gradients for u in leaves(own, classes.FormArgument)]
        if any(u.ufl_element().is_quadrature for u in functions) or (
            self.at_points and self.kind != "cell"
        ):
            raise InputError("a quadrature element has no derivatives, and no values on facets")
        for cell in self.mesh.topology.cell_types if self.at_points else ():
            rules = [rule_of_element(element, cell) for element in self.at_points]
            if self.metadata.keys() & {"quadrature_degree", "quadrature_rule"}:
                degree = self.metadata.get("quadrature_degree", -1)
                rules.append(
                    choose_rule(
                        cell, rules[0].degree if degree < 0 else degree, measure=self._measure
                    )
                )
            first, *others = (np.column_stack(own.arrays()) for own in rules)
            if not all(own.shape == first.shape and np.allclose(own, first) for own in others):
                raise InputError(
                    f"an integral with an element of {self.at_points[0]} needs that very rule, in "
                    "its measure and in its other quadrature elements"
                )

    @property
    def _measure(self) -> Metadata | None:
        is_named = self.metadata.get("quadrature_rule", "default") != "default"
        return self.metadata if is_named or is_like_dolfinx(self.mesh.topology.cell_types) else None

    def rule(
        self, blocks: Sequence[Block], shape: CellType, affine: bool, apexes: tuple[int, ...] = ()
    ) -> QuadratureRule:
        """Return the rule on cells or facets of a shape, given the block on each side."""
        if self.at_points:
            return rule_of_element(self.at_points[0], shape)
        if (degree := self.metadata.get("quadrature_degree", -1)) < 0:
            degree = max(self._default_degree(block, affine) for block in blocks)
        return choose_rule(shape, degree, self.pole_order, apexes, self._measure)

    def rule_on(self, patch: Patch) -> QuadratureRule:
        """Return the rule on a patch. As one kernel serves a block, so does one degree."""
        affine = bool(patch.block.affine_mask().all())
        return self.rule(
            [patch.block], patch.shape, affine, apexes_of(patch.block.cell, patch.shape)
        )

    def _default_degree(self, block: Block, affine: bool) -> int:
        if (key := (block, affine)) not in self._known:
            self._known[key] = default_degree(self.expression, block, self.kind != "cell", affine)
        return self._known[key]
