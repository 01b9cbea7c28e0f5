"""Plain-text tables."""

from collections.abc import Iterable, Sequence


def table(rows: Iterable[Sequence[object]], left: int = 1) -> str:
    """Align columns: the first `left` of them on the left, and the others on the right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join(
            c.ljust(w) if i < left else c.rjust(w)
            for i, (c, w) in enumerate(zip(row, widths, strict=True))
        )
        for row in cells
    ]
    return "\n".join(line.rstrip() for line in lines)
