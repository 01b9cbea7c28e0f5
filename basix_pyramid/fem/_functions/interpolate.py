"""Interpolation: from the values of a source at an element's points to its DOFs."""

import ctypes
import functools
import math
import os
import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
from ufl.core.expr import Expr

from basix_pyramid._arrays import chunks
from basix_pyramid._backend.parallel import warn
from basix_pyramid._errors import InputError, UnsupportedError
from basix_pyramid._types import Floats, Ints, PointFunction
from basix_pyramid.fem._compiler.evaluator import Evaluator, ExpressionLike
from basix_pyramid.fem._functions.expression import Expression, as_evaluator
from basix_pyramid.fem._functions.point_values import check_found, values_at
from basix_pyramid.fem._spaces.element import stored_components
from basix_pyramid.fem._spaces.space import FunctionSpace, mesh_of, parts_of
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import Patch, Sample, samples

#: What can be interpolated. An integer may be the address of a C function.
type Source = Expression | ExpressionLike | PointFunction

#: Two meshes of one curved body miss each other by less than this share of a cell.
_REACH = 0.25
#: The most points whose Jacobians are held at once.
_POINTS = 1 << 17

_DOUBLES = ctypes.POINTER(ctypes.c_double)
#: DOLFINx's signature: the values, the number of points, that of components, the points, user data.
_C_FUNCTION = ctypes.CFUNCTYPE(
    None, _DOUBLES, ctypes.c_int, ctypes.c_int, _DOUBLES, ctypes.c_void_p
)


