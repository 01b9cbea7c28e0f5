"""Pictures, drawn with Matplotlib and no display, and the arrays for PyVista.

Each `plot_` function returns its figure, and saves it to a `.png`, `.svg` or `.pdf` file if given.
"""

from basix_pyramid.plot._convergence import plot_convergence, plot_steps
from basix_pyramid.plot._element import plot_element
from basix_pyramid.plot._groups import plot_groups
from basix_pyramid.plot._solution import plot_solution
from basix_pyramid.plot._surface import plot_surface
from basix_pyramid.plot._vtk_mesh import vtk_mesh

__all__ = [
    "plot_convergence",
    "plot_element",
    "plot_groups",
    "plot_solution",
    "plot_steps",
    "plot_surface",
    "vtk_mesh",
]
