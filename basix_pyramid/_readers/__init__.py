"""One reader for each format of mesh file. They run in a process of their own.

A damaged file can crash or hang VTK, HDF5 or netCDF, and gmsh has one global session, which belongs
to the user's program. This package imports neither DOLFINx nor Basix, so that the process starts
quickly. `files.read` chooses the reader, and each returns a `raw.RawMesh`.
"""
