"""The operator −div(k grad u) + c u with Robin conditions, and its loads, without a form."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from ufl.core.expr import Expr

from basix_pyramid._backend.index_maps import shared_any, shared_sum
from basix_pyramid._backend.parallel import together
from basix_pyramid._errors import InputError
from basix_pyramid._types import Floats, Ints
from basix_pyramid.fem._compiler.evaluator import ExpressionLike
from basix_pyramid.fem._compiler.field import field_of
from basix_pyramid.fem._functions.bcs import Conditions, check_conditions, fixed_mask
from basix_pyramid.fem._functions.function import Function, frozen
from basix_pyramid.fem._matrix_free.coefficients import Datum, TensorDatum
from basix_pyramid.fem._matrix_free.diffusion_terms import (
    add_load,
    cell_term,
    facet_term,
    jump_term,
)
from basix_pyramid.fem._matrix_free.discretisation import Discretisation
from basix_pyramid.fem._matrix_free.products import term_sweep
from basix_pyramid.fem._matrix_free.shell import Action, shell_matrix
from basix_pyramid.fem._matrix_free.sweep import Dofs, batched, joined
from basix_pyramid.fem._matrix_free.terms import Term
from basix_pyramid.fem._quadrature.degree import operator_degree
from basix_pyramid.fem._spaces.broken import jumps_on
from basix_pyramid.fem._spaces.space import FunctionSpace, check_moved_cells, mesh_of, numbering_of
from basix_pyramid.mesh._internal import (
    Patch,
    boundary_patches,
    cell_patches,
    count_moves,
    entity_mask,
    exterior_mask,
)

#: Pairs of exterior facets and a value on them.
type OnFacets = Sequence[tuple[Ints, ExpressionLike]]


class Diffusion:
    """The `ShellOperator` behind `solvers.PoissonOperator`, which describes its methods."""

    def __init__(
        self,
        V: FunctionSpace,
        diffusivity: ExpressionLike,
        reaction: ExpressionLike,
        robin: OnFacets,
        bcs: Conditions,
        contact: OnFacets = (),
    ) -> None:
        """`contact` has facets that V may jump across, and H of the flux H times the jump."""
        check_conditions([V], bcs)
        self.V = V
        mesh = mesh_of(V)
        self._k: Datum | TensorDatum
        if getattr(diffusivity, "ufl_shape", None) == (3, 3) or (
            isinstance(diffusivity, Sequence | np.ndarray) and np.shape(diffusivity) == (3, 3)
        ):
            self._k = TensorDatum(mesh, "diffusivity", frozen(diffusivity))
        else:
            self._k = Datum(mesh, "diffusivity", frozen(diffusivity), positive=True)
        no_reaction = np.isscalar(reaction) and reaction == 0
        self._c = None if no_reaction else Datum(mesh, "reaction", frozen(reaction))
        self._facets = self._on_facets("Robin coefficient", [(f, frozen(a)) for f, a in robin])
        self._contact = [
            (entity_mask(mesh.topology, 2, facets), Datum(mesh, "conductance of a contact", H))
            for facets, H in contact
        ]
        self.is_homogeneous = not (self._k.number is None or self._c or robin or contact)
        self._fixed = shared_any(V.dofmap.index_map, fixed_mask(V, bcs))
        self.fixed_dofs = np.flatnonzero(self._fixed[: V.dofmap.index_map.size_local])
        self._moves = -1
        self.present()

    def present(self) -> Action:
        """Return the products, which are computed anew if the nodes have moved. Collective."""
        V = self.V
        mesh = mesh_of(V)
        if (moves := count_moves(mesh)) != self._moves:
            check_moved_cells(V)
            self._cells = [part for patch in cell_patches(mesh) for part in patch.by_affinity()]
            with together(mesh.comm):
                terms = self.terms_in(V)
            self._action = Action(Discretisation(V, terms, self._fixed))
            self._moves = moves
        return self._action

    def _on_facets(self, name: str, pairs: OnFacets) -> list[tuple[Patch, Datum]]:
        mesh = mesh_of(self.V)
        result = []
        for facets, value in pairs:
            exterior = exterior_mask(mesh.topology)
            with together(mesh.comm):
                marked = entity_mask(mesh.topology, 2, facets)
                if (marked & ~exterior).any():
                    raise InputError(f"a {name} needs exterior facets")
            datum = Datum(mesh, name, value)
            result += [(patch, datum) for patch in boundary_patches(mesh, marked)]
        return result

    def terms_in(self, V: FunctionSpace) -> list[Term]:
        terms = []
        for patch, affine in self._cells:
            # A coarse level need not pass the patch test.
            degree = operator_degree(V.element.degree, patch.block, affine or self.V != V)
            terms.append(cell_term(V, patch, affine, self._k, self._c, degree))
        for facets, H in self._contact:
            terms += [jump_term(V, own, H) for own in jumps_on(mesh_of(V), numbering_of(V), facets)]
        return terms + [facet_term(V, patch, alpha) for patch, alpha in self._facets]

    def for_smoothing(self) -> Discretisation:
        return self.present().operator

    def create_matrix(self) -> PETSc.Mat:
        A = shell_matrix(self)
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return A

    def load(
        self, source: ExpressionLike, neumann: OnFacets = (), flux: Expr | None = None
    ) -> Floats:
        self.present()
        V = self.V
        mesh = mesh_of(V)
        f = Datum(mesh, "source", source)
        boundary = self._on_facets("Neumann datum", neumann)
        F = [] if flux is None else [Datum(mesh, "flux", flux[i]) for i in range(3)]
        b = np.zeros(numbering_of(V).size)
        with together(mesh.comm):
            for patch, affine in self._cells:
                add_load(b, V, patch, affine, f, F)
            for patch, g in boundary:
                add_load(b, V, patch, False, g)
        return shared_sum(V.dofmap.index_map, b)[: V.dofmap.index_map.size_local]

    def residual(self, u: Floats, load: Floats) -> Floats:
        return load - self.present().unconstrained(u)

    def cell_energies(self, u: Function, gradient_only: bool = False) -> Floats:
        """Return each owned cell's part of |a(u, u)|, or of ∫ k grad u · grad u."""
        energies = np.zeros(mesh_of(self.V).topology.index_map(3).size_local)
        for term in self.present().operator.terms:
            couplings = [c for c in term.couplings if len(c.rows) > 1 or not gradient_only]
            if not couplings:
                continue
            patch = Patch(term.block, cells := term.cells[term.cells >= 0])
            if term.dofs and term.dofs.signs is not None:
                x = u.x.array[term.dofs.numbers[cells]] * term.dofs.signs[cells]
            else:
                x = field_of(u).gather(patch, 0)[0]
            if gradient_only:  # The level of u would cost the digits of a thin cell.
                x = x - x[:, :1] * numbering_of(self.V).one[numbering_of(self.V).dofs(patch)]
            dofs = Dofs(np.arange(x.size, dtype=np.int32).reshape(x.shape), None)
            own = Term(
                self.V, term.block, batched(np.arange(len(x))), term.factors, couplings, dofs
            )
            y = np.zeros(x.shape)
            joined([term_sweep(own, own, np.float64, 1.0)])(x.ravel(), y.ravel())
            energies[term.block.numbers[cells]] += np.abs(np.einsum("cn,cn->c", x, y))
        return energies
