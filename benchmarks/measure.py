"""Running one measurement in a fresh process."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

HERE = Path(__file__).parent
OUT = HERE.parent / "out/benchmark"
#: A run of more seconds than this is not repeated.
LONG = 10


def environment(cold: str | None = None) -> dict[str, str]:
    """Return the environment of a run: one thread, and perhaps an empty cache."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return {**os.environ, **threads, **({"XDG_CACHE_HOME": cold} if cold else {})}


def measure(
    script: str,
    *arguments: object,
    python: str = sys.executable,
    ranks: int = 1,
    timeout: float | None = None,
) -> dict:
    """Run `with_SCRIPT.py`, and return what it reports."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, python, str(HERE / f"with_{script}.py"), *map(str, arguments)]
    output = subprocess.check_output(command, env=environment(), text=True, timeout=timeout)
    record = json.loads(output.splitlines()[-1])
    print(f"  {script} {Path(str(arguments[0])).stem}", *arguments[1:], record, file=sys.stderr)
    return record


def ngsolve_settings(degree: int) -> tuple[str, ...]:
    """Return NGSolve's preconditioners, first that which is likely the fastest at a degree."""
    return ("jacobi", "bddc", "bddc+amg") if degree < 4 else ("bddc", "jacobi", "bddc+amg")


def fastest(settings: Sequence[str], run: Callable[..., dict], patience: float = 900) -> dict:
    """Call `run(setting, timeout=…)` with each setting, giving up on those that are slower."""
    records = []
    for setting in settings:
        start = time.perf_counter()
        with contextlib.suppress(subprocess.TimeoutExpired):
            records.append(run(setting, timeout=patience) | {"setting": setting})
            patience = time.perf_counter() - start + 1
    return min(records, key=lambda record: record["seconds"])


def by_turns(repeats: int, theirs: dict, again: Callable[[], dict], ours: Callable[[], dict]):
    """Return the runs of a peer, from its first, and ours. One that takes long is not repeated."""
    peers, own = [theirs], [ours()]
    for _ in range(repeats - 1 if theirs["seconds"] < LONG else 0):
        peers.append(again())
        own.append(ours())
    return peers, own


def median(records: list[dict], key: str = "seconds") -> float:
    """Return the median of a figure."""
    return statistics.median(record[key] for record in records)


def ratio(above: list[dict], below: list[dict]) -> float:
    """Return the median of the ratios of times that were measured one after the other."""
    return statistics.median(
        a["seconds"] / b["seconds"] for a, b in zip(above, below, strict=False)
    )


def table(header: str, rows: list[list[object]]) -> str:
    """Return a Markdown table, whose column names are separated by commas."""
    names = header.split(", ")
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in (names, ["---"] * len(names), *rows)
    )
