"""What `basix-pyramid solve` prints, and what it does on a signal."""

import json
import os
import signal
import time
from pathlib import Path

import pytest
from command_line import call_main, start_command
from helpers import FOUR_TYPES, ROOT, gmsh_session
from step_parts import save_step_part

from basix_pyramid._messages import format_with_uncertainty


@pytest.mark.parametrize(
    ("value", "uncertainty", "expected"),
    [
        (236.71185, 3.04e-3, "236.7118 ± 3.0e-03"),
        (19.589931, 11.0, "20 ± 1.1e+01"),
        (13253908.27, 5400.0, "1.32539e+07 ± 5.4e+03"),
        (1.0, 9.99e-4, "1.0000 ± 1.0e-03"),
        (-3e-7, 2e-4, "0 ± 2.0e-04"),
        (2.0, None, "2"),
        (float("-inf"), float("inf"), "infinite"),
    ],
)
def test_digits_follow_uncertainty(value, uncertainty, expected):
    assert format_with_uncertainty(value, uncertainty) == expected


def test_part_prints_uncertainty_unless_no_estimate(capfd, tmp_path):
    words = ["solve", save_step_part(tmp_path, "ball"), "--size", 0.5, "--cells", "tetrahedra"]
    _, out, _ = call_main(capfd, *words)
    assert "±" in next(line for line in out.splitlines() if line.startswith("maximum of u"))
    assert "excludes" not in out and "chose serendipity" not in out
    assert "±" not in call_main(capfd, *words, "--no-estimate")[1]


def test_mesh_file_says_that_uncertainty_excludes_geometry(capfd):
    assert "each ± excludes" in call_main(capfd, "solve", FOUR_TYPES, "--estimate")[1]
    record = json.loads(call_main(capfd, "solve", FOUR_TYPES, "--estimate", "--json")[1])
    assert record["error_estimate"]["includes_geometry"] is False
    assert record["range_points"][1] == pytest.approx([0.5] * 3, abs=0.05)


def test_infinite_flux_is_no_number(capfd):
    words = ["solve", FOUR_TYPES, "--dirichlet", "xmin=1", "--dirichlet", "ymin=0"]
    status, out, err = call_main(capfd, *words)
    assert (status, out.count("infinite")) == (1, 2)
    assert "the flux through xmin, ymin is infinite" in err
    status, out, _ = call_main(capfd, *words, "--probe", "0.5,0.5,0.5", "--estimate", "--json")
    record = json.loads(out, parse_constant=pytest.fail)
    assert (status, record["infinite_fluxes"]) == (0, ["xmin", "ymin"])
    assert record["fluxes"]["xmin"] is record["error_estimate"]["fluxes"]["xmin"] is None


def test_progress_off_terminal_omits_iterations(capfd):
    err = call_main(capfd, "solve", FOUR_TYPES, "--progress")[2]
    assert "solving" in err and "iteration" not in err


@pytest.mark.slow
@pytest.mark.parametrize("view", ["cut", "surface"])
def test_dollar_signs_stay_text(capfd, tmp_path, view):
    title, label = r"From $5 to $\frac", "$T$ in K"
    words = ["--plot", tmp_path / "a.svg", "--view", view, "--title", title, "--label", label]
    with pytest.importorskip("matplotlib").rc_context({"svg.fonttype": "none"}):
        assert call_main(capfd, "solve", FOUR_TYPES, *words)[0] == 0
    picture = (tmp_path / "a.svg").read_text()
    assert f">{title}<" in picture and f">{label}<" in picture


def get_child_ids(process_id):
    return [*map(int, Path(f"/proc/{process_id}/task/{process_id}/children").read_text().split())]


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpiexec)])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_signal_reports_best_step(tmp_path, ranks, number):
    words = [
        "--tolerance",
        1e-9,
        "--max-dofs",
        10**8,
        "--progress",
        "--json",
        "-o",
        tmp_path / "u.vtu",
    ]
    with start_command("solve", FOUR_TYPES, *words, ranks=ranks) as process:
        for _ in range(2):
            next(line for line in process.stderr if "relative error" in line)
        os.kill(get_child_ids(process.pid)[0], number)
        out, err = process.communicate()
    assert process.returncode == 128 + number
    assert f"ended by {number.name}" in err
    record = json.loads(out[out.index("{") :])
    assert len(record["error_estimate"]["steps"]) >= 2
    assert record["integral"] == pytest.approx(
        0.0201685, abs=1.5 * record["error_estimate"]["integral"] + 1e-7
    )
    assert (tmp_path / "u.vtu").stat().st_size > 1000


@pytest.mark.slow
def test_mesher_exits_with_killed_parent():
    with start_command(
        "solve", ROOT / "meshes/housing.step", "--size", 0.4, "--progress"
    ) as process:
        next(line for line in process.stderr if "meshing the faces" in line)
        (parent,) = get_child_ids(process.pid)
        (mesher,) = get_child_ids(parent)
        os.kill(parent, signal.SIGKILL)
    deadline = time.monotonic() + 5
    while is_running(mesher) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not is_running(mesher)


def is_running(process_id):
    try:
        return Path(f"/proc/{process_id}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except FileNotFoundError, ProcessLookupError:
        return False


def test_piece_of_decomposed_mesh_needs_accept_defects(capfd, directory):
    with gmsh_session(FOUR_TYPES) as gmsh:
        gmsh.model.mesh.partition(2)
        gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
        gmsh.write(str(directory / "piece.msh"))
    status, _, errors = call_main(capfd, "solve", directory / "piece_1.msh")
    assert status == 1 and "one of 2 pieces" in errors and "--accept-defects" in errors
    status, _, errors = call_main(capfd, "solve", directory / "piece_1.msh", "--accept-defects")
    assert status == 0 and "one of 2 pieces" in errors
