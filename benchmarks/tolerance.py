"""The whole command with `--tolerance`, beside NGSolve's adaptive loop at order 3."""

import json
import math
import statistics
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from measure import HERE, OUT, environment, table
from parts import get_unit_options, public_parts, timed

#: NGSolve is stopped after so many times our seconds, and the ratio is then a lower bound.
PATIENCE = {1e-3: 4, 1e-5: 12}


class Job(NamedTuple):
    """A part; u and α on its faces; f; the faces of the flux, if that is asked; and the answer."""

    path: Path
    fixed: dict[int, float]
    robin: dict[int, float]
    source: float
    flux: list[int]
    answer: float | None = None


def ours(job: Job, tolerance: float) -> tuple[float, float]:
    """Return the seconds and the value."""
    options = [f"--dirichlet={face}={u}" for face, u in job.fixed.items()]
    options += [f"--robin={face}={alpha}" for face, alpha in job.robin.items()]
    options += [f"--source={job.source}", f"--goal={'fluxes' if job.flux else 'integral'}"]
    record = timed(
        "basix-pyramid",
        "solve",
        job.path,
        *get_unit_options(job.path),
        *options,
        f"--tolerance={tolerance}",
        "--json",
        patience=300,
    )
    if not record:
        return math.nan, math.nan
    return record["seconds"], sum(record["fluxes"][str(k)] for k in job.flux) or record["integral"]


def faces_of(path: Path) -> dict[int, list[float]]:
    """Return the centre of each face, and the root of its area."""
    groups = timed("basix-pyramid", "info", path, "--faces", "--json")["groups"]
    return {
        g["tag"]: [*g["centre"], g["area"] ** 0.5]
        for g in groups
        if g["dim"] == 2 and not g["name"]
    }


def theirs(python: str, job: Job, tolerance: float, patience: float) -> list[tuple[float, float]]:
    """Return the seconds and the true error of each step, up to the first that is right."""
    faces = faces_of(job.path)
    setting = {
        "fixed": [(faces[face], u) for face, u in job.fixed.items()],
        "robin": [(faces[face], alpha) for face, alpha in job.robin.items()],
        "source": job.source,
        "flux": [faces[face] for face in job.flux],
    }
    command = [python, HERE / "with_ngsolve_adaptive.py", job.path, "3", json.dumps(setting)]
    start = time.perf_counter()
    steps = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment()) as run:
        (timer := threading.Timer(patience, run.kill)).start()
        for line in (line for line in run.stdout if line.startswith("{")):
            steps.append(
                (time.perf_counter() - start, abs(json.loads(line)["value"] / job.answer - 1))
            )
            if steps[-1][1] < tolerance:
                break
        timer.cancel()
        run.kill()
    return steps


def row(
    name: str, tolerance: float, own: tuple[float, float], steps: list, patience: float
) -> list:
    """Return the figures of a table, with the ratio last."""
    seconds = next((at for at, error in steps if error < tolerance), None)
    peer = f"{seconds:.1f}" if seconds else f"over {patience:.0f}" if steps else "fails"
    reached = f"{next((e for _, e in steps if e < tolerance), steps[-1][1]):.0e}" if steps else ""
    ratio = (seconds or patience) / own[0] if steps and own[1] == own[1] else math.nan
    result = [name, f"{tolerance:.0e}", f"{own[0]:.1f}", f"{own[1]:.0e}", peer, reached, ratio]
    print(" ", *result, file=sys.stderr)
    return result


def with_median(rows: list[list]) -> str:
    """Return the table."""
    median = statistics.median(own[-1] for own in rows if own[-1] == own[-1])
    texts = [[*own[:-1], f"{'≥ ' * own[4].startswith('over')}{own[-1]:.1f}"] for own in rows]
    header = "part, tolerance, seconds, true error, NGSolve's seconds, its error, ratio"
    return table(header, [*texts, ["median", *[""] * 5, f"**{median:.1f}**"]])


def known(python: str, _: int) -> str:
    """Solve four singular problems whose answers are known, and plot error against seconds."""
    folder = public_parts()[0].parents[1] / "jobs"
    inner, outer = dict.fromkeys((7, 8, 9, 10), 1), dict.fromkeys((1, 2, 4, 6), 0)
    jobs = [
        Job(folder / "cube.step", {5: 1, 6: 1, 7: 1}, {1: 1 / 3}, 0, [5, 6, 7], -1.0377908),
        Job(folder / "disc.step", {3: 1}, {1: 0.1}, 0, [3], -1),
        Job(folder / "duct.step", inner | outer, {}, 0, [*inner], -5.1170463),
        Job(folder / "fichera.step", dict.fromkeys(range(1, 10), 0), {}, 1, [], 0.397969),
    ]
    figure = Figure((11, 3.4), dpi=110, layout="constrained")
    rows: dict[float, list] = {1e-4: [], 1e-5: []}
    for job, axes in zip(jobs, figure.subplots(1, 4, sharey=True), strict=True):
        runs = {t: ours(job, t) for t in (1e-3, *rows)}
        runs = {t: (seconds, abs(value / job.answer - 1)) for t, (seconds, value) in runs.items()}
        patience = PATIENCE[1e-5] * runs[1e-5][0]
        steps = theirs(python, job, 1e-5, patience)
        for tolerance, own in rows.items():
            own.append(row(job.path.stem, tolerance, runs[tolerance], steps, patience))
        axes.loglog(*zip(*runs.values(), strict=True), "o-", label="basix-pyramid")
        axes.loglog(*zip(*steps, strict=True), "s-", label="NGSolve, order 3", markersize=3)
        axes.set(title=job.path.stem, xlabel="seconds of the whole command")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("true relative error")
    figure.axes[0].legend(frameon=False)
    figure.savefig(OUT / "error-against-seconds.png")
    return "\n\n".join(map(with_median, rows.values()))


def real(python: str, _: int) -> str:
    """Give u on two large faces of real parts that are far apart. The answer is ours at 3e-4."""
    names = (
        "extruder_idler featuretype io1_cocreate_flange motor_shaft pulley pump_carter "
        "pump_top_cover screw stator y_motor_holder"
    )
    rows = []
    for path in (path for path in public_parts() if path.stem in names.split()):
        for a, b in far_apart(path)[:5]:  # Faces that touch have no finite flux.
            job = Job(path, {a: 1, b: 0}, {}, 0, [b])
            seconds, value = ours(job, 1e-3)
            if math.isfinite(value):
                break
        job = job._replace(answer=ours(job, 3e-4)[1])
        patience = PATIENCE[1e-3] * seconds
        steps = theirs(python, job, 1e-3, patience)
        rows.append(row(path.stem, 1e-3, (seconds, abs(value / job.answer - 1)), steps, patience))
    return with_median(rows)


def far_apart(path: Path) -> list[tuple[int, int]]:
    """Return the pairs of the larger half of the faces, those that are furthest apart first."""
    faces = faces_of(path)
    large = sorted(faces, key=lambda face: -faces[face][3])[: len(faces) // 2 + 1]
    pairs = ((a, b) for a in large for b in large if a < b)
    return sorted(pairs, key=lambda pair: -math.dist(faces[pair[0]][:3], faces[pair[1]][:3]))
