"""The matrix-free operator of Poisson's equation, and its preconditioner."""

from collections.abc import Sequence

from petsc4py import PETSc
from ufl.core.expr import Expr

from basix_pyramid._errors import UnsupportedError
from basix_pyramid._types import Floats
from basix_pyramid.fem import DirichletBC, FunctionSpace
from basix_pyramid.fem._internal import Diffusion, ExpressionLike, OnFacets, Preconditioner


class PoissonOperator:
    """The matrix of ∫ k grad u · grad v + c u v dx + ∫ α u v ds, applied without being stored.

    As in an assembled matrix, the rows and columns of Dirichlet conditions are those of the
    identity. The coefficients are read once, here. Like a form, the operator follows moves of the
    mesh's nodes. Collective.

    Args:
        V: A scalar, continuous space.
        diffusivity: k, as a number, a `Function`, a `Constant` or a UFL expression. It may be a
            symmetric, positive definite 3 × 3 matrix.
        reaction: c, likewise, but a scalar.
        robin: Pairs of exterior facets and their α.
        bcs: Dirichlet conditions on V.

    Attributes:
        function_space: V.
        fixed_dofs: The owned DOFs of the conditions.
    """

    def __init__(
        self,
        V: FunctionSpace,
        diffusivity: ExpressionLike = 1.0,
        reaction: ExpressionLike = 0.0,
        robin: OnFacets = (),
        bcs: Sequence[DirichletBC] = (),
    ) -> None:
        if V.value_shape or V.component() or V.element.discontinuous:
            raise UnsupportedError("the matrix-free operator needs a scalar, continuous space")
        self._operator = Diffusion(V, diffusivity, reaction, robin, bcs)
        self.function_space = V
        self.fixed_dofs = self._operator.fixed_dofs

    def create_matrix(self) -> PETSc.Mat:
        """Return the operator as a PETSc shell matrix, which can multiply and give its diagonal."""
        return self._operator.create_matrix()

    def load(
        self, source: ExpressionLike = 0.0, neumann: OnFacets = (), flux: Expr | None = None
    ) -> Floats:
        """Integrate ∫ f v + F · grad v dx + ∫ g v ds with the operator's rule, compiling nothing.

        Args:
            source: f, as a number, a `Function`, a `Constant` or a UFL expression.
            neumann: Pairs of exterior facets and their g.
            flux: F, a UFL vector, or None.

        Returns:
            The owned entries of the load vector, without regard to Dirichlet conditions.
        """
        return self._operator.load(source, neumann, flux)

    def residual(self, u: Floats, load: Floats) -> Floats:
        """Return the owned entries of load − A u, where A has no Dirichlet conditions.

        If u meets the conditions, the correction to it solves `create_matrix()` with this
        right-hand side, set to zero at `fixed_dofs`.

        Args:
            u: The DOFs of a function, of which the owned ones are read.
            load: The result of `load`.
        """
        return self._operator.residual(u, load)


class PMultigrid(Preconditioner):
    """One V-cycle for a `PoissonOperator`: a symmetric positive definite preconditioner.

    It is that of `-pc_type pmg`, but is built at once, and kept if the mesh moves. Collective.

    Args:
        operator: The operator.
        petsc_options_prefix: The prefix of PETSc's options for the level of degree 1.
    """

    def __init__(
        self, operator: PoissonOperator, petsc_options_prefix: str = "pmg_coarse_"
    ) -> None:
        super().__init__(operator._operator, petsc_options_prefix)
