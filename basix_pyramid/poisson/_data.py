"""The data of a problem, as the user gives them."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from basix_pyramid import fem
from basix_pyramid._errors import InputError
from basix_pyramid._group_keys import GroupKey
from basix_pyramid._types import Floats, PointFunction
from basix_pyramid.fem._internal import leaves
from basix_pyramid.mesh import Mesh

#: A number, a formula, a UFL expression, or a NumPy function of points. A tensor may be a list.
type Value = float | str | Expr | PointFunction | Sequence[Any] | np.ndarray
#: Points with the strength of a source at each.
type PointSources = Mapping[Any, float] | Iterable[tuple[Sequence[float], float]]
type ByGroup = dict[GroupKey, Value]
#: One value, or values by group.
type Given = Value | Mapping[Any, Value] | None
#: Groups, or groups with a number each.
type Inflows = GroupKey | Iterable[GroupKey] | Mapping[Any, float]

#: The data that take a value for each group.
BY_GROUP = (
    "source",
    "diffusivity",
    "reaction",
    "dirichlet",
    "neumann",
    "robin",
    "convection",
    "contact",
)
#: Stands for the value that the exact solution gives.
EXACT = "exact"
#: No exact solution gives the data of these, and an effective diffusivity knows only k and H.
_EXCLUDED = {
    "exact": ("contact", "floating", "terminals", "homogenise"),
    "homogenise": ("reaction", "dirichlet", "robin", "convection", "floating", "terminals"),
}


class Convection(NamedTuple):
    """The outward flux H (u − T)."""

    H: Value
    T: Value


@dataclasses.dataclass
class Data:
    """The arguments of `solve` that describe the problem."""

    exact: Value | None
    source: ByGroup
    diffusivity: ByGroup
    reaction: ByGroup
    dirichlet: ByGroup
    neumann: ByGroup
    robin: ByGroup
    point_sources: Floats  # Rows of x, y, z and the strength.
    convection: ByGroup = dataclasses.field(default_factory=dict)  # Pairs of H and T.
    contact: ByGroup = dataclasses.field(default_factory=dict)
    floating: dict[GroupKey, float] = dataclasses.field(default_factory=dict)
    terminals: Sequence[GroupKey] = ()
    homogenise: bool = False
    named: Sequence[str] = ()  # The groups whose flux is wanted even if they are interior.
    #: Each cell's `DeviationColumn`: from a part's faces, and from the zero sets of conditions.
    part_deviations: fem.Function | None = None
    fit_deviations: fem.Function | None = None

    @property
    def has_boundary_data(self) -> bool:
        """Whether the faces that have no condition are insulated."""
        kinds = self.dirichlet, self.neumann, self.robin, self.convection, self.floating
        return any(kinds) or bool(self.terminals) or self.homogenise

    @property
    def loads(self) -> list[Value]:
        """The values that an exact solution takes the place of."""
        ambient = [T for _, T in self._convection]
        return [*self.source.values(), *self.dirichlet.values(), *self.neumann.values(), *ambient]

    @property
    def is_driven(self) -> bool:
        """Whether anything is given that makes u other than 0."""
        values = [*self.loads, *self.floating.values()]
        return bool(len(self.point_sources)) or not all(map(_is_zero, values))

    @property
    def formulas(self) -> list[str]:
        """The values that are text."""
        values = [v for v in self.loads if not is_derived(v)] + [H for H, _ in self._convection]
        for kind in (self.diffusivity, self.reaction, self.robin, self.contact):
            values += kind.values()
        return [value for value in [*values, self.exact] if isinstance(value, str)]

    @property
    def _convection(self) -> list[Convection]:
        return [as_convection(value) for value in self.convection.values()]

    def check(self) -> None:
        """Refuse data that do not go together."""
        if callable(self.exact) and not isinstance(self.exact, Expr):
            raise InputError(
                "the exact solution must be a formula or UFL, so that it has derivatives"
            )
        if None in [*self.terminals, *self.floating]:
            raise InputError("each terminal, and each floating group, needs a name or a number")
        for kind, others in _EXCLUDED.items():
            is_given = getattr(self, kind) is not None and getattr(self, kind) is not False
            for other in others:
                if is_given and getattr(self, other):
                    raise InputError(f"{kind} and {other} cannot be given together")

    def transferred(self, fine: Mesh) -> Data:
        """Return the data on `fine`: the mesh of their UFL, or its refinement. Collective."""
        fields = vars(self).items()
        return Data(**{name: _transferred(value, fine) for name, value in fields})


def _transferred(value: Any, fine: Mesh) -> Any:
    if isinstance(value, dict):
        return {key: _transferred(own, fine) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return [_transferred(own, fine) for own in value]
    if not isinstance(value, Expr):
        return value
    new = {q: type(q)(fine.ufl_domain()) for q in leaves(value, classes.GeometricQuantity)}
    new |= {c: fem.Constant(fine, c.value) for c in leaves(value, classes.Constant)}
    functions = (u for u in leaves(value, fem.Function) if u.function_space.mesh is not fine)
    new |= {u: u.transfer(fine) for u in functions}
    return ufl.replace(value, new)


def by_group(value: Given) -> ByGroup:
    """Return a datum as a mapping whose entry for no group, if it has one, comes first."""
    if not isinstance(value, Mapping):
        return {} if value is None else {None: value}
    return dict(sorted(value.items(), key=lambda item: item[0] is not None))


def as_convection(value: Value) -> Convection:
    """Return a value of `convection` as such."""
    if not (isinstance(value, list | tuple) and len(value) == 2):
        raise InputError(f"convection is a pair of H and T, not {value!r}")
    return Convection(*value)


def key_list(given: GroupKey | Iterable[GroupKey]) -> list[GroupKey]:
    """Return one group or several as a list."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [*given] if several else [given] * (given is not None)  # type: ignore[misc, list-item]


def inflows(given: Inflows) -> dict[GroupKey, float]:
    """Return what flows in at each floating group."""
    values = dict(given) if isinstance(given, Mapping) else dict.fromkeys(key_list(given), 0.0)
    if not all(isinstance(Q, numbers.Real) and math.isfinite(Q) for Q in values.values()):
        raise InputError(f"what flows in at a floating group must be a finite number, not {given}")
    return values


def _is_zero(value: Value) -> bool:
    try:
        return isinstance(value, str | numbers.Real) and float(value) == 0
    except ValueError:
        return False


def is_derived(value: Value | None) -> bool:
    """Return whether a value is to come from the exact solution."""
    return isinstance(value, str) and value.strip() == EXACT


def point_rows(given: PointSources | None) -> Floats:
    """Return point sources as rows of x, y, z and the strength."""
    try:
        pairs = given.items() if isinstance(given, Mapping) else () if given is None else given
        rows = [[*point, strength] for point, strength in pairs]
        table = np.array(rows, float).reshape(len(rows), 4)
    except TypeError, ValueError:
        table = np.full((1, 4), np.nan)
    if not np.isfinite(table).all():
        raise InputError("point sources must be pairs of a point (x, y, z) and a finite number")
    return table
