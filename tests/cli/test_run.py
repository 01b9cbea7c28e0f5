"""`basix-pyramid run`."""

import dolfinx
import pytest
from helpers import ROOT, run

LIBRARY = """
import importlib
import dolfinx.fem.petsc
from dolfinx.mesh import create_unit_square  # Not ours, but a library may import it.

def volume(mesh: dolfinx.mesh.Mesh, form: dolfinx.fem.forms.Form) -> float:
    return mesh.comm.allreduce(importlib.import_module("dolfinx.fem").assemble_scalar(form))
"""
SCRIPT = """
import sys
assert 'mpi4py.MPI' not in sys.modules
import dolfinx, ufl
import dolfinx.io.gmsh as gmshio
from dolfinx.fem import *
from dolfinx.nls.petsc import NewtonSolver
from mpi4py import MPI
import library

msh = gmshio.read_from_msh(sys.argv[1], MPI.COMM_WORLD).mesh
u = Function(functionspace(msh, ("Lagrange", 3)))
u.interpolate(lambda x: 4 * x[0] ** 3)
volume = library.volume(msh, form(u * ufl.dx))
if msh.comm.rank == 0:
    print(f"{volume:.9f}", dolfinx.__version__, NewtonSolver.__module__, __name__, *sys.argv[2:])
sys.exit(3 * ("fail" in sys.argv))
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpiexec)])
def test_a_script_and_its_libraries_get_this_package(tmp_path, ranks):
    (tmp_path / "library.py").write_text(LIBRARY)
    (tmp_path / "script.py").write_text(SCRIPT)
    words = ["basix-pyramid", "run", tmp_path / "script.py", ROOT / "meshes/box.msh"]
    result = run(*words, "--help", "--", "-x", ranks=ranks)
    expected = f"1.000000000 {dolfinx.__version__} basix_pyramid.nls.petsc __main__ --help -- -x\n"
    assert (result.stdout, result.returncode) == (expected, 0), result.stderr
    assert run(*words, "fail", ranks=ranks).returncode == 3


def test_a_missing_script_is_named():
    result = run("basix-pyramid", "run", "nothing.py")
    assert result.returncode == 2 and "there is no file nothing.py" in result.stderr
