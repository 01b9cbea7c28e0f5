"""The pyramids of Gillette (2016), their exact sequence, and their partners on other cells."""

from basix_pyramid.elements._element import (
    FAMILIES,
    MAX_DEGREE,
    MAX_VECTOR_DEGREE,
    VARIANTS,
    VECTOR_FAMILIES,
    create_element,
)
from basix_pyramid.elements._quadrature import make_quadrature
from basix_pyramid.elements._tabulate import tabulate

__all__ = [
    "FAMILIES",
    "MAX_DEGREE",
    "MAX_VECTOR_DEGREE",
    "VARIANTS",
    "VECTOR_FAMILIES",
    "create_element",
    "make_quadrature",
    "tabulate",
]
