"""Run a demo, and draw what it has computed: `picture.py DEMO.py FILE.png`."""

import runpy
import shutil
import sys
from pathlib import Path

from basix_pyramid import plot

#: For each demo: the view, the field in the demo's own names, and its label.
FIELDS = {
    "cavity": ("surface", "E", "|E| of a mode"),
    "contact_resistance": ("surface", "T", "temperature"),
    "darcy": ("cut", "pressure", "pressure"),
    "eigenvalues": ("cut", "mode", "the lowest mode"),
    "elasticity": ("surface", "displacement", "|displacement|"),
    "heat": ("cut", "temperature", "temperature at the end"),
    "interior_penalty": ("surface", "indicator", "error indicator"),
    "nonlinear": ("cut", "u", "u"),
    "plasticity": ("surface", "plastic", "|plastic strain|"),
    "poisson": ("cut", "temperature", "temperature"),
    "stokes": ("cut", "velocity", "|velocity|"),
}

script, filename = Path(sys.argv[1]), sys.argv[2]
names = runpy.run_path(str(script))
if script.stem == "convergence":
    shutil.copy("out/convergence.png", filename)
elif script.stem in FIELDS:
    view, field, label = FIELDS[script.stem]
    draw = plot.plot_surface if view == "surface" else plot.plot_solution
    draw(names[field], filename, label=label)
else:
    plot.plot_element("serendipity", 2 if script.stem == "plain_dolfinx" else 5, filename)
