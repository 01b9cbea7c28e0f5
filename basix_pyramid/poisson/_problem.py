"""The data of −div(k grad u) + c u = f, as UFL expressions on the parts of a mesh."""

import numbers

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from basix_pyramid import fem
from basix_pyramid._backend.index_maps import shared_sum
from basix_pyramid._backend.parallel import SharedFunction, together, warn
from basix_pyramid._errors import InputError
from basix_pyramid._group_keys import GroupKey, key_text
from basix_pyramid._messages import format_point, listing
from basix_pyramid._types import Bools, Floats, Ints
from basix_pyramid.fem._internal import (
    FieldCoefficient,
    Source,
    broken_space,
    dof_points,
    frozen,
    interpolate,
    leaves,
    mesh_of,
    numbering_of,
)
from basix_pyramid.mesh import Mesh
from basix_pyramid.mesh._internal import Groups, exterior_mask, facet_patches
from basix_pyramid.poisson._boundary import BoundaryPart, divide_boundary, union
from basix_pyramid.poisson._conductors import conductors
from basix_pyramid.poisson._data import EXACT, ByGroup, Data, Value, as_convection, is_derived
from basix_pyramid.poisson._formulas import parse
from basix_pyramid.poisson._operations import OperationError, alike, as_diffusivity, shape_of
from basix_pyramid.poisson._values import CalledField

#: What can make an expression or its gradient jump.
_NOT_SMOOTH = (
    classes.Abs | classes.MinValue | classes.MaxValue | classes.Conditional | ufl.Coefficient
)


