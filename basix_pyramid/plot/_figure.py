"""What all pictures share."""

import io

import numpy as np

from basix_pyramid._files import PICTURES, check_writable, replacing
from basix_pyramid._types import Filename, Floats, Ints

try:
    from matplotlib.colors import hsv_to_rgb
    from matplotlib.figure import Figure
except ImportError:
    raise ImportError("drawing needs Matplotlib: run `pip install matplotlib`") from None


#: Okabe and Ito's colours, which stay apart under colour blindness.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
SKY = "#56B4E9"
PURPLE = "#CC79A7"


def group_colours(tags: Ints) -> Floats:
    """Return a light colour for each group, unlike those of near numbers, and none for -1."""
    hues = (0.55 + 0.381966 * tags) % 1
    return hsv_to_rgb(
        np.column_stack(
            [hues, (0.55 - 0.2 * (tags % 2)) * (tags >= 0), 0.98 - 0.08 * (tags % 3 == 0)]
        )
    )


class _NotebookFigure(Figure):
    """A figure that a notebook shows, even if `pyplot` has not been used."""

    def _repr_png_(self) -> bytes:
        self.savefig(png := io.BytesIO(), format="png")
        return png.getvalue()


def escape_mathtext(text: str) -> str:
    """Return `text` in the form that Matplotlib shows literally, with no mathematics between $."""
    return text.replace("$", r"\$")


def new_figure(width: float, height: float) -> Figure:
    """Create a figure that belongs to no window."""
    return _NotebookFigure((width, height), dpi=120, layout="constrained")


def saved(figure: Figure, filename: Filename | None) -> Figure:
    """Save a figure, if there is a file to save it to."""
    if filename is not None:
        with replacing(check_writable(filename, PICTURES)) as draft:
            figure.savefig(draft)
    return figure
