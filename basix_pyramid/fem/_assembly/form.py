"""Forms: written once in UFL, and sent down one of two routes on each cell type."""

import contextlib
import numbers
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from basix import CellType
from ufl import classes
from ufl.algorithms.check_arities import check_integrand_arity
from ufl.core.expr import Expr

from basix_pyramid._backend import cpp
from basix_pyramid._backend.counterparts import Counterpart
from basix_pyramid._backend.parallel import together, warn
from basix_pyramid._errors import InputError, UnsupportedError
from basix_pyramid._types import Options
from basix_pyramid.fem._assembly.cell_tensors import CellTensors
from basix_pyramid.fem._assembly.facet_tensors import FacetTensors
from basix_pyramid.fem._assembly.ffcx_kernels import BlockForm, CompilerOptions
from basix_pyramid.fem._assembly.integrand import Integrand
from basix_pyramid.fem._assembly.regions import (
    MEASURES,
    measure_name,
    region,
    warn_of_overlaps,
    with_shared_tags,
)
from basix_pyramid.fem._assembly.tensors import TensorIntegral
from basix_pyramid.fem._compiler.terminals import (
    calls_user,
    check_unrestricted,
    common_mesh,
    expand,
    leaves,
    refusing_deep_expressions,
)
from basix_pyramid.fem._functions.expression import check_dtype, check_entity_maps
from basix_pyramid.fem._interior_facets.pairs import FacetPairs, halo_of
from basix_pyramid.fem._interior_facets.tables import by_apexes
from basix_pyramid.fem._quadrature.rules import DIVERGENT, check_rule
from basix_pyramid.fem._spaces.space import FunctionSpace
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import Patch, blocks_of


class Form(Counterpart):
    """A compiled form. Make one with `form`.

    Attributes:
        function_spaces: The spaces of the test function and of the trial function.
        mesh: The mesh.
    """

    dtype = np.dtype(np.float64)

    def __init__(self, mesh: Mesh, spaces: list[FunctionSpace], blocks: list[BlockForm]) -> None:
        self.mesh = mesh
        self.function_spaces = spaces
        self._blocks = blocks
        self._integrands: list[Integrand] = []
        self._tensors: list[TensorIntegral[Any]] = []
        self._calls_user = False

    @property
    def rank(self) -> int:
        """0 for a functional, 1 for a linear form, and 2 for a bilinear one."""
        return len(self.function_spaces)


def bound_integrals(form: Form) -> list[cpp.Bound | TensorIntegral[Any]]:
    """Return the integrals of a form, with the present geometry, constants and coefficients."""
    with together(form.mesh.comm) if form._calls_user else contextlib.nullcontext():
        return [
            *(integral for block in form._blocks for integral in block.bound()),
            *(integral.bound() for integral in form._tensors),
        ]


def integration_patches(form: Form) -> list[Patch]:
    """Return where a form has an integrand of dx or ds."""
    return [patch for i in form._integrands if i.kind != "interior_facet" for patch in i.region]


def integration_pairs(form: Form) -> list[FacetPairs]:
    """Return where a form has an integrand of dS."""
    return [pairs for i in form._integrands if i.kind == "interior_facet" for pairs in i.region]


def integrands_of(form: Form) -> list[Integrand]:
    """Return the integrands."""
    return form._integrands


def has_tensors(form: Form) -> bool:
    """Return whether a form has an integrand that FFCx does not compile."""
    return bool(form._tensors)


def has_interior_facets(form: Form) -> bool:
    """Return whether a form has an integrand of dS."""
    return any(integrand.kind == "interior_facet" for integrand in form._integrands)


def borrows_cells(form: Form) -> bool:
    """Return whether a form couples cells that are on different ranks, and are not ghosts."""
    return has_interior_facets(form) and halo_of(form.mesh).exists


#: A UFL form, a compiled one, or None, or nested lists of those. What `form` returns, and what a
#: problem holds, has the shape of what was given, which no annotation can say.
type Forms = Any


