"""PETSc's solvers as parts of the cycle, which the user's options can choose."""

import numpy as np
from petsc4py import PETSc

from basix_pyramid._backend.options import default_options, options_in_force
from basix_pyramid._types import Floats, Ints, Options
from basix_pyramid.fem._matrix_free.products import AnyVector, MatrixProduct, Unghosted, lent
from basix_pyramid.fem._multigrid.smoothers import spectrum

_NONE = np.zeros(0, np.int64)


class KspSolver:
    """A KSP for a matrix. By default it applies its preconditioner once. Collective.

    Args:
        A: The matrix.
        prefix: The prefix of the solver's options.
        defaults: The options where the user has not chosen.
    """

    def __init__(self, A: PETSc.Mat, prefix: str, defaults: Options) -> None:
        self.x, self.b = (Unghosted(np.zeros(A.getLocalSize()[0])) for _ in range(2))
        self.fixed: Ints = _NONE
        self._x, self._b = A.createVecs()
        self.ksp = PETSc.KSP().create(A.comm)
        self.ksp.setOperators(A)
        self.ksp.setOptionsPrefix(prefix)
        self._set_up({"ksp_type": "preonly", **defaults})

    def _set_up(self, defaults: Options) -> None:
        with default_options(self.ksp.getOptionsPrefix(), defaults):
            self.ksp.setFromOptions()
            self.ksp.setUp()

    def solve(self) -> None:
        with lent(self._x, self.x.array), lent(self._b, self.b.array):
            self.ksp.solve(self._b, self._x)

    def recalibrate(self) -> None:
        pass

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"level of {self._x.size} unknowns:\n")
        viewer.pushASCIITab()
        self.ksp.view(viewer)
        viewer.popASCIITab()


class KspSmoother(KspSolver):
    """Some steps of a KSP. If it is Chebyshev's, it gets the upper part of its spectrum.

    Args:
        A: The matrix.
        prefix: The prefix of the solver's options.
        preconditioner: PETSc's name of the one to take by default.
        vectors: x, b and the residual, if they need ghosts.
        fixed: The indices at which they stay zero.
    """

    def __init__(
        self,
        A: PETSc.Mat,
        prefix: str,
        preconditioner: str,
        vectors: list[AnyVector] | None = None,
        fixed: Ints = _NONE,
    ) -> None:
        self._diagonal = A.getDiagonal().array.copy()
        # SOR on inodes has a fixed zero pivot, 2e-14.
        if A.comm.tompi4py().allreduce(bool((self._diagonal < 1e-12).any())):
            A.setOption(PETSc.Mat.Option.USE_INODES, False)
        defaults = {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": preconditioner}
        defaults |= {"ksp_norm_type": "none", "ksp_convergence_test": "skip"}
        super().__init__(A, prefix, {**defaults, "ksp_chebyshev_eigenvalues": "0.1,1.1"})
        self._r: AnyVector = Unghosted(self.b.array.copy())
        if vectors:
            self.x, self.b, self._r = vectors
        self.fixed = fixed
        self._product = MatrixProduct(A)
        self._calibrate(spectrum.QUICK)

    def solve(self) -> None:
        self.x.array[:] = 0
        self.ksp.setInitialGuessNonzero(False)
        super().solve()

    def improve(self) -> None:
        self.ksp.setInitialGuessNonzero(True)
        super().solve()

    def residual(self) -> AnyVector:
        self._r.array[:] = 0
        self._product(self.x, self._r)
        np.subtract(self.b.array, self._r.array, out=self._r.array)
        return self._r

    def recalibrate(self) -> None:
        self._calibrate(spectrum.CAREFUL)

    def _calibrate(self, effort: tuple[int, float]) -> None:
        if self.ksp.getType() != "chebyshev":
            return
        A = self.ksp.getOperators()[0]
        z, Az = A.createVecs()

        def apply(r: Floats) -> tuple[Floats, Floats]:
            Az.array_w[:] = r
            self.ksp.getPC().apply(Az, z)
            A.mult(z, Az)
            return z.array_r, Az.array_r

        top = spectrum.largest_eigenvalue(A.comm.tompi4py(), apply, self._diagonal, effort)
        bounds = {"ksp_chebyshev_eigenvalues": f"{top / 11},{top}"}
        with options_in_force(self.ksp.getOptionsPrefix(), bounds):
            self.ksp.setFromOptions()
