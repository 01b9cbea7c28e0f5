"""The whole command on other people's parts, beside Netgen with NGSolve."""

import json
import math
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from measure import HERE, OUT, environment, table

PATIENCE = 60


def public_parts() -> list[Path]:
    """Return the parts that are there."""
    folder = os.environ.get("BASIX_PYRAMID_PUBLIC_PARTS", HERE.parents[1] / "shared/public-parts")
    suffixes = (".step", ".stp", ".iges", ".brep", ".stl")
    return sorted(path for path in Path(folder).glob("*") if path.suffix in suffixes)


def timed(*command: object, folder: Path = OUT, patience: float = PATIENCE) -> dict:
    """Return a command's JSON and its wall time, or nothing if it fails or takes too long."""
    start = time.perf_counter()
    try:
        options = {"capture_output": True, "check": True, "timeout": patience}
        done = subprocess.run([*map(str, command)], cwd=folder, env=environment(), **options)
    except subprocess.SubprocessError:
        return {}
    seconds = time.perf_counter() - start
    text = done.stdout.decode()
    record = json.loads(text[text.index("{") :])
    stages = record.get("seconds")
    return record | (stages if isinstance(stages, dict) else {}) | {"seconds": seconds}


def get_unit_options(path: Path) -> list[str]:
    """Return the options that read the part at `path` in millimetres, as Netgen does."""
    return [] if path.suffix.lower() in (".brep", ".stl") else ["--unit=mm"]


def compare(python: str, _: int) -> str:
    """Solve f = 1 with u = 0 at degree 2, with no estimate, which the peer lacks."""
    rows = []
    for path in public_parts():
        ours = timed(
            "basix-pyramid", "solve", path, *get_unit_options(path), "--no-estimate", "--json"
        )
        theirs = timed(python, HERE / "with_netgen.py", path, 2, "jacobi")
        theirs = theirs if theirs.get("cells") else {}
        seconds, peer = (record.get("seconds", math.nan) for record in (ours, theirs))
        cells = sum(ours.get("cells", {}).values()), theirs.get("cells", math.nan)
        rows.append([path.name, *cells, seconds, peer, peer / seconds, ours.get("read", math.nan)])
        print(" ", *rows[-1], file=sys.stderr)
    columns = [*zip(*rows, strict=True)][1:]
    rows.append(["median", *(statistics.median(x for x in c if x == x) for c in columns)])
    texts = [
        [name, *("fails" if x != x else f"{x:,.0f}" if x > 99 else f"{x:.1f}" for x in figures)]
        for name, *figures in rows
    ]
    header = "part, cells, Netgen's, seconds, Netgen and NGSolve, ratio, reading and meshing"
    return table(header, texts)
