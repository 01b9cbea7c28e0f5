"""Small sparse matrices as lists of dense panels, which is the language of `kernels.c`.

The kernel has an array of rows. A matrix that is applied to some of them is cut into panels: rows
of the matrix that have their nonzeros in the same columns. A sweep of sum factorisation, for
instance, is a Kronecker product with identities, and falls apart into one panel for each line.
"""

from typing import NamedTuple

import numpy as np

from basix_pyramid._types import Floats, Ints

#: PANEL_ROWS of the kernel.
_MAX_ROWS = 6
#: What it costs to start a panel, and to store a row of it, in multiply-adds.
_PANEL_COST = 4
_ROW_COST = 1


class Stage(NamedTuple):
    """rows[targets] += matrix @ rows[sources]."""

    matrix: Floats
    targets: Ints
    sources: Ints


def stages(matrix: Floats, targets: Ints, sources: Ints) -> list[Stage]:
    """Cut a matrix into dense stages, dropping the entries that are zero but for rounding."""
    nonzero = np.abs(matrix) > 1e-14 * np.abs(matrix).max()
    alike: dict[bytes, list[int]] = {}
    for row, pattern in enumerate(nonzero):
        alike.setdefault(pattern.tobytes(), []).append(row)
    sparse = [
        Stage(matrix[rows][:, nonzero[rows[0]]], targets[rows], sources[nonzero[rows[0]]])
        for rows in alike.values()
    ]
    return min([Stage(matrix, targets, sources)], sparse, key=cost)


def along(matrix: Floats, axis: int, targets: Ints, sources: Ints) -> list[Stage]:
    """Apply a matrix along one axis of an array of rows: a sweep of sum factorisation."""
    lines = (np.moveaxis(a, axis, -1).reshape(-1, a.shape[axis]) for a in (targets, sources))
    return [Stage(matrix, *line) for line in zip(*lines, strict=True)]


def cost(program: list[Stage]) -> int:
    """Estimate the time that some stages take."""
    return sum(
        s.matrix.size + _ROW_COST * len(s.targets) + _PANEL_COST * -(-len(s.targets) // _MAX_ROWS)
        for s in program
    )


def leading_to(program: list[Stage], results: Ints) -> list[Stage]:
    """Drop the stages that some rows do not depend on."""
    needed = set(results.tolist())
    kept = []
    for stage in reversed(program):
        if not needed.isdisjoint(stage.targets.tolist()):
            needed.update(stage.sources.tolist())
            kept.append(stage)
    return kept[::-1]


def transposed(program: list[Stage]) -> list[Stage]:
    """Return the stages that apply the transpose."""
    return [Stage(s.matrix.T, s.sources, s.targets) for s in reversed(program)]


class Program(NamedTuple):
    """The fields of the same names of `Sweep` in `kernels.c`, and the number of rows they use."""

    forward: Ints
    backward: Ints
    entries: Floats
    output_row: int
    rows: int


def encode(inputs: int, matrix: list[Stage], results: Ints | None = None) -> Program:
    """Encode the product with a matrix B, whose argument is in the first rows.

    Args:
        inputs: The size of the argument.
        matrix: The stages of B.
        results: To go on with B^T, back into the first rows: the rows that hold B's results.
            Otherwise the results must follow the argument.
    """
    encoder = _Encoder()
    forward = encoder.encode(matrix, np.arange(inputs))
    backward = (
        np.zeros(1, np.int32) if results is None else encoder.encode(transposed(matrix), results)
    )
    return Program(
        forward, backward, encoder.entries, inputs if results is None else 0, encoder.rows + 1
    )


class _Encoder:
    """Turns lists of stages into the kernel's panels, and collects their entries."""

    def __init__(self) -> None:
        self._entries: list[Floats] = []
        self._starts: dict[bytes, int] = {}
        self._size = 0
        self.rows = 0

    @property
    def entries(self) -> Floats:
        """The entries of all panels. Equal panels share theirs, and so stay in the cache."""
        return np.concatenate([np.zeros(0), *self._entries])

    def encode(self, program: list[Stage], filled: Ints) -> Ints:
        """Encode some stages. The rows in `filled` hold values already, and all others zero."""
        code: list[int] = []
        live = set(filled.tolist())
        for matrix, targets, sources in program:
            known = [j for j, row in enumerate(sources.tolist()) if row in live]
            if len(known) < len(sources):
                matrix = matrix[:, known]
                sources = sources[known]
            to = targets.tolist()
            origin = sources.tolist()
            self.rows = max(self.rows, *to, *origin)
            fresh = [row for row in to if row not in live]
            adds = len(fresh) < len(to)
            for part in _parts(len(fresh) if adds else 0):
                code += [len(fresh[part]), 0, False, 0, *fresh[part]]
            for part in _parts(len(to)):
                code += [len(to[part]), len(origin), adds, self._start(matrix[part]), *to[part]]
                code += origin
            live.update(to)
        return np.array([*code, 0], np.int32)

    def _start(self, panel: Floats) -> int:
        key = panel.T.tobytes()
        if key not in self._starts:
            self._starts[key] = self._size
            self._entries.append(panel.T.ravel())
            self._size += panel.size
        return self._starts[key]


def _parts(rows: int) -> list[slice]:
    """Split rows evenly into panels."""
    count = -(-rows // _MAX_ROWS)
    return [slice(rows * i // count, rows * (i + 1) // count) for i in range(count)]


def dense_entries(matrices: Floats) -> Floats:
    """Return the entries of dense matrices as `encode` lays one out, if no panel repeats."""
    panels = [matrices[:, part].transpose(0, 2, 1) for part in _parts(matrices.shape[1])]
    return np.hstack([panel.reshape(len(matrices), -1) for panel in panels])
