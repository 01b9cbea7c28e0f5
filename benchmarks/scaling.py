"""This project against itself: sizes, ranks, hard problems, start-up and reading."""

import functools
import itertools
import json
import subprocess
import tempfile
import time

from formats import SUFFIXES, in_format
from measure import HERE, OUT, environment, measure, median, ratio, table

from meshes import as_msh_4, mesh_file


def solve(kind: str, n: int, family: str = "tensor", ranks: int = 1) -> dict:
    """Measure one solve of degree 4."""
    return measure("basix_pyramid", mesh_file(OUT, kind, n), 4, family, ranks=ranks)


def pairs(repeats: int, first, second) -> tuple[list[dict], list[dict]]:
    """Take two measurements by turns."""
    records = [(first(), second()) for _ in range(repeats)]
    return [a for a, _ in records], [b for _, b in records]


def sizes(_: int) -> str:
    """Grow the mesh to ten million DOFs."""
    rows = []
    for kind, n in itertools.product(("affine", "distorted"), (32, 54)):
        record = solve(kind, n)
        dofs = record["dofs"]
        costs = f"{record['seconds']:.1f}", f"{record['memory'] / dofs:.0f}"
        rows.append([kind, f"{dofs:,}", record["iterations"], *costs])
    return table("mesh, DOFs, iterations, seconds, peak bytes a DOF", rows)


def ranks(repeats: int) -> str:
    """Compare two ranks with one, and count the iterations on more."""
    rows = []
    for kind in ("affine", "distorted"):
        one, two = pairs(repeats, *(functools.partial(solve, kind, 32, ranks=k) for k in (1, 2)))
        counts = [solve(kind, 16, ranks=k)["iterations"] for k in (1, 2, 4, 8)]
        rows.append([kind, f"{ratio(one, two):.1f}", " / ".join(map(str, counts))])
    return table("mesh, one rank's time over two ranks', iterations on 1 / 2 / 4 / 8 ranks", rows)


def command(*words: object, cache: str | None = None) -> tuple[float, str]:
    """Return the wall time and the output of a `basix-pyramid` command."""
    start = time.perf_counter()
    run = subprocess.run(
        ["basix-pyramid", *map(str, words)],
        env=environment(cache),
        capture_output=True,
        check=True,
        text=True,
    )
    return time.perf_counter() - start, run.stdout


def hard_problems(_: int) -> str:
    """Count the iterations for jumps in k."""
    box, rows = HERE.parent / "meshes/heatsink.msh", []
    cases = {
        "heat sink, k = 1e6 in the fins": [
            box,
            "--diffusivity=1",
            "--diffusivity=fins=1e6",
            "--dirichlet=package=0",
        ],
        "heat sink, k = 1e6 in the base": [
            box,
            "--diffusivity=1",
            "--diffusivity=base=1e6",
            "--dirichlet=package=0",
        ],
    }
    for name, words in cases.items():
        record = json.loads(
            command("solve", *words, "--source=1", "--degree=4", "--rtol=1e-10", "--json")[1]
        )
        rows.append([name, record["family"], f"{record['dofs']:,}", record["iterations"]])
    return table("problem, family, DOFs, iterations", rows)


def features(repeats: int) -> str:
    """Set other data, and the estimate, against the plain problem."""
    rows = []
    for n, degree in ((24, 2), (14, 4)):
        times = measure("features", mesh_file(OUT, "affine", n), degree, repeats)
        rows.append([degree, *(f"{median(own):.2f}" for own in times.values())])
    return table(
        "degree, plain, tensor k, pure Neumann, contact, periodic, with the estimate", rows
    )


def start_up(repeats: int) -> str:
    """Time whole commands."""
    words, times = ("solve", HERE.parent / "meshes/box.msh", "--degree=3"), []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            runs = command(*words, cache=cache), command(*words, cache=cache), command("--help")
            times.append(dict(enumerate(seconds for seconds, _ in runs)))
    return table(
        "empty cache, warm cache, `--help`", [[f"{median(times, i):.2f} s" for i in range(3)]]
    )


def reading(repeats: int) -> str:
    """Compare reading and checking with gmsh's read plus DOLFINx's `create_mesh`."""
    rows, text = [], mesh_file(OUT, "distorted", 66)
    files = {"2.2, text": text, "4.1, text": as_msh_4(text, False)}
    for version, path in (files | {"4.1, binary": as_msh_4(text, True)}).items():
        runs = (functools.partial(measure, "reading", path, 1, s) for s in ("checked", "plain"))
        ours, plain = pairs(repeats, *runs)
        figures = f"{ours[0]['cells']:,}", f"{median(ours):.1f}", f"{ratio(plain, ours):.1f}"
        rows.append([version, *figures])
    return table("MSH, cells, seconds, ratio", rows)


def formats(_: int) -> str:
    """Read a quarter of a million cells in each format."""
    rows = []
    for suffix in SUFFIXES:
        record = measure("reading", in_format(OUT, 35, suffix), 0, "checked")
        rows.append([f"`{suffix}`", f"{record['seconds']:.1f}", f"{record['memory'] / 1e6:.0f}"])
    return table("format, seconds, peak MB", rows)
