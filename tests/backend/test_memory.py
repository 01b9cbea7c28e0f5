"""A job that cannot fit is refused before it starts."""

import resource

import pytest
import ufl
from helpers import COMM, FOUR_TYPES, read, run

from basix_pyramid import InputError, fem, io, mesh, poisson
from basix_pyramid._backend import memory
from basix_pyramid.fem._spaces.memory_estimates import cell_counts, estimate_dofs, estimate_entries

NUMBERS = r"needs about [\d.,]+ GB of memory.*, but only [\d.,]+ GB is free"


def mass_matrix(degree):
    V = fem.functionspace(mesh.create_unit_cube(COMM, 8, 8, 8), ("P", degree, (3,)))
    return fem.petsc.create_matrix(
        fem.form(ufl.dot(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
    )


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "job",
    [
        lambda directory: io.generate_mesh("box", directory / "a.msh", size=0.004),
        lambda directory: mesh.create_hybrid_cube(COMM, 200),
        lambda directory: poisson.convergence([2], [2, 4, 200], progress=pytest.fail),
        lambda directory: poisson.solve(mesh.create_hybrid_cube(COMM, 16), degree=8),
        lambda directory: poisson.solve(
            mesh.create_hybrid_cube(COMM, 16), degree=3, solver="direct"
        ),
        lambda directory: fem.functionspace(mesh.create_hybrid_cube(COMM, 24).mesh, ("P", 8)),
        lambda directory: mass_matrix(4),
        lambda directory: mesh.create_unit_cube(COMM, 250, 250, 250),
        lambda directory: io.write(directory / "a.vtu", {}, read(FOUR_TYPES), subdivisions=24),
    ],
    ids=range(9),
)
def test_refusals_give_the_numbers(job, directory, monkeypatch):
    monkeypatch.setenv("BASIX_PYRAMID_MEMORY_GB", "0.1")
    with pytest.raises(InputError, match=NUMBERS):
        job(directory)


@pytest.mark.parametrize("family", ["serendipity", "tensor"])
@pytest.mark.parametrize("degree", [1, 2, 3, 6])
def test_the_estimate_of_the_dofs_is_a_little_low(family, degree):
    data = mesh.create_hybrid_cube(COMM, 16, prisms=True)
    dofs = mesh.summarise(data, degree)["dofs"][family][degree]
    assert 0.8 * dofs < estimate_dofs(cell_counts(data.mesh), family, degree) <= dofs


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_the_estimate_of_a_matrix_is_a_little_low(degree):
    msh = mesh.create_hybrid_cube(COMM, 6, prisms=True).mesh
    V = fem.functionspace(msh, ("P", degree))
    entries = len(
        fem.create_matrix(fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)).data
    )
    assert 0.5 * entries < estimate_entries(cell_counts(msh), V.element, V.element) <= entries


def test_a_rod_is_not_taken_for_a_cube_by_the_direct_solver(monkeypatch):
    monkeypatch.setenv("BASIX_PYRAMID_MEMORY_GB", "0.1")
    rod = mesh.create_box(COMM, [[0, 0, 0], [4000, 1, 1]], [4000, 1, 1], mesh.CellType.hexahedron)
    options = {"source": 1, "reaction": 1, "neumann": 0, "family": "tensor", "solver": "direct"}
    assert poisson.solve(rod, **options).integral == pytest.approx(4000)


def test_the_limit_of_a_container_counts(tmp_path):
    (group := tmp_path / "job/step").mkdir(parents=True)
    for directory, limit in ((group, "max"), (group.parent, "1000")):
        (directory / "memory.max").write_text(limit)
        (directory / "memory.current").write_text("700")
        (directory / "memory.stat").write_text("anon 500\ninactive_file 200\n")
    (tmp_path / "cgroup").write_text("0::/job/step\n")
    assert memory._free_in_control_groups(tmp_path, tmp_path / "cgroup") == 500


def test_ulimit_counts():
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)

    result = run("basix-pyramid", "convergence", "--sizes", 2, 140, "--no-plot", preexec_fn=limit)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert "is free" in result.stderr
