"""Which reader takes which file."""

import contextlib
import gzip
import importlib
import re
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from basix_pyramid._errors import MeshError
from basix_pyramid._files import is_full
from basix_pyramid._readers import limits, text
from basix_pyramid._readers.includes import files_read
from basix_pyramid._readers.raw import RawMesh


class Format(NamedTuple):
    """A format that can be read.

    Attributes:
        name: The format's name, for messages.
        reader: The module and the function that read it.
        suffixes: The suffixes of its files, separated by spaces.
        start: A pattern that the first bytes of a file match, if its contents tell the format.
        hdf5_member: What the root of a file has, if that is HDF5.
    """

    name: str
    reader: str
    suffixes: str
    start: bytes | None = None
    hdf5_member: str | None = None


FORMATS = (
    Format("gmsh's MSH", "msh.read_msh", ".msh .msh2 .msh4 .gmsh", rb"\s*\$(MeshFormat|Comments)"),
    Format("Fluent", "fluent.read_fluent", ".cas", rb"\s*\(\s*\d+[\s(\"]"),
    Format("CGNS", "cgns.read_cgns", ".cgns .adf", rb".{4}ADF Database", "CGNSLibraryVersion"),
    Format(
        "Exodus",
        "exodus.read_exodus",
        ".e .ex2 .exii .exo .exo2 .g .gen",
        rb"CDF[\1\2\5]",
        "eb_prop1",
    ),
    Format("MED", "med.read_med", ".med .mmed .rmed", None, "ENS_MAA"),
    Format("UNV", "unv.read_unv", ".unv .uff", rb"\s*-1[ \t]*[\r\n]\s*\d+b?\s"),
    Format(
        "Abaqus",
        "abaqus.read_abaqus",
        ".inp",
        rb"(?i)(\s*\*\*[^\r\n]*+)*+\s*\*(?!KEYWORD)[a-z]",  # *KEYWORD is LS-DYNA's.
    ),
    Format("SU2", "su2.read_su2", ".su2", rb"(\s*%[^\r\n]*+)*+\s*(NDIME|NZONE)\s*="),
    Format(
        "VTK",
        "vtk.read_vtk",
        ".vtk .vtu .pvtu .vtkhdf .hdf .vts .vtr .vti .vtm .pvd",
        rb"\s*(# vtk DataFile|(<\?xml[^>]*>\s*)?<VTKFile)",
        "VTKHDF",
    ),
    Format("XDMF", "xdmf.read_xdmf", ".xdmf .xmf", rb"\s*(<[?!][^<]*+)*+<Xdmf\b"),
    Format(
        "Nastran",
        "nastran.read_nastran",
        ".bdf .blk .bulk .dat .fem .nas .nastran",
        rb"(.*[\r\n])?(BEGIN BULK|GRID\*?[ \t,]+\d)",
    ),
)

#: Enough for the comments that many programs put first.
_START_BYTES = 20_000

