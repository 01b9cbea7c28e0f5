"""From UFL to NumPy: an expression as a program of pointwise operations on samples."""
