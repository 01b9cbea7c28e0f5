"""VTK's own readers, made to say when they fail. Each is loaded only for a file that needs it."""

import contextlib
import importlib
import re
import tempfile
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference, vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkDataObject, vtkDataObjectTree, vtkDataSet

from basix_pyramid._errors import MeshError
from basix_pyramid._readers import hdf5, text
from basix_pyramid._readers.includes import Includes, files_read
from basix_pyramid._readers.raw import RawMesh, latest

_XML_TYPES = ("UnstructuredGrid", "StructuredGrid", "RectilinearGrid", "ImageData", "PolyData")
_EARLIER_STEPS = "the earlier steps of the series are not read"

#: In XML and in the legacy format: what starts the data of the nodes or of the cells, or else the
#: name of an array. One that has a TimeStep repeats its name by right.
_XML_ARRAYS = re.compile(
    rb"<(?:Point|Cell|Field)Data\b|<Points\b|<(?:Cells|Verts|Lines|Strips|Polys|Coordinates)\b|"
    rb"<(?:Data)?Array\b(?![^>]*\sTimeStep)[^>]*?\sName\s*=\s*(?:\"([^\"]*)|'([^']*))"
)
_LEGACY_ARRAYS = re.compile(
    rb"(?i)\n[ \t]*(?:(?:POINT|CELL)_DATA\s|"
    rb"(?:(?:COLOR_)?SCALARS|VECTORS|NORMALS|TENSORS6?|TEXTURE_COORDINATES)[ \t]+(\S+)|"
    rb"(\S++) +\d+ +\d+ +(?:bit|(?:un)?signed_|char|short|int|long|float|double|vtk))"
)


class VtkPiece(NamedTuple):
    """A dataset, and the names of the blocks that it lies in, the outermost first."""

    dataset: vtkDataSet
    blocks: tuple[str, ...] = ()


def read_pieces(path: Path, raw: RawMesh) -> list[VtkPiece]:
    """Return the pieces of a file in any of VTK's formats. Warnings go to `raw`."""
    with path.open("rb") as file:
        is_hdf5 = file.read(4) == b"\x89HDF"
    if is_hdf5:
        return _read_hdf(path, raw)
    data = text.without_wide_encoding(text.contents(path)).lstrip()
    if data.startswith(b"<"):
        return _read_xml(path, data, Includes(path), raw)
    if not data[:40].lower().startswith(b"# vtk datafile"):
        raise MeshError(
            'this is not a VTK file, which is XML or HDF5, or starts with "# vtk DataFile"'
        )
    return [VtkPiece(_read_legacy(data, raw))]


@contextlib.contextmanager
def _checked() -> Iterator[None]:
    """Raise what VTK only prints. It goes on after errors, with a part of the file."""
    window = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    yield
    for kind, message in re.findall(
        r"(?m)^(ERROR|.*Warning): In .*\n(?:vtk\w+ \(\w+\): )?(.*)", window.GetOutput() or ""
    ):
        if kind == "ERROR" or re.search(r"(?i)error|EOF|premature", message):
            reason = re.sub(
                r"(?i)(?: ?for file:| in file)? \S*/vtk-copy\S*.*| for file:.*", "", message
            )
            is_feature = re.search(
                r"(?i)unsupported|not supported|unrecognized dataset|version", reason
            )
            cause = "VTK cannot read the file" if is_feature else "the file is damaged or cut short"
            raise MeshError(f"{cause}: {reason.strip()[:150]}")


@contextlib.contextmanager
def _copy(*parts: bytes) -> Iterator[str]:
    """Give VTK a file with the bytes that it expects."""
    with tempfile.NamedTemporaryFile(prefix="vtk-copy") as file:
        file.writelines(parts)
        file.flush()
        yield file.name


def _with_distinct_names(data: bytes, arrays: re.Pattern[bytes], space: str, raw: RawMesh) -> bytes:
    """Rename the arrays whose names repeat, of which VTK would keep one.

    Args:
        data: The file.
        arrays: Finds the starts of the lists of arrays, and in a group, each name.
        space: How the format writes a space in a name.
        raw: Gets the warnings.
    """
    taken: set[str] = set()

    def renamed(found: re.Match[bytes]) -> bytes:
        if found.lastindex is None:
            taken.clear()
            return found[0]
        name = text.as_utf8(found[found.lastindex]).decode()
        taken.add(free := raw.another_name(name, taken))
        end = found.end(found.lastindex) - found.start()
        return found[0][:end] + free[len(name) :].replace(" ", space).encode() + found[0][end:]

    return arrays.sub(renamed, data)


def _read_legacy(data: bytes, raw: RawMesh) -> vtkDataSet:
    reader = importlib.import_module("vtkmodules.vtkIOLegacy").vtkDataSetReader()
    for kind in ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    if not re.search(rb"(?im)^\s*BINARY\s*$", data[:1000]):
        if text.ends_inside_a_line(data):
            raw.warn_of_cut("its last line has no end")
        data = text.plain(data)
    start = re.search(rb"(?i)\n[ \t]*(POINT|CELL)_DATA\s", data)
    if start is not None:
        arrays = _with_distinct_names(data[start.start() :], _LEGACY_ARRAYS, "%20", raw)
        data = data[: start.start()] + arrays
    with _copy(data) as name, _checked():
        reader.SetFileName(name)
        reader.Update()
    if reader.GetOutput() is None:
        raise MeshError("the file has no dataset that VTK can read")
    return reader.GetOutput()


