"""The snippets, commands, links and names of the README and the docs."""

import importlib
import json
import re
import shutil
import sys
import tomllib
from pathlib import Path

import pytest
from helpers import ROOT, run

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


COMMANDS = sorted(
    {
        " ".join(line.partition("  #")[0].split())
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", " ").splitlines()
    }
)


@pytest.fixture
def clone(tmp_path):
    """A directory that has what the snippets read, and takes what they write."""
    for name in ("meshes", "demos"):
        shutil.copytree(ROOT / name, tmp_path / name)
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_snippets(page, clone):
    result = run(
        "python", "-W", "error::UserWarning", "-c", "\n".join(blocks(page, "python")), cwd=clone
    )
    assert result.returncode == 0, result.stderr
    assert page.name != "README.md" or result.stdout == "42 55\n[0.5]\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        pytest.param(command, marks=[pytest.mark.mpiexec] * ("mpiexec" in command))
        for command in COMMANDS
        if not command.startswith("docker")
    ],
)
def test_commands(command, clone):
    if command.startswith("conda"):  # `make` installs the same file.
        assert (ROOT / re.search(r"-f (\S+)", command)[1]).exists()
        return
    if command.startswith("pip install"):  # `make check-install` does these.
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
            "optional-dependencies"
        ]
        assert re.search(r"\[(\w+)\]", command)[1] in extras
        return
    if command.startswith(("make", ".")):
        if Path(sys.prefix) != ROOT / ".venv":
            pytest.skip("the tests are not running in the .venv of the Makefile")
        if command == "make demo":  # Its recipe runs in the copy, and writes there.
            command = run("make", "--dry-run", "--silent", "demo", cwd=ROOT).stdout
        else:
            command, clone = re.sub(r"^make ", "make --dry-run ", command), ROOT
    result = run("sh", "-ec", command, cwd=clone)
    assert result.returncode == 0, result.stderr
    for name in re.findall(r"(?:--plot|--output|-o) (\S+)", command):
        assert (clone / name).stat().st_size > 1000


@pytest.mark.slow
def test_docker_commands():
    if not shutil.which("docker") or run("docker", "info").returncode:
        pytest.skip("there is no Docker engine")
    (script,) = (block for block in blocks(ROOT / "docs/running.md", "sh") if "docker" in block)
    result = run("sh", "-ec", script, cwd=ROOT)
    assert result.returncode == 0, result.stderr
    (ROOT / "borehole.png").unlink()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            assert f"#-{anchor}\n" in (page.parent / target).read_text().lower().replace(" ", "-")


def test_the_docs_list_exactly_what_is_shared_with_dolfinx():
    rows = dict(
        re.findall(r"(?m)^\| `([\w.]+)` \| (.*) \|$", (ROOT / "docs/compatibility.md").read_text())
    )
    for name in ("mesh", "io", "io.gmsh", "fem", "fem.petsc", "nls.petsc", "geometry", "plot"):
        ours, theirs = (
            importlib.import_module(f"{p}.{name}") for p in ("basix_pyramid", "dolfinx")
        )
        shared = {item for item in ours.__all__ if hasattr(theirs, item)} - {"petsc", "gmsh"}
        assert set(re.findall(r"`(\w+)`", rows[name])) == shared


@pytest.mark.slow
def test_the_notebook(clone):
    """`make docs` runs it in Jupyter too. Its own assertions check the values and the rates."""
    cells = json.loads((ROOT / "docs/pyramids.ipynb").read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    result = run("python", "-W", "error::UserWarning", "-c", code, cwd=clone / "demos")
    assert result.returncode == 0, result.stderr