class Problem:
    """A well-formed problem in a space. Collective.

    Args:
        V: A continuous space.
        groups: The groups of its mesh.
        data: The data.
        cuts: Flags of more interior facets for the space to jump across.

    Attributes:
        V: The space, which may jump across the contacts.
        groups: The groups.
        data: The data.
        mesh: The mesh.
        k: The diffusivity: a scalar, or a matrix.
        c: The reaction, or the number 0.
        f: The source in the cells.
        concentrated: The sources on groups of points, edges and faces.
        concentrated_keys: The groups of those sources, as the user has called them.
        point_sources: Rows of x, y, z and the strength.
        F: A load F · grad v, or None.
        robin: Pairs of exterior facets and their α.
        neumann: Pairs of exterior facets and their g.
        contact: Pairs of interior facets and their H.
        in_contact: Whether each facet is among those.
        terminals: The terminals, on which u is given.
        floating: The floating groups. For `bcs`, u is given there too, as 0.
        pins: The DOFs of `pin`.
        boundary_loads: The pairs that go into the load vector.
        dirichlet_facets: Whether each facet has a Dirichlet condition.
        dirichlet_values: Pairs of flags of facets and their value.
        dirichlet_constants: The same as numbers, where the value is a constant.
        bcs: The Dirichlet condition, in a list.
        on_dirichlet: Whether each DOF has it, and not just a `pin`.
        exact: The exact solution, or None.
        has_numpy_functions: Whether some data cannot be compiled.
    """

    def __init__(
        self, V: fem.FunctionSpace, groups: Groups, data: Data, cuts: Bools | None = None
    ) -> None:
        self.V = V
        self.data = data
        self.mesh = mesh_of(V)
        self.groups = groups
        self.has_numpy_functions = False
        self.exact = None if data.exact is None else self._expression(data.exact)
        _check_coverage(self.mesh, groups, data.diffusivity)
        self.k = self._in_cells(data.diffusivity, 1.0, tensor=True)
        self.c = self._in_cells(data.reaction, 0.0) if data.reaction else 0.0
        derived = [is_derived(value) for value in data.loads]
        if self.exact is None and any(derived):
            raise InputError(f"the value {EXACT!r} needs an exact solution")
        if self.exact is not None and (not all(derived) or len(data.point_sources)):
            warn(
                "the source and the boundary values come from the exact solution, and those given "
                f"are not used: to choose a part of the boundary, give it the value {EXACT!r}"
            )

        boundary = divide_boundary(self.mesh, groups, data)
        self.contact = self._on_facets(boundary.contact)
        self.in_contact = union(self.mesh, boundary.contact)
        if self.contact or cuts is not None:
            self.V = broken_space(V, self.in_contact if cuts is None else self.in_contact | cuts)
        self.dirichlet_facets = union(self.mesh, boundary.dirichlet)
        self.terminals, self.floating = conductors(self.V, data, boundary)
        self.pins: Ints = np.zeros(0, np.int32)
        self.dirichlet_values: list[tuple[Bools, Expr]] = []
        self.dirichlet_constants: list[tuple[Bools, float]] = []
        self.robin = self._on_facets(boundary.robin)
        ambient: list[tuple[Ints, Expr]] = []
        for facets, value in boundary.convection:
            H, T = map(self._expression, as_convection(value))
            self.robin.append((np.flatnonzero(facets), H))
            is_constant = isinstance(H, fem.Constant) and isinstance(T, fem.Constant)
            g = fem.Constant(self.mesh, H.value * T.value) if is_constant else H * T
            ambient.append((np.flatnonzero(facets), g))
        self.F = None
        self.concentrated: list[tuple[int, Bools, Expr]] = []
        self.concentrated_keys: list[GroupKey] = []
        self.point_sources = data.point_sources[: None if data.exact is None else 0]
        if data.exact is None:
            self.f = self._divide_source(data.source)
            self.neumann = self._on_facets(boundary.neumann) + ambient
            self.boundary_loads = self.neumann
            self.bcs = [self._condition(boundary.dirichlet)]
        else:
            self._derive_loads(self.exact)
            self.bcs = [self._condition([BoundaryPart(self.dirichlet_facets, data.exact)])]

    def _on_facets(self, parts: list[BoundaryPart]) -> list[tuple[Ints, Expr]]:
        return [(np.flatnonzero(facets), self._expression(value)) for facets, value in parts]

    @property
    def _exterior(self) -> Bools:
        return exterior_mask(self.mesh.topology)

    def _expression(self, value: Value, tensor: bool = False) -> Expr:
        """Return a value in UFL: a scalar, or if `tensor` allows it, a matrix."""
        expression = self._translate(value)
        if expression.ufl_shape and not tensor:
            shown = (
                repr(value)
                if isinstance(value, str)
                else f"a value of shape {expression.ufl_shape}"
            )
            raise InputError(f"only the diffusivity can be a tensor, and {shown} must be a scalar")
        try:
            return as_diffusivity(expression)
        except OperationError as error:
            raise InputError(f"bad diffusivity: {error}") from None

    def _translate(self, value: Value) -> Expr:
        if isinstance(value, str):
            value = parse(value, ufl.SpatialCoordinate(self.mesh), self.groups.arrays)
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, numbers.Real | classes.ScalarValue | classes.Zero) and not shape_of(
            value
        ):
            return fem.Constant(self.mesh, float(value))
        if isinstance(value, Expr):
            return frozen(value)
        if isinstance(value, list | tuple) and len(value) in (3, 6, 9):
            entries = [self._translate(entry) for entry in value]
            if len(set(map(shape_of, entries))) == 1:
                return ufl.as_tensor(entries)
        if callable(value):
            self.has_numpy_functions = True
            return FieldCoefficient(CalledField(self.V, value))
        raise InputError(
            f"expected a number, a formula, a function, UFL or a tensor, not {value!r}"
        )

    def _divide_source(self, values: ByGroup) -> Expr:
        """Return the source in the cells, and keep those on other groups."""
        in_cells = {}
        for key, value in values.items():
            dim, members = (3, None) if key is None else self.groups.any_kind(key)
            if dim == 3 or members is None:
                in_cells[key] = value
            else:
                if dim == 2 and self.mesh.comm.allreduce(int((members & self.in_contact).sum())):
                    raise InputError(
                        f"the source on {key_text(key)} lies in a contact, on neither side"
                    )
                self.concentrated.append((dim, members, self._expression(value)))
                self.concentrated_keys.append(key)
        return self._in_cells(in_cells, 0.0)

    def pin(self, dofs: Ints) -> None:
        """Fix some more DOFs, at zero."""
        (bc,) = self.bcs
        self.pins = dofs
        self.bcs = [fem.dirichletbc(bc.g, np.union1d(bc.dof_indices()[0], dofs))]

    def _in_cells(self, values: ByGroup, default: float, tensor: bool = False) -> Expr:
        """Join the values of groups into one expression. The last group of a cell decides."""
        options = [self._expression(values.get(None, default), tensor)]
        groups = [key for key in values if key is not None]
        if not groups:
            return options[0]
        # All numbers are one option, so that a thousand materials cost no more than two.
        space = fem.functionspace(self.mesh, ("DG", 0))
        choice = fem.Function(space)
        constants = fem.Function(space)
        options.append(constants)
        for key in groups:
            cells = self.groups.cells(key)
            value = self._expression(values[key], tensor)
            if isinstance(value, fem.Constant) and not value.ufl_shape:
                choice.x.array[cells] = 1
                constants.x.array[cells] = value.value
            else:
                choice.x.array[cells] = len(options)
                options.append(value)
        return _chosen(choice, alike(options), 0)

    def _derive_loads(self, u: Expr) -> None:
        flux = self.k * ufl.grad(u)
        outflow = ufl.dot(flux, ufl.FacetNormal(self.mesh))
        self.neumann = [(np.flatnonzero(self._exterior & ~self.dirichlet_facets), outflow)]
        self.neumann += [(facets, alpha * u) for facets, alpha in self.robin]
        self.f = self.c * u - ufl.div(flux)
        self.boundary_loads = self.neumann
        if leaves(flux, _NOT_SMOOTH):
            # Where the flux jumps, its divergence has sources on surfaces. The weak form has them.
            self.f = self.c * u
            self.F = flux
            self.boundary_loads = [*self.neumann, (np.flatnonzero(self._exterior), -outflow)]

    def _condition(self, parts: list[BoundaryPart]) -> fem.DirichletBC:
        """Make the Dirichlet condition. Where two parts meet, the later one gives the value."""
        V = self.V
        numbering = numbering_of(V)
        g = fem.Function(V)
        fixed = np.zeros(numbering.size, bool)
        for facets, value in parts:
            if callable(value) and not isinstance(value, Expr):
                source: Source = SharedFunction(self.mesh.comm, value)
                expression = FieldCoefficient(CalledField(V, value))
            else:
                source = fem.Expression(expression := self._expression(value))
            self.dirichlet_values.append((facets, expression))
            if isinstance(expression, fem.Constant):
                self.dirichlet_constants.append((facets, float(expression.value)))
            patches = facet_patches(self.mesh, facets)
            values: Floats = np.zeros(numbering.size)
            with together(self.mesh.comm):
                if isinstance(value, numbers.Real):
                    values = float(value) * numbering.one
                else:
                    interpolate(V, source, patches, values)
                if not np.isfinite(values).all():
                    raise InputError(f"the Dirichlet value is not finite{_where(V, values)}")
            marked = np.zeros(numbering.size, bool)
            for patch in patches:
                marked[numbering.facet_dofs(patch)] = True
            # Each rank that has a DOF on one of its faces has computed the same value for it.
            total, count = shared_sum(
                numbering.index_map, np.column_stack([values * marked, marked])
            ).T
            np.divide(total, count, out=g.x.array, where=count > 0)
            fixed |= count > 0
        self.on_dirichlet = fixed
        return fem.dirichletbc(g, np.flatnonzero(fixed))


