"""The command line."""

import json
import os
import pty
import signal
import sys
import time
from pathlib import Path

import pytest
from command_line import call_main, start_command
from helpers import FOUR_TYPES, ROOT, run

from basix_pyramid import fem, io


def test_json_is_one_object_and_nothing_else(capfd, directory):
    status, out, err = call_main(
        capfd, "solve", FOUR_TYPES, "--degree", 3, "--json", "-o", directory / "a.vtu"
    )
    record = json.loads(out)
    assert status == 0
    assert "f = 1" in err
    assert (record["family"], record["degree"], record["dofs"]) == ("serendipity", 3, 1205)
    assert record["cells"] == {"tetrahedron": 64, "pyramid": 16, "prism": 64, "hexahedron": 16}
    assert record["integral"] == pytest.approx(0.02008471612748, rel=1e-11)
    assert record["l2_error"] is record["h1_error"] is None
    assert list(record["seconds"]) == ["read", "setup", "solve"]
    assert record["iterations"] > 0
    assert b'Name="flux"' in (directory / "a.vtu").read_bytes()


def test_summary_with_groups_probes_and_values_that_start_with_a_minus(capfd):
    options = (
        "--dirichlet -x --neumann xmax=-2 --diffusivity 2 --diffusivity left=2 --probe 0.3,1,1"
    )
    status, out, _ = call_main(capfd, "solve", FOUR_TYPES, *options.split())
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert status == 0
    assert {"integral of u -0.5", "flux out of xmin -2", "flux out of xmax 2"} <= set(lines)
    assert lines[-1].startswith("at (0.3, 1, 1) u = -0.3, flux = (2, ")


def test_serendipity_on_curved_cells_warns(capfd):
    status, _, err = call_main(
        capfd, "solve", ROOT / "meshes/borehole.msh", "--family", "serendipity"
    )
    assert status == 0
    assert "warning: 108 of 968 cells are not affine" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--dirichlet top=0", "xmin (1), xmax (2)"),
        ("--source 1 --source 2", "given twice"),
        ("--probe 2,0,0", "outside the mesh"),
        ("--output missing/a.vtu --degree 99", "cannot write"),
        ("--plot a.jpeg", "must end in .png"),
        ("--plot a.png --cut z=5", "misses the mesh"),
        ("--plot a.png --zoom 5,6,5,6", "zoom misses the mesh"),
        ("--plot a.png --cut x=0.5 --zoom 0,1,2,3", "misses the mesh within the zoom"),
        ("--degree 0", "from 1 to 8"),
        ("--max-iterations 1", "did not converge"),
    ],
)
def test_errors_are_one_line(capfd, options, message):
    status, out, err = call_main(capfd, "solve", FOUR_TYPES, "--json", *options.split())
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


def test_info(capfd):
    record = json.loads(call_main(capfd, "info", FOUR_TYPES, "--json")[1])
    assert (record["volume"], record["boundary_area"], record["affine_share"]) == pytest.approx(
        (1, 6, 1)
    )
    left = {"dim": 3, "tag": 7, "name": "left", "elements": 48, "volume": pytest.approx(0.5)}
    assert left | {"centre": pytest.approx([0.25, 0.5, 0.5])} in record["groups"]
    assert [record["dofs"]["serendipity"][r] for r in "157"] == [125, 4217, 10477]
    assert record["dofs"]["tensor"]["6"] == 15625
    assert 0.3 < record["worst_cell"]["quality"] < 1
    assert "boundary area  6\n" in call_main(capfd, "info", FOUR_TYPES)[1]


def test_element_and_convergence(capfd, directory):
    record = json.loads(
        call_main(capfd, "element", "serendipity", 6, "--json", "--plot", directory / "a.png")[1]
    )
    assert [e["dofs_each"] for e in record["entities"].values()] == [1, 5, 6, 10, 4]
    record = json.loads(call_main(capfd, "element", "N1curl", 3, "--json", "--no-plot")[1])
    assert [e["dofs_each"] for e in record["entities"].values()] == [0, 3, 12, 6, 9]
    words = ["convergence", "--degree", 2, "--sizes", 2, 4, "--json", "--plot", directory / "b.png"]
    rows = json.loads(call_main(capfd, *words)[1])["rows"]
    assert [row["h1_rate"] for row in rows[1::2]] == pytest.approx([2, 2], abs=0.1)
    assert sorted(path.name for path in directory.iterdir()) == ["a.png", "b.png"]


def test_progress_shows_on_a_terminal():
    reader, terminal = pty.openpty()
    result = run("basix-pyramid", "solve", FOUR_TYPES, "--json", stderr=terminal)
    shown = os.read(reader, 1 << 16).decode()
    os.close(reader)
    os.close(terminal)
    assert json.loads(result.stdout)["dofs"] == 533
    assert all(stage in shown for stage in ("reading", "setting up", "iteration 3, residual"))


def test_a_closed_pipe_loses_no_file(directory):
    result = run("sh", "-c", 'basix-pyramid solve "$0" -o a.vtu | true', FOUR_TYPES, cwd=directory)
    assert result.stderr == ""
    assert (directory / "a.vtu").exists()


