"""Run the benchmarks, and print their tables. `docs/performance.md` describes the method."""

import argparse
import subprocess
import sys

import ball
import others
import parts
import peers
import scaling
import tolerance
from measure import HERE, OUT, environment, measure

from meshes import mesh_file

#: The parts that take the peers' Python, and those of `scaling`.
WITH_PEERS = {
    "tolerance": tolerance.known,
    "tolerance_on_parts": tolerance.real,
    "parts": parts.compare,
    "peers": peers.compare,
    "slower_peers": peers.slower,
    "public": others.public,
    "thin": others.thin,
    "solids": others.solids,
    "vectors": others.vectors,
    "families": ball.families,
    "errors": ball.errors,
    "elasticity": ball.elasticity,
    "meshing": ball.meshing,
}
ALONE = ("sizes", "ranks", "hard_problems", "features", "start_up", "reading", "formats")
#: These run in a process of their own, since one that has started MPI cannot start mpiexec.
SCRIPTS = ("interior_facets", "rates")
PARTS = (*WITH_PEERS, *ALONE, *SCRIPTS)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(PARTS)}")
parser.add_argument("--peers", required=True, help="the Python that has NGSolve and PyMFEM")
parser.add_argument("--repeats", type=int, default=3)
arguments = parser.parse_args()
if unknown := set(arguments.parts) - set(PARTS):
    parser.error(f"unknown parts: {', '.join(unknown)}")

for kind in ("affine", "squeezed"):  # These fill the cache.
    measure("basix_pyramid", mesh_file(OUT, kind, 4), 2, "tensor")
for part in arguments.parts or PARTS:
    if part in WITH_PEERS:
        text = WITH_PEERS[part](arguments.peers, arguments.repeats)
    elif part in SCRIPTS:
        command = [sys.executable, HERE / f"{part}.py", str(arguments.repeats)]
        text = subprocess.check_output(command, text=True, env=environment()).strip()
    else:
        text = getattr(scaling, part)(arguments.repeats)
    (OUT / f"{part}.md").write_text(text + "\n")
    print(f"\n## {part}\n\n{text}", flush=True)
