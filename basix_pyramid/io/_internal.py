"""What the layers above may use of `io`, beside its public names. It is not for users."""

from basix_pyramid.io._overwriting import check_path, check_replaceable
from basix_pyramid.io._reading.interpret import Contents
from basix_pyramid.io._reading.part import CellSizes, Meshing, is_part, survey_part
from basix_pyramid.io._reading.read import join_walls, naming, read_or_mesh
from basix_pyramid.io._writing.generate import generate
from basix_pyramid.io._writing.grid import Grid, check_room_to_write
from basix_pyramid.io._writing.results import WRITERS
from basix_pyramid.io._writing.subdivide import as_tetrahedra, subdivision
from basix_pyramid.io._writing.vtk_cells import vtk_cells
