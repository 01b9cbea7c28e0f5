"""A bilinear form, applied without a matrix."""

from collections.abc import Sequence

import numpy as np
import ufl

from basix_pyramid._backend.index_maps import shared_any
from basix_pyramid._backend.memory import check_memory
from basix_pyramid._backend.parallel import together
from basix_pyramid._errors import UnsupportedError
from basix_pyramid._types import Floats
from basix_pyramid.fem._assembly.form import Forms, as_form, has_interior_facets, integrands_of
from basix_pyramid.fem._compiler.terminals import refusing_deep_expressions
from basix_pyramid.fem._functions.bcs import Conditions, fixed_mask
from basix_pyramid.fem._matrix_free.discretisation import Discretisation
from basix_pyramid.fem._matrix_free.form_terms import BilinearIntegrand
from basix_pyramid.fem._matrix_free.products import term_sweep
from basix_pyramid.fem._matrix_free.shell import Action
from basix_pyramid.fem._matrix_free.sweep import joined
from basix_pyramid.fem._matrix_free.terms import Term
from basix_pyramid.fem._quadrature.degree import operator_degree
from basix_pyramid.fem._quadrature.rules import QuadratureRule, choose_rule
from basix_pyramid.fem._spaces.memory_estimates import COARSER
from basix_pyramid.fem._spaces.space import FunctionSpace, check_moved_cells, mesh_of, numbering_of
from basix_pyramid.mesh._internal import Patch

#: A form's rule serves the preconditioner too, unless its degree exceeds the need by more.
_SPARE_DEGREES = 1


class FormOperator:
    """The matrix that `assemble_matrix` would give for a form and some conditions. Collective.

    It is a `ShellOperator`, with the data that the form had at the last `update`.

    Raises:
        UnsupportedError: If the form cannot be applied so, with the reason.
    """

    is_homogeneous = False  # As far as is known.

    @refusing_deep_expressions()
    def __init__(self, a: Forms, bcs: Conditions) -> None:
        _check(a)
        self.V: FunctionSpace = a.function_spaces[0]
        self._mesh = mesh_of(self.V)
        self._integrands = [BilinearIntegrand(integrand) for integrand in integrands_of(a)]
        self._bcs = bcs
        self._action: Action | None = None

    def update(self, bcs: Conditions) -> None:
        """Read the present geometry, constants and coefficients."""
        self._bcs = bcs
        self._action = None  # Frees the old data first.
        self.present()

    def present(self) -> Action:
        """Return the products. Before the first `update`, this reads the data."""
        if self._action is None:
            check_moved_cells(self.V)
            own = fixed_mask(self.V, self._bcs).reshape(-1, self.V.dofmap.index_map_bs)
            fixed = shared_any(self.V.dofmap.index_map, own).ravel()
            regions = self._regions()
            self._check_room(regions)
            with together(self._mesh.comm):
                terms = [t for f, patch, rule in regions for t in f.terms(self.V, patch, rule)]
            self._action = Action(Discretisation(self.V, terms, fixed))
        return self._action

    def terms_in(self, V: FunctionSpace) -> list[Term]:
        terms = []
        for bilinear, patch, rule in self._regions():
            if not bilinear.integrand.at_points:
                rule = choose_rule(patch.shape, 2 * V.element.degree)
            terms += bilinear.terms(V, patch, rule)
        return terms

    def for_smoothing(self) -> Discretisation:
        fine = self.present().operator
        excess = [
            rule.degree - operator_degree(self.V.element.degree, patch.block)
            for _, patch, rule in self._regions()
            if patch.facet is None
        ]
        if not self._mesh.comm.allreduce(max(excess, default=0) > _SPARE_DEGREES):
            return fine
        with together(self._mesh.comm):
            terms = self.terms_in(self.V)
        return Discretisation(self.V, terms, fine.fixed)

    def lift(self, b: Floats, bcs: Conditions, x0: Floats | None, alpha: float) -> None:
        """Do what `apply_lifting` does, to a local array.

        This reads the present data, on the few cells where the lifting is not zero.
        """
        g = np.zeros(len(b))
        for bc in bcs:
            bc.set(g, x0, -alpha)
        numbering = numbering_of(self.V)
        nonzero = g.reshape(numbering.size, self.V.dofmap.index_map_bs).any(axis=1)
        with together(self._mesh.comm):
            for integrand, patch, rule in self._regions() if nonzero.any() else ():
                near = patch.part(nonzero[numbering.dofs(patch)].any(axis=1))
                for term in integrand.terms(self.V, near, rule) if near.size else ():
                    joined([term_sweep(term, term, np.float64, 1.0)])(g, b)

    def _regions(self) -> list[tuple[BilinearIntegrand, Patch, QuadratureRule]]:
        """Return each integrand on each of its patches, with the rule that it has there now."""
        return [
            (bilinear, patch, bilinear.integrand.rule_on(patch))
            for bilinear in self._integrands
            for patch in bilinear.integrand.region
        ]

    def _check_room(self, regions: list[tuple[BilinearIntegrand, Patch, QuadratureRule]]) -> None:
        size = sum(f.least_bytes(patch, rule) for f, patch, rule in regions if patch.facet is None)
        job = "the matrix-free operator"
        advice = f"give the form a lower quadrature_degree, or {COARSER}"
        check_memory(self._mesh.comm, job, advice, spread=self._mesh.comm.allreduce(size))


def _check(a: Forms) -> None:
    if isinstance(a, Sequence):
        reason = "a single field, not a table of forms"
    else:
        test, trial = as_form(a, 2).function_spaces
        if test.element.is_mixed or trial.element.is_mixed:
            reason = "a single field, not a mixed space"
        elif has_interior_facets(a):
            reason = "a form without dS"
        elif test != trial:
            reason = "its test and trial functions in the same space"
        elif test.element.sobolev_space != ufl.H1 or test.element.is_real:
            reason = f"a continuous space of H1, not {test.element}"
        else:
            return
    raise UnsupportedError(f"mat_type matfree needs {reason}: leave the option out to assemble")
