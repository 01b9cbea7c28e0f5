"""Salome's MED, versions 2.3 to 4, which is plain HDF5."""

from collections import Counter
from pathlib import Path

import h5py
import numpy as np

from basix_pyramid._arrays import rows_by_value
from basix_pyramid._errors import MeshError
from basix_pyramid._readers import hdf5, text
from basix_pyramid._readers.includes import Includes
from basix_pyramid._readers.raw import RawMesh
from basix_pyramid._readers.shapes import CELL_BY_NODES, dimension, pad_faces
from basix_pyramid._readers.tables import lattice_elements
from basix_pyramid._types import Ints

_CELLS = {"TE4": 4, "T10": 10, "PY5": 5, "P13": 13, "PE6": 6, "P15": 15, "P18": 18}
_CELLS |= {"HE8": 8, "H20": 20, "H27": 27}
#: The shape and the number of nodes of each type of element.
_TYPES = {
    "PO1": ("point", 1),
    **{f"SE{count}": ("interval", count) for count in (2, 3, 4)},
    **{f"TR{count}": ("triangle", count) for count in (3, 6, 7)},
    **{f"QU{count}": ("quadrilateral", count) for count in (4, 8, 9)},
    **{name: (CELL_BY_NODES[count], count) for name, count in _CELLS.items()},
}
_VOLUMES = {*_CELLS, "POE", "O12"}
#: The bytes of the name of a group.
_NAME_BYTES = 80
#: MED_FULL_INTERLACE: the components of each node or element are adjacent.
_FULL_INTERLACE = 0


def read_med(path: Path) -> RawMesh:
    """Read the first mesh that has volume cells, with its groups and its fields."""
    with hdf5.opened(path, "a MED file", Includes(path)) as file:
        if "ENS_MAA" not in file:
            raise MeshError("this HDF5 file has no mesh in MED's layout, which would be in ENS_MAA")
        meshes = {name: _first_step(mesh) for name, mesh in file["ENS_MAA"].items()}
        solid = [name for name, step in meshes.items() if _has_volume(file["ENS_MAA"][name], step)]
        if not solid:
            raise MeshError("the mesh has no volume cells")
        name = solid[0]
        mesh = file["ENS_MAA"][name]
        raw = RawMesh()
        read = _read_grid if mesh.attrs.get("TYP") == 1 else _read_elements
        ids = read(raw, mesh, meshes[name])
        _read_groups(raw, mesh.get("FAS") or file.get(f"FAS/{name}"), meshes[name], ids)
        _read_fields(raw, file, name, ids)
        if joints := len(file.get(f"JNT/{name}") or mesh.get("JNT", ())):
            raw.warn_of_decomposition(f"it has joints to {joints} others", "")
        raw.not_read(
            f"the mesh is {name}; the other meshes of the file", (m for m in meshes if m != name)
        )
    return raw


def _first_step(mesh: h5py.Group) -> h5py.Group:
    """From version 3, a mesh has steps in time."""
    steps = (mesh[name] for name in sorted(mesh) if "NOE" in mesh[name])
    return mesh if "NOE" in mesh else next(steps, mesh)


def _has_volume(mesh: h5py.Group, step: h5py.Group) -> bool:
    is_grid = mesh.attrs.get("TYP") == 1
    return mesh.attrs.get("DIM") == 3 if is_grid else bool(_VOLUMES & set(step.get("MAI", ())))


def _rows(dataset: h5py.Dataset, columns: int) -> np.ndarray:
    """Return a table, which is stored by columns unless the attribute ILC of MED 6 says rows."""
    if columns < 1 or dataset.size % columns:
        raise MeshError(f"the file is damaged: {dataset.name} is no table of {columns} columns")
    order = "C" if dataset.attrs.get("ILC") == _FULL_INTERLACE else "F"
    return dataset[()].ravel().reshape(-1, columns, order=order)


def _read_elements(raw: RawMesh, mesh: h5py.Group, step: h5py.Group) -> dict[str, Ints]:
    """Add the nodes and the elements, and return the ids of each type, by its path in the step."""
    raw.add_nodes(_rows(step["NOE/COO"], int(mesh.attrs.get("ESP", 3))))
    ids = {}
    left_out: Counter[str] = Counter()
    for kind in ("MAI", "FAC", "ARE"):
        for name, group in step.get(kind, {}).items():
            if "NOD" not in group:
                raise MeshError(
                    f"{name} is given by descending connectivity, which is not supported"
                )
            if name in _TYPES:
                shape, count = _TYPES[name]
                ids[f"{kind}/{name}"] = raw.add(shape, _rows(group["NOD"], count) - 1)
            elif name in ("POG", "POE"):
                ids[f"{kind}/{name}"] = _read_polytopes(raw, group, left_out)
            elif name in _VOLUMES:
                raise MeshError(f"cells of MED's type {name} are not supported")
            else:
                left_out[name] += int(group["NOD"].attrs.get("NBR", 1))
    raw.not_read("elements of these types", +left_out)
    return ids


