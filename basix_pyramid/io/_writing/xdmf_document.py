"""An XDMF file that is being written, on one rank: its XML, and its arrays in HDF5 or in it."""

import contextlib
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from basix import CellType

from basix_pyramid._arrays import interleaved
from basix_pyramid._backend.hdf5 import load_h5py
from basix_pyramid._errors import InputError
from basix_pyramid._files import check_room, check_writable, replacing
from basix_pyramid._readers import text
from basix_pyramid._readers.shapes import ALL_NODES
from basix_pyramid._types import Floats
from basix_pyramid.io._overwriting import is_saved
from basix_pyramid.io._writing.vtk_cells import VtkCells

_INCLUDE = "http://www.w3.org/2001/XInclude"
ElementTree.register_namespace("xi", _INCLUDE)

#: By shape and number of nodes, XDMF's name for a topology, and its number in a mixed one.
_TOPOLOGIES = {
    (CellType.point, 1): ("PolyVertex", 1),
    (CellType.interval, 2): ("PolyLine", 2),
    (CellType.interval, 3): ("Edge_3", 34),
    (CellType.triangle, 3): ("Triangle", 4),
    (CellType.triangle, 6): ("Triangle_6", 36),
    (CellType.quadrilateral, 4): ("Quadrilateral", 5),
    (CellType.quadrilateral, 9): ("Quadrilateral_9", 35),
    (CellType.tetrahedron, 4): ("Tetrahedron", 6),
    (CellType.tetrahedron, 10): ("Tetrahedron_10", 38),
    (CellType.pyramid, 5): ("Pyramid", 7),
    (CellType.pyramid, 13): ("Pyramid_13", 39),
    (CellType.prism, 6): ("Wedge", 8),
    (CellType.prism, 18): ("Wedge_18", 41),
    (CellType.hexahedron, 8): ("Hexahedron", 9),
    (CellType.hexahedron, 27): ("Hexahedron_27", 50),
}
_METADATA_BYTES = 1 << 16


class Draft:
    """The contents of a file. What is added to it shows only once it is saved.

    Args:
        path: The file.
        keep: Whether to start from what the file has, if it exists.
        in_xml: Whether arrays go into the XML, and not into an `.h5` file beside it.
    """

    def __init__(self, path: Path, keep: bool, in_xml: bool) -> None:
        self._path = path
        self._data = None if in_xml else check_writable(path.with_suffix(".h5"), [".h5"])
        self._check_not_saved()
        if keep and path.exists():
            self._root = text.parse_xml(path)
            return
        self._root = Element("Xdmf", Version="3.0")
        SubElement(self._root, "Domain")
        self.save()
        if self._data and self._data.exists():
            with replacing(self._data) as draft:
                check_room(draft, _METADATA_BYTES)
                load_h5py().File(draft, "w", locking=False).close()

    def _check_not_saved(self) -> None:
        if self._data and is_saved(self._data):
            raise InputError(
                f"cannot write {self._path}: its arrays would go to {self._data.name}, which "
                "io.save has written. Take another name, or remove that file"
            )

    def find(self, xpath: str) -> Element:
        """Return the element of an XPath."""
        top = Element("")
        top.append(self._root)
        # ElementTree counts positions before it applies the other conditions.
        with contextlib.suppress(SyntaxError, TypeError):
            if (found := top.find("." + re.sub(r"\]\[1\]", "]", xpath))) is not None:
                return found
        raise InputError(f"{self._path} has no {xpath}: write the mesh first")

    def save(self) -> None:
        """Write the XML."""
        ElementTree.indent(self._root)
        with replacing(self._path) as draft:
            ElementTree.ElementTree(self._root).write(draft, "utf-8", xml_declaration=True)

    def add_array(self, parent: Element, name: str, array: np.ndarray) -> None:
        """Add a DataItem. In HDF5 it gets this name, or else the first free one like it."""
        item = SubElement(
            parent,
            "DataItem",
            Dimensions=" ".join(map(str, array.shape)),
            NumberType="Float" if array.dtype.kind == "f" else "Int",
            Precision=str(array.itemsize),
            Format="HDF" if self._data else "XML",
        )
        if self._data is None:
            item.text = " ".join(map(repr, array.ravel().tolist()))
            return
        self._check_not_saved()
        check_room(self._data, array.nbytes + _METADATA_BYTES)  # On a full disk HDF5 crashes.
        with load_h5py().File(self._data, "a", locking=False) as file:
            name = re.sub(r"[^\w/-]", "_", name, flags=re.ASCII)
            while name in file:
                name += "_"
            file[name] = array
        item.text = f"{self._data.name}:{name}"

    def add_topology(self, grid: Element, name: str, pieces: list[VtkCells]) -> None:
        """Add cells, and for those that have more nodes than XDMF knows, all of their nodes."""
        count = sum(len(piece.rows) for piece in pieces)
        topology = SubElement(grid, "Topology", NumberOfElements=str(count))
        kinds = [_TOPOLOGIES[piece.shape, piece.size] for piece in pieces]
        is_mixed = len(set(kinds)) > 1
        records = []
        for piece, (_, number) in zip(pieces, kinds, strict=True):
            heading = np.full((len(piece.rows), int(is_mixed)), number)
            records.append((piece.positions, np.hstack([heading, piece.rows[:, : piece.size]])))
        table = interleaved(records)
        topology.set("TopologyType", "Mixed" if is_mixed else kinds[0][0])
        if not is_mixed:
            topology.set("NodesPerElement", str(pieces[0].size))
            table = table.reshape(count, pieces[0].size)
        self.add_array(topology, f"{name}/topology", table)
        for piece in pieces:
            if piece.rows.shape[1] > piece.size:
                complete = SubElement(grid, "Information", Name=ALL_NODES, Value=piece.shape.name)
                self.add_array(complete, f"{name}/{piece.shape.name}/nodes", piece.rows)
                self.add_array(complete, f"{name}/{piece.shape.name}/reference", piece.reference)

    def add_geometry(self, grid: Element, name: str, x: Floats) -> None:
        """Add nodes."""
        self.add_array(SubElement(grid, "Geometry", GeometryType="XYZ"), f"{name}/geometry", x)

    def add_attribute(
        self, grid: Element, name: str, dataset: str, values: np.ndarray, centre: str
    ) -> None:
        """Add values, with a row for each node or each cell."""
        kind = {1: "Scalar", 3: "Vector", 9: "Tensor"}.get(values.shape[1], "Matrix")
        attribute = SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center=centre)
        self.add_array(attribute, dataset, values)


def include(grid: Element, xpath: str) -> None:
    """Make other elements of the file part of a grid."""
    SubElement(grid, f"{{{_INCLUDE}}}include", xpointer=f"xpointer({xpath})")
