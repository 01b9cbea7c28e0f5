"""Install `environment.yml` without conda. `scripts/create-environment` calls this.

It runs on the user's own interpreter, so it keeps to the syntax of Python 3.8.
"""

import asyncio
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import List

import rattler
import yaml

PROJECT_DIRECTORY = Path(__file__).resolve().parents[1]

#: A conda prefix has no activation script. This one behaves like that of `venv`.
ACTIVATION_SCRIPT = """\
# Source this file to put the environment first on PATH. `deactivate` undoes that.
if [ -n "${{_OLD_VIRTUAL_PATH:-}}" ]; then deactivate; fi
deactivate() {{
    PATH=$_OLD_VIRTUAL_PATH
    unset _OLD_VIRTUAL_PATH
    unset -f deactivate
}}
_OLD_VIRTUAL_PATH=$PATH
export PATH={bin_directory}:"$PATH"
"""


async def install_conda_packages(channels: List[str], specs: List[str], prefix: Path) -> None:
    """Solve the match `specs` against `channels`, and replace `prefix` with the solution."""
    records = await rattler.solve(
        [channel for channel in channels if channel != "nodefaults"],
        [rattler.MatchSpec(spec) for spec in specs],
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    megabytes = sum(record.size or 0 for record in records) / 1e6
    print(
        f"      {len(records)} packages, {megabytes:.0f} MB to download unless cached", flush=True
    )
    # Downloads are cached outside the prefix, so a fresh prefix is also the quickest repair of an
    # interrupted installation.
    if prefix.is_symlink():
        prefix.unlink()
    elif prefix.exists():
        shutil.rmtree(prefix)
    await rattler.install(records, prefix, show_progress=True)


def install_pypi_packages(requirements: List[str], prefix: Path) -> None:
    """Install `requirements`, the lines of the `pip` section, into `prefix`."""
    python = prefix / "bin/python"
    arguments = [word for line in requirements for word in shlex.split(line)]
    # The pins are complete, and --no-deps keeps uv from replacing a package of conda-forge.
    command = [prefix / "bin/uv", "pip", "install", "--python", python, "--no-deps"]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    source_directories = [*prefix.glob("lib/python3.[0-9][0-9]"), "basix_pyramid"]
    for words in (
        [*command, "--compile-bytecode", *arguments],
        # Neither comes with bytecode. Where Python may write none, each start takes 1 s longer.
        [
            python,
            "-m",
            "compileall",
            "-q",
            "-j0",
            "-x",
            "site-packages|/test/",
            *source_directories,
        ],
    ):
        subprocess.run(words, cwd=PROJECT_DIRECTORY, env=environment, check=True)


def main() -> None:
    """Create the environment in the directory that the first argument names."""
    prefix = Path(os.path.abspath(sys.argv[1]))
    definition = yaml.safe_load((PROJECT_DIRECTORY / "environment.yml").read_bytes())
    *specs, pip_section = definition["dependencies"]
    try:
        print("[2/3] Installing Python, DOLFINx, PETSc, MPICH and GCC from conda-forge", flush=True)
        asyncio.run(install_conda_packages(definition["channels"], specs, prefix))
        print("[3/3] Installing the libraries from PyPI, and basix-pyramid", flush=True)
        install_pypi_packages(pip_section["pip"], prefix)
    except KeyboardInterrupt:
        sys.exit("interrupted: run the command again to complete the environment")
    except Exception as error:  # The exceptions of rattler have no common base class.
        sys.exit(f"error: {error}\nRun the command again to complete the environment.")
    bin_directory = shlex.quote(str(prefix / "bin"))
    (prefix / "bin/activate").write_text(ACTIVATION_SCRIPT.format(bin_directory=bin_directory))


if __name__ == "__main__":
    main()