class Interpolator:
    """Computes the DOFs of one part of a space on the cells of a patch, or those on its facets.

    Attributes:
        X: The reference points at which it needs values.
    """

    def __init__(self, V: FunctionSpace, part: int, patch: Patch) -> None:
        self._part = parts_of(V)[part]
        self._components = stored_components(V.element, part)
        element = self._part.element.on(patch.block.cell)
        matrix = element.interpolation_matrix
        self.X = element.points
        self._dim = element.dim
        self._rows = np.arange(element.dim)
        if patch.facet is not None:
            self._rows = np.array(element.entity_closure_dofs[2][patch.facet])
            matrix = matrix[self._rows].reshape(len(self._rows), element.value_size, -1)
            used = matrix.any(axis=(0, 1))
            matrix = matrix[:, :, used].reshape(len(self._rows), -1)
            self.X = self.X[used]
        self._matrix = None if np.array_equal(matrix, np.eye(len(matrix))) else matrix

    def dofs(self, sample: Sample, values: Floats) -> Floats:
        """Take the space's values (components, ..., cells, points) to the part's global DOFs."""
        return self._dofs_of_part(sample, values[self._components])

    def _dofs_of_part(self, sample: Sample, values: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            if self._part.element.is_piola:
                entries = sample.pull_back(self._part.element.pullback, values)
                values = np.concatenate(entries, axis=-1)[None]
            local = np.zeros((*values.shape[:-1], self._dim))
            local[..., self._rows] = values if self._matrix is None else values @ self._matrix.T
        return self._part.numbering.to_global(sample.patch, local)[..., self._rows]

    def write(self, sample: Sample, values: Floats, target: Floats) -> None:
        """Write the DOFs of values, with shape (components, cells, points), into a vector."""
        self.write_part(sample, values[self._components], target)

    def write_part(self, sample: Sample, values: Floats, target: Floats) -> None:
        """Do the same with the components that the part stores."""
        dofs = self._part.numbering.dofs(sample.patch)[:, self._rows]
        target[self._part.indices(dofs)] = self._dofs_of_part(sample, values)


def _interpolators(V: FunctionSpace, patches: list[Patch]) -> list[tuple[Patch, Interpolator]]:
    parts = range(len(parts_of(V)))
    return [(p, Interpolator(V, part, p)) for p in patches if len(p.cells) for part in parts]


def interpolate(
    V: FunctionSpace,
    source: Source,
    patches: list[Patch],
    target: Floats,
    places: list[Ints] | None = None,
) -> None:
    """Write into a vector the DOFs of the cells, or of the facets, of some patches.

    `places` tells where each patch's cells come in the order in which a callable gets its points.
    """
    if isinstance(source, int) and _is_code(source):
        source = functools.partial(_call_c, source, V.value_size)
    if callable(source) and not isinstance(source, Expr):
        return _from_function(V, source, patches, target, places)
    evaluator = as_evaluator(source)
    if math.prod(evaluator.shape) != V.value_size:
        raise InputError(
            f"cannot interpolate values of shape {evaluator.shape} into {V.value_shape}"
        )
    if (other := evaluator.mesh) is not None and other.topology is not mesh_of(V).topology:
        return _from_function(V, lambda x: _on_other_mesh(evaluator, other, x), patches, target)
    with evaluator.in_step():
        for patch, interpolator in _interpolators(V, patches):
            for _, sample in samples(patch, interpolator.X):
                interpolator.write(sample, evaluator(sample), target)


def _from_function(
    V: FunctionSpace,
    function: PointFunction,
    patches: list[Patch],
    target: Floats,
    places: list[Ints] | None = None,
) -> None:
    """Call the function exactly once, even with no points, since it may communicate."""
    parts = _interpolators(V, patches)
    points = [Sample(patch, interpolator.X).x.reshape(3, -1) for patch, interpolator in parts]
    if not parts:
        try:
            function(np.zeros((3, 0)))
        except InputError:  # That of a collective function, which the other ranks have too.
            raise
        except Exception:  # Some functions cannot take an empty array, and no value is needed.
            pass
        return
    if places is None or (np.diff(np.concatenate(places)) > 0).all():
        values = call_at(function, np.hstack(points), V.value_size)
    else:
        by_part = (own for own in places for _ in parts_of(V))
        keys = [own.repeat(len(each.X)) for own, (_, each) in zip(by_part, parts, strict=True)]
        order = np.argsort(np.concatenate(keys), kind="stable")
        values = np.empty((V.value_size, len(order)))
        values[:, order] = call_at(function, np.hstack(points)[:, order], V.value_size)
    ends = np.cumsum([x.shape[1] for x in points])
    for (patch, interpolator), own in zip(parts, np.hsplit(values, ends[:-1]), strict=True):
        own = own.reshape(len(own), len(patch.cells), -1)
        for run in chunks(patch.size, len(interpolator.X), _POINTS):
            interpolator.write(Sample(patch.part(run), interpolator.X), own[:, run], target)


def call_at(function: PointFunction, points: Floats, size: int) -> Floats:
    """Call a NumPy function at points of shape (3, ...), and return values of shape (size, ...)."""
    x = points.reshape(3, -1)
    values = np.asarray(function(x))
    if np.iscomplexobj(values):
        raise UnsupportedError("complex values are not supported")
    if values.size != size * x.shape[1] or values.shape[-1:] != x.shape[1:]:
        raise InputError(
            f"the function returned shape {values.shape} where ({size}, {x.shape[1]}) was expected"
        )
    return values.astype(float, copy=False).reshape(size, *points.shape[1:])


def _on_other_mesh(evaluator: Evaluator, mesh: Mesh, x: Floats) -> Floats:
    """Evaluate at points of shape (3, n), which may lie a little outside the mesh. Collective."""
    values, miss = values_at(evaluator, mesh, x.T)
    outside = np.isinf(miss)
    if mesh.comm.allreduce(int(outside.sum())):
        values[outside], miss = values_at(evaluator, mesh, x.T[outside], _REACH)
        check_found(mesh, x.T[outside], np.isinf(miss), "the mesh that is interpolated from")
        worst = mesh.comm.allreduce(miss.max(initial=0), MPI.MAX)
        warn(
            f"some points lie outside the mesh that is interpolated from, by up to {worst:.1g} of "
            "a cell: they get the values at its boundary"
        )
    return values.T


def _is_code(number: int) -> bool:
    """Return whether a number is the address of machine code in this process."""
    if not 2**32 <= number < 2**56:  # Code that is loaded or compiled at run time lies here.
        return False
    maps = Path("/proc/self/maps")
    if not maps.exists():
        return _is_readable(number)
    ranges = re.findall(rb"(?m)^(\w+)-(\w+) ..x", maps.read_bytes())
    return any(int(start, 16) <= number < int(end, 16) for start, end in ranges)


def _is_readable(address: int) -> bool:
    """Return whether there is memory at an address. Where there is none, the system says so."""
    reading, writing = os.pipe()
    try:
        return bool(os.write(writing, (ctypes.c_char * 1).from_address(address)))
    except OSError:
        return False
    finally:
        os.close(reading)
        os.close(writing)


def _call_c(address: int, size: int, x: Floats) -> Floats:
    points = np.ascontiguousarray(x)
    values = np.zeros((size, points.shape[1]))
    pointers = values.ctypes.data_as(_DOUBLES), points.ctypes.data_as(_DOUBLES)
    _C_FUNCTION(address)(pointers[0], points.shape[1], size, pointers[1], None)
    return values
