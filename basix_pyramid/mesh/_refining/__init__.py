"""Refining and grading. A child is given by its vertices in its parent's reference cell."""
