"""The groups of a mesh, seen from four sides, with their numbers."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._messages import listing
from basix_pyramid._types import Filename, Floats, Ints
from basix_pyramid.plot._figure import Figure, group_colours, new_figure, saved
from basix_pyramid.plot._raster import EYES, changes, rasterise, show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from basix_pyramid.mesh import MeshData

_PIXELS = 700
#: A group that shows in no more pixels gets no label.
_FEWEST = 12
#: The places that a label may take, nearest first, in heights of a label from its face.
_OFFSETS = [
    0j,
    *(r * np.exp(2j * np.pi * (k / (4 * r) + 0.25)) for r in range(1, 8) for k in range(4 * r)),
]


class Skin(NamedTuple):
    """The boundary's faces, each with four corners, its group and that of its cell, or -1."""

    corners: Floats
    face_tags: Ints
    cell_tags: Ints


def plot_groups(data: "MeshData", filename: Filename | None = None) -> Figure | None:
    """Draw the groups of faces with their numbers, and those of cells if there are several.

    Where groups overlap, the smallest shows. Collective.

    Args:
        data: The result of reading a mesh.
        filename: The file to save the picture to.

    Returns:
        The figure on the first rank, and None on the others.
    """
    # Imported here, so that the other pictures can be drawn without DOLFINx.
    from basix_pyramid._backend.parallel import on_root
    from basix_pyramid.elements._internal import cyclic, sub_entities
    from basix_pyramid.mesh._internal import (
        as_mesh,
        cell_entities,
        list_groups,
        outer_patches,
        smallest_groups,
    )

    mesh = as_mesh(data.mesh)
    groups = list_groups(data)
    of_faces, of_cells = (smallest_groups(data, dim) for dim in (2, 3))
    parts = []
    for block, cells, facet in outer_patches(mesh):
        walk = cyclic(sub_entities(block.cell, 2)[facet or 0])
        facets = cell_entities(mesh.topology, 2)[block.index][cells, facet]
        corners = block.geometry.x[block.cell_nodes[cells][:, [*walk, walk[-1]][:4]]]
        parts.append(Skin(corners, of_faces[facets], of_cells[block.numbers[cells]]))
    parts = mesh.comm.reduce(parts) or []
    names = [{g.tag: g.name for g in groups if g.dim == dim} for dim in (2, 3)]

    def draw() -> Figure:
        return draw_skin(Skin(*map(np.concatenate, zip(*parts, strict=True))), names, filename)

    return on_root(mesh.comm, draw)


def draw_skin(skin: Skin, named: list[dict[int, str]], filename: Filename | None) -> Figure:
    """Draw a boundary, given the names of the groups of faces and of cells."""
    faces, cells = named
    kinds = [("faces", skin.face_tags, faces), ("cells", skin.cell_tags, cells)]
    kinds = kinds[: 1 + (len(np.unique(skin.cell_tags)) > 1)]
    figure = new_figure(*((12, 10) if len(kinds) == 1 else (18, 9.5)))
    panels = figure.subplots(2, 2 * len(kinds)).reshape(len(kinds), -1)
    corners = skin.corners[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3, 3)
    normals = np.cross(*(skin.corners[:, 2:] - skin.corners[:, :2]).swapaxes(0, 1))
    places = {}
    for column, eye in zip(panels.T, EYES, strict=True):
        raster = rasterise(corners, eye, _PIXELS)
        shown = raster.triangles // 2
        for axes, (kind, tags, _) in zip(column, kinds, strict=True):
            image = np.where(shown < 0, -1, tags[shown])
            colours = group_colours(tags)[shown] * np.where(changes(image), 0.5, 1)[..., None]
            show(axes, raster.lit(colours, normals[shown]))
            sides = ", ".join("−+"[int(e > 0)] + axis for e, axis in zip(eye, "xyz", strict=True))
            axes.set_title(f"groups of {kind}, from {sides}", size=10)
            places[axes] = _deepest_pixels(image)
    caption = figure.supxlabel("\n" * (len(kinds) - 1) + " ", size=10, parse_math=False)
    figure.draw_without_rendering()
    hidden = []
    for row, (kind, _, names) in zip(panels, kinds, strict=True):
        seen = {tag for axes in row for tag in _label(axes, places[axes], names)}
        if unseen := [f"{tag} {name}".strip() for tag, name in names.items() if tag not in seen]:
            hidden.append(f"groups of {kind} that do not show: {listing(unseen)}")
    caption.set_text("\n".join(hidden))
    figure.set_layout_engine("none")  # Or the labels would shift.
    return saved(figure, filename)


def _deepest_pixels(image: Ints) -> dict[int, tuple[int, int]]:
    """Return for each group that shows the pixel that lies deepest in it, from thin to thick."""
    places: dict[int, tuple[int, int]] = {}
    depth = 0
    while len(pixels := np.flatnonzero(image >= 0)):  # Peel each, and keep a pixel of what is left.
        for tag, rows in rows_by_value(image.flat[pixels]):
            if len(rows) > _FEWEST or tag in places:
                places.pop(tag, None)
                places[tag] = divmod(int(pixels[rows[len(rows) // 2]]), image.shape[1])[::-1]
        reach = 1 + depth // 2  # The gaps that are peeled by now are too wide to be jumped.
        neighbours = [np.roll(image, step, axis) for step in (-reach, reach) for axis in (0, 1)]
        image = np.where(np.all([other == image for other in neighbours], axis=0), image, -1)
        depth += reach
    return places


def _label(axes: Axes, places: dict[int, tuple[int, int]], names: dict[int, str]) -> Iterator[int]:
    """Label each group that there is room for, and yield it. A label that gives way gets a line."""
    taken = np.zeros((0, 4))  # Centres and half sizes, in the figure's pixels.
    box = {"boxstyle": "round,pad=0.15", "color": "white", "alpha": 0.85}
    anchors = axes.transData.transform(np.reshape([*places.values()], (-1, 2)))
    for (tag, place), anchor in reversed([*zip(places.items(), anchors, strict=True)]):
        text = f"{tag} {names[tag]}".strip()
        label = axes.annotate(
            text, place, ha="center", va="center", size=9, bbox=box, parse_math=False
        )
        half = np.array(label.get_window_extent().size) / 2 + 3.5
        centres = anchor + 2 * half[1] * np.column_stack([np.real(_OFFSETS), np.imag(_OFFSETS)])
        is_free = (
            (np.abs(centres[:, None] - taken[:, :2]) >= half + taken[:, 2:]).any(axis=2).all(axis=1)
        )
        if not is_free.any():
            label.remove()
            continue
        taken = np.vstack([taken, [*centres[is_free.argmax()], *half]])
        if not is_free[0]:
            x, y = axes.transData.inverted().transform(taken[-1, :2])
            label.set_position((x, y))
            axes.plot(
                *zip(place, (x, y), strict=True),
                "k.-",
                lw=0.6,
                ms=3,
                markevery=[0],
                scalex=False,
                scaley=False,
                clip_on=False,
            )
        yield tag
