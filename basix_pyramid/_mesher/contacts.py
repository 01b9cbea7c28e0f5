"""Hairline gaps between solids, which insulate, and slivers of overlap, which spoil the cells."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from basix_pyramid._messages import format_point
from basix_pyramid._readers.gmsh_kinds import quiet_gmsh
from basix_pyramid._types import Floats

#: A gap or an overlap is a hairline below this share of the size of the smaller solid.
HAIRLINE = 2e-3
#: Each face is looked from at up to so many points along each of its parameters.
_SAMPLES = 4
_MOST_TOLD = 3


class Contact(NamedTuple):
    """Two solids that nearly touch, or barely overlap."""

    solids: tuple[int, int]
    place: Floats
    width: float


def describe(contacts: list[Contact], what: str, scale: float, advice: str) -> list[str]:
    """Return a warning of some contacts, if any. `scale` takes lengths to the user's unit."""
    told = [
        f"{a} and {b}, {scale * width:.2g} wide, at {format_point(scale * place)}"
        for (a, b), place, width in contacts[:_MOST_TOLD]
    ]
    told += [f"{len(contacts) - _MOST_TOLD} more pairs"] * (len(contacts) > _MOST_TOLD)
    return [f"{what} the solids {'; '.join(told)}: {advice}"] if told else []


def box_of(dim: int, tag: int) -> Floats:
    """Return the lower and the upper corner of a box around an entity."""
    return np.reshape(quiet_gmsh().model.getBoundingBox(dim, tag), (2, 3))


def slivers(pieces: dict[int, list[int]]) -> Iterator[Contact]:
    """Yield the thin pieces that two solids share, given the pieces of each."""
    model = quiet_gmsh().model
    for a, b in itertools.combinations(pieces, 2):
        for piece in set(pieces[a]) & set(pieces[b]):
            area = sum(model.occ.getMass(2, abs(t)) for _, t in model.getBoundary([(3, piece)]))
            width = 2 * abs(model.occ.getMass(3, piece)) / area
            if width < HAIRLINE * min(_size(pieces[a]), _size(pieces[b])):
                yield Contact((a, b), _points_on(model.getBoundary([(3, piece)])[0][1])[0], width)
                break


def gaps(pieces: dict[int, list[int]]) -> Iterator[Contact]:
    """Yield a gap for each two solids that have one between two of their outer faces."""
    model = quiet_gmsh().model
    outer = {
        solid: [
            face
            for _, face in model.getBoundary([(3, piece) for piece in own], False, False)
            if len(model.getAdjacencies(2, face)[0]) == 1
        ]
        for solid, own in pieces.items()
    }
    boxes = {face: box_of(2, face) for own in outer.values() for face in own}
    sizes = {solid: _size(own) for solid, own in pieces.items()}
    points: dict[int, Floats] = {}

    def gap(ours: list[int], theirs: list[int], reach: float) -> tuple[Floats, float] | None:
        low, high = np.reshape([boxes[face] for face in theirs], (-1, 2, 3)).swapaxes(0, 1)
        for face in ours:
            near = ((boxes[face][0] < high + reach) & (boxes[face][1] > low - reach)).all(axis=1)
            for k in np.flatnonzero(near):
                if face == theirs[k]:
                    continue
                x = points[face] if face in points else points.setdefault(face, _points_on(face))
                for point in x[((x > low[k] - reach) & (x < high[k] + reach)).all(axis=1)]:
                    foot, uv = model.getClosestPoint(2, theirs[k], point)
                    width = float(np.linalg.norm(foot - point)) if len(foot) else np.inf
                    if width < reach and _face_each_other(face, point, theirs[k], uv):
                        return point, width
        return None

    for a, b in itertools.combinations(pieces, 2):
        reach = HAIRLINE * min(sizes[a], sizes[b])
        if found := gap(outer[a], outer[b], reach) or gap(outer[b], outer[a], reach):
            yield Contact((a, b), *found)


def _face_each_other(face: int, point: Floats, other: int, uv: Floats) -> bool:
    """Return whether the foot of a point lies within another face, which is parallel there."""
    model = quiet_gmsh().model
    if not model.isInside(2, other, uv, parametric=True):
        return False
    normal = model.getNormal(face, model.getParametrization(2, face, point))
    return bool(abs(normal @ model.getNormal(other, uv)) > 0.999)


def _size(pieces: list[int]) -> float:
    return float(np.linalg.norm(np.ptp(np.vstack([box_of(3, tag) for tag in pieces]), axis=0)))


def _points_on(face: int) -> Floats:
    """Return some points inside a face. A narrow rim takes a finer grid to hit."""
    model = quiet_gmsh().model
    low, high = model.getParametrizationBounds(2, face := abs(face))
    for count in (_SAMPLES, 4 * _SAMPLES):
        shares = itertools.product((np.arange(count) + 0.43) / count, repeat=2)
        grid = low + (high - low) * np.array([*shares])
        if inside := [uv for uv in grid if model.isInside(2, face, uv, parametric=True)]:
            break
    chosen = inside[:: 1 + len(inside) // (_SAMPLES**2 + 1)] or [(low + high) / 2]
    return model.getValue(2, face, np.ravel(chosen)).reshape(-1, 3)
