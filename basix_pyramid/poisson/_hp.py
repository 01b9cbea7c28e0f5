"""Where to grade, where to bisect and when to raise the degree. It runs on the first rank."""

import dataclasses

import numpy as np
from basix import CellType

from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.mesh._internal import (
    RATIO,
    Family,
    Marks,
    SerialMesh,
    at_corners,
    corners_of,
    edge_lengths,
    graded,
    most_layers,
    refine_cells,
    relabel_by_index,
    undivided,
)
from basix_pyramid.poisson._singularities import SingularEdges

MAX_DEGREE = 8
#: In a layer, a degree leaves this share of the squared energy error, at the worst.
_IN_LAYERS = ((1 - RATIO**0.5) / (1 + RATIO**0.5)) ** 2
#: Halving a cell's edges leaves this share of its error, and makes so many cells around it.
_LEFT_BY_HALVING = 0.1
_CELLS_BY_HALVING = 20
#: A degree that leaves more than this share, as where data jump inside cells, is not worth taking.
_USELESS = 0.85
#: The cost of a solve grows as this power of the degree.
_COST = 3.5


def exponents_of(mesh: SerialMesh, edges: SingularEdges, family: Family) -> Floats:
    """Return the least exponent of the singular edges that each child touches, or infinity."""
    strengths = Marks(mesh, [(edges.ends, 1 / edges.exponents)])
    with np.errstate(divide="ignore"):
        return 1 / np.concatenate([strengths.on(own, 0).max(axis=1) for own in family.values()])


