"""Build the site into a folder, from the README, the pages, the demos and the docstrings.

The pages are plain Markdown with no directives, so this gathers them and adds what Sphinx needs.
"""

import ast
import importlib
import json
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cached_property
from pathlib import Path
from types import FunctionType

import nbformat
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient
from sphinx.cmd.build import main

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
MODULES = "elements ufl poisson mesh io io.gmsh fem fem.petsc nls.petsc geometry solvers plot cli"


def toctree(pages: list[str], options: str = ":maxdepth: 1") -> str:
    """Return the directive that lists some pages."""
    return "\n```{toctree}\n" + "\n".join([options, "", *pages]) + "\n```\n"


def front_page() -> str:
    """Return the README, with a part of the menu for each row of its table of pages."""
    text = (ROOT / "README.md").read_text()
    for caption, row in re.findall(r"(?m)^\| (Guides|Reference|Project) \|(.*)", text):
        pages = re.findall(r"\]\((?:docs/)?([\w-]+)\.\w+\)", row)
        pages += {"Guides": ["demos/index"], "Reference": ["api/index"]}.get(caption, [])
        text += toctree(pages, f":hidden:\n:caption: {caption}")
    return text


def gather_pages(source: Path) -> None:
    """Put all pages into one folder, and mend the links between folders."""
    shutil.copytree(
        ROOT / "docs", source, ignore=shutil.ignore_patterns("site"), dirs_exist_ok=True
    )
    shutil.copytree(ROOT / "meshes", source / "meshes", dirs_exist_ok=True)
    for path in (
        HERE / "conf.py",
        ROOT / "CONTRIBUTING.md",
        ROOT / "CHANGELOG.md",
        ROOT / "CITATION.cff",
    ):
        shutil.copy(path, source)
    (source / "index.md").write_text(front_page())
    for page in [*source.glob("*.md"), *source.glob("*.ipynb")]:
        text = re.sub(r"\]\(\.\./demos/(\w+)\.py", r"](demos/\1.md", page.read_text())
        page.write_text(re.sub(r"\]\((docs|\.\.)/", "](", text).replace("../meshes", "meshes"))


def run_notebooks(source: Path) -> None:
    """Fill in the outputs of each notebook. Its kernel needs no network."""
    for path in source.glob("*.ipynb"):
        notebook = nbformat.read(path, 4)
        with tempfile.TemporaryDirectory() as sockets:
            kernel = AsyncKernelManager(transport="ipc", ip=f"{sockets}/kernel")
            NotebookClient(notebook, kernel).execute(cwd=source, cleanup_kc=True)
        nbformat.write(notebook, path)


def write_demos(folder: Path) -> None:
    """Run each demo, and give it a page with what it prints, its picture and its source."""
    scripts = sorted((ROOT / "demos").glob("*.py"))
    for script in scripts:
        command = [sys.executable, HERE / "picture.py", script, f"{script.stem}.png"]
        printed = subprocess.check_output(command, cwd=folder, text=True)
        text = script.read_text()
        title = script.stem.replace("_", " ").capitalize().replace("dolfinx", "DOLFINx")
        code = text.split('"""', 2)[2].lstrip()
        (folder / f"{script.stem}.md").write_text(
            f"# {title}\n\n{ast.get_docstring(ast.parse(text))}\n\n"
            f"![{title}]({script.stem}.png)\n\n`python demos/{script.name}` prints:\n\n"
            f"```text\n{printed}```\n\n```python\n{code}```\n"
        )
    pages = toctree([script.stem for script in scripts])
    (folder / "index.md").write_text(
        f"# Demos\n\nEach checks a number against an exact one.\n{pages}"
    )


def type_aliases() -> dict[str, tuple[str, str]]:
    """Return the definition and the comment of each name that the package gives to a type."""
    found = {}
    for path in sorted((ROOT / "basix_pyramid").rglob("*.py")):
        text = path.read_text()
        for node in ast.parse(text).body:
            if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
                name = ast.unparse(getattr(node, "target", None) or node.targets[0])
                if re.fullmatch(r"_?[A-Z][a-z]\w*", name):
                    before = "\n".join(text.splitlines()[: node.lineno - 1])
                    comment = re.search(r"(\n#:.*)*$", before)[0].replace("\n#:", "").strip()
                    found.setdefault(name, (ast.unparse(node.value), comment))
    return found


def own_members(kind: type) -> dict[str, object]:
    """Return the public methods and properties of a class that are not another package's."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("basix_pyramid")]
    return {
        name: member
        for base in bases
        for name, member in vars(base).items()
        if name[0] != "_" and isinstance(member, FunctionType | property | cached_property)
    }


def write_reference(folder: Path) -> None:
    """Give each module a page, and the names of types in their signatures one more."""
    aliases, signatures, homes = type_aliases(), "", {}
    for short in MODULES.split():
        module = importlib.import_module(name := f"basix_pyramid.{short}")
        lines = [name, "=" * len(name), "", f".. automodule:: {name}", ""]
        borrowed, repeated = [], []
        for item in sorted(module.__all__, key=lambda item: item[0].isupper()):
            own = getattr(module, item)
            if not callable(own):
                continue
            if not own.__module__.startswith("basix_pyramid"):
                borrowed.append(f"`{item}`")
                continue
            if (home := homes.setdefault(id(own), name)) != name:
                repeated.append(f":py:obj:`{home}.{item}`")
                continue
            is_class = isinstance(own, type)
            lines += [f".. auto{'class' if is_class else 'function'}:: {item}"]
            members = own_members(own) if is_class else {}
            lines += [f"   :members: {', '.join(members)}"] * bool(members) + [""]
            annotated = [own, own.__init__, *members.values()]
            signatures += str([getattr(member, "__annotations__", "") for member in annotated])
        lines += [f"These are DOLFINx's own: {', '.join(borrowed)}."] * bool(borrowed)
        lines += ["", f"These are here too: {', '.join(repeated)}."] * bool(repeated)
        (folder / f"{short}.rst").write_text("\n".join(lines) + "\n")
    used: set[str] = set()
    while more := (set(re.findall(r"\w+", signatures)) & aliases.keys()) - used:
        used |= more
        signatures = " ".join(aliases[name][0] for name in more)
    entries = [
        f".. py:type:: {name}\n\n   {aliases[name][1]} `{aliases[name][0]}`\n"
        for name in sorted(used)
    ]
    (folder / "types.rst").write_text("\n".join(["Names of types\n==============\n", *entries]))
    (folder.parent / "aliases.json").write_text(json.dumps(sorted(used)))
    pages = toctree([*MODULES.split(), "types"])
    (folder / "index.md").write_text((HERE / "api.md").read_text() + pages)


if __name__ == "__main__":
    site = Path(sys.argv[1]).resolve()
    source = site.with_name(f"{site.name}-source")
    for folder in (site, source):
        shutil.rmtree(folder, ignore_errors=True)
    gather_pages(source)
    run_notebooks(source)
    for name, write in (("demos", write_demos), ("api", write_reference)):
        (source / name).mkdir()
        write(source / name)
    sys.exit(
        main(["-q", "-W", "--keep-going", "-d", str(source / "_trees"), str(source), str(site)])
    )