def test_help_loads_nothing_heavy():
    result = run("python", "-X", "importtime", "-m", "basix_pyramid", "solve", "--help")
    assert "--dirichlet" in result.stdout
    assert "numpy" not in result.stderr


@pytest.mark.mpiexec
@pytest.mark.parametrize("options", ["--source sqrt(0.9-x)", "--neumann 1=1", "--robin top=1"])
def test_errors_end_every_rank(options):
    script = f'basix-pyramid solve "$0" {" ".join(map(repr, options.split()))}; echo status $?'
    result = run("sh", "-c", script, FOUR_TYPES, ranks=2, timeout=120)
    assert result.stdout.count("status 1") == 2
    assert result.stderr.startswith("error: ")
    assert result.stderr.count("\n") == 1


@pytest.mark.slow
@pytest.mark.mpiexec
def test_the_wellbore_on_one_rank_and_two(public):
    words = [
        "solve",
        public / "neopz_wellbore_coarse_v22.msh",
        "--degree=3",
        "--source=1",
        "--dirichlet=inner_bc=0",
        "--json",
    ]
    one, two = (json.loads(run("basix-pyramid", *words, ranks=n).stdout) for n in (1, 2))
    assert (one["family"], one["dofs"]) == (two["family"], two["dofs"]) == ("tensor", 15000)
    assert one["integral"] == pytest.approx(two["integral"], rel=1e-10)
    assert two["fluxes"]["inner_bc"] == pytest.approx(76.5133727645189, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpiexec)])
@pytest.mark.parametrize(
    ("number", "word"), [(signal.SIGINT, "interrupted"), (signal.SIGTERM, "terminated")]
)
def test_a_signal_during_cg_ends_with_one_line(ranks, number, word):
    endless = ["--rtol", 1e-300, "--degree", 8, "--family", "tensor", "--progress"]
    with start_command("solve", FOUR_TYPES, *endless, ranks=ranks) as process:
        next(line for line in process.stderr if line.endswith("solving\n"))
        time.sleep(0.2)
        (child,) = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
        os.kill(int(child), number)
        rest = [*process.stderr]
    assert (process.returncode, rest) == (128 + number, [f"{word}\n"])


def test_convergence_prints_each_row_before_the_next_solve(capfd, monkeypatch):
    monkeypatch.setattr(sys, "stderr", sys.stdout)
    _, out, _ = call_main(
        capfd, "convergence", "--degree=1", "--sizes", 2, 4, "--no-plot", "--progress"
    )
    first_words = [line.split()[0][:1] for line in out.splitlines()]
    assert "".join(first_words) == "[fs[s[t[t"


def test_an_estimate_is_reported_written_and_saved(capfd, directory):
    options = "--point-source 0.4,0.4,0.4=2 --diffusivity [1,2,3] --probe 0.8,0.5,0.5 --estimate"
    files = ("-o", directory / "a.vtu", "--save", directory / "a.h5")
    status, out, _ = call_main(capfd, "solve", FOUR_TYPES, "--json", *options.split(), *files)
    record = json.loads(out)
    estimate = record["error_estimate"]
    assert status == 0
    assert sum(record["fluxes"].values()) == pytest.approx(2)
    assert estimate["relative"] > 0.1  # The energy of a point source is infinite.
    assert list(estimate["fluxes"]) == list(record["fluxes"])
    assert 0 < estimate["probes"][0]["u"] < record["probes"][0]["u"]
    assert b'Name="error_estimate"' in (directory / "a.vtu").read_bytes()
    u = io.load(directory / "a.h5")[1]["u"]
    assert fem.evaluate(u, [0.8, 0.5, 0.5]) == pytest.approx(record["probes"][0]["u"], abs=1e-13)


def test_a_missed_tolerance_fails_after_the_best_result_is_written(capfd, directory):
    options = "--point-source 0.5,0.5,0.5=1 --tolerance 1e-6 -o"
    status, out, err = call_main(capfd, "solve", FOUR_TYPES, *options.split(), directory / "a.vtu")
    assert status == 1 and "estimated error" in out
    assert "is not reached" in err and "lies at (0.5, 0.5, 0.5)" in err
    assert (directory / "a.vtu").exists()


def test_a_part_is_meshed_described_and_probed_on_its_curved_boundary(capfd, directory):
    (directory / "ball.geo").write_text('SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1};')
    options = (
        "--size",
        0.3,
        "--order",
        1,
        "-o",
        directory / "a.msh",
        "--plot",
        directory / "a.png",
    )
    assert call_main(capfd, "mesh", directory / "ball.geo", *options)[0] == 0
    assert (directory / "a.png").read_bytes().startswith(b"\x89PNG")
    groups = json.loads(call_main(capfd, "info", directory / "a.msh", "--json")[1])["groups"]
    assert [g["area"] for g in groups if g["dim"] == 2] == pytest.approx([12.57], rel=0.03)
    status, out, err = call_main(
        capfd, "solve", directory / "a.msh", "--probe", "0.6,0.48,0.64", "--json"
    )
    assert status == 0 and "is moved onto it" in err
    assert json.loads(out)["probes"][0]["u"] == pytest.approx(0, abs=1e-9)
    assert call_main(capfd, "solve", directory / "a.msh", "--probe", "0,0,1.2")[0] == 1
