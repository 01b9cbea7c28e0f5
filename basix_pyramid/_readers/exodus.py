"""Exodus II, in any of netCDF's containers."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np

from basix_pyramid._errors import MeshError
from basix_pyramid._readers import netcdf, text
from basix_pyramid._readers.raw import RawMesh, latest
from basix_pyramid._readers.shapes import CELL_BY_NODES, CORNERS, corner_lists, pad_faces
from basix_pyramid._types import Ints

#: The shape of each type of element, by the start of its name.
_SHAPES = {
    "TET": "tetrahedron",
    "PYR": "pyramid",
    "WED": "prism",
    "HEX": "hexahedron",
    "TRI": "triangle",
    "QUA": "quadrilateral",
    "SHE": "quadrilateral",
    **dict.fromkeys(["BAR", "BEA", "TRU", "EDG"], "interval"),
}
#: The corners of each side. The first two of a shell are the shell itself.
_SIDES = {
    "tetrahedron": corner_lists("124 234 143 132"),
    "pyramid": corner_lists("125 235 345 415 1432"),
    "prism": corner_lists("1254 2365 1463 132 456"),
    "hexahedron": corner_lists("1265 2376 3487 1584 1432 5678"),
    "triangle": corner_lists("123 132 12 23 31"),
    "quadrilateral": corner_lists("1234 1432 12 23 34 41"),
    "interval": corner_lists("12 21"),
}
#: The cells whose last nodes, on triangles or inside, are not those of a Lagrange element.
_USED_NODES = {
    "tetrahedron": {5: 4, 8: 4, 11: 10, 14: 10, 15: 10},
    "pyramid": {18: 14, 19: 14},
    "prism": {16: 15, 20: 15, 21: 15},
    "hexahedron": {9: 8},
}


def read_exodus(path: Path) -> RawMesh:
    """Read an Exodus file. Its blocks and its sets are the groups, with their own numbers."""
    with netcdf.opened(path, "an Exodus file") as dataset:
        return _Exodus(dataset).mesh()


class _Exodus:
    """An open file."""

    def __init__(self, dataset: netCDF4.Dataset) -> None:
        self._dataset = dataset
        self._variables = dataset.variables
        self._raw = RawMesh()
        self._left_out: Counter[str] = Counter()

    def mesh(self) -> RawMesh:
        """Return all of it."""
        raw = self._raw
        if "coord" in self._variables:
            raw.add_nodes(self._array("coord").T)
        elif "coordx" in self._variables:
            raw.add_nodes(
                np.transpose(
                    [self._array(f"coord{a}") for a in "xyz" if f"coord{a}" in self._variables]
                )
            )
        else:
            raise MeshError("this netCDF file has no coordinates, so it is not an Exodus mesh")
        blocks = {}
        for i, tag, name in self._entities("eb"):
            blocks[i] = self._read_block(i)
            raw.add_group(name, blocks[i], tag)
        num_elements = raw.num_ids
        for i, tag, name in self._entities("ss"):
            elements = self._indices(f"elem_ss{i}", num_elements)
            raw.add_group(
                name, raw.add_sides(elements, self._array(f"side_ss{i}") - 1, _SIDES), tag
            )
        for i, tag, name in self._entities("ns"):
            raw.add_group(name, raw.add_points(self._indices(f"node_ns{i}", len(raw.x))), tag)
        for i, tag, name in self._entities("els"):
            raw.add_group(name, self._indices(f"elem_els{i}", num_elements), tag)
        self._read_data(blocks)
        sizes = {name: len(dimension) for name, dimension in self._dataset.dimensions.items()}
        if (total := sizes.get("num_elems_global", 0)) > num_elements:
            pieces = sizes.get("num_processors", "several")
            raw.warn_of_decomposition(
                f"one of {pieces} pieces, with {num_elements:,} of {total:,} cells",
                "join the pieces with `epu`, of SEACAS",
            )
        raw.not_read("elements of these types", self._left_out)
        sets = (name or str(tag) for kind in ("es", "fs") for _, tag, name in self._entities(kind))
        raw.not_read("sets of edges and of faces", sets)
        return raw

    def _array(self, name: str) -> np.ndarray:
        """Return a variable. That of an empty block or set is not in the file."""
        return self._variables[name][...] if name in self._variables else np.zeros(0, np.int64)

    def _names(self, variable: str) -> list[str]:
        rows = self._array(variable)
        return [text.padded_name(row) for row in rows]

    def _entities(self, kind: str) -> Iterator[tuple[int, int | None, str]]:
        """Yield the position, the number and the name of each block or set of a kind."""
        names = self._names(f"{kind}_names")
        for i, tag in enumerate(self._array(f"{kind}_prop1").tolist()):
            yield i + 1, tag if 0 <= tag < 2**31 else None, names[i] if names else ""

    def _indices(self, name: str, count: int) -> Ints:
        indices = self._array(name).astype(np.int64) - 1
        if not 0 <= indices.min(initial=0) <= indices.max(initial=0) < max(count, 1):
            raise MeshError(f"the file is damaged or cut short: {name} refers to what is not there")
        return indices

    def _read_block(self, i: int) -> Ints:
        raw = self._raw
        if f"connect{i}" not in self._variables:  # Ordinary cells may list their faces too.
            return self._read_polyhedra(i) if f"facconn{i}" in self._variables else raw.new_ids(0)
        nodes = self._indices(f"connect{i}", len(raw.x))
        name = str(getattr(self._variables[f"connect{i}"], "elem_type", "")).upper()
        shape = _SHAPES.get(name[:3])
        if shape is None or nodes.ndim != 2:
            count = len(self._dataset.dimensions[f"num_el_in_blk{i}"])
            self._left_out[name] += count
            return raw.new_ids(count)
        count = nodes.shape[1]
        if shape == "quadrilateral" and count < 4:
            shape = "triangle" if count == 3 else "interval"
        if used := _USED_NODES.get(shape, {}).get(count):
            raw.warnings_if_curved.append(f"only the first {used} nodes of each {name} shape it")
            nodes = nodes[:, :used]
        elif count < len(CORNERS[shape]) or (
            shape in _USED_NODES and CELL_BY_NODES.get(count) != shape
        ):
            raise MeshError(f"elements of type {name} with {count} nodes are not supported")
        return raw.add(shape, nodes)

    def _read_polyhedra(self, i: int) -> Ints:
        tables = []
        for j, _, _ in self._entities("fa"):
            nodes = self._indices(f"fbconn{j}", len(self._raw.x))
            sizes = self._array(f"fbepecnt{j}") if nodes.ndim == 1 else np.full(*nodes.shape)
            tables.append(pad_faces(nodes.ravel(), sizes.cumsum() - sizes, sizes))
        faces = np.vstack(tables)
        counts = self._array(f"ebepecnt{i}")
        ids = self._raw.new_ids(len(counts))
        cells = np.repeat(np.arange(len(counts)), counts)
        self._raw.add_polyhedra(faces, self._indices(f"facconn{i}", len(faces)), cells, ids)
        return ids

    def _read_data(self, blocks: dict[int, Ints]) -> None:
        """Read the attributes of the elements, and the last step of the variables."""
        raw = self._raw
        for i, ids in blocks.items():
            names = self._names(f"attrib_name{i}")
            for k, column in enumerate(self._array(f"attrib{i}").T):
                raw.set_values(
                    True, (names[k] if names else "") or f"attribute_{k + 1}", ids, column
                )
        times = self._array("time_whole")
        steps = len(times)
        on_nodes = self._names("name_nod_var") if steps else []
        on_cells = self._names("name_elem_var") if steps else []
        for k, name in enumerate(on_nodes):
            own = self._variables.get(f"vals_nod_var{k + 1}")
            step = latest(times)
            values = self._variables["vals_nod_var"][step, k] if own is None else own[step]
            raw.set_values(False, name, np.arange(len(raw.x)), values)
        for k, name in enumerate(on_cells):
            name = raw.another_name(name, raw.cell_arrays)
            for i, ids in blocks.items():
                if (own := self._variables.get(f"vals_elem_var{k + 1}eb{i}")) is not None:
                    raw.set_values(True, name, ids, own[latest(times)])
        raw.not_read("the earlier steps of these data", on_nodes + on_cells if steps > 1 else [])
        raw.not_read(
            "variables on sets", self._names("name_nset_var") + self._names("name_sset_var")
        )
