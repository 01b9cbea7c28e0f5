"""Meshes from gmsh's `.geo` scripts, which are programs."""

import re
import tempfile
from pathlib import Path

from basix_pyramid._readers.gmsh_kinds import gmsh_errors, quiet_gmsh, references
from basix_pyramid._readers.gmsh_model import extract
from basix_pyramid._readers.includes import files_read
from basix_pyramid._readers.raw import RawMesh


def _run(script: Path, parameters: dict[str, float]) -> None:
    run_script(script, parameters)
    if not len(quiet_gmsh().model.mesh.getElementTypes(3)):
        with gmsh_errors("mesh it"):
            _generate()


def run_script(script: Path, parameters: dict[str, float]) -> None:
    """Run a script with values for its variables."""
    gmsh = quiet_gmsh()
    for name, value in parameters.items():
        gmsh.parser.setNumber(name, [value])
    # `merge` finishes a script as gmsh's own command does, but would also run a `.opt` file beside
    # it. So it gets a script of ours, which includes the user's.
    gmsh.parser.setString("basix_pyramid_script", [str(script)])
    with tempfile.TemporaryDirectory() as folder:
        (main := Path(folder, "main.geo")).write_text("Include Str(basix_pyramid_script);\n")
        gmsh.logger.start()
        with gmsh_errors("mesh it"):
            gmsh.merge(str(main))
    # Only its log tells which files a script has included or merged.
    log = "\n".join(gmsh.logger.get())
    gmsh.logger.stop()
    files_read.update(Path(name).absolute() for name in re.findall(r"Reading '(.*)'\.\.\.", log))


def _generate() -> None:
    gmsh = quiet_gmsh()
    order = int(gmsh.option.getNumber("Mesh.ElementOrder"))
    if order < 3 or gmsh.option.getNumber("Mesh.HighOrderOptimize"):
        return gmsh.model.mesh.generate(3)
    # In one go, gmsh crashes on prisms above order 2.
    gmsh.option.setNumber("Mesh.ElementOrder", 1)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(order)


def read_geo(script: Path) -> RawMesh:
    """Run a script, and mesh its model unless it has done so itself."""
    _run(script, {})
    return extract(quiet_gmsh().model, references)


def write_msh(script: Path, parameters: dict[str, float], target: Path) -> None:
    """Run a script with values for its variables, and write the mesh as an MSH 4.1 file."""
    quiet_gmsh().option.setNumber("Mesh.MshFileVersion", 4.1)  # Few programs read 4.2.
    _run(script, parameters)
    with gmsh_errors("write the mesh"):
        quiet_gmsh().write(str(target))