def _check_coverage(mesh: Mesh, groups: Groups, diffusivity: ByGroup) -> None:
    """Refuse a `diffusivity` that is given for some cells, and not for the others. Collective."""
    if not diffusivity or None in diffusivity:
        return
    is_missing = ~np.any([groups.cells(key) for key in diffusivity], axis=0)
    if not mesh.comm.allreduce(int(is_missing.sum())):
        return
    names = [
        name or f"solid:{tag}"
        for (dim, tag), name in groups.names.items()
        if dim == 3 and mesh.comm.allreduce(int((groups.members(3, tag) & is_missing).sum()))
    ]
    raise InputError(
        f"diffusivity is given on {listing(map(key_text, diffusivity))}, but not on "
        f"{listing(names) or 'the other cells'}: give it there too, or for all the rest with "
        "--diffusivity 1, which in Python is the key None"
    )


def _chosen(choice: Expr, options: list[Expr], first: int) -> Expr:
    """Return `options[choice - first]` by bisection, since UFL recurses into each conditional."""
    if len(options) == 1:
        return options[0]
    half = len(options) // 2
    lower = _chosen(choice, options[:half], first)
    upper = _chosen(choice, options[half:], first + half)
    return ufl.conditional(ufl.lt(choice, first + half), lower, upper)


def _where(V: fem.FunctionSpace, values: Floats) -> str:
    x, is_point = dof_points(mesh_of(V), numbering_of(V))
    bad = ~np.isfinite(values) & is_point
    return f" at {format_point(x[bad.argmax()])}" if bad.any() else ""