def form(
    form: Forms,
    dtype: npt.DTypeLike = np.float64,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
    jit_comm: MPI.Comm | None = None,
    entity_maps: Sequence[object] | None = None,
) -> Forms:
    """Compile a UFL form, or nested lists of forms. Collective.

    Args:
        form: The form or the lists. None, numbers and compiled forms stay as they are.
        dtype: Must be `numpy.float64`.
        form_compiler_options: Options for FFCx. With `{"part": "diagonal"}` a bilinear form becomes
            the linear form of its diagonal.
        jit_options: Options for DOLFINx's just-in-time compilation.
        jit_comm: Has no effect: each rank compiles or loads the kernels that it needs.
        entity_maps: Must be empty.

    Returns:
        The compiled form, or lists of the same shape.

    Raises:
        UnsupportedError: If any part of the form cannot be assembled. It names that part.

    Example:
        >>> import ufl
        >>> from mpi4py import MPI
        >>> from basix_pyramid import fem, mesh
        >>> cube = mesh.create_hybrid_cube(MPI.COMM_WORLD, 2)
        >>> area = fem.form(1 * ufl.ds(cube.mesh))
        >>> round(cube.mesh.comm.allreduce(fem.assemble_scalar(area)), 12)
        6.0
    """
    check_dtype(dtype)
    return create_forms(form, form_compiler_options, jit_options, entity_maps, compiled=True)


def create_forms(
    form: Forms,
    form_compiler_options: Options | None,
    jit_options: Options | None,
    entity_maps: Sequence[object] | None,
    *,
    compiled: bool,
) -> Forms:
    """Do the work of `form`. Unless `compiled`, FFCx runs only if a form is ever assembled."""
    check_entity_maps(entity_maps)
    if (form_compiler_options or {}).get("sum_factorization"):
        raise UnsupportedError("the form compiler option 'sum_factorization' is not supported")

    def create(item: Forms) -> Forms:
        if item is None or isinstance(item, Form | numbers.Real):
            return item
        if isinstance(item, ufl.Form | ufl.ZeroBaseForm):
            return _compile(item, CompilerOptions(form_compiler_options, jit_options), compiled)
        if isinstance(item, ufl.form.BaseForm):
            raise UnsupportedError(f"{type(item).__name__} is not supported")
        if isinstance(item, Iterable) and not isinstance(item, str | Expr):
            return [create(entry) for entry in item]
        raise InputError(f"expected a UFL form, not {type(item).__name__}: is a measure missing?")

    return create(form)


@refusing_deep_expressions()
def _compile(given: ufl.Form | ufl.ZeroBaseForm, options: CompilerOptions, now: bool) -> Form:
    integrals = given.integrals() if isinstance(given, ufl.Form) else ()
    for integral in integrals:
        kind = integral.integral_type()
        if kind not in MEASURES:
            name = measure_name(integral)
            raise UnsupportedError(
                f"{name} ({kind} integrals) is not supported, only dx, ds and dS"
            )
    integrands = [integral.integrand() for integral in integrals]
    mesh = common_mesh(integrands or given.arguments(), *(i.ufl_domain() for i in integrals))
    if mesh is None:
        raise InputError("the form is empty: write ufl.ZeroBaseForm((v,)), or use a zero Constant")
    arguments = given.arguments()
    if [argument.number() for argument in arguments] != list(range(len(arguments)))[:2]:
        if len({argument.number() for argument in arguments}) < len(arguments):
            raise InputError("split a form on a MixedFunctionSpace with ufl.extract_blocks")
        if len(arguments) > 1:
            raise UnsupportedError("a form can have a test and a trial function, and no more")
    spaces = [argument.ufl_function_space() for argument in arguments]

    if options.wants_diagonal and len(spaces) == 2:
        if spaces[0] != spaces[1] or any(i.integral_type() == "interior_facet" for i in integrals):
            raise UnsupportedError("the part 'diagonal' needs one space, and a form without dS")
        del spaces[1]

    sums = _sums(mesh, integrals, arguments)
    compiled = Form(mesh, spaces, [])
    compiled._calls_user = any(calls_user(integral.integrand()) for integral in sums)
    both = [argument.ufl_function_space() for argument in arguments]
    for_ffcx = []
    for integral in sums:
        data = (integral.integrand(), integral.integral_type(), integral.metadata())
        integrand = Integrand(mesh, *data, region(mesh, integral))
        compiled._integrands.append(integrand)
        integrand.check_points()
        _warn_of_divergence(integrand)
        if integrand.kind == "interior_facet":
            compiled._tensors.append(FacetTensors(both, integrand))
            continue
        own = [patch for patch in integrand.region if not integrand.suits_ffcx(patch)]
        others = [patch for patch in integrand.region if integrand.suits_ffcx(patch)]
        if not integrand.suits_ffcx():
            compiled._tensors.append(CellTensors(both, replace(integrand, region=own)))
        for_ffcx.append(replace(integrand, region=others) if own else integrand)
    with together(mesh.comm):
        # Ranks start with different cell types, so that they share the work of compiling.
        start = mesh.comm.rank % len(blocks_of(mesh))
        for block in blocks_of(mesh)[start:] + blocks_of(mesh)[:start]:
            if any(patch.block is block for integrand in for_ffcx for patch in integrand.region):
                compiled._blocks.append(BlockForm(block, spaces, for_ffcx, options))
                if now:
                    compiled._blocks[-1].kernels()
    return compiled


