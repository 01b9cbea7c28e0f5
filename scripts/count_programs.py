"""Count the demos of DOLFINx and the scripts of the FEniCSx tutorial that run on a hybrid mesh.

    python scripts/count_programs.py DOLFINX_CHECKOUT TUTORIAL_CHECKOUT [NAME ...]

Each program is copied, changed as `programs/edits.toml` says, and run by `programs/start.py`, which
gives it this package as `dolfinx`, and hybrid meshes. It counts if it reaches its last line with
its assertions in force, exits with 0, and made a space on a mesh with several cell types. Many
programs assert nothing, so this shows that they run, not that their results are right. With names,
only those programs run, and their output is shown.

The edits were made for these commits:

    github.com/FEniCS/dolfinx             fefdb2201b80a8f59527de2d461b9056906661d8 (v0.11.0.post0)
    github.com/jorgensd/dolfinx-tutorial  fdac142b66b04e5634c113b6e115f08fdc97f22a

The programs also import networkx, pandas, pyamg, scipy and tqdm: install those, or put them on
`PYTHONPATH`. `amr` needs ngsPETSc too, and `demo_static-condensation` needs Numba, but both use
meshes or kernels that this package cannot take.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

HERE = Path(__file__).resolve().parent / "programs"
TABLE = tomllib.loads((HERE / "edits.toml").read_text("utf-8"))
ENVIRONMENT = {"MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1", "PYTHONOPTIMIZE": ""}
SECONDS = 600
#: Some programs call `exit(0)` when they lack something, so each gets a last line that prints this.
END = "The program reached its end."


def edited(program: Path) -> str:
    """Return the program's text with its edits, and report those that match nothing."""
    text = program.read_text("utf-8")
    for pattern, replacement in TABLE["edits"].get(program.stem, {}).items():
        text, matches = re.subn(pattern, replacement, text, flags=re.MULTILINE)
        if not matches:
            print(f"{program.stem:37}an edit matches nothing: {pattern}")
    return f"{text}\nprint({END!r})\n"


def run(program: Path) -> subprocess.CompletedProcess[str]:
    """Run the edited program in a copy of its folder, which may hold its data."""
    options = TABLE["options"].get(program.stem, [])
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(program.parent, folder, dirs_exist_ok=True)
        Path(folder, program.name).write_text(edited(program), "utf-8")
        command = [sys.executable, HERE / "start.py", program.name, *options]
        try:
            return subprocess.run(
                command,
                cwd=folder,
                env=os.environ | ENVIRONMENT,
                capture_output=True,
                text=True,
                timeout=SECONDS,
            )
        except subprocess.TimeoutExpired:
            return subprocess.CompletedProcess(command, 1, "", f"no end after {SECONDS} s")


def last_line(output: str) -> str:
    """Return the line that names the last exception, or else the last line."""
    lines = re.findall(r"^[\w.]+Error\b.*", output, re.MULTILINE) or output.strip().splitlines()
    return lines[-1][:160] if lines else "no message"


def verdict(name: str, result: subprocess.CompletedProcess[str]) -> tuple[bool, str]:
    """Return whether a run counts, and its row."""
    if result.returncode:
        return False, f"failed: {last_line(result.stderr)}"
    if END not in result.stdout:
        return False, f"left early: {last_line(result.stdout)}"
    if TABLE["proofs"].get(name, "") not in result.stdout:
        return False, "not counted: it ends, but never reaches its assertion"
    types = {int(n) for n in re.findall(r"Cell types under a space: (\d)", result.stdout)}
    if not types:
        return False, "not counted: it ends, but makes no space"
    if max(types) == 1:
        return False, "not counted: it ends, but on meshes of one cell type"
    return True, f"ran on {max(types)} cell types" + (", and in part on one" if 1 in types else "")


def main() -> None:
    """Print a row for each program, and the count."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("dolfinx", type=Path, metavar="DOLFINX_CHECKOUT")
    parser.add_argument("tutorial", type=Path, metavar="TUTORIAL_CHECKOUT")
    parser.add_argument("names", nargs="*", default=[], metavar="NAME", help="such as demo_stokes")
    args = parser.parse_args()

    programs: dict[str, Path] = {}
    for root, pattern in (args.dolfinx, "python/demo/demo_*.py"), (args.tutorial, "chapter*/*.py"):
        if not (found := sorted(root.glob(pattern))):
            parser.error(f"{root} has no {pattern}")
        programs |= {path.stem: path for path in found}
    if unknown := [name for name in args.names if name not in programs]:
        parser.error(f"no such program: {', '.join(unknown)}")

    names, count = args.names or list(programs), 0
    for name in names:
        result = run(programs[name])
        if args.names:
            print(result.stdout, result.stderr, sep="", end="")
        counts, row = verdict(name, result)
        count += counts
        print(f"{name:37}{row}", flush=True)
    print(f"{count} of {len(names)} programs run on a hybrid mesh.")


if __name__ == "__main__":
    main()
