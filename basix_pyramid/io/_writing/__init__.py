"""Meshes and results in the formats of VTK, XDMF, ADIOS2 and gmsh."""
