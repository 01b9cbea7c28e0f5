"""Values of UFL expressions at reference points."""

from collections.abc import Iterator, Mapping, Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._backend.index_maps import global_indices
from basix_pyramid._errors import InputError, UnsupportedError
from basix_pyramid._types import Floats, Ints, Options
from basix_pyramid.elements._internal import cyclic, embed_in_state, face_states, sub_entities
from basix_pyramid.fem._compiler.evaluator import Evaluator, ExpressionLike
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import (
    AnyMesh,
    Patch,
    as_mesh,
    as_points,
    cell_entities,
    entity_mask,
    samples,
    split_cells,
)

type ReferencePoints = npt.ArrayLike | Mapping[str, npt.ArrayLike]


class Expression:
    """A UFL expression to interpolate, or to evaluate at reference points.

    It takes DOLFINx's arguments, but nothing is compiled.

    Args:
        e: The expression.
        X: Reference points, for `eval`: one array, or one for each name of a cell type or of a
            facet's shape, as in `V.element.interpolation_points`. Interpolation does not need them.
        comm: Has no effect.
        form_compiler_options: Have no effect.
        jit_options: Have no effect.
        dtype: Must be `numpy.float64`.
        entity_maps: Must be empty.
    """

    def __init__(
        self,
        e: ExpressionLike,
        X: ReferencePoints | None = None,
        comm: MPI.Comm | None = None,
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
        dtype: npt.DTypeLike | None = None,
        entity_maps: Sequence[object] | None = None,
    ) -> None:
        check_dtype(dtype)
        check_entity_maps(entity_maps)
        self.ufl_expression = e
        self._evaluator = Evaluator(e)
        self._X = X

    def X(self) -> ReferencePoints | None:
        """Return the reference points."""
        return self._X

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of the expression."""
        return self._evaluator.shape

    @property
    def value_size(self) -> int:
        """The number of its components."""
        return int(np.prod(self.value_shape))

    def eval(self, mesh: AnyMesh, entities: npt.ArrayLike, values: Floats | None = None) -> Floats:
        """Return the values at the reference points of some cells or facets.

        Args:
            mesh: The mesh.
            entities: Cells, or if the points have two coordinates, rows of a cell and the local
                number of one of its facets.
            values: An array to write the result into.

        Returns:
            The values, with shape `(entities, points, *value_shape)`.

        Raises:
            InputError: If there are no points, or not as many for all entities.
        """
        hybrid, given, X = as_mesh(mesh), np.asarray(entities), self._X
        check_mesh(self._evaluator, hybrid)
        if X is None or given.shape[1:] not in ((), (2,)):
            raise InputError("Expression.eval needs points, and cells or rows of (cell, facet)")
        cells, dim = (given, 3) if given.ndim == 1 else (given[:, 0], 2)
        entity_mask(hybrid.topology, 3, cells)
        parts = [
            part
            for patch, rows in split_cells(hybrid, cells)
            for part in (
                _on_facets(hybrid, X, patch, rows, given[rows, 1])
                if dim == 2
                else [(patch, rows, as_points(_of_shape(X, patch)))]
            )
        ]
        counts = {len(points) for _, _, points in parts} or {
            0 if isinstance(X, Mapping) else np.size(X) // dim
        }
        if len(counts) > 1:
            raise InputError(
                "these cells have different numbers of points: take one type at a time"
            )
        result = np.empty((len(cells), counts.pop(), self.value_size))
        with self._evaluator.in_step():
            for patch, indices, reference in parts:
                for part, sample in samples(patch, reference):
                    # From (components, cells, points).
                    result[indices[part]] = self._evaluator(sample).transpose(1, 2, 0)
        result = result.reshape(*result.shape[:2], *self.value_shape)
        if values is None:
            return result
        values[...] = result
        return values


def _of_shape(X: ReferencePoints, patch: Patch) -> Floats:
    return np.array(X[patch.shape.name] if isinstance(X, Mapping) else X, float, ndmin=2)


def _on_facets(
    mesh: Mesh, X: ReferencePoints, cells: Patch, rows: Ints, facets: Ints
) -> Iterator[tuple[Patch, Ints, Floats]]:
    """Place points on a facet of each cell, as in `dS`, so that its two cells agree on them."""
    cell, numbers = cells.block.cell, global_indices(mesh.topology.index_map(0))
    for facet, own in rows_by_value(facets):
        if facet not in range(len(sub_entities(cell, 2))):
            raise InputError(f"a {cell.name} has no facet {facet}")
        patch = cells.part(own)._replace(facet=facet)
        if (points := _of_shape(X, patch)).shape[1] != 2:
            raise InputError("the reference points of a facet have two coordinates")
        vertices = cell_entities(mesh.topology, 0)[patch.block.index][patch.cells]
        states = face_states(numbers[vertices[:, cyclic(sub_entities(cell, 2)[facet])]])
        for state, alike in rows_by_value(states):
            yield patch.part(alike), rows[own[alike]], embed_in_state(cell, facet, state, points)


def as_evaluator(source: Expression | ExpressionLike) -> Evaluator:
    """Return the evaluator of an `Expression`, or a new one for UFL."""
    return source._evaluator if isinstance(source, Expression) else Evaluator(source)


def check_dtype(dtype: npt.DTypeLike | None) -> None:
    """Refuse all scalars but real ones in double precision."""
    if dtype is not None and np.dtype(dtype) != np.float64:
        raise UnsupportedError(f"dtype {np.dtype(dtype).name} is not supported, only float64")


def check_entity_maps(entity_maps: Sequence[object] | None) -> None:
    """Refuse DOLFINx's maps between meshes."""
    if entity_maps:
        raise UnsupportedError("entity_maps: several meshes are not supported")


def check_mesh(evaluator: Evaluator, mesh: Mesh) -> None:
    """Refuse an expression that lives on another mesh."""
    if evaluator.mesh is not None and evaluator.mesh.topology is not mesh.topology:
        raise UnsupportedError(
            "an expression on another mesh: interpolate it into a Function first"
        )