_WITH_MESHIO = "`meshio convert FILE mesh.vtu` converts it"
_WITH_GMSH = "`gmsh FILE -0 -o mesh.msh` converts it"
_WITH_PARAVIEW = "open it in ParaView, apply Merge Blocks, and save it as .vtu"
#: Formats that are not read: their suffixes, a pattern for their first bytes, and what to do.
_FOREIGN: tuple[tuple[str, str, bytes | None, str], ...] = (
    ("an AFLR3 UGRID mesh", ".ugrid", None, _WITH_MESHIO),
    ("an ANSYS CDB archive", ".cdb", rb"\s*/(COM,ANSYS|PREP7)",
     "export it from ANSYS as .inp or .bdf, or save it as .vtu with the package mapdl-archive"),
    ("an MFEM mesh", "", rb"\s*MFEM ", "have MFEM write it as .vtk or .vtu"),
    ("a Medit mesh", ".mesh .meshb", rb"\s*MeshVersionFormatted", _WITH_MESHIO),
    ("a Gambit neutral file", ".neu", rb"\s*CONTROL INFO", _WITH_GMSH),
    ("a mesh in gmsh's MSH format 1", "", rb"\s*\$NOD\s", _WITH_GMSH),
    ("a Netgen mesh", ".vol", rb"\s*mesh3d", _WITH_MESHIO),
    ("a TetGen mesh", ".ele .node", None, _WITH_MESHIO),
    ("a DOLFIN XML mesh", "", rb"\s*(<\?xml[^>]*>\s*)?<dolfin", _WITH_MESHIO),
    ("a MOAB mesh", ".h5m", None, _WITH_MESHIO),
    ("a FLAC3D grid", ".f3grid", None, _WITH_MESHIO),
    ("an AVS UCD mesh", ".avs .ucd", rb"(#.*\n)*[ \t]*(\d+[ \t]+){4}\d+\s*\n", _WITH_MESHIO),
    ("a Tecplot file", ".plt .szplt .tec", rb"(?i)\s*(#!TDV|(TITLE.*\n\s*)?VARIABLES\s*=)",
     _WITH_PARAVIEW),
    ("an LS-DYNA deck", ".dyn .k .key", rb"(?i)(\$.*\n)*\*KEYWORD", "export it as .bdf or .inp"),
    ("a CalculiX result", ".frd", None, "read the .inp file, or convert it with ccx2paraview"),
    ("an OpenFOAM case", ".foam", None, "`foamToVTK` converts it"),
    ("an EnSight case", ".case .encas", None, _WITH_PARAVIEW),
    ("a Plot3D grid", ".p3d .xyz", None, _WITH_PARAVIEW),
    ("a STAR-CCM+ mesh", ".ccm", None, "export it as .cgns"),
    ("a COMSOL mesh", ".mphbin .mphtxt", None, "export it as .nas"),
    ("a binary result of Abaqus or Nastran", ".odb .op2", None, "read its input deck"),
    ("HDF5 data", ".h5 .hdf5", None, "read the .xdmf file that describes it, or if `--save` wrote "
     "it, call io.load. If it is Fluent's, "
     "export it as .cgns, or as .cas with `/file/cff-files no`"),
    ("a STEP part", "", rb"\s*ISO-10303-21", "give it the suffix .step, to have it meshed"),
    ("a surface", ".obj .off .ply", None, "if it is closed, save it as .stl, which can be meshed"),
)  # fmt: skip


def read(path: Path) -> RawMesh:
    """Read a mesh file of any format."""
    if path.suffix.lower() == ".geo":
        raw: RawMesh = _function("gmsh_scripts.read_geo")(path)
    else:
        limits.allow(0)
        chosen = _choose(path)
        raw = read_with(chosen.reader, chosen.name, path)
    raw.files = [path, *files_read]
    return raw


def read_with(function: str, name: str, path: Path, *arguments: object) -> Any:
    """Call a function that reads the format of this name, within limits and with clear errors."""
    limits.allow(path.stat().st_size)
    reader = _function(function)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("error", "string or file could not be read")  # Older NumPy.
            return reader(path, *arguments)
    except MeshError, MemoryError:
        raise
    except PermissionError as error:
        raise MeshError(f"{error.filename} is not readable") from None
    except Exception as error:
        if is_full(error):
            raise
        # A reader checks what programs are known to get wrong. Damage can break any assumption.
        raise MeshError(
            f"this is not valid {name}: a part of it is missing, or does not fit the others"
        ) from error


def _function(name: str) -> Callable[..., Any]:
    module, function = name.split(".")
    try:
        return getattr(importlib.import_module(f"{__package__}.{module}"), function)
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0].replace("vtkmodules", "vtk")
        raise MeshError(f"reading it needs {package}: run `pip install {package}`") from None


def _choose(path: Path) -> Format:
    """Go by the contents where they tell, and else by the suffix."""
    start = _first_bytes(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    members = _hdf5_members(path) if start.startswith(b"\x89HDF") else []
    for known in FORMATS:
        if known.hdf5_member in members or (
            known.start and re.match(known.start, start, re.DOTALL)
        ):
            return known
    by_suffix = next((known for known in FORMATS if suffix in known.suffixes.split()), None)
    by_start = [row for row in _FOREIGN if row[2] and re.match(row[2], start)]
    for what, _, _, advice in by_start or [row for row in _FOREIGN if suffix in row[1].split()]:
        raise MeshError(f"this is {what}, which is not read: {advice.replace('FILE', path.name)}")
    if by_suffix is None:
        suffixes = " ".join(known.suffixes.split()[0] for known in FORMATS)
        raise MeshError(f"the format is unknown: the usual suffixes are {suffixes}")
    return by_suffix


def _hdf5_members(path: Path) -> list[str]:
    try:
        with importlib.import_module("h5py").File(path, "r") as file:
            return list(file)
    except OSError, RuntimeError:
        return []  # The reader will say what is wrong.


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    if start.startswith(b"\x1f\x8b"):
        with contextlib.suppress(EOFError, OSError, zlib.error), gzip.open(path) as unpacked:
            start = unpacked.read(_START_BYTES)
    return text.without_wide_encoding(start)
