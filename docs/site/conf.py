"""The settings of Sphinx, for the pages that `build.py` has gathered."""

import ast
import inspect
import json
import textwrap
from pathlib import Path

from sphinx.application import Sphinx

import basix_pyramid

project = html_title = "basix-pyramid"
release = basix_pyramid.__version__
copyright = "the basix-pyramid developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
html_theme = "furo"
html_copy_source = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_merge_streams = True
nb_output_stderr = "remove"

default_role = "literal"
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_type_aliases = {name: name for name in json.loads(Path("aliases.json").read_text())}
python_maximum_signature_line_length = 90
add_module_names = False
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"


def as_written(_: Sphinx, kind: str, __: str, item: object, *___: object) -> tuple[str, str] | None:
    """Give a signature as the source has it, and none for a class that users do not make."""
    if kind == "class":
        if "Args:" not in item.__doc__:
            return "", ""
        item = item.__init__
    if not inspect.isfunction(item):
        return None
    node = ast.parse(textwrap.dedent(inspect.getsource(item))).body[0]
    node.args.args = [argument for argument in node.args.args if argument.arg != "self"]
    return f"({ast.unparse(node.args)})", "" if kind == "class" else ast.unparse(node.returns)


def setup(app: Sphinx) -> None:
    """Install that."""
    app.connect("autodoc-process-signature", as_written)