def _read_polytopes(raw: RawMesh, group: h5py.Group, left_out: Counter[str]) -> Ints:
    # INN has the bounds of each element: in its nodes, or for a polyhedron in its faces.
    bounds = group["IFN" if "IFN" in group else "INN"][()] - 1
    faces = pad_faces(group["NOD"][()] - 1, bounds[:-1], np.diff(bounds))
    if "IFN" not in group:
        ids = raw.new_ids(len(faces))
        left_out["polygons"] += raw.add_faces(faces, ids)
        return ids
    counts = np.diff(group["INN"][()])
    cells = np.repeat(np.arange(len(counts)), counts)
    ids = raw.new_ids(len(counts))
    raw.add_polyhedra(faces, np.arange(len(faces)), cells, ids)
    return ids


def _read_grid(raw: RawMesh, mesh: h5py.Group, step: h5py.Group) -> dict[str, Ints]:
    """Do the same as `_read_elements` for a structured mesh."""
    if mesh.attrs.get("GTY") != 0:
        raise MeshError("polar and curvilinear grids are not supported: save it as unstructured")
    z, y, x = np.meshgrid(*(step[f"NOE/IN{axis}"][()] for axis in (3, 2, 1)), indexing="ij")
    nodes = raw.add_nodes(np.column_stack([x.ravel(), y.ravel(), z.ravel()]))
    return {"MAI/HE8": raw.add(*lattice_elements(nodes.reshape(x.shape)))}


def _read_groups(
    raw: RawMesh, families: h5py.Group | None, step: h5py.Group, ids: dict[str, Ints]
) -> None:
    """Each element and each node has a family, and a family is in some groups."""
    members: dict[int, dict[int, list[Ints]]] = {}  # By family, and then by dimension.
    for path, own in ids.items():
        name = path.partition("/")[2]
        dim = dimension(_TYPES[name][0]) if name in _TYPES else 2 + (name == "POE")
        if "FAM" in step.get(path, ()):
            for number, rows in rows_by_value(_one_for_each(step[path]["FAM"], len(own))):
                members.setdefault(number, {}).setdefault(dim, []).append(own[rows])
    if "FAM" in step["NOE"]:
        for number, nodes in rows_by_value(_one_for_each(step["NOE/FAM"], len(raw.x))):
            if number:
                members.setdefault(number, {}).setdefault(0, []).append(raw.add_points(nodes))

    groups: dict[tuple[str, int], list[Ints]] = {}
    declared = []
    for kind in ("ELEME", "NOEUD"):
        for family in (families or {}).get(kind, {}).values():
            stored = family["GRO/NOM"][()].tobytes() if "GRO/NOM" in family else b""
            for start in range(0, len(stored) - _NAME_BYTES + 1, _NAME_BYTES):
                declared.append(text.padded_name(stored[start : start + _NAME_BYTES]))
                for dim, parts in sorted(members.get(int(family.attrs["NUM"]), {}).items())[::-1]:
                    groups.setdefault((declared[-1], dim), []).extend(parts)
    for (name, _), parts in groups.items():
        raw.add_group(name, np.concatenate(parts))
    for name in sorted(set(declared) - {name for name, _ in groups}):
        raw.add_group(name, np.zeros(0, int))


def _one_for_each(dataset: h5py.Dataset, count: int) -> Ints:
    if dataset.size != count:
        raise MeshError(f"the file is damaged: {dataset.name} should have {count} entries")
    return dataset[()].ravel()


def _read_fields(raw: RawMesh, file: h5py.File, mesh: str, ids: dict[str, Ints]) -> None:
    """Read the last step of the fields that have one value at each node or on each element."""
    others = []
    with_steps = []
    for name, field in file.get("CHA", {}).items():
        if "MAI" in field.attrs:
            if text.padded_name(field.attrs["MAI"]) != mesh:
                continue
            steps = [dict(field[step]) for step in sorted(field)]
        else:  # In version 2, the steps are inside the supports, and the meshes inside those.
            keys = sorted({step for support in field.values() for step in support})
            steps = [
                {s: field[s][key] for s in field if f"{key}/{mesh}" in field[s]} for key in keys
            ]
        with_steps += [name] * (len(steps) > 1)
        for support, group in steps[-1].items() if steps else ():
            rows = np.arange(len(raw.x)) if support == "NOE" else ids.get(support.replace(".", "/"))
            parts = group.items() if "MAI" in field.attrs else [("", group[mesh])]
            for profile, part in parts:
                profile = profile or text.padded_name(part.attrs.get("PFL", b""))
                chosen = rows
                if rows is not None and profile and f"PROFILS/{profile}" in file:
                    chosen = rows[file[f"PROFILS/{profile}/PFL"][()] - 1]
                values = _rows(part["CO"], int(field.attrs["NCO"]))
                if chosen is None or len(values) != len(chosen):
                    others.append(name)
                else:
                    raw.set_values(support != "NOE", name, chosen, values)
    raw.not_read("fields with several values in each element", others)
    raw.not_read("the earlier steps of these data", (n for n in with_steps if n not in others))
