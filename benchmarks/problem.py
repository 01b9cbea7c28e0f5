"""The problem that every solver gets, and how a run reports its result.

A run is `python with_SOLVER.py MESH DEGREE SETTING` in a process of its own. It times everything
from the mesh in memory to the solution, and prints one line of JSON.
"""

import json
import re
import sys
from pathlib import Path
from typing import Any

RTOL = 1e-10
#: −Δu = 12 u.
EIGENVALUE = 12.0
#: With a last argument "unit", f = 1 and u = 0 on the boundary, which suits a body of any size.
UNIT_SOURCE = sys.argv[-1] == "unit"
#: With a last argument "ball", the solution varies faster.
ON_BALL = sys.argv[-1] == "ball"

#: The solids: Lamé's constants, the weight, and the tolerance of a linear solve and of Newton's.
MU = 1.0
LAMBDA = 1.5
WEIGHT = 0.1
SOLID_RTOL = 1e-8


def exact(library: Any, x: Any, y: Any, z: Any) -> Any:
    """Return the solution, with the sine, cosine and exponential of some library."""
    if ON_BALL:
        return library.sin(6 * x + 0.3) * library.cos(5 * y) * library.cos(4 * z) * library.exp(z)
    return library.sin(2 * x + 0.3) * library.cos(3 * y) * library.exp(z)


def arguments() -> tuple[Path, int, str]:
    """Return the mesh file, the degree, and the solver's own setting."""
    return Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3]


def peak_memory() -> int:
    """Return the most memory that this process has held, in bytes."""
    # `getrusage` would count that of the parent, at the time of the fork, too.
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def report(seconds: float, dofs: int, iterations: int, error: float | None, **more: float) -> None:
    """Print the result of a run."""
    record = {"seconds": seconds, "dofs": dofs, "iterations": iterations, "l2_error": error}
    print(json.dumps(record | more))
