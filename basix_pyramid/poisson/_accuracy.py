"""Noticing what rounding errors have done to the solution of an ill-conditioned problem."""

import contextlib

from mpi4py import MPI

import numpy as np

from basix_pyramid import fem
from basix_pyramid._backend.parallel import warn
from basix_pyramid._errors import SolverError
from basix_pyramid._types import Floats
from basix_pyramid.fem._internal import mesh_of, numbering_of
from basix_pyramid.poisson._methods import Assembled, Method

#: Relative errors above these get a warning, and an error.
_NOTABLE = 1e-6
_USELESS = 1e-2
#: No smaller relative error than this is pursued, nor one within this factor of what is allowed.
_ROUNDING = 1e-9
_SLACK = 30.0


def reduce_energy_error(method: Method, u: fem.Function) -> int:
    """Solve on until the error is small against the energy of `u`. Return the further iterations.

    CG reduces the error of the first guess, which a high contrast makes far larger. Collective.
    """
    if method.well_conditioned or isinstance(method, Assembled):
        return 0
    comm = mesh_of(u.function_space).comm
    energy = comm.allreduce(method.operator.cell_energies(u, gradient_only=True).sum())
    allowed = max(method.rtol, _ROUNDING) * energy**0.5
    if method.last_error <= _SLACK * allowed or is_constant(u, _ROUNDING):
        return 0
    return method.solve(u, method.load, max(allowed / method.last_error, _NOTABLE))


def accurate_residual(method: Method, u: fem.Function, rtol: float) -> Floats:
    """Return the residual of a solution, which is improved first if need be. Collective.

    CG stops by the energy norm, which hardly sees a region of tiny k. A restart does. An
    assembled matrix has other rounding errors than the residual, and a restart would hide that.
    """
    residual = method.operator.residual(u.x.array, method.load)
    error, size = _algebraic_error(method, u, residual)
    if error > max(_NOTABLE, 100 * rtol) * size and not isinstance(method, Assembled):
        with contextlib.suppress(SolverError):
            method.solve(u, method.load, max(rtol, 1e-4))
        residual = method.operator.residual(u.x.array, method.load)
        error, size = _algebraic_error(method, u, residual)
    message = (
        f"u is uncertain by {error:.0e}, where its size is {size:.0e}: the problem is nearly "
        "singular, or its coefficients or the sizes of its cells differ by too much"
    )
    if not error <= max(_USELESS, 100 * rtol) * size:
        raise SolverError(message)
    if error > max(_NOTABLE, 100 * rtol) * size:
        warn(message)
    return residual


def _algebraic_error(method: Method, u: fem.Function, residual: Floats) -> tuple[float, float]:
    """Estimate the error by preconditioning the true residual. Return it, and the size of u."""
    comm = mesh_of(u.function_space).comm
    if comm.allreduce(int(not (np.isfinite(u.x.array).all() and np.isfinite(residual).all()))):
        raise SolverError(
            "the solution is not finite: the data are too large, or the problem singular"
        )
    if method.well_conditioned:
        return 0.0, 0.0
    free = residual.copy()
    free[method.operator.fixed_dofs] = 0
    if not (scale := _largest(comm, free)):
        return 0.0, 0.0
    correction, vector = method.ksp.getOperators()[0].createVecs()
    vector.array_w[:] = free / scale
    method.ksp.getPC().apply(vector, correction)
    return scale * _largest(comm, correction.array_r), _largest(comm, u.x.array)


def balance_residual(
    method: Method, u: fem.Function, residual: Floats, rtol: float
) -> tuple[Floats, float]:
    """Return a `residual` of `u` whose fluxes balance, and what is left of their imbalance.

    Where k is large, the rounding of u to double precision is a notable flux. A separate function
    holds the correction that u cannot. Collective.
    """
    fixed, comm = method.operator.fixed_dofs, mesh_of(u.function_space).comm
    if method.well_conditioned or not comm.allreduce(len(fixed)):
        return residual, _compute_imbalance(method, u, residual, rtol)
    diagonal = method.operator.present().operator.diagonal
    sums = np.abs([residual[fixed], diagonal[fixed] * u.x.array[fixed]]).sum(axis=1)
    outflow, stiffness = comm.allreduce(sums)
    is_noisy = np.finfo(float).eps * stiffness > _NOTABLE / 100 * outflow
    if not (
        is_noisy or measure_balance(method, u, residual)[0] > max(_NOTABLE, 100 * rtol) * outflow
    ):
        return residual, 0.0
    correction = fem.Function(u.function_space)
    with contextlib.suppress(SolverError):
        method.solve(correction, residual, max(rtol, _NOTABLE))
        residual = method.operator.residual(correction.x.array, residual)
    return residual, _compute_imbalance(method, u, residual, rtol)


def measure_balance(method: Method, u: fem.Function, residual: Floats) -> tuple[float, float]:
    """Return by how much the fluxes of `u` fail to balance the sources, and the size of both."""
    V = u.function_space
    ones = numbering_of(V).one[: len(residual)]
    outflow = (residual * ones)[method.operator.fixed_dofs]
    sums = [
        residual @ ones - outflow.sum(),
        np.abs(outflow).sum() + np.abs(method.load * ones).sum(),
    ]
    imbalance, total = np.abs(mesh_of(V).comm.allreduce(np.array(sums))).tolist()
    return imbalance, total


def _compute_imbalance(method: Method, u: fem.Function, residual: Floats, rtol: float) -> float:
    """Return the imbalance of `measure_balance`, or 0 if it does not matter."""
    imbalance, total = measure_balance(method, u, residual)
    if imbalance <= max(_NOTABLE, 100 * rtol) * total:
        return 0.0
    # The fluxes of a constant are rounding errors and nothing else.
    return 0.0 if is_constant(u, _NOTABLE) else float(imbalance)


def is_constant(u: fem.Function, share: float) -> bool:
    """Return whether a function's DOFs are a constant's, to a share of its size. Collective."""
    comm = mesh_of(u.function_space).comm
    ones = numbering_of(u.function_space).one
    level = comm.allreduce(u.x.array[ones == 1].max(initial=-np.inf), MPI.MAX)
    return _largest(comm, u.x.array - level * ones) <= share * _largest(comm, u.x.array)


def _largest(comm: MPI.Comm, values: Floats) -> float:
    return comm.allreduce(float(np.abs(values).max(initial=0)), MPI.MAX)
