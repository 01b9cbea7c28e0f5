"""Small STEP parts, in millimetres, for the tests of the Poisson solver."""

from helpers import COMM, gmsh_session

#: The gmsh script of each part. A box's faces are xmin, xmax, ymin, ymax, zmin and zmax.
SCRIPTS = {
    "cube": "Box(1) = {0, 0, 0, 1, 1, 1};",
    "two": "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 1, 1, 1};",
    "checker": "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {0, 1, 0, 1, 1, 1};"
    "Box(3) = {1, 0, 0, 1, 1, 1}; Box(4) = {1, 1, 0, 1, 1, 1};",
    "plate": "Box(1) = {-20, -20, 0, 40, 40, 3};",
    "imprinted_plate": "Box(1) = {-20, -20, 0, 40, 40, 3}; Rectangle(9) = {-3, -3, 3, 6, 6};"
    "BooleanFragments {Volume{1}; Delete;}{Surface{9}; Delete;}",
    "ball": "Sphere(1) = {0, 0, 0, 1};",
    "shell": "Sphere(1) = {0, 0, 0, 2}; Sphere(2) = {0, 0, 0, 1};"
    "BooleanDifference {Volume{1}; Delete;}{Volume{2}; Delete;}",
    "pipe": "Cylinder(1) = {0, 0, 0, 0, 0, 2, 2}; Cylinder(2) = {0, 0, 0, 0, 0, 2, 1};"
    "BooleanDifference {Volume{1}; Delete;}{Volume{2}; Delete;}",
    "busbar": "Box(1) = {0, 0, 0, 150, 150, 5}; Box(2) = {30, 30, 0, 120, 120, 5};"
    "BooleanDifference {Volume{1}; Delete;}{Volume{2}; Delete;}",
}


def save_step_part(directory, name):
    """Save the part `name` of `SCRIPTS` in `directory`, and return its path. Collective."""
    path = directory / f"{name}.step"
    if COMM.rank == 0:
        script = directory / f"{name}.geo"
        script.write_text(f'SetFactory("OpenCASCADE");\n{SCRIPTS[name]}\n')
        with gmsh_session(script) as gmsh:
            gmsh.write(str(path))
    COMM.barrier()
    return path
