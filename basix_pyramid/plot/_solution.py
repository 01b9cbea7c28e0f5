"""A cut through the mesh, beside the solution on it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._errors import InputError
from basix_pyramid._types import Filename, Floats
from basix_pyramid.plot._figure import (
    GREEN,
    ORANGE,
    SKY,
    VERMILION,
    Figure,
    escape_mathtext,
    group_colours,
    new_figure,
    saved,
)
from basix_pyramid.plot._scale import Scale, Style

if TYPE_CHECKING:
    from basix_pyramid.fem._internal import Evaluator
    from basix_pyramid.mesh import Mesh, MeshData
    from basix_pyramid.plot._cut import Cut

_COLOURS = {"tetrahedron": ORANGE, "pyramid": VERMILION, "prism": GREEN, "hexahedron": SKY}


def plot_solution(
    u: Expr,
    filename: Filename | None = None,
    axis: str | None = None,
    position: float | None = None,
    *,
    data: "MeshData | None" = None,
    zoom: Sequence[float] | None = None,
    title: str | None = None,
    label: str | None = None,
    limits: Sequence[float] | None = None,
    show_mesh: bool = True,
) -> Figure | None:
    """Draw a plane cut through the mesh beside a field on it, with its contours. Collective.

    Args:
        u: A function or a UFL expression. Of a vector, the length is drawn.
        filename: The file to save the picture to.
        axis: `"x"`, `"y"` or `"z"`: the normal of the plane. By default, the plane is one on
            which the field varies most.
        position: The coordinate of the plane. By default, near the middle.
        data: The result of reading the mesh. Cells are coloured by their type, or with this, if the
            cut has only one type, by their group.
        zoom: The ranges to show of the plane's two coordinates, as (a0, a1, b0, b1).
        title: The picture's title.
        label: What to call the field. By default the function's name.
        limits: The range of the colours. By default the field's, without a narrow peak.
        show_mesh: Whether to draw the cells too.

    Returns:
        The figure on the first rank, and None on the others.

    Raises:
        InputError: If the field is on no mesh, or the plane or the zoom misses the mesh.
    """
    # Imported here, so that the other pictures can be drawn without DOLFINx.
    from basix_pyramid._backend.parallel import on_root, together
    from basix_pyramid.mesh._internal import list_groups, smallest_groups
    from basix_pyramid.plot._cut import best_plane, bounds, cut, into_the_mesh

    evaluator, mesh, name = as_scalar(u)
    style = Style(title, label or name, limits, show_mesh).checked()
    if axis not in (None, "x", "y", "z") or (axis is None and position is not None):
        raise InputError("a plot needs x, y or z as the axis of its plane")
    window = None if zoom is None else _window(zoom)
    if axis is None:
        normal, level = best_plane(mesh, evaluator, window)
    else:
        normal = "xyz".index(axis)
        low, high = (corner[normal] for corner in bounds(mesh))
        level = low + 0.513 * (high - low) if position is None else position
    nudged = into_the_mesh(mesh, normal, level)
    with together(mesh.comm):
        own = cut(mesh, evaluator, normal, nudged, window)
    names = {}
    if data is not None:
        names = {g.tag: g.name or f"group {g.tag}" for g in list_groups(data) if g.dim == 3}
        tags = smallest_groups(data, 3)
        for part in own:
            part.triangles[:, :, 4] = tags[np.rint(part.triangles[:, :, 4]).astype(int)]
    cuts = [part for part in mesh.comm.reduce(own) or [] if len(part.triangles)]
    view = _View(normal, level, window, style, names)
    return on_root(mesh.comm, lambda: saved(_draw(cuts, view), filename))


def as_scalar(u: Expr) -> tuple[Evaluator, Mesh, str]:
    """Return what to draw of a field, its mesh, and its name."""
    from basix_pyramid.fem._internal import Evaluator

    is_vector, name = bool(getattr(u, "ufl_shape", ())), getattr(u, "name", "value")
    evaluator = Evaluator.to_show(ufl.sqrt(ufl.inner(u, u)) if is_vector else u)
    if evaluator.mesh is None:
        raise InputError("a plot needs a field on a mesh")
    return evaluator, evaluator.mesh, f"|{name}|" if is_vector else name


def _window(zoom: Sequence[float]) -> Floats:
    ends = np.array(zoom, float).ravel()
    if len(ends) != 4 or not (np.isfinite(ends).all() and (ends[::2] < ends[1::2]).all()):
        raise InputError(f"the zoom must be two rising ranges (a0, a1, b0, b1), not {zoom}")
    return ends.reshape(2, 2)


class _View(NamedTuple):
    """The plane, the ranges to show of it, the style, and the names of the groups."""

    normal: int
    level: float
    window: Floats | None
    style: Style
    names: dict[int, str]


#: A domain is drawn at most this many times as long as it is wide, and stretched if it is longer.
_LONGEST = 6.0
#: Lines have their full strength around cells of so many pixels, and have faded at the second size.
_PIXELS = (14.0, 2.0)


def _draw(cuts: list[Cut], view: _View) -> Figure:
    from matplotlib.collections import LineCollection, PolyCollection

    plane = [i for i in range(3) if i != view.normal]
    where = f"{'xyz'[view.normal]} = {view.level:.4g}"
    if not cuts:
        raise InputError(
            f"the plane {where} misses the mesh" + " within the zoom" * (view.window is not None)
        )
    triangles = np.vstack([part.triangles for part in cuts])
    x, y, values = triangles[:, :, [*plane, 3]].reshape(-1, 3).T
    window = (
        np.array([[x.min(), x.max()], [y.min(), y.max()]]) if view.window is None else view.window
    )
    width, height = np.ptp(window, axis=1)
    shape = float(np.clip(height / width, 1 / _LONGEST, _LONGEST))
    is_wide = shape < 0.4
    inches = 9.0 if is_wide else min(4.4, 7 / shape)
    count, style = 1 + view.style.show_mesh, view.style
    side_by_side = (max(count * inches, 4) + 2, inches * shape + 1.3)
    figure = new_figure(*((10.8, count * inches * shape + 1.9) if is_wide else side_by_side))
    layout = (count, 1) if is_wide else (1, count)
    panels = [*figure.subplots(*layout, sharex=True, sharey=True, squeeze=False).flat]
    left, right = panels[0], panels[-1]
    _draw_field(right, panels if is_wide else [right], x, y, values, window, style.limits)
    stretch = shape * width / height
    if abs(stretch - 1) > 1e-6:
        where += (
            f", {'xyz'[plane[int(stretch > 1)]]} stretched {max(stretch, 1 / stretch):.3g} times"
        )
    right.set_title(style.label if style.show_mesh else f"{style.label} at {where}")
    if style.title:
        figure.suptitle(style.title)
    if style.show_mesh:
        kind, regions = _regions(cuts, triangles, view.names)
        flat: dict[str, Any] = {"linewidth": 0, "antialiased": False, "rasterized": True}
        for label, colour, own in regions:
            label = escape_mathtext(label)
            left.add_collection(
                PolyCollection(list(own[:, :, plane]), color=colour, label=label, **flat)
            )
        outlines = np.vstack([part.outlines for part in cuts])
        strengths = _strengths(
            cuts, plane, np.array([1 / width, shape / height]) * inches * figure.dpi
        )
        for axes, colour, alpha, line in ((left, 0.15, 1.0, 0.5), (right, 1.0, 0.22, 0.3)):
            colours = np.column_stack([np.full((len(outlines), 3), colour), alpha * strengths])
            axes.add_collection(
                LineCollection(list(outlines[:, :, plane]), colors=colours, linewidth=line)
            )
        figure.legend(loc="outside lower center", ncols=min(len(regions), 6), frameon=False)
        left.set_title(f"{kind} at {where}")
    for axes in panels:
        axes.set(
            aspect=stretch,
            xlabel="xyz"[plane[0]],
            ylabel="xyz"[plane[1]],
            xlim=window[0],
            ylim=window[1],
        )
        axes.label_outer()
    return figure


def _draw_field(
    axes: Any,
    beside: list[Any],
    x: Floats,
    y: Floats,
    values: Floats,
    window: Floats,
    limits: Sequence[float] | None,
) -> None:
    """Draw values at the corners of triangles, in colours that span what the window shows."""
    corners = np.arange(len(x)).reshape(-1, 3)
    (x0, x1), (y0, y1) = window
    shown = (x0 <= x) & (x <= x1) & (y0 <= y) & (y <= y1)
    shown |= not shown.any()
    areas = np.abs(np.linalg.det(np.diff([x[corners], y[corners]]).swapaxes(0, 1))).repeat(3)
    scale = Scale(values[shown], areas[shown], limits)
    axes.tripcolor(
        x, y, values, triangles=corners, shading="gouraud", rasterized=True, norm=scale.colours.norm
    )
    scale.add_bar(beside, None)
    if len(scale.contours) and np.isfinite(values).all():
        style = {"colors": "black", "linewidths": 0.6, "alpha": 0.6, "linestyles": "solid"}
        axes.tricontour(x, y, corners, values, scale.contours, **style)


def _regions(
    cuts: list[Cut], triangles: Floats, names: dict[int, str]
) -> tuple[str, list[tuple[str, Any, Floats]]]:
    """Return what the colours show, and the label, the colour and the triangles of each region."""
    types = [name for name in _COLOURS if any(part.cell == name for part in cuts)]
    if len(types) > 1 or not names:
        parts = [
            np.vstack([part.triangles for part in cuts if part.cell == name]) for name in types
        ]
        return "cells", [
            (name, _COLOURS[name], own) for name, own in zip(types, parts, strict=True)
        ]
    regions = [
        (names.get(tag, "no group"), group_colours(np.array([tag]))[0], triangles[rows])
        for tag, rows in rows_by_value(triangles[:, 0, 4].astype(int))
    ]
    # The legend has room for a few. Matplotlib leaves out a label with a leading underscore.
    return "groups", [("_" * (k >= 12) + r[0], r[1], r[2]) for k, r in enumerate(regions)]


def _strengths(cuts: list[Cut], plane: list[int], pixels: Floats) -> Floats:
    """Return how strong each line of the outlines is to be, from the size of its cell's cut."""
    strengths = []
    for part in cuts:
        cells = np.unique(np.rint(part.outlines[:, 0, 4]), return_inverse=True)[1]
        points = part.outlines[:, 0, plane] * pixels
        extremes = np.full((len(points), 4), -np.inf)
        np.maximum.at(extremes, cells, np.hstack([points, -points]))
        sizes = np.sqrt((extremes[cells, :2] + extremes[cells, 2:]).prod(axis=1))
        strengths.append(np.interp(sizes, _PIXELS[::-1], [0.12, 1]))
    return np.concatenate(strengths)
