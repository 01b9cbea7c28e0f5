"""The level of degree 1, and algebraic multigrid below it."""
