"""`basix-pyramid run`."""

import os
import runpy
import sys
from collections.abc import Sequence

from basix_pyramid._aliases import stand_in_for_dolfinx


def run_script(script: str, arguments: Sequence[str]) -> None:
    """Run a program as Python would, with this package as its DOLFINx."""
    sys.argv = [script, *arguments]
    sys.path[0] = os.path.dirname(os.path.realpath(script))
    stand_in_for_dolfinx()
    runpy.run_path(script, run_name="__main__")
