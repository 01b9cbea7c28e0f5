"""Parts of messages, and names for users."""

import html
import itertools
import math
from collections.abc import Container, Iterable

import numpy as np

from basix_pyramid._types import Floats

#: A message names this many things of a kind, and counts the rest.
_MAX_NAMED = 20
#: The most significant digits of a result.
_MAX_DIGITS = 15

#: What users call the entities of each dimension.
ENTITY_KINDS = ("points", "edges", "faces", "cells")


def format_point(point: Floats | list[float]) -> str:
    """Format a point or a vector for a message, without the rounding errors of its zeros."""
    noise = 1e-13 * max((abs(value) for value in point if np.isfinite(value)), default=0)
    return "(" + ", ".join("0" if abs(value) <= noise else f"{value:.8g}" for value in point) + ")"


def round_to_uncertainty(value: float, uncertainty: float | None) -> str:
    """Format `value` down to the decimal place of the second digit of its `uncertainty`, if any."""
    if math.isinf(value):
        return "infinite"
    if not uncertainty or not math.isfinite(uncertainty):
        return f"{value + 0.0:.10g}"
    last_exponent = int(f"{uncertainty:.1e}".partition("e")[2]) - 1
    if not (rounded := round(value, -last_exponent)):
        return "0"
    digit_count = min(math.floor(math.log10(abs(rounded))) - last_exponent + 1, _MAX_DIGITS)
    return f"{rounded:#.{digit_count}g}".replace(".e", "e").rstrip(".")


def format_with_uncertainty(value: float, uncertainty: float | None) -> str:
    """Format `value` as `round_to_uncertainty` does, followed by its `uncertainty`, if any."""
    text = round_to_uncertainty(value, uncertainty)
    return text if not uncertainty or math.isinf(value) else f"{text} ± {uncertainty:.1e}"


def listing(names: Iterable[str]) -> str:
    """Join distinct names for a message."""
    distinct = list(dict.fromkeys(names))
    rest = len(distinct) - _MAX_NAMED
    return ", ".join(distinct[:_MAX_NAMED]) + (f" and {rest} more" if rest > 0 else "")


def free_name(name: str, taken: Container[str]) -> str:
    """Return a name, or if that is taken, the first of "name (2)", "name (3)", … that is not."""
    numbered = (f"{name} ({number})" for number in itertools.count(2))
    return next(free for free in itertools.chain([name], numbered) if free not in taken)


def html_table(rows: Iterable[Iterable[object]], header: Iterable[str] = ()) -> str:
    """Return a table for a notebook."""
    lines = [("th", header), *(("td", row) for row in rows)]
    style = 'style="padding: 0 0.7em; text-align: left"'
    cells = (
        "".join(f"<{tag} {style}>{html.escape(str(cell))}</{tag}>" for cell in row)
        for tag, row in lines
    )
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells if row) + "</table>"


def describe_cells(cells: dict[str, int]) -> str:
    """Say how many cells there are of each type."""
    return f"{sum(cells.values()):,} ({', '.join(f'{n:,} {name}' for name, n in cells.items())})"
