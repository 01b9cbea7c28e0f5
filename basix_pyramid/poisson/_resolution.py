"""Checks of what a space or its rule cannot see: narrow data, thin layers, curved geometry."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from basix_pyramid import fem
from basix_pyramid._backend.parallel import together, warn
from basix_pyramid._errors import InputError
from basix_pyramid._messages import ENTITY_KINDS, format_point
from basix_pyramid._types import Bools, Floats
from basix_pyramid.elements._internal import midpoint
from basix_pyramid.fem._internal import Evaluator, element_of, leaves, mesh_of
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import (
    cell_patches,
    entity_mask,
    quadrature_samples,
    samples,
    sizes,
)
from basix_pyramid.poisson._problem import Problem
from basix_pyramid.poisson._sources import FINER, weighted_values

#: The relative changes that are worth a warning: of a load, which u is proportional to, and of a
#: coefficient of the operator, whose errors in u are far smaller if it is smooth.
_NOTABLE = 0.01
_NOTABLE_IN_COEFFICIENTS = 0.1

#: The search for a layer starts from at most so many cells on each rank, and takes so many steps.
_STARTS = 300
_NEWTON_STEPS = 20
#: The distances from a jump to sample at, in widths of a cell: right at it; just beyond where
#: a file's digits may have put a face that is meant to lie in it; and well within the next cell.
_AT, _BESIDE, _BEYOND = 1e-8, 1e-4, 0.3

#: The share of a linear function's gradient that a space may miss, in the mean, without a warning.
#: Degree 1 misses as much of most solutions on any mesh.
_MISSED = 0.02
_MISSED_AT_DEGREE_1 = 0.1


class IntegratedCoefficient(NamedTuple):
    """A coefficient of a problem, with the entities that it is integrated over.

    Attributes:
        name: Its name in messages.
        dim: The dimension of the entities.
        members: A mask of them, or None for all cells.
        value: Its expression.
        role: Whether it multiplies v, u v, or the differences of u and of v.
        is_boundary: Whether it is part of a boundary condition.
    """

    name: str
    dim: int
    members: Bools | None
    value: Expr
    role: Literal["load", "absorption", "conductance"]
    is_boundary: bool = False


def check_data(problem: Problem) -> None:
    """Refuse layers that the mesh is not fitted to, and warn of data that vary too fast for it."""
    for coefficient in iterate_integrated_data(problem):
        if not coefficient.dim or Evaluator(coefficient.value).cellwise_constant:
            continue
        if problem.exact is None and (message := _thin_layer(problem.mesh, coefficient)):
            raise InputError(message)
        if message := _unresolved(problem, coefficient):
            warn(message)


def iterate_integrated_data(problem: Problem) -> Iterator[IntegratedCoefficient]:
    """Yield the coefficients of `problem`, and its loads unless an exact solution gives those."""
    mask = functools.partial(entity_mask, problem.mesh.topology, 2)
    k = ufl.det(problem.k) ** (1 / 3) if problem.k.ufl_shape else problem.k
    yield IntegratedCoefficient("diffusivity", 3, None, k, "conductance")
    yield IntegratedCoefficient("reaction", 3, None, ufl.as_ufl(problem.c), "absorption")
    for facets, alpha in problem.robin:
        yield IntegratedCoefficient("Robin coefficient", 2, mask(facets), alpha, "absorption", True)
    for facets, H in problem.contact:
        yield IntegratedCoefficient("conductance of a contact", 2, mask(facets), H, "conductance")
    if problem.exact is None:
        yield IntegratedCoefficient("source", 3, None, problem.f, "load")
        yield from (
            IntegratedCoefficient("source", *source, "load") for source in problem.concentrated
        )
        for facets, g in problem.neumann:
            yield IntegratedCoefficient("Neumann value", 2, mask(facets), g, "load", True)


def _unresolved(problem: Problem, coefficient: IntegratedCoefficient) -> str | None:
    """Compare a coefficient's integral by the rule with that by a finer one. Collective."""
    comm = problem.mesh.comm
    name, dim, members, value, role, _ = coefficient
    notable = _NOTABLE if role == "load" else _NOTABLE_IN_COEFFICIENTS
    # A layer that insulates shows in the resistance alone.
    inverse = [(f"1 / {name}", 1 / value)] if name == "diffusivity" else []
    for label, density in [("it", value), *inverse]:
        totals = np.zeros((2, 2))
        for row, more in zip(totals, (0, FINER), strict=True):
            points = weighted_values(problem, dim, members, density, more, name)
            with together(comm):
                for _, values in points:
                    row += values.sum(), np.abs(values).sum()
        (used, used_size), (finer, finer_size) = comm.allreduce(totals)
        if abs(finer - used) > notable * max(used_size, finer_size):
            return (
                f"the {name} on {ENTITY_KINDS[dim]} varies too fast for the mesh: {label} sums to "
                f"{used:.4g} here, and to {finer:.4g} with a finer rule. Refine the mesh there"
                + ", or give a narrow source as one on a group of points, edges or faces"
                * (name == "source")
            )
    return None


