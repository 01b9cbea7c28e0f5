"""Groups that the user makes: from a list of others, or from a condition."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from basix_pyramid._backend.index_maps import local_size, shared_any
from basix_pyramid._backend.parallel import together
from basix_pyramid._errors import InputError
from basix_pyramid._group_keys import PREFIXES, GroupKey, key_text
from basix_pyramid._types import Bools, Floats, Marker
from basix_pyramid.elements._internal import midpoint
from basix_pyramid.fem._internal import Evaluator, is_coordinate_function
from basix_pyramid.mesh import Mesh, MeshData
from basix_pyramid.mesh._internal import (
    DeviationColumn,
    Groups,
    Sample,
    apply_marker,
    as_mesh,
    cell_entities,
    cell_patches,
    exterior_mask,
    facet_patches,
    with_group,
)
from basix_pyramid.poisson._data import key_list
from basix_pyramid.poisson._fitting.fit_condition import FitOptions
from basix_pyramid.poisson._fitting.fit_selection import (
    FittedSelection,
    SelectionTarget,
    fit_selection,
)
from basix_pyramid.poisson._fitting.fitted_mesh import FittedMesh
from basix_pyramid.poisson._formulas import parse

#: A list of groups, a condition such as `"x < 1e-6"`, or a NumPy function of points.
type Selection = GroupKey | Marker

_PREFIX = r"(?i)^\s*(point|edge|face|solid):"
_FACE_DATA = ("dirichlet", "neumann", "robin", "convection", "terminals", "floating", "contact")
#: A selection at centres is checked at each corner, moved this far towards the centre.
_CORNER_INSET = 0.1


class AddedGroup(NamedTuple):
    """A mesh with one more group, and notes on how its selection was read."""

    mesh: FittedMesh
    notes: list[str]


class _Use(NamedTuple):
    """What a new group is used as.

    Attributes:
        dims: The dimensions that it may have, the preferred one first.
        is_contact: Whether it is a contact, and so needs interior faces.
        is_ambiguous: Whether nothing prefers one of the dimensions, as for a source.
    """

    dims: Sequence[int]
    is_contact: bool = False
    is_ambiguous: bool = False


class GroupSelector:
    """Adds new groups to meshes.

    A selection alone does not say whether it means cells, interior faces or the boundary. So that
    comes from its uses.

    Args:
        selections: The selection of each new group, by name.
        data: The arguments of `solve`, which have those uses.
        must_fit: Whether to refuse a selection that cuts through entities and cannot be fitted.
    """

    def __init__(
        self, selections: Mapping[str, Selection], data: Mapping[str, Any], must_fit: bool = False
    ) -> None:
        self._selections, self._data, self._must_fit = selections, data, must_fit

    def add_groups(self, mesh_data: MeshData, options: FitOptions) -> Iterator[AddedGroup]:
        """Yield the mesh after each group. It may refine the one before. Collective."""
        for name, selection in self._selections.items():
            if not (isinstance(name, str) and name.strip()):
                raise InputError(f"a new group needs a name, not {name!r}")
            if Groups(mesh_data).has(name):
                if name == selection:
                    continue
                raise InputError(
                    f"{name} stands for a group of the mesh already: take another name"
                )
            dims = set()
            for use in self._find_uses(name):
                dim, (fitted, members, distances) = self._select(mesh_data, name, use, options)
                if dim not in dims:
                    dims.add(dim)
                    mesh_data = with_group(fitted.mesh_data, dim, name, members)
                    notes = [
                        f"a comparison of the group {name} is taken to mean the faces that lie "
                        f"{distance:.2g} from it, with no strip of their neighbours"
                        for distance in distances
                    ]
                    yield AddedGroup(fitted._replace(mesh_data=mesh_data), notes)

    def _list_items(self, *kinds: str) -> list[str]:
        """Return the items of all groups that the data of some `kinds` are given on."""
        texts = [key_text(key) for kind in kinds for key in key_list(self._data.get(kind))]
        return [item.strip() for text in texts for item in text.split(",")]

    def _find_uses(self, name: str) -> list[_Use]:
        def is_in(items: list[str]) -> bool:
            return name in map(_strip_prefix, items)

        face_items = self._list_items(*_FACE_DATA)
        sides = [side for item in face_items if "/" in item for side in item.split("/")]
        uses = []
        if is_in(self._list_items("diffusivity", "reaction") + sides):
            uses.append(_Use([3]))
        if is_in(face_items):
            uses.append(_Use([2, 3], is_contact=is_in(self._list_items("contact"))))
        for item in self._list_items("source"):
            if _strip_prefix(item) == name and (dims := _get_prefix_dims(item)):
                uses.append(_Use(dims))
            elif item == name and not (uses and uses[0].dims == [3]):
                uses.append(_Use([3, 2, 1, 0], is_ambiguous=True))
        return uses or [_Use([2, 3, 1, 0])]

    def _select(
        self, mesh_data: MeshData, name: str, use: _Use, options: FitOptions
    ) -> tuple[int, FittedSelection]:
        """Return the dimension and the members of the group `name` for one `use`."""
        mesh, groups = as_mesh(mesh_data.mesh), Groups(mesh_data)
        selection = self._selections[name]
        condition: Marker | Expr
        if callable(selection):
            condition = selection
        else:
            key = key_text(selection)
            if groups.has(key) or not re.search("[<>=]", key):
                dim, members = (
                    groups.any_kind(key) if use.is_ambiguous else groups.first_kind(key, *use.dims)
                )
                if not mesh.comm.allreduce(int(members.sum())):
                    raise InputError(f"the group {name} selects nothing: {key} is empty")
                return dim, _keep_mesh(mesh_data, members)
            if dims := _get_prefix_dims(key):
                use = use._replace(dims=dims, is_ambiguous=False)
            x = ufl.SpatialCoordinate(mesh)
            condition = ufl.as_ufl(parse(_strip_prefix(key), x, groups.arrays, is_condition=True))
        results: dict[int, FittedSelection] = {}
        for target in _list_targets(use):
            if target.dim in results or (results and not use.is_ambiguous):
                continue
            if isinstance(condition, classes.Conditional) and is_coordinate_function(condition):
                try:
                    result = fit_selection(mesh_data, condition.ufl_operands[0], target, options)
                except InputError as error:
                    raise InputError(f"cannot resolve the group {name}: {error}") from None
            else:
                result = self._select_at_centres(mesh_data, name, condition, target, use)
            if result is not None:
                results[target.dim] = result
        if len(results) > 1:
            raise InputError(
                f"the group {name} could mean faces or cells, and its condition holds on both: "
                f"give the source on face:{name} or on solid:{name}"
            )
        if not results:
            raise InputError(
                f"the group {name} selects nothing: a condition must hold on some "
                f"{'interior faces' if use.is_contact else 'faces or cells'}. "
                "Allow for rounding: abs(x-1)<1e-6"
            )
        return results.popitem()

    def _select_at_centres(
        self,
        mesh_data: MeshData,
        name: str,
        condition: Marker | Expr,
        target: SelectionTarget,
        use: _Use,
    ) -> FittedSelection | None:
        """Select by a NumPy function or a condition on arrays, which cannot be fitted."""
        mesh = as_mesh(mesh_data.mesh)
        is_interior = target is not SelectionTarget.EXTERIOR_FACETS and target.dim == 2
        if target is SelectionTarget.FACETS_OF_CELLS or (
            is_interior and use.is_ambiguous and not callable(condition)
        ):
            return None
        members, is_cut = _sample_condition(mesh, condition, target.dim)
        if target.dim == 2:
            candidates = exterior_mask(mesh.topology) != is_interior
            members, is_cut = members & candidates, is_cut & candidates
        if not mesh.comm.allreduce(int(members.sum())):
            return None
        if self._must_fit and mesh.comm.allreduce(int(is_cut.sum())):
            raise InputError(
                f"the group {name} cuts through {'cells' if target.dim == 3 else 'faces'}, which "
                "the error estimate cannot allow for: give it as a condition in x, y and z alone"
            )
        return _keep_mesh(mesh_data, members)


def _strip_prefix(text: str) -> str:
    return re.sub(_PREFIX, "", text).strip()


def _get_prefix_dims(text: str) -> list[int]:
    """Return the dimension that a prefix of `text` names, in a list that is otherwise empty."""
    prefix = re.match(_PREFIX, text)
    return [PREFIXES.index(prefix[1].lower())] if prefix else []


def _list_targets(use: _Use) -> list[SelectionTarget]:
    """Return what a condition may select from for a `use`, the preferred target first."""
    if use.is_contact:
        return [SelectionTarget.INTERIOR_FACETS]
    facets = [SelectionTarget.EXTERIOR_FACETS, SelectionTarget.INTERIOR_FACETS]
    if not use.is_ambiguous:
        facets.append(SelectionTarget.FACETS_OF_CELLS)
    targets = {3: [SelectionTarget.CELLS], 2: facets}
    return [target for dim in use.dims for target in targets.get(dim, [])]


def _keep_mesh(mesh_data: MeshData, members: Bools) -> FittedSelection:
    """Return some `members` of a mesh that needs no fitting."""
    deviations = np.zeros((0, len(DeviationColumn)))
    return FittedSelection(FittedMesh(mesh_data, deviations, 0.0), members, [])


def _sample_condition(mesh: Mesh, condition: Marker | Expr, dim: int) -> tuple[Bools, Bools]:
    """Return where `condition` holds at the centres of entities, and where their corners differ."""
    index_map = mesh.topology.index_map(dim)
    members, is_cut = np.zeros((2, local_size(index_map)), bool)
    is_formula = isinstance(condition, Expr)
    evaluator = Evaluator(condition if is_formula else ufl.SpatialCoordinate(mesh))
    with together(mesh.comm):
        indices = [np.zeros(0, int)]
        rows: list[Floats] = [np.zeros((0, 1 if is_formula else 3))]
        is_centre = [np.zeros(0, bool)]
        for patch in cell_patches(mesh) if dim == 3 else facet_patches(mesh, ~members):
            centre, corners = midpoint(patch.shape), basix.geometry(patch.shape)
            points = np.vstack([centre, corners + _CORNER_INSET * (centre - corners)])
            values = evaluator(Sample(patch, patch.in_cell(points)))
            rows.append(values.reshape(len(values), -1).T)
            table = cell_entities(mesh.topology, dim)[patch.block.index]
            indices.append(table[patch.cells, patch.facet or 0].repeat(len(points)))
            is_centre.append(np.tile(np.arange(len(points)) == 0, patch.size))
        values = np.vstack(rows)
        holds = values[:, 0] > 0 if is_formula else apply_marker(condition, values)
    entities = np.concatenate(indices)
    members[entities[holds & np.concatenate(is_centre)]] = True
    is_cut[entities[holds != members[entities]]] = True
    return shared_any(index_map, members), shared_any(index_map, is_cut)
