"""The sizes of the triangles, as gmsh's fields: small where the shape or the user asks for it."""

from typing import NamedTuple

import numpy as np

from basix_pyramid._arrays import ragged_range, rows_by_value
from basix_pyramid._mesher.contacts import box_of
from basix_pyramid._readers.gmsh_kinds import quiet_gmsh
from basix_pyramid._types import Floats

#: A full circle gets so many curved edges, or straight ones, down to this share of the size.
_CURVED_EDGES = 12
_STRAIGHT_EDGES = 16
_SMALLEST = 1 / 16
#: The curvature of an STL file is only an estimate, and gets less trust.
_SMALLEST_ON_FACETS = 1 / 5
#: Sizes grow by about this share of the distance from a small feature.
_GROWTH = 1.0


class Wishes(NamedTuple):
    """Sizes along some segments, whose ends have the shape (segments, 2, 3)."""

    ends: Floats
    sizes: Floats


class Sizes(NamedTuple):
    """What is asked for, in the lengths of gmsh's model.

    Attributes:
        general: The size of all that has no other.
        faces: The sizes on some faces.
        wishes: The sizes that the facets of an STL file ask for, or the points of a model.
        field: A model's own size field.
        finer: Rows of a point and a size there, however small.
    """

    general: float
    faces: dict[int, float] | None = None
    wishes: Wishes | None = None
    field: int | None = None
    finer: Floats = np.zeros((0, 4))


class SizeField:
    """The least of several of gmsh's fields, each of which grows steadily away from its feature.

    gmsh's default spreads the small size of a hole over all the face around it.
    """

    def __init__(self, sizes: Sizes, order: int) -> None:
        gmsh = quiet_gmsh()
        size, by_face = sizes.general, sizes.faces or {}
        self._greatest = max([size, *by_face.values()])
        is_faceted = any("Discrete" in gmsh.model.getType(*e) for e in gmsh.model.getEntities(2))
        self._least = min(
            [size * (_SMALLEST_ON_FACETS if is_faceted else _SMALLEST), *by_face.values()]
        )
        if sizes.wishes and not is_faceted:
            self._least = min([self._least, *sizes.wishes.sizes.tolist()])
        if sizes.field is not None:
            self._least = 0
        edges = _CURVED_EDGES if order > 1 else _STRAIGHT_EDGES
        options = {
            "MeshSizeMax": self._greatest,
            "MeshSizeFactor": 1,
            "MeshSizeFromPoints": 0,
            "MeshSizeFromCurvature": 0 if is_faceted else edges,
            "MeshSizeExtendFromBoundary": 0,
            "MinimumCirclePoints": edges,
            "LcIntegrationPrecision": 1e-3,  # With the default, curves take longer than faces.
            "Smoothing": _has_large_sphere(size),
        }
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        curves = [tag for _, tag in gmsh.model.getEntities(1)]
        self._fields = [_extend_curve_sizes(self._greatest)] if curves and not is_faceted else []
        faces = [tag for _, tag in gmsh.model.getEntities(2)] if by_face else []
        for own in {by_face.get(tag, size) for tag in faces} - {self._greatest}:
            listed = [tag for tag in faces if by_face.get(tag, size) == own]
            self._fields.append(_field("Constant", SurfacesList=listed, VIn=own))
        self._at_short_curves(curves, size)
        if sizes.field is not None:
            self._fields.append(sizes.field)
        if sizes.wishes:
            self._along(sizes.wishes)
        if len(sizes.finer):
            self.shrink(sizes.finer[:, :3], sizes.finer[:, 3], plateau=2)

    def apply(self) -> None:
        """Make it gmsh's background field."""
        gmsh = quiet_gmsh()
        gmsh.option.setNumber("Mesh.MeshSizeMin", self._least)
        gmsh.model.mesh.field.setAsBackgroundMesh(_field("Min", FieldsList=self._fields))

    def shrink(self, x: Floats, sizes: Floats, plateau: float) -> None:
        """Ask for sizes at some points, however small they are, and so many cells around."""
        self._least = min(self._least, float(sizes.min()))
        self._grow_from(_new_points(x), sizes, plateau)

    def _at_short_curves(self, curves: list[int], size: float) -> None:
        points: list[int] = []
        sizes: list[float] = []
        for curve in curves:
            if 0 < (length := _length(curve)) < size / 4:
                ends = quiet_gmsh().model.getBoundary([(1, curve)], False, False)
                points += [tag for _, tag in ends]
                sizes += [max(2 * length, 2 * _SMALLEST * size)] * len(ends)
        self._grow_from(points, np.array(sizes))

    def _along(self, wishes: Wishes) -> None:
        """Put points along the segments, about as far apart as the sizes that they ask for."""
        is_small = wishes.sizes < self._greatest
        (start, end), sizes = wishes.ends[is_small].swapaxes(0, 1), wishes.sizes[is_small]
        sizes = 2 ** (np.rint(2 * np.log2(sizes.clip(self._least))) / 2)
        counts = np.ceil(np.linalg.norm(end - start, axis=1) / sizes).astype(int).clip(1)
        own, steps = ragged_range(counts)
        shares = (steps + 0.5) / counts[own]
        x = start[own] + shares[:, None] * (end - start)[own]
        boxes = np.column_stack([np.floor(x / sizes[own, None]), sizes[own]])
        _, rows = np.unique(boxes, return_index=True, axis=0)
        self._grow_from(_new_points(x[rows]), sizes[own[rows]], plateau=0.5)

    def _grow_from(self, points: list[int], sizes: Floats, plateau: float = 0) -> None:
        """Ask for some sizes at some points, and for so many cells around them."""
        size = self._greatest
        for step, rows in rows_by_value(np.rint(2 * np.log2(sizes / size)).astype(int)):
            small = size * 2 ** (step / 2)
            distance = _field("Distance", PointsList=[points[row] for row in rows])
            reach = {"DistMin": plateau * small, "DistMax": plateau * small + size / _GROWTH}
            self._fields.append(
                _field("Threshold", InField=distance, SizeMin=small, SizeMax=size, **reach)
            )


