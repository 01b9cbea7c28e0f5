"""From a CAD part to straight cells: a Cartesian core of hexahedra, pyramids, and tetrahedra.

`part.mesh_part` goes through the steps. gmsh meshes the surfaces (`solids`, `stl`, `surfaces`).
Each solid gets a core (`core`), and gmsh fills the shell between that and the surfaces (`shell`).
"""
