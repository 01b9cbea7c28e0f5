"""PETSc's options for the solvers of an assembled matrix of degree 1, and for direct solves."""

from petsc4py import PETSc

from basix_pyramid._backend.parallel import warn
from basix_pyramid._types import Options

#: PETSc's default, 2e-14, takes small coefficients, or small units, for a singular matrix.
ZERO_PIVOT = 1e-300

CHOLESKY_OPTIONS: Options = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "nd",
    "pc_factor_zeropivot": ZERO_PIVOT,
}

#: The extra workspace in per cent. With its default of 20, MUMPS often fails on several ranks.
MUMPS_WORKSPACE: Options = {"mat_mumps_icntl_14": 100}

_MUMPS_OPTIONS: Options = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    **MUMPS_WORKSPACE,
}

#: The algebraic multigrid of the degree-1 level. The threshold lets it follow thin cells. With a
#: single cycle, which saves little, the iterations grow with the size of a distorted mesh.
GAMG_OPTIONS: Options = {
    "pc_type": "gamg",
    "pc_mg_multiplicative_cycles": 2,
    "pc_gamg_threshold": 0.01,
    "pc_gamg_reuse_interpolation": False,  # The matrix may have changed beyond recognition.
    "pc_gamg_coarse_eq_limit": 500,
    "mg_coarse_pc_type": "redundant",
    "mg_coarse_redundant_pc_factor_zeropivot": ZERO_PIVOT,
}

#: Slower, but free of GAMG's estimates of spectra, which can be so low as to make it indefinite.
#: That of symmetric SOR ends at 1, or near 2 where ranks meet.
SAFE_GAMG_OPTIONS: Options = {
    **GAMG_OPTIONS,
    "pc_gamg_use_sa_esteig": False,
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_chebyshev_eigenvalues": "0.2,2.5",
}


def direct_options(ranks: int, small: bool = False) -> Options:
    """Return the options of a Cholesky factorisation on a number of ranks.

    PETSc's own code starts faster than MUMPS, which suits a small matrix, but it is serial.
    """
    if not small:
        if PETSc.Sys.hasExternalPackage("mumps"):
            return _MUMPS_OPTIONS
        warn(
            "this PETSc has no MUMPS, so each rank factorises the whole matrix, which is slow if "
            "that is large: configure PETSc with --download-mumps, or take conda-forge's"
        )
    if ranks == 1:
        return CHOLESKY_OPTIONS
    return {"pc_type": "redundant", **{f"redundant_{k}": v for k, v in CHOLESKY_OPTIONS.items()}}
