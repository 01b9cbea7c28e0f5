"""Fitting a mesh to the jumps and the narrow features of formulas. The first rank does the work."""
