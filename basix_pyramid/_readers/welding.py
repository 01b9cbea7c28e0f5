"""Merging nodes that coincide: where a file's pieces meet, or wherever the user wants it."""

import itertools

import numpy as np

from basix_pyramid._arrays import close_pairs, components
from basix_pyramid._errors import MeshError
from basix_pyramid._messages import listing
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._readers.shapes import FACES
from basix_pyramid._types import Bools, Ints

#: Points that differ by this share of their coordinates differ by rounding alone.
_NOISE = 1e-14


def weld(raw: RawMesh, nodes: Ints, pieces: Ints | None = None) -> None:
    """Merge those of some nodes that coincide, to a hundredth of their shortest edge.

    Args:
        raw: The mesh.
        nodes: The nodes that may be merged.
        pieces: The piece that each of them is in. Cells are then joined only where pieces meet, so
            that a thin wall in a piece stays, even if another piece has its faces.
    """
    raw.check_nodes()
    finite = np.isfinite(raw.x[nodes]).all(axis=1)  # The others are reported later.
    nodes = nodes[finite]
    noise = _NOISE * np.abs(raw.x[nodes]).max(initial=0)
    # Single precision, or six digits of text, explain no larger distance than the second.
    tolerance = min(0.01 * _shortest_edge(raw, nodes, noise), 1e8 * noise)
    _merge(raw, nodes, max(tolerance, noise), None if pieces is None else pieces[finite])


def join(raw: RawMesh, distance: float) -> int:
    """Merge all nodes that are within a distance, and return how many of the cells' have gone."""
    raw.check_nodes()
    nodes = np.flatnonzero(np.isfinite(raw.x).all(axis=1) & raw.used_nodes())
    # The edges of a collapsed cell are meant to go.
    shortest = _shortest_edge(raw, nodes, 1e4 * _NOISE * np.abs(raw.x[nodes]).max(initial=0))
    if distance >= shortest / 2:
        raise MeshError(
            f"joining nodes within {distance:g} would crush cells: "
            f"take less than half of the shortest edge, which is {shortest:.3g}"
        )
    return _merge(raw, nodes, distance, None)


def _merge(raw: RawMesh, nodes: Ints, distance: float, pieces: Ints | None) -> int:
    in_cells = raw.used_nodes(FACES)
    order = np.argsort(~in_cells[nodes], kind="stable")  # So that a cell's node is the one to stay.
    nodes = nodes[order]
    stays = components(len(nodes), *close_pairs(raw.x[nodes], distance))
    if pieces is not None:
        pieces = pieces[order]
        meeting = stays[in_cells[nodes] & (pieces != pieces[stays])]
        stays = np.where(np.isin(stays, meeting) | ~in_cells[nodes], stays, np.arange(len(nodes)))
    replacements = np.arange(len(raw.x))
    replacements[nodes] = nodes[stays]
    raw.elements = [e._replace(nodes=replacements[e.nodes]) for e in raw.elements]
    gone = in_cells & (replacements != np.arange(len(raw.x)))
    _merge_values(raw, gone, replacements[gone])
    return int(gone.sum())


def _merge_values(raw: RawMesh, gone: Bools, kept: Ints) -> None:
    """Keep the values of the nodes that stay, and warn if the others had different ones."""
    jumping = []
    for name, given in raw.node_arrays.items():
        array = np.pad(given, ((0, len(raw.x) - len(given)), (0, 0)), constant_values=np.nan)
        lost = array[gone]
        rows, columns = np.nonzero(np.isnan(array[kept]) & ~np.isnan(lost))
        array[kept[rows], columns] = lost[rows, columns]
        size = np.abs(array[np.isfinite(array)]).max(initial=0)
        with np.errstate(invalid="ignore"):
            if (np.abs(array[kept] - lost) > 1e-6 * size).any():
                jumping.append(name)
        raw.node_arrays[name] = array
    if jumping:
        raw.warnings.append(
            f"where nodes are merged, these data jump, and keep only one value: {listing(jumping)}"
        )


def _shortest_edge(raw: RawMesh, nodes: Ints, noise: float) -> float:
    """Return the shortest edge, longer than noise, of the cells that have some of these nodes."""
    chosen = np.zeros(len(raw.x), bool)
    chosen[nodes] = True
    shortest = np.inf
    for shape, table, _, _ in raw.elements:
        near = table[chosen[table].any(axis=1)]
        for first, second in {
            e for f in FACES.get(shape, ()) for e in itertools.pairwise(f + f[:1])
        }:
            lengths = np.linalg.norm(raw.x[near[:, first]] - raw.x[near[:, second]], axis=1)
            shortest = min(shortest, lengths[lengths > noise].min(initial=np.inf))
    return shortest
