"""Bilinear forms as sums of B^T G B, applied without a matrix. `docs/solvers.md` explains."""
