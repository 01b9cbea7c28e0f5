"""DOLFINx's `XDMFFile`, for hybrid meshes too."""

import hashlib
import itertools
import re
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement

from mpi4py import MPI

import numpy as np
from basix import CellType

from basix_pyramid._backend.borrowed import Encoding
from basix_pyramid._backend.counterparts import Counterpart
from basix_pyramid._backend.parallel import on_root, warn
from basix_pyramid._errors import InputError, MeshError, UnsupportedError
from basix_pyramid._readers import process
from basix_pyramid._readers.text import parse_xml
from basix_pyramid._types import Filename, Floats
from basix_pyramid.fem import Function
from basix_pyramid.fem._internal import cell_values, mesh_of
from basix_pyramid.io._overwriting import check_path
from basix_pyramid.io._reading.interpret import interpret
from basix_pyramid.io._reading.read import check_readable
from basix_pyramid.io._writing.dolfinx_files import OpenFile
from basix_pyramid.io._writing.gather import (
    WholeGrid,
    node_values,
    straight_cells,
    tags_by_vertices,
)
from basix_pyramid.io._writing.grid import grid_of
from basix_pyramid.io._writing.names import check_name
from basix_pyramid.io._writing.xdmf_document import Draft, include
from basix_pyramid.mesh import GhostMode, Mesh, MeshTags
from basix_pyramid.mesh._internal import (
    AnyMesh,
    AnyTags,
    SerialMesh,
    as_mesh,
    checked_as_it_is,
    distribute,
    mesh_of_tags,
    partitioner_for,
)

_DOMAIN = "/Xdmf/Domain"