def _warn_of_divergence(integrand: Integrand) -> None:
    """Warn of a pole that is too strong for the apexes in an integrand's region. Collective."""
    shape = CellType.pyramid if integrand.kind == "cell" else CellType.triangle
    if integrand.pole_order < DIVERGENT[shape]:
        return
    if integrand.kind == "interior_facet":
        meets_apex = any(apexes for pairs in integrand.region for _, apexes in by_apexes(pairs))
    else:
        meets_apex = any(
            (p.block.cell, p.shape) == (CellType.pyramid, shape) for p in integrand.region
        )
    if integrand.mesh.comm.allreduce(meets_apex):
        warn(
            f"an integrand may grow like 1 / distance^{integrand.pole_order} at the apexes of "
            f"pyramids, and then its integral over a {shape.name} diverges. Unless its functions "
            "are polynomials there, or the poles cancel, the result depends on the rule: take "
            "fewer derivatives, or the curl and the divergence in place of a whole gradient"
        )


def _sums(
    mesh: Mesh, integrals: Sequence[ufl.Integral], arguments: Sequence[ufl.Argument]
) -> list[ufl.Integral]:
    """Sum the integrands that share a region and a rule, as FFCx does."""
    alike: dict[Hashable, list[ufl.Integral]] = {}
    for integral in with_shared_tags(integrals):
        check_rule(integral.metadata(), mesh.topology.cell_types)
        integrand = expand(integral.integrand())
        if isinstance(integrand, classes.Zero):
            continue
        _check_integrand(integrand, integral.integral_type(), arguments)
        ids = integral.subdomain_id()
        for tag in ids if isinstance(ids, tuple) else (ids,):
            data = None if tag == "everywhere" else id(integral.subdomain_data())
            key = (integral.integral_type(), tag, data, repr(sorted(integral.metadata().items())))
            alike.setdefault(key, []).append(integral.reconstruct(integrand, subdomain_id=tag))
    warn_of_overlaps(mesh, [integral for group in alike.values() for integral in group])
    return [group[0].reconstruct(sum(i.integrand() for i in group)) for group in alike.values()]


def _check_integrand(integrand: Expr, kind: str, arguments: Sequence[ufl.Argument]) -> None:
    check_integrand_arity(integrand, arguments)
    if kind != "interior_facet":
        check_unrestricted(integrand)
    on_facets = leaves(integrand, classes.GeometricFacetQuantity)
    if on_facets and kind == "cell":
        raise InputError(f"{type(on_facets[0]).__name__} has no value in a dx integral")


def as_form(given: object, rank: int) -> Form:
    """Check that an argument is a compiled form of a rank."""
    if not isinstance(given, Form):
        raise InputError(f"expected a form from basix_pyramid.fem.form, not {type(given).__name__}")
    if given.rank != rank:
        raise InputError(f"expected a form with {rank} arguments, but it has {given.rank}")
    return given
