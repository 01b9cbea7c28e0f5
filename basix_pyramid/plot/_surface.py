"""The surface of a body, coloured by a field."""

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
from basix import CellType
from ufl.core.expr import Expr

from basix_pyramid._errors import InputError
from basix_pyramid._types import Filename, Floats, Ints
from basix_pyramid.plot._figure import Figure, new_figure, saved
from basix_pyramid.plot._raster import EYES, Raster, changes, rasterise, show
from basix_pyramid.plot._scale import Scale, Style
from basix_pyramid.plot._solution import as_scalar

_PIXELS = 1300
#: Faces are cut into about so many triangles in all.
_TRIANGLES = 150_000


def plot_surface(
    u: Expr,
    filename: Filename | None = None,
    *,
    eye: Sequence[float] | None = None,
    title: str | None = None,
    label: str | None = None,
    limits: Sequence[float] | None = None,
    show_mesh: bool = True,
) -> Figure | None:
    """Draw the surface of the mesh, coloured by a field, with its contours. Collective.

    Args:
        u: A function or a UFL expression. Of a vector, the length is drawn.
        filename: The file to save the picture to.
        eye: The direction to look from. By default, one that shows much of the field's range.
        title: The picture's title.
        label: The label of the colour bar. By default the function's name.
        limits: The range of the colours. By default the field's, without a narrow peak.
        show_mesh: Whether to draw the edges of the cells.

    Returns:
        The figure on the first rank, and None on the others.

    Raises:
        InputError: If the field is on no mesh, or the eye or the limits cannot be.

    Example:
        >>> from basix_pyramid import plot, poisson
        >>> solution = poisson.solve("meshes/box.msh", dirichlet="x * y")
        >>> figure = plot.plot_surface(solution.u, "box.png", label="T in K", show_mesh=False)
    """
    # Imported here, so that the other pictures can be drawn without DOLFINx.
    from basix_pyramid._backend.parallel import on_root, together
    from basix_pyramid.mesh._internal import outer_patches, samples

    evaluator, mesh, name = as_scalar(u)
    style = Style(title, label or name, limits, show_mesh).checked()
    eyes = np.vstack([EYES, EYES * [-1, 1, 1]]) if eye is None else np.array([eye], float)
    if eyes.shape[1:] != (3,) or not 0 < np.abs(eyes).max() < np.inf:
        raise InputError(f"the eye must be a direction, such as (1, -1, 1), not {eye}")
    patches = outer_patches(mesh)
    faces = mesh.comm.allreduce(sum(patch.size for patch in patches))
    most = 3 * max(evaluator.degree, mesh.geometry.degree)
    steps = int(np.clip((_TRIANGLES / faces) ** 0.5, min(mesh.geometry.degree, 2), most))
    parts = []
    with together(mesh.comm):
        for patch in patches:
            X, triangles = _lattice(patch.shape, steps)
            for _, sample in samples(patch, patch.in_cell(X)):
                normals = np.broadcast_to(sample.normal, sample.x.shape)
                points = np.concatenate([sample.x, normals, evaluator(sample)])
                parts.append(points.transpose(1, 2, 0)[:, triangles])
    parts = mesh.comm.reduce(parts) or []
    return on_root(mesh.comm, lambda: saved(_draw(parts, eyes, style), filename))


def _lattice(shape: CellType, steps: int) -> tuple[Floats, Ints]:
    """Return points of a reference face, just off its corners, and the triangles between them."""
    i, j = np.indices((steps + 1, steps + 1)).reshape(2, -1)
    is_in = (i + j <= steps) | (shape == CellType.quadrilateral)
    squares = np.flatnonzero((i < steps) & (j < steps))[:, None]
    triangles = np.vstack(
        [squares + np.array([0, 1, steps + 1]), squares + np.array([1, steps + 2, steps + 1])]
    )
    X = np.column_stack([i, j])[is_in] / steps
    X += 1e-9 * (basix.geometry(shape).mean(axis=0) - X)
    return X, (is_in.cumsum() - 1)[triangles[is_in[triangles].all(axis=1)]]


def _draw(parts: list[Floats], eyes: Floats, style: Style) -> Figure:
    """Each part is (faces, triangles, corners, 7), with the place, the normal and the value."""
    points = np.vstack([part.reshape(-1, 3, 7) for part in parts])
    counts = np.concatenate([np.full(len(part), part.shape[1]) for part in parts])
    corners, values = points[..., :3], np.nan_to_num(points[..., 6], posinf=0, neginf=0)
    areas = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1)
    scale = Scale(values.ravel(), areas.repeat(3), style.limits)
    raster = rasterise(
        corners,
        _best_eye(corners, np.asarray(scale.colours.norm(values, clip=True)), eyes),
        _PIXELS,
    )

    field = raster.of(values)
    colours = scale.colours.to_rgba(field)[..., :3]
    if style.show_mesh:
        faces = np.arange(len(counts)).repeat(counts)[raster.triangles]
        lines = changes(faces)
        strength = np.interp(lines[raster.triangles >= 0].mean(), [0.1, 0.5], [0.4, 0.1])
        colours[lines] += strength * (1 - colours[lines])
    colours[changes(scale.contours.searchsorted(field))] *= 0.35
    height, width = field.shape
    figure = new_figure(2 + 7 * max(width / _PIXELS, 0.45), 1.2 + 7 * max(height / _PIXELS, 0.35))
    axes = figure.subplots()
    show(axes, raster.lit(colours, raster.of(points[..., 3:6])))
    scale.add_bar([axes], style.label)
    if style.title:
        figure.suptitle(style.title)
    ends = np.array([values.min(), values.max()])
    ends[np.abs(ends) < 1e-9 * np.abs(ends).max()] = 0
    figure.supxlabel("{:.5g} to {:.5g} on the surface".format(*ends), size=9)
    _draw_directions(figure, raster)
    return figure


def _best_eye(corners: Floats, shades: Floats, eyes: Floats) -> Floats:
    """Return the eye that sees most of the range of some shades. Near equals go by their order."""
    scores = []
    for eye in eyes if len(eyes) > 1 else ():
        triangles = rasterise(corners, eye, 120).triangles
        seen = shades[triangles[triangles >= 0]]
        scores.append(np.ptp(seen) + 0.5 * seen.std() + 0.1 * seen.mean() + 0.05 * (eye[2] > 0))
    return eyes[np.argmax(scores - 0.002 * np.arange(len(scores))) if scores else 0]


def _draw_directions(figure: Figure, raster: Raster) -> None:
    """Draw the three axes in a corner."""
    style: dict[str, Any] = {"xycoords": "figure points", "ha": "center", "va": "center", "size": 9}
    for name, step in zip("xyz", raster.frame[:2].T, strict=True):
        if np.abs(step).max() > 0.1:
            line = {"arrowstyle": "-", "color": "0.3", "shrinkA": 0, "shrinkB": 0}
            figure.axes[0].annotate(
                name, (36, 36), 36 + 28 * step, arrowprops=line, **style
            ).set_in_layout(False)
