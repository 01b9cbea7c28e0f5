"""Functions, and what makes them: interpolation, conditions and discrete operators."""