def _thin_layer(mesh: Mesh, coefficient: IntegratedCoefficient) -> str | None:
    """Look for two jumps of a coefficient within one cell, which any rule may miss. Collective.

    Each comparison that is left in it depends on a function, and switches on a surface. Newton's
    method finds points of that, and the coefficient is looked at along the normal there.
    """
    if coefficient.dim < 3:
        return None
    for comparison in leaves(coefficient.value, classes.LT | classes.LE | classes.GT | classes.GE):
        left, right = comparison.ufl_operands
        if Evaluator(level := left - right).cellwise_constant:
            continue
        points, across = _zeros(mesh, level)
        offsets = np.multiply.outer([-1, 1], [_AT, _BESIDE, _BEYOND])
        probes = points + offsets[:, :, None, None] * across
        found = fem.evaluate(
            ufl.as_vector([coefficient.value, _cell_numbers(mesh)]), probes.reshape(-1, 3), np.nan
        )
        values, cells = found.T.reshape(2, 2, 3, -1)  # Each by side, distance and point.
        at, beside, beyond = values.transpose(1, 0, 2)
        jump = np.abs(at[0] - at[1])
        # A value ends too where the mesh does, and there is NaN.
        ends_beside, ends_beyond = (
            ~(np.abs(v - at) < jump / 2).all(axis=0) for v in (beside, beyond)
        )
        on_a_face = (cells[0, 1] != cells[1, 1]) & ~(ends_beside & np.isfinite(beside).all(axis=0))
        thin = (jump > _NOTABLE * np.abs(at).max(axis=0)) & (ends_beside | ends_beyond) & ~on_a_face
        if places := mesh.comm.allreduce(points[thin][:1].tolist()):
            return (
                f"the {coefficient.name} has a layer that is thinner than the cells, at "
                f"{format_point(places[0])}, and a condition on arrays cannot be fitted: "
                "mesh the layer, and give it its value as a group"
            )
    return None


def _cell_numbers(mesh: Mesh) -> fem.Function:
    numbers = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    numbers.x.array[:] = mesh.topology.original_cell_index
    return numbers


def _zeros(mesh: Mesh, level: Expr) -> tuple[Floats, Floats]:
    """Return some zeros of a function, and a normal at each that is a cell long. Collective."""
    with_gradient = ufl.as_vector([level, *ufl.grad(level)])
    evaluator = Evaluator(with_gradient)
    starts = [np.zeros((0, 4))]
    with together(mesh.comm):
        for patch in cell_patches(mesh):
            for _, sample in samples(patch, midpoint(patch.block.cell)):
                value, *gradient = evaluator(sample)[:, :, 0]
                nodes = patch.block.nodes(sample.patch.cells)  # (cells, nodes, 3)
                change = np.ptp(np.einsum("cni,ic->cn", nodes, gradient), axis=1)
                near = np.abs(value) < change
                widths = change[near] / np.linalg.norm(gradient, axis=0)[near]
                starts.append(np.column_stack([sample.x[:, near, 0].T, widths]))
    rows = np.vstack(starts)
    rows = rows[np.random.default_rng(0).permutation(len(rows))[:_STARTS]]
    points, widths = np.hsplit(rows, [3])
    for _ in range(_NEWTON_STEPS):
        values, gradients = np.hsplit(fem.evaluate(with_gradient, points, np.nan), [1])
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
        kept = np.abs(values[:, 0]) < 2 * (lengths * widths)[:, 0]
        distances = values[kept] / lengths[kept]
        normals = gradients[kept] / lengths[kept]
        points, widths = points[kept] - distances * normals, widths[kept]
        if not mesh.comm.allreduce(int((np.abs(distances) > 0.1 * _AT * widths).sum())):
            break
    return points, normals * widths


def check_geometry(V: fem.FunctionSpace) -> None:
    """Warn if a space of lower degree than the geometry misses the linear functions by far."""
    mesh = mesh_of(V)
    if V.element.degree >= mesh.geometry.degree:
        return
    x = fem.Function(
        fem.functionspace(
            V.mesh, dataclasses.replace(element_of(V), discontinuous=True).reshaped((3,))
        )
    )
    x.interpolate(lambda points: points)
    lacking = Evaluator((ufl.grad(x) - ufl.Identity(3)) ** 2)
    patches = [
        own for whole in cell_patches(mesh) for own, affine in whole.by_affinity() if not affine
    ]
    total = sum(
        float((lacking(sample)[0] * weights).sum())
        for sample, weights in quadrature_samples(patches, 2 * mesh.geometry.degree - 2)
    )
    volume = sum(float(sizes(patch).sum()) for patch in cell_patches(mesh))
    missed = np.sqrt(mesh.comm.allreduce(total) / mesh.comm.allreduce(3 * volume))
    if missed > (_MISSED_AT_DEGREE_1 if V.element.degree == 1 else _MISSED):
        warn(
            f"degree {V.element.degree} is below the order of the geometry, and on these cells it "
            f"misses the gradient of even a linear u by {missed:.0%}: take degree "
            f"{mesh.geometry.degree}"
        )
