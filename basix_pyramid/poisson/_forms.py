"""The operator in UFL."""

import functools
import operator

import numpy as np
import ufl
from basix import CellType

from basix_pyramid import mesh
from basix_pyramid.fem._internal import QuadratureRule, operator_degree
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import blocks_of
from basix_pyramid.poisson._problem import Problem


def bilinear_form(problem: Problem) -> ufl.Form:
    """Write the operator in UFL, with the quadrature of the matrix-free one."""
    V, domain = problem.V, problem.mesh
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    metadata = {"quadrature_degree": operator_degree(V.element.degree, blocks_of(domain)[0])}
    dx = _cell_measure(domain, V.element.degree)
    a = (ufl.dot(problem.k * ufl.grad(u), ufl.grad(v)) + problem.c * u * v) * dx
    terms = [("ds", facets, alpha * u * v) for facets, alpha in problem.robin]
    terms += [
        ("dS", facets, ufl.avg(H) * ufl.jump(u) * ufl.jump(v)) for facets, H in problem.contact
    ]
    for kind, facets, integrand in terms:
        if domain.comm.allreduce(len(facets)):
            a += integrand * ufl.Measure(
                kind, domain, 1, metadata, mesh.meshtags(domain, 2, facets, 1)
            )
    return a


def _cell_measure(domain: Mesh, r: int) -> ufl.Measure:
    """Return dx. On a curved mesh it is a sum, since affine cells need fewer points."""
    blocks = blocks_of(domain)
    plain = domain.topology.cell_types == [CellType.tetrahedron]  # It would get DOLFINx's rule.
    degrees = np.concatenate(
        [np.where(b.affine_mask(), 2 * r, operator_degree(r, b))[: b.num_owned] for b in blocks]
    ).astype(np.int32)
    tags = mesh.meshtags(domain, 3, np.arange(len(degrees)), degrees)
    measures = []
    for degree in sorted(set(domain.comm.allreduce(np.unique(degrees).tolist()))):
        own = QuadratureRule(CellType.tetrahedron, degree).metadata()
        measures.append(
            ufl.Measure("dx", domain, degree, own if plain else {"quadrature_degree": degree}, tags)
        )
    return functools.reduce(operator.add, measures)
