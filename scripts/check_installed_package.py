"""Use the installed package on files that the installed gmsh has just saved.

`scripts/check-install` runs this in a temporary directory, with the path of `mpiexec`.
"""

import json
import math
import subprocess
import sys
from pathlib import Path
from typing import Any

import gmsh

#: The flux through the length 2 of a pipe with the radii 1 and 2, for k = 1 and a drop of 1.
PIPE_FLUX = 2 * math.pi * 2 / math.log(2)


def save_pipe() -> None:
    """Save a pipe as pipe.step, and its mesh as pipe.msh, with gmsh's default options."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    outer, inner = (occ.addCylinder(0, 0, 0, 0, 0, 2, radius) for radius in (2, 1))
    occ.cut([(3, outer)], [(3, inner)])
    occ.synchronize()
    gmsh.write("pipe.step")
    gmsh.model.mesh.generate(3)
    gmsh.write("pipe.msh")
    gmsh.finalize()


def run_solve(*arguments: str) -> dict[str, Any]:
    """Run `basix-pyramid solve` with `arguments` on two ranks, and return its JSON record."""
    program = Path(sys.executable).with_name("basix-pyramid")
    command = [sys.argv[1], "-n", "2", program, "solve", *arguments, "--json"]
    return json.loads(subprocess.check_output(command, timeout=600))


def main() -> None:
    """Exit with an error unless the mesh and the part give their exact solutions."""
    save_pipe()
    error = run_solve("pipe.msh", "--exact", "x^2 + y*z")["h1_error"]
    print(f"gmsh {gmsh.__version__}: H1 error {error:.1e} on its default mesh")
    assert error < 1e-9
    wall = "z > 1e-6 and z < 2 - 1e-6 and x^2 + y^2"
    record = run_solve(
        *("pipe.step", "--degree", "3", "--output", "pipe.vtu", "--plot", "pipe.png"),
        *("--group", f"inner={wall} < 2", "--dirichlet", "inner=1"),
        *("--group", f"outer={wall} > 2", "--dirichlet", "outer=0"),
    )
    flux = record["fluxes"]["outer"]
    print(f"gmsh {gmsh.__version__}: flux {flux:.6f} through the part, expected {PIPE_FLUX:.6f}")
    assert math.isclose(flux, PIPE_FLUX, rel_tol=1e-3)


if __name__ == "__main__":
    main()