class XDMFFile(OpenFile, Counterpart):
    """Meshes, tags and functions in XDMF, laid out as DOLFINx does. All methods are collective.

    The first rank reads and writes. The file is complete after each write.

    Args:
        comm: The communicator.
        filename: The file. Its arrays go to an `.h5` file beside it.
        file_mode: `"r"` to read, `"w"` to start anew, or `"a"` to add to the file.
        encoding: `XDMFFile.Encoding.HDF5`, or `ASCII` for arrays in the XML.
    """

    Encoding = Encoding

    def __init__(
        self, comm: MPI.Comm, filename: Filename, file_mode: str, encoding: Any = Encoding.HDF5
    ) -> None:
        super().__init__(comm, filename, file_mode)
        self._path = path = Path(filename).absolute()
        if file_mode == "r":
            self._on_root(lambda: check_readable(path))
        else:
            check_path(self.comm, path, {".xdmf", path.suffix.lower()} - {".h5"})
            in_xml = encoding == Encoding.ASCII
            self._draft: Draft = self._on_root(lambda: Draft(path, file_mode == "a", in_xml))
        # For each function with small cells of its own, the last that were written.
        self._small_cells: dict[str, tuple[Hashable, list[Element]]] = {}

    def close(self) -> None:
        """Do nothing. Each write is complete, and as in DOLFINx, more may follow."""

    def _on_root(self, work: Callable[[], Any]) -> Any:
        try:
            return on_root(self.comm, work)
        except MeshError as error:
            raise MeshError(f"{self._path}: {error}") from None

    def _add(
        self, xpath: str, name: str, fill: Callable[[Element], None], series: bool = False
    ) -> None:
        """Add a grid, perhaps as the next step of the series of that name, and save the file."""

        def add() -> None:
            check_name(name)
            parent = self._draft.find(xpath)
            grid = Element("Grid", Name=name, GridType="Uniform")
            fill(grid)
            if series:
                kind = {"Name": name, "GridType": "Collection", "CollectionType": "Temporal"}
                earlier = [element for element in parent if element.attrib == kind]
                parent = earlier[0] if earlier else SubElement(parent, "Grid", kind)
                if grid.findall("Time")[0].attrib in [t.attrib for t in parent.iter("Time")]:
                    warn(f"{name} is written twice at one time: viewers show only one")
            parent.append(grid)
            self._draft.save()

        self._on_root(add)

    def _check_nodes(self, xpath: str, whole: WholeGrid) -> None:
        item = self._draft.find(xpath).find("DataItem")
        if item is None or item.get("Dimensions", "").split()[:1] != [str(whole.num_nodes)]:
            raise InputError(f"the mesh at {xpath} is another one: give the xpath of this one")

    def write_mesh(self, mesh: AnyMesh, xpath: str = _DOMAIN) -> None:
        """Write a mesh, as a grid that has its `name`.

        Args:
            mesh: The mesh.
            xpath: The place in the file's XML.
        """
        hybrid = as_mesh(mesh)
        self.check_use(hybrid)
        whole = WholeGrid(hybrid)
        pieces = whole.cells()
        x = whole.at_nodes(hybrid.geometry.x)

        def fill(grid: Element) -> None:
            self._draft.add_topology(grid, f"/Mesh/{mesh.name}", pieces)
            self._draft.add_geometry(grid, f"/Mesh/{mesh.name}", x)

        self._add(xpath, self._on_root(lambda: self._free_name(xpath, mesh.name)), fill)

    def _free_name(self, xpath: str, name: str) -> str:
        """Number the grids of one name: a mesh that moves, or tags that nobody has named."""
        taken = {grid.get("Name") for grid in self._draft.find(xpath)}
        numbered = (f"{name}_{i}" for i in itertools.count(1))
        free = next(n for n in itertools.chain([name], numbered) if n not in taken)
        if free != name:
            warn(f"the file already has a grid {name!r}, so this one gets that name with a number")
        return free

    def write_meshtags(
        self,
        tags: AnyTags,
        x: Any,
        geometry_xpath: str = "/Xdmf/Domain/Grid/Geometry",
        xpath: str = _DOMAIN,
    ) -> None:
        """Write tags, as a grid that has their `name`. `x` is the geometry of their mesh.

        Args:
            tags: The tags.
            x: The geometry of their mesh.
            geometry_xpath: The place of that geometry in the file's XML.
            xpath: The place for the new grid.
        """
        mesh = mesh_of_tags(tags, x)
        self.check_use(mesh)
        whole = WholeGrid(mesh)
        pieces, values = whole.tagged(tags)
        values = values.astype(np.int32 if values.itemsize < 4 else values.dtype)[:, None]

        def fill(grid: Element) -> None:
            self._check_nodes(geometry_xpath, whole)
            include(grid, geometry_xpath)
            self._draft.add_topology(grid, f"/MeshTags/{tags.name}", pieces)
            self._draft.add_attribute(
                grid, tags.name, f"/MeshTags/{tags.name}/Values", values, "Cell"
            )

        self._add(xpath, self._on_root(lambda: self._free_name(xpath, tags.name)), fill)

    def write_function(
        self,
        u: Function,
        t: float = 0.0,
        mesh_xpath: str = "/Xdmf/Domain/Grid[@GridType='Uniform'][1]",
    ) -> None:
        """Write a function at a time, as a step of the series that has its `name`.

        One of degree 0 goes to the cells of the mesh in the file, and a continuous one of that
        mesh's degree or less goes to its nodes. Any other gets the small cells of `io.write`.

        Args:
            u: The function.
            t: The time of the step.
            mesh_xpath: The place of its mesh in the file's XML.

        Raises:
            InputError: If the file has no mesh there, or another one.
        """
        if not isinstance(u, Function):
            raise InputError(f"expected a basix_pyramid.fem.Function, not {type(u).__name__}")
        mesh = mesh_of(u.function_space)
        self.check_use(mesh, t)
        element = u.function_space.element
        dataset = f"/Function/{u.name}/{float(t)!r}"
        is_continuous = not any(part.discontinuous or part.is_piola for part in element.parts)
        if element.degree and not (is_continuous and element.degree <= mesh.geometry.degree <= 2):
            return self._write_subdivided(u, t, dataset)
        whole = WholeGrid(mesh)
        values = (
            whole.at_nodes(node_values(u))
            if element.degree
            else whole.in_cells(cell_values(whole.mesh, u))
        )

        def fill(grid: Element) -> None:
            self._check_nodes(f"{mesh_xpath}/Geometry", whole)
            include(grid, f"{mesh_xpath}/*[self::Topology or self::Geometry]")
            self._add_step(grid, u, t, dataset, values, "Node" if element.degree else "Cell")

        self._add(_DOMAIN, u.name, fill, series=True)

    def _write_subdivided(self, u: Function, t: float, dataset: str) -> None:
        small = grid_of(u)
        points = small.points()
        tetrahedra = small.tetrahedra() + (self.comm.exscan(len(points)) or 0)
        values = small.point_data()[u.name].reshape(len(points), u.function_space.value_size)
        shares = self.comm.gather((points, tetrahedra, values)) or []

        def fill(grid: Element) -> None:
            x, cells, joined = map(np.concatenate, zip(*shares, strict=True))
            state = hashlib.sha1(x.tobytes() + cells.tobytes()).digest()
            if self._small_cells.get(u.name, (None,))[0] != state:
                own = Element("")
                self._draft.add_topology(
                    own, f"{dataset}_mesh", [straight_cells(CellType.tetrahedron, cells)]
                )
                self._draft.add_geometry(own, f"{dataset}_mesh", x)
                self._small_cells[u.name] = state, list(own)
            grid.extend(self._small_cells[u.name][1])
            self._add_step(grid, u, t, dataset, joined, "Node")

        self._add(_DOMAIN, u.name, fill, series=True)

    def _add_step(
        self, grid: Element, u: Function, t: float, dataset: str, values: Floats, centre: str
    ) -> None:
        SubElement(grid, "Time", Value=repr(float(t)))
        if u.ufl_shape == (2,):  # Viewers know no other vectors than those in space.
            values = np.pad(values, ((0, 0), (0, 1)))
        self._draft.add_attribute(grid, u.name, dataset, values, centre)

    def write_information(self, name: str, value: str, xpath: str = _DOMAIN) -> None:
        """Write a text under a name.

        Args:
            name: The name.
            value: The text.
            xpath: The place in the file's XML.
        """
        self.check_use()

        def add() -> None:
            SubElement(self._draft.find(xpath), "Information", Name=name, Value=value)
            self._draft.save()

        self._on_root(add)

    def read_information(self, name: str, xpath: str = _DOMAIN) -> str:
        """Return the text that `write_information` wrote.

        Args:
            name: The name of the text.
            xpath: The place in the file's XML.

        Raises:
            MeshError: If the file has no text of that name.
        """

        def read() -> str:
            place = re.sub("^/Xdmf", ".", xpath)
            for item in parse_xml(self._path).iterfind(f"{place}/Information"):
                if item.get("Name") == name:
                    return item.get("Value", "")
            raise MeshError(f"there is no information {name!r}")

        return self.comm.bcast(self._on_root(read))

    def read_mesh(
        self,
        ghost_mode: GhostMode = GhostMode.shared_facet,
        name: str = "mesh",
        xpath: str = _DOMAIN,
        max_facet_to_cell_links: int = 2,
    ) -> Mesh:
        """Read, check and distribute the grid that has a name.

        Args:
            ghost_mode: Whether ranks get copies of the cells across their faces.
            name: The name of the grid.
            xpath: The place in the file's XML.
            max_facet_to_cell_links: Must be 2.

        Returns:
            The mesh.

        Raises:
            MeshError: If the file has no such grid, or its cells make no valid mesh.
        """
        if max_facet_to_cell_links != 2:
            raise UnsupportedError("max_facet_to_cell_links: a face has at most two cells")

        def produce() -> SerialMesh:
            return interpret(self._read("xdmf.read_grid", name, xpath)).mesh

        partitioner = partitioner_for(self.comm, ghost_mode)
        try:
            mesh = distribute(self.comm, produce, 0, partitioner, checked_as_it_is).mesh
        except MeshError as error:
            raise MeshError(f"{self._path}: {error}") from None
        mesh.name = name
        return mesh

    def read_meshtags(
        self, mesh: AnyMesh, name: str, attribute_name: str | None = None, xpath: str = _DOMAIN
    ) -> MeshTags:
        """Read an attribute, by default the first, of the grid that has a name.

        The mesh must have come from a file that numbers its nodes as this one does.

        Args:
            mesh: The mesh that the tags are for.
            name: The name of the grid.
            attribute_name: The name of the attribute.
            xpath: The place in the file's XML.

        Returns:
            The tags.
        """
        found = self._on_root(lambda: self._read("xdmf.read_tags", name, xpath, attribute_name))
        tags = tags_by_vertices(as_mesh(mesh), *self.comm.bcast(found))
        tags.name = name
        return tags

    def _read(self, reader: str, *arguments: str | None) -> Any:
        return process.call("_readers.files.read_with", reader, "XDMF", self._path, *arguments)
