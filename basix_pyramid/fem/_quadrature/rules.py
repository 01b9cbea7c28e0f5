"""The choice of a quadrature rule. FFCx's kernels, the tensors and the sweep get theirs here."""

import functools
from typing import Any, NamedTuple

import numpy as np
from basix import CellType

from basix_pyramid._errors import UnsupportedError
from basix_pyramid.elements._internal import Rule, named_rule, rule_at_apexes, rule_for_poles
from basix_pyramid.fem._spaces.element import Element
from basix_pyramid.fem._spaces.quadrature_element import SCHEMES, is_like_dolfinx
from basix_pyramid.mesh._internal import Patch

#: What a UFL measure says about its rule.
type Metadata = dict[str, Any]

#: A pyramid's functions are rational, and each derivative costs a power of 1 - z at the apex. The
#: *pole order* of an expression is n if it grows like 1 / (1 - z)^n there. It is 0 for a gradient
#: or a field of H(curl) or H(div), whose limits depend on the direction, and this for a scalar.
CONTINUOUS = -1

#: The pole orders from which an integral diverges.
DIVERGENT = {CellType.pyramid: 3, CellType.triangle: 2}


class QuadratureRule(NamedTuple):
    """A rule, as a key for tables.

    Attributes:
        shape: The reference cell or facet.
        degree: The degree.
        scheme: "own" for that of `make_quadrature`, "poles" and "apexes" for those that heed the
            apex on a pyramid and on a triangle, or else a `quadrature_rule` of UFL.
        details: The triangle's corners that are apexes, or the rows of a custom rule: each point
            with its weight.
    """

    shape: CellType
    degree: int
    scheme: str = "own"
    details: tuple[Any, ...] = ()

    def arrays(self) -> Rule:
        """Return the points and the weights."""
        return _arrays(self)

    def on(self, patch: Patch) -> Rule:
        """Return the same, with the points in the reference cell of a patch."""
        points, weights = self.arrays()
        return patch.in_cell(points), weights

    def metadata(self) -> Metadata:
        """Return what makes FFCx use this rule."""
        if self.scheme == "own" and self.shape not in _UNLIKE_BASIX:
            return {"quadrature_degree": self.degree}
        if self.scheme not in ("own", "poles", "custom"):
            return {"quadrature_degree": self.degree, "quadrature_rule": self.scheme}
        points, weights = self.arrays()
        custom = {"quadrature_points": points, "quadrature_weights": weights}
        return {"quadrature_degree": self.degree, "quadrature_rule": "custom", **custom}


_UNLIKE_BASIX = (CellType.tetrahedron, CellType.pyramid, CellType.prism)


def choose_rule(
    shape: CellType,
    degree: int,
    pole_order: int = CONTINUOUS,
    apexes: tuple[int, ...] = (),
    measure: Metadata | None = None,
) -> QuadratureRule:
    """Choose the rule for an integrand on a cell or a facet.

    Args:
        shape: The cell or the facet.
        degree: The degree of the integrand.
        pole_order: The integrand's pole order.
        apexes: The corners of a triangle at which a pyramid has its apex.
        measure: The metadata of the measure, if it names a rule, or if DOLFINx can integrate on
            the mesh too. The rule is then DOLFINx's, and so are the results.
    """
    if (measure or {}).get("quadrature_rule") == "vertex":
        return QuadratureRule(shape, degree, "vertex")
    if shape == CellType.pyramid and pole_order > 0:
        return QuadratureRule(shape, degree, "poles")
    if apexes and pole_order > CONTINUOUS:
        return QuadratureRule(shape, degree, "apexes", apexes)
    own = QuadratureRule(shape, degree)
    if measure is None:
        return own
    if (scheme := measure.get("quadrature_rule", "default")) == "custom":
        rows = np.column_stack([measure["quadrature_points"], measure["quadrature_weights"]])
        return own._replace(scheme=scheme, details=tuple(map(tuple, rows.tolist())))
    return _as_own(own._replace(scheme=scheme))


def apexes_of(cell: CellType, entity: CellType) -> tuple[int, ...]:
    """Return the corners of a cell's entity that are apexes: the last of a pyramid's triangle."""
    return (2,) if (cell, entity) == (CellType.pyramid, CellType.triangle) else ()


def patch_rule(patch: Patch, degree: int, pole_order: int = CONTINUOUS) -> Rule:
    """Return the chosen rule for a patch, with its points in the reference cell."""
    return choose_rule(
        patch.shape, degree, pole_order, apexes_of(patch.block.cell, patch.shape)
    ).on(patch)


@functools.lru_cache(maxsize=256)
def _arrays(chosen: QuadratureRule) -> Rule:
    shape, degree, scheme, details = chosen
    match scheme:
        case "poles":
            return rule_for_poles(degree)
        case "apexes":
            return rule_at_apexes(degree, details)
        case "custom":
            rows = np.array(details, float)
            return rows[:, :-1].copy(), rows[:, -1].copy()
    return named_rule(shape, degree, scheme)


def check_rule(given: Metadata, cells: list[CellType]) -> None:
    """Refuse a named or custom rule that cannot be right on all cell types."""
    name = given.get("quadrature_rule", "default")
    if name not in SCHEMES and not is_like_dolfinx(cells):
        raise UnsupportedError(
            f"quadrature_rule {name!r} is supported only on meshes of tetrahedra alone or of "
            "hexahedra alone: give a quadrature_degree, and perhaps 'GLL' or 'vertex'"
        )


def rule_of_element(element: Element, cell: CellType) -> QuadratureRule:
    """Return the rule of a quadrature element on a cell type."""
    return _as_own(QuadratureRule(cell, element.degree, element.variant, element.custom_rule))


def _as_own(named: QuadratureRule) -> QuadratureRule:
    """Return a rule under the scheme "own" if it is that, which has faster routes."""
    own = QuadratureRule(named.shape, named.degree)
    return own if all(map(np.array_equal, own.arrays(), named.arrays(), strict=True)) else named
