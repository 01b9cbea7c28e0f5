"""A view of triangles in space, pixel by pixel. Matplotlib sorts whole triangles, which errs."""

from typing import Any, NamedTuple

import numpy as np

from basix_pyramid._arrays import ragged_range
from basix_pyramid._types import Bools, Floats, Ints

#: Where the eye may be. Between them, these see each plane from both sides.
EYES = np.array([[1.1, -1.4, 0.9], [-1.1, 1.4, 0.9], [1.4, 1.1, -0.9], [-1.4, -1.1, -0.9]])
_LIGHT = np.array([-0.3, 0.2, 0.93])
#: An edge is drawn where normals differ by more than this cosine, or depths by so many pixels.
_CREASE = np.cos(np.radians(28))
_STEP = 12


class Raster(NamedTuple):
    """What each pixel shows, in rows from the bottom up.

    Attributes:
        triangles: The triangle, or -1.
        weights: The weights of its corners.
        depths: How near it is, in pixels.
        frame: The directions to the right, up, and to the eye.
    """

    triangles: Ints
    weights: Floats
    depths: Floats
    frame: Floats

    def of(self, values: Floats) -> Floats:
        """Interpolate values with shape (triangles, 3, ...)."""
        return np.einsum("hwc,hwc...->hw...", self.weights, values[self.triangles])

    def lit(self, colours: Floats, normals: Floats) -> Floats:
        """Return an image of colours on a surface with some normals, with its edges and outline."""
        normals = (
            normals @ self.frame.T / np.linalg.norm(normals, axis=2, keepdims=True).clip(1e-300)
        )
        normals *= np.sign(normals[..., 2:])
        image = colours * (0.76 + 0.24 * (normals @ _LIGHT).clip(0))[..., None]
        image[self.triangles < 0] = 1
        is_edge = changes(self.triangles < 0)
        for axis in (0, 1):
            bend = np.roll(self.depths, 1, axis) - 2 * self.depths + np.roll(self.depths, -1, axis)
            cosines = (normals * np.roll(normals, 1, axis)).sum(axis=2)
            is_edge |= ((cosines < _CREASE) | (np.abs(bend) > _STEP)) & (self.triangles >= 0)
        image[is_edge] = 0.1
        return image


def changes(image: np.ndarray) -> Bools:
    """Flag the pixels that differ from the one below or to the left."""
    return (image != np.roll(image, 1, 0)) | (image != np.roll(image, 1, 1))


def rasterise(corners: Floats, eye: Floats, pixels: int) -> Raster:
    """Look at triangles with shape (triangles, 3, 3), so that they span some pixels."""
    right = np.cross([0, 0, 1] if eye[:2].any() else [0, 1, 0], eye)
    frame = np.array([right, np.cross(eye, right), eye])
    frame /= np.linalg.norm(frame, axis=1, keepdims=True)
    points = (corners - corners[0, 0]) @ frame.T
    points -= points.min(axis=(0, 1))
    points = points * (pixels / points[..., :2].max()) + 3.01
    width, height = points[..., :2].max(axis=(0, 1)).astype(int) + 4

    # Each corner's weight is affine in x and y. In a row, the three bound a run of pixels.
    planes = np.dstack([points[..., :2], np.ones(points.shape[:2])])
    planes = np.cross(np.roll(planes, -1, axis=1), np.roll(planes, 1, axis=1))
    areas = planes[..., 2].sum(axis=1)
    shown = np.flatnonzero(np.abs(areas) > 1e-6)
    low, high = np.ceil(points[shown, :, 1].min(axis=1)), np.floor(points[shown, :, 1].max(axis=1))
    owners, steps = ragged_range((high - low + 1).astype(int))
    triangles, y = shown[owners], low[owners] + steps
    a, b, c = np.moveaxis(planes[triangles] / areas[triangles, None, None], 2, 0)
    c = c + b * y[:, None]
    with np.errstate(all="ignore"):
        first = np.ceil(np.where(a > 0, -c / a, 0).max(axis=1) - 1e-4)
        last = np.floor(np.where(a < 0, -c / a, width - 1).min(axis=1) + 1e-4)
    runs, steps = ragged_range((last - first + 1).clip(0).astype(int))
    x = first[runs] + steps
    weights = a[runs] * x[:, None] + c[runs]
    depths = np.einsum("pc,pc->p", weights, points[triangles[runs], :, 2])

    places = (y[runs] * width + x).astype(int)
    nearest = np.zeros(height * width)
    np.maximum.at(nearest, places, depths)
    seen = np.flatnonzero(depths == nearest[places])
    chosen = np.full(height * width, -1)
    chosen[places[seen]] = seen
    chosen = chosen.reshape(height, width)
    numbers = np.where(chosen < 0, -1, triangles[runs[chosen]])
    return Raster(numbers, weights[chosen], nearest.reshape(height, width), frame)


def show(axes: Any, image: Floats) -> None:
    """Put an image into some axes, whose coordinates become its pixels."""
    axes.imshow(image.clip(0, 1), origin="lower")
    axes.set_axis_off()
