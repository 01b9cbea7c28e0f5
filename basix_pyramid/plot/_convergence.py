"""Error against the number of degrees of freedom."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from basix_pyramid._types import Filename
from basix_pyramid.plot._figure import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    Figure,
    new_figure,
    saved,
)

if TYPE_CHECKING:
    from basix_pyramid.poisson import ConvergenceRow, Step

_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "black", "grey")
_STYLES = {"serendipity": "o-", "tensor": "s--"}


def plot_convergence(rows: Sequence["ConvergenceRow"], filename: Filename | None = None) -> Figure:
    """Draw the errors that `poisson.convergence` returns against their numbers of DOFs.

    Not collective.

    Args:
        rows: The rows.
        filename: The file to save the picture to.

    Returns:
        The figure.
    """
    figure = new_figure(10, 4.4)
    degrees = sorted({row.degree for row in rows})
    for axes, norm in zip(figure.subplots(1, 2), ("l2", "h1"), strict=True):
        for (family, degree), group in itertools.groupby(
            rows, lambda row: (row.family, row.degree)
        ):
            line = list(group)
            axes.loglog(
                [row.dofs for row in line],
                [max(getattr(row, f"{norm}_error"), 1e-17) for row in line],
                _STYLES[family],
                color=_COLOURS[degrees.index(degree) % len(_COLOURS)],
                markerfacecolor="white" if family == "tensor" else None,
                label=f"{family} {degree}" if norm == "l2" else None,
            )
            if (rate := getattr(line[-1], f"{norm}_rate")) is not None:
                end = (line[-1].dofs, max(getattr(line[-1], f"{norm}_error"), 1e-17))
                colour = _COLOURS[degrees.index(degree) % len(_COLOURS)]
                shift, side = ((6, -3), "left") if family == "tensor" else ((-7, -8), "right")
                axes.annotate(
                    f"{rate:.1f}", end, shift, textcoords="offset points", color=colour, ha=side
                )
        axes.margins(x=0.14, y=0.08)
        axes.set(xlabel="degrees of freedom", ylabel=f"{norm.upper()} error")
        axes.tick_params("x", which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    figure.suptitle("The numbers are the last slopes, as powers of the size of the cells", size=10)
    figure.legend(loc="outside right center", frameon=False)
    return saved(figure, filename)


def plot_steps(
    steps: Sequence["Step"], filename: Filename | None = None, tolerance: float | None = None
) -> Figure:
    """Draw the estimated errors of `ErrorEstimate.steps` against their numbers of DOFs.

    Not collective.

    Args:
        steps: The steps.
        filename: The file to save the picture to.
        tolerance: A tolerance to draw as a line.

    Returns:
        The figure.
    """
    figure = new_figure(6.5, 4.4)
    axes = figure.subplots()
    points = [(step.dofs, max(step.error, 1e-17)) for step in steps]
    axes.loglog(*zip(*points, strict=True), "o-", color=BLUE)
    for step, point in zip(steps, points, strict=True):
        label = f"degree {step.degree}, {step.layers} layers"
        axes.annotate(label, point, (6, 4), textcoords="offset points", size=9)
    if tolerance:
        axes.axhline(tolerance, color=VERMILION, linestyle="--", label="tolerance")
        axes.legend(frameon=False)
    axes.margins(x=0.3, y=0.1)
    axes.set(xlabel="degrees of freedom", ylabel="estimated relative error")
    axes.tick_params("x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)
    return saved(figure, filename)