def _extend_curve_sizes(max_size: float) -> int:
    """Return a field that grows from the element sizes on the curves to `max_size` on the faces."""
    gmsh = quiet_gmsh()
    if gmsh.GMSH_API_VERSION_MAJOR < 5:
        curves = [tag for _, tag in gmsh.model.getEntities(1)]
        return _field("Extend", CurvesList=curves, SizeMax=max_size, DistMax=max_size / _GROWTH)
    faces = [tag for _, tag in gmsh.model.getEntities(2)]
    return _field("Extend", SurfacesList=faces, SizeMax=max_size, Ratio=1 + _GROWTH)


def _has_large_sphere(size: float) -> bool:
    """Smoothing doubles the time of faces. But without it, gmsh may redo such a one, slowly."""
    model = quiet_gmsh().model
    spheres = (face for face in model.getEntities(2) if model.getType(*face) == "Sphere")
    return any(np.ptp(box_of(*face), axis=0).max() > 10 * size for face in spheres)


def _field(kind: str, **values: float | list[int]) -> int:
    field = quiet_gmsh().model.mesh.field
    tag: int = field.add(kind)
    for name, value in values.items():
        (field.setNumbers if isinstance(value, list) else field.setNumber)(tag, name, value)
    return tag


def _new_points(x: Floats) -> list[int]:
    model = quiet_gmsh().model
    first = 1 + max((tag for _, tag in model.getEntities(0)), default=0)
    for tag, point in enumerate(x, start=first):
        model.addDiscreteEntity(0, tag)
        model.setCoordinates(tag, *point)
    return list(range(first, first + len(x)))


def _length(curve: int) -> float:
    model = quiet_gmsh().model
    (start,), (end,) = model.getParametrizationBounds(1, curve)
    points = model.getValue(1, curve, np.linspace(start, end, 9)).reshape(-1, 3)
    length = np.linalg.norm(np.diff(points, axis=0), axis=1).sum()
    return float(length) if length > 1e-9 * np.abs(points).max() else 0.0  # As at a pole.