def _read_xml(path: Path, data: bytes, includes: Includes, raw: RawMesh) -> list[VtkPiece]:
    found = re.search(rb"<VTKFile[^>]*?\stype\s*=\s*.(\w+)", data[:100_000])
    if found is None:
        raise MeshError("this XML is not a VTK file: it has no <VTKFile type=...>")
    kind = found[1].decode()
    if kind not in _XML_TYPES:
        return _read_index(path, includes, raw)
    reader = getattr(importlib.import_module("vtkmodules.vtkIOXML"), f"vtkXML{kind}Reader")()
    header, mark, appended = data.partition(b"<AppendedData")
    if mark and b"</AppendedData" not in appended[-1000:]:
        raw.warn_of_cut("<AppendedData> has no end")
    header = _with_distinct_names(header if mark else text.xml_text(header), _XML_ARRAYS, " ", raw)
    count = len(re.findall(rb"<Piece\b", header)) if kind == "UnstructuredGrid" else 1
    pieces = []
    with _copy(header, mark, appended) as name, _checked():
        reader.SetFileName(name)
        for piece in range(count):
            reader.UpdatePiece(piece, count, 0)
            dataset = reader.GetOutput().NewInstance()
            copy = dataset.DeepCopy if count > 1 else dataset.ShallowCopy
            copy(reader.GetOutput())
            pieces.append(VtkPiece(dataset))
    return pieces


def _read_index(path: Path, includes: Includes, raw: RawMesh) -> list[VtkPiece]:
    """Read the files that a `.pvtu`, `.vtm` or `.pvd` file lists, at their latest time."""
    entries = list(_entries(text.parse_xml(path), ()))
    times = [float(entry.get("timestep") or 0) for entry, _ in entries]
    if len(set(times)) > 1:
        raw.warnings.append(_EARLIER_STEPS)
    newest = max(times, default=0)
    parts: dict[Hashable, list[VtkPiece]] = {}
    for (entry, blocks), time in zip(entries, times, strict=True):
        name = entry.get("Source") or entry.attrib["file"]
        if time != newest:
            files_read.add(path.parent / name)  # No output may replace the other steps either.
            continue
        with includes.entering(name) as other:
            data = text.without_wide_encoding(text.contents(other)).lstrip()
            try:
                found = _read_xml(other, data, includes, raw)
            except MeshError as error:
                raise MeshError(f"{name}: {error}") from None
        part = parts.setdefault((entry.get("part"), entry.get("group"), blocks), [])
        # A restart lists a time again. So do programs that give each piece the same part.
        if entry.get("timestep") and any(_covers(found, piece.dataset) for piece in part):
            raw.warnings.append(f"the time {time:g} is listed again: only the last entry is read")
            part[:] = [piece for piece in part if not _covers(found, piece.dataset)]
        part += [VtkPiece(dataset, blocks + inner) for dataset, inner in found]
    return [piece for part in parts.values() for piece in part]


def _entries(
    element: Element, blocks: tuple[str, ...]
) -> Iterator[tuple[Element, tuple[str, ...]]]:
    """Yield the elements that name a file, with the names of their blocks."""
    if name := element.get("name", "").strip():
        blocks += (name,)
    if element.get("Source") or element.get("file"):
        yield element, blocks
    for child in element:
        yield from _entries(child, blocks)


def _covers(pieces: list[VtkPiece], dataset: vtkDataSet) -> bool:
    """Return whether some pieces hold the centre of a dataset's middle cell."""
    if not dataset.GetNumberOfCells():
        return False
    cell = dataset.GetCell(dataset.GetNumberOfCells() // 2)
    centre = vtk_to_numpy(cell.GetPoints().GetData()).mean(axis=0)
    dimension = cell.GetCellDimension()
    for other, _ in pieces:
        weights = [0.0] * other.GetMaxCellSize()
        found = other.FindCell(centre, None, -1, 0.0, reference(0), [0.0] * 3, weights)
        if found >= 0 and other.GetCell(found).GetCellDimension() == dimension:
            return True
    return False


def _read_hdf(path: Path, raw: RawMesh) -> list[VtkPiece]:
    with hdf5.opened(path, "VTKHDF", Includes(path)) as file:  # VTK would not say what is wrong.
        if "VTKHDF" not in file:
            raise MeshError("this HDF5 file has no group VTKHDF, so it is not VTK's")
        times = np.ravel(file.get("VTKHDF/Steps/Values", ()))
    reader = importlib.import_module("vtkmodules.vtkIOHDF").vtkHDFReader()
    with _checked():
        reader.SetFileName(str(path))
        reader.UpdateInformation()
        if (steps := reader.GetNumberOfSteps()) > 1:
            raw.warnings.append(_EARLIER_STEPS)
            reader.SetStep(latest(times[:steps]) if len(times) >= steps else steps - 1)
        reader.Update()
    return list(_leaves(reader.GetOutputDataObject(0), ()))


def _leaves(data: vtkDataObject | None, blocks: tuple[str, ...]) -> Iterator[VtkPiece]:
    if isinstance(data, vtkDataObjectTree):
        items = data.NewTreeIterator()
        items.VisitOnlyLeavesOff()
        items.TraverseSubTreeOff()
        items.InitTraversal()
        while not items.IsDoneWithTraversal():
            name = items.HasCurrentMetaData() and items.GetCurrentMetaData().Get(data.NAME())
            yield from _leaves(items.GetCurrentDataObject(), (*blocks, name) if name else blocks)
            items.GoToNextItem()
    elif isinstance(data, vtkDataSet):
        yield VtkPiece(data, blocks)
    elif data is not None:
        raise MeshError(f"a {data.GetClassName()} is not supported")