@dataclasses.dataclass(frozen=True)
class Design:
    """A discretisation: the first mesh, bisected and then graded, and a degree.

    Attributes:
        mesh: The first mesh.
        edges: The singular edges of that mesh.
        faces: The vertices of its faces that have boundary layers, and the cuts at each.
        base: The cells after all bisections.
        layers: The number at each node, for the singular edges there.
        degree: The degree.
    """

    mesh: SerialMesh
    edges: SingularEdges
    faces: tuple[Ints, Floats]
    base: Family
    layers: Ints
    degree: int

    @classmethod
    def first(
        cls, mesh: SerialMesh, edges: SingularEdges, faces: tuple[Ints, Floats], degree: int
    ) -> Design:
        """Return the mesh with its boundary layers alone."""
        return cls(mesh, edges, faces, undivided(mesh), np.zeros(len(mesh.x), int), degree)

    @property
    def depth(self) -> int:
        """The most layers at an edge or a face."""
        return int(max(self.layers.max(initial=0), self.faces[1].max(initial=0)))

    def cells(self) -> Family:
        """Return them, each with its cell of `base` as its label."""
        ends = self.mesh.identified(self.edges.ends)
        at_nodes = np.zeros(len(self.layers), int)
        np.maximum.at(at_nodes, ends, self.layers[ends].max(axis=1, keepdims=True))
        corners = corners_of(self.mesh, self.edges.ends)
        deeper = at_corners(at_nodes[corners]).clip(max=most_layers())
        marks = [(ends, at_nodes[ends].min(axis=1)), (corners[:, None], deeper), self.faces]
        return graded(relabel_by_index(self.base), Marks(self.mesh, marks))

    def split(self, cells: Family, errors: Floats) -> tuple[Floats, Floats]:
        """Share out the errors of some cells: to the nodes of singular edges, and to `base`."""
        singular = Marks(self.mesh, [(self.edges.ends, 1)])
        corners = self.mesh.identified(self._corners())
        at_nodes = np.zeros(len(self.layers))
        in_base = np.zeros(sum(own.size for own in self.base.values()))
        runs = np.split(errors, np.cumsum([own.size for own in cells.values()])[:-1])
        for own, run in zip(cells.values(), runs, strict=True):
            masks = np.bitwise_or.reduce(own.supports * (singular.on(own, 0) > 0), axis=1)
            bits = np.unpackbits(masks[:, None], axis=1, bitorder="little")
            shares = bits * (run / bits.sum(axis=1).clip(1))[:, None]
            at_nodes += np.bincount(corners[own.parents].ravel(), shares.ravel(), len(at_nodes))
            in_base += np.bincount(own.labels, run * (masks == 0), len(in_base))
        return at_nodes, in_base

    def improved(self, cells: Family, errors: Floats, rates: Floats, aim: float) -> Design:
        """Return the design that should bring a sum of errors down to an aim, at the least cost.

        It is this very design if nothing is left that would help.

        Args:
            cells: The cells of this design.
            errors: The error of each.
            rates: The share of each that a degree leaves.
            aim: The aim.
        """
        at_nodes, in_base = self.split(cells, errors)
        more, left = self._more_layers(at_nodes, aim / 2)
        # A new layer has an error of its own, which only the degree lowers.
        in_layers = (at_nodes.sum() - left) * self.degree**2 * _IN_LAYERS**self.degree
        regular = in_base.sum() + in_layers
        excess = regular / max(aim - left, aim / 2, left / 2)
        design = dataclasses.replace(self, layers=self.layers + more) if more.any() else self
        if excess <= 1:
            return design
        rate = self.split(cells, errors * rates)[1].sum() / (in_base.sum() or 1)
        has_degree = bool(self.degree < MAX_DEGREE and rate < _USELESS)
        rate = np.clip(rate, 0.1, 0.5)
        by_degree = -np.log(rate) / (_COST * np.log(1 + 1 / self.degree))
        if has_degree:  # Halving a boundary layer would only shift its cuts.
            in_base *= ~self._in_boundary_layers()
        order = np.argsort(-in_base)
        labels = np.concatenate([own.labels for own in cells.values()])
        growth = 1 + _CELLS_BY_HALVING * np.bincount(labels)[order].cumsum() / len(labels)
        gains = regular / (regular - (1 - _LEFT_BY_HALVING) * in_base[order].cumsum())
        if has_degree:  # Bisect for as long as that pays better than the degree.
            count = np.append(
                0, np.log(gains.clip(max=excess)) - by_degree * np.log(growth)
            ).argmax()
        else:
            count = 1 + gains.searchsorted(min(excess, 0.5 * gains[-1] + 0.5))
        gain = gains[count - 1] if count else 1.0
        # A new mesh takes two solves, and the next degree on this mesh only one.
        is_timid = left + regular / gain > max(2 * aim, errors.sum() / 3)
        if design is self and has_degree and (is_timid or gain < min(excess, 2)):
            return dataclasses.replace(self, degree=self.degree + 1)
        if count:  # What that leaves in those cells may be halved again.
            excess *= max(1 - in_base[order[:count]].sum() / regular, 1e-9)
            design = dataclasses.replace(design, base=refine_cells(self.base, order[:count]))
        steps = int(np.clip(np.log(excess) / -np.log(rate) - 0.8, is_timid, 2)) * has_degree
        return dataclasses.replace(design, degree=min(self.degree + steps, MAX_DEGREE))

    def finer_geometry(self, cells: Family, misfits: Floats, excess: float) -> Floats:
        """Return rows of a point and a size, with which the geometry's error should fall enough."""
        parents = np.concatenate([own.parents for own in cells.values()])
        totals = np.bincount(parents, misfits)
        order = np.argsort(-totals)
        count = 1 + totals[order].cumsum().searchsorted((1 - 0.3 / excess) * totals.sum())
        corners = self.mesh.x[self._corners()[order[:count]]]
        sizes = np.ptp(corners, axis=1).max(axis=1)
        shares = (totals[order[count - 1]] / totals[order[:count]]) ** (1 / (self.mesh.degree + 3))
        return np.column_stack([corners.mean(axis=1), sizes * (0.6 * shares).clip(0.25)])

    def _in_boundary_layers(self) -> Bools:
        """Return which cells of `base` get them, or are as thin as those of the user's own."""
        layered = Marks(self.mesh, [self.faces])
        flags = []
        for cell, own in self.base.items():
            lengths = edge_lengths(own)
            is_thin = lengths.max(axis=1) * RATIO > lengths.min(axis=1)
            flags.append(
                layered.on(own, 0).any(axis=1) | (is_thin & (cell != CellType.tetrahedron))
            )
        return np.concatenate(flags)

    def _corners(self) -> Ints:
        """Return eight vertices of each cell of the first mesh. Short rows repeat theirs."""
        return np.vstack([v[:, np.arange(8) % v.shape[1]] for v in self.mesh.vertices.values()])

    def _more_layers(self, errors: Floats, aim: float) -> tuple[Ints, float]:
        """Return the layers to add at each node, which even out their errors, and what is left."""
        exponents = np.full(len(errors), np.inf)
        np.minimum.at(
            exponents, self.mesh.identified(self.edges.ends), self.edges.exponents[:, None]
        )
        nodes = np.flatnonzero(errors)
        own, rates = errors[nodes], RATIO ** (2 * exponents[nodes])
        more = np.zeros(len(errors), int)
        level = own.max(initial=0)
        while (left := float(own @ rates ** more[nodes])) > aim and level > 1e-3 * left / len(own):
            level *= 0.8
            needed = np.ceil(np.log(level / own) / np.log(rates))
            more[nodes] = needed.clip(0, most_layers() - self.layers[nodes])
        return more, left
