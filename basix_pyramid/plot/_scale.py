"""The colours of a field, and its colour bar, whose ticks are the contours."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from basix_pyramid._errors import InputError
from basix_pyramid._types import Floats
from basix_pyramid.plot._figure import escape_mathtext

#: A peak, as at a point source, is cut off if it still rises steeply on the first share of the
#: area. The colours then end where the second share is left.
_PEAK = 0.002
_CUT_OFF = 0.01


class Style(NamedTuple):
    """What the user may choose of a field's picture, as in `plot_solution`."""

    title: str | None
    label: str
    limits: Sequence[float] | None
    show_mesh: bool

    def checked(self) -> Style:
        """Validate `limits`, and return the style with `title` and `label` escaped."""
        ends = np.array((0, 1) if self.limits is None else self.limits, float)
        if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
            raise InputError(f"the limits must be two rising numbers, not {self.limits}")
        title = self.title and escape_mathtext(self.title)
        return self._replace(title=title, label=escape_mathtext(self.label))


class Scale:
    """The range of the colours.

    Args:
        values: The field's, which may be infinite.
        areas: How much of the picture each stands for.
        limits: The user's range, or None.

    Attributes:
        colours: Matplotlib's map from values to colours.
        ticks: The round values in the range. A constant has none.
    """

    def __init__(self, values: Floats, areas: Floats, limits: Sequence[float] | None) -> None:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize
        from matplotlib.ticker import MaxNLocator

        order = np.argsort(values := np.nan_to_num(values, posinf=0, neginf=0))
        values, shares = values[order], areas[order].cumsum() / (areas.sum() or 1)
        least, greatest = float(values[0]), float(values[-1])
        is_constant = greatest - least <= 1e-7 * max(abs(least), abs(greatest))  # But for rounding.
        if limits is None and is_constant:
            limits = sorted([0.99 * least, 1.01 * least]) if least else (-1, 1)
        elif limits is None:
            bottom, low, middle, high, top = np.interp(
                [_PEAK, _CUT_OFF, 0.5, 1 - _CUT_OFF, 1 - _PEAK], shares, values
            ).tolist()
            is_thin = high - low > 1e-3 * (greatest - least)
            reach = (top - bottom) / 6
            limits = (
                low if is_thin and bottom - least > max((middle - bottom) / 3, reach) else least,
                high if is_thin and greatest - top > max((top - middle) / 3, reach) else greatest,
            )
        low, high = limits
        slack = 1e-3 * (high - low)
        self._extend = ("neither", "min", "max", "both")[
            int(least < low - slack) + 2 * int(greatest > high + slack)
        ]
        self.colours = ScalarMappable(Normalize(low, high))
        ticks = np.array(MaxNLocator(10, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
        self.ticks: Floats = ticks[
            (low - slack <= ticks) & (ticks <= high + slack) & (not is_constant)
        ]

    @property
    def contours(self) -> Floats:
        """The ticks, but for one at an end, which would trace the rounding errors of a plateau."""
        shares = np.asarray(self.colours.norm(self.ticks))
        return self.ticks[np.abs(shares - 0.5) < 0.499]

    def add_bar(self, beside: list[Any], label: str | None) -> None:
        """Draw the colour bar beside some axes."""
        bar = beside[0].figure.colorbar(self.colours, ax=beside, shrink=0.85, extend=self._extend)
        bar.set_label(label)
        if len(self.ticks):
            bar.set_ticks(self.ticks)
            bar.add_lines(self.contours, [(0, 0, 0, 0.6)] * len(self.contours), 0.6)
