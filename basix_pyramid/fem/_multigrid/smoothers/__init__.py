"""Chebyshev's method, and the relaxations that it accelerates."""
