"""p-multigrid, for assembled and for matrix-free operators. `docs/solvers.md` explains."""
