"""Meshes in, and results out."""

from basix_pyramid import _backend  # noqa: F401

# isort: split
from typing import TYPE_CHECKING

from basix_pyramid._backend import counterparts
from basix_pyramid._backend.vtx import VTXMeshPolicy
from basix_pyramid.io import gmsh
from basix_pyramid.io._reading.read import mesh_part, read_mesh
from basix_pyramid.io._saved.save_and_load import load, save
from basix_pyramid.io._writing.dolfinx_files import VTKFile, VTXWriter
from basix_pyramid.io._writing.generate import SHAPES, generate_mesh
from basix_pyramid.io._writing.results import TimeSeries, write
from basix_pyramid.io._writing.xdmf import XDMFFile

__all__ = [
    "SHAPES",
    "TimeSeries",
    "VTKFile",
    "VTXMeshPolicy",
    "VTXWriter",
    "XDMFFile",
    "generate_mesh",
    "gmsh",
    "load",
    "mesh_part",
    "read_mesh",
    "save",
    "write",
]

if not TYPE_CHECKING:
    __getattr__ = counterparts.refusing(__name__)
