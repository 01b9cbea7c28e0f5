"""Data that the user gives as NumPy functions."""

import numpy as np

from basix_pyramid._backend.parallel import SharedFunction
from basix_pyramid._types import Floats, PointFunction
from basix_pyramid.elements._internal import midpoint, rule
from basix_pyramid.fem import FunctionSpace, functionspace
from basix_pyramid.fem._internal import Field, call_at, mesh_of
from basix_pyramid.mesh._internal import Patch, Sample, samples


class CalledField(Field):
    """A NumPy function of x, which is called wherever its values are needed. Collective.

    A compiled form, or a derivative, gets a polynomial that is fitted in each cell instead.
    """

    calls_user = True

    def __init__(self, V: FunctionSpace, function: PointFunction) -> None:
        super().__init__(functionspace(V.mesh, ("DG", V.element.degree + 1)))
        self._function = SharedFunction(mesh_of(V).comm, function)

    def at(self, sample: Sample, component: int, axes: tuple[int, ...]) -> Floats:
        if axes:
            return super().at(sample, component, axes)
        x = sample.x
        if sample.patch.facet is None:  # Each cell keeps to its own side of a jump on its faces.
            x = x + 1e-12 * (Sample(sample.patch, midpoint(sample.patch.block.cell)).x - x)
        return call_at(self._function, x, 1)[0]

    def gather(self, patch: Patch, part: int) -> Floats:
        element = self.V.element.on(patch.block.cell)
        X, weights = rule(patch.block.cell, 2 * element.degree + 1)
        table = element.tabulate(0, X)[0, :, :, 0]
        fit = np.linalg.solve((table.T * weights) @ table, table.T * weights)
        parts = samples(patch._replace(facet=None), X)
        return np.hstack([call_at(self._function, sample.x, 1) @ fit.T for _, sample in parts])
