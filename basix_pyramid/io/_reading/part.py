"""Meshing a CAD part."""

import contextlib
import importlib
import math
import numbers
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from basix_pyramid._backend.memory import check_memory
from basix_pyramid._errors import InputError, MeshError
from basix_pyramid._files import check_readable, temporary_folder
from basix_pyramid._mesher import shell
from basix_pyramid._mesher.part import Plan, Request
from basix_pyramid._mesher.solids import CAD_SUFFIXES
from basix_pyramid._mesher.survey import Survey
from basix_pyramid._mesher.units import UNITS, describe_unit
from basix_pyramid._periods import Periods, translations
from basix_pyramid._readers import process
from basix_pyramid._readers.gmsh_model import Model
from basix_pyramid._types import Filename, Floats
from basix_pyramid.io._reading.interpret import Contents, interpret
from basix_pyramid.mesh._internal import (
    Bends,
    DeviationColumn,
    Targets,
    curved_mesh,
    measure_deviations,
)

#: One size, or one for each of some groups, where the key None stands for the rest.
type CellSizes = float | Mapping[str | int | None, float] | None

CELL_CHOICES = ("hybrid", "tetrahedra")
#: The measured peaks of meshing and checking: for each cell, and for each node of a higher order.
BYTES_PER_CELL = 590
BYTES_PER_NODE = 200


class Meshing(NamedTuple):
    """How to mesh a part, and what to mend in a mesh.

    Attributes:
        size: The size of the cells, or of some groups', or None for one that suits the part.
        order: The geometry's order. If it is None, flat parts get 1, and others `curved_order`.
        cells: One of `CELL_CHOICES`.
        progress: Is told each stage.
        curved_order: The default order of a part with curved faces.
        check: Is told the plan ahead of the work, and may refuse it.
        repair: Whether to untangle the mesh.
        join: The distance within which nodes are merged, or a part's faces touch, or None.
        unit: The unit to turn a part's lengths into, or None for the default.
        grade: What to grade the mesh towards, as in `mesh.grade`.
        coarseness: A factor on the default size.
        finer: Rows of a point, and of a size that the faces should have there.
        with_deviations: Whether to measure how far the cells are from a part's faces.
        periodic: The periods to join the walls by, as in `mesh.make_periodic`.
        is_report: Whether the mesh is only described, so that an ambiguous unit is no error.
        refuses_defects: Whether a `MeshDefectWarning` about a mesh file is an error.
    """

    size: CellSizes = None
    order: int | None = None
    cells: str = "hybrid"
    progress: Callable[[str], None] | None = None
    curved_order: int = 2
    check: Callable[[Plan], None] | None = None
    repair: bool = False
    join: float | None = None
    unit: str | None = None
    grade: Targets | None = None
    coarseness: float = 1.0
    finer: Floats = np.zeros((0, 4))
    with_deviations: bool = False
    periodic: Periods | None = None
    is_report: bool = False
    refuses_defects: bool = False

    @property
    def has_choices(self) -> bool:
        """Whether a size, an order, cells or a unit are asked for, which only a part can heed."""
        return (self.size, self.order, self.cells) != Meshing()[:3] or self.unit is not None

    @property
    def sizes(self) -> dict[str | int | None, float]:
        """The sizes that are given, by group."""
        if isinstance(self.size, Mapping):
            return dict(self.size)
        return {} if self.size is None else {None: self.size}

    def report(self, stage: str) -> None:
        """Tell a stage, if anyone listens."""
        if self.progress:
            self.progress(stage)


def is_part(path: Path) -> bool:
    """Return whether a file's name is that of a CAD part."""
    return path.suffix.lower() in CAD_SUFFIXES


def check_meshing(how: Meshing) -> None:
    """Refuse a size, an order, a choice of cells or a distance that cannot be."""
    order, cells = how.order, how.cells
    if how.join is not None and not (
        isinstance(how.join, numbers.Real) and 0 <= how.join < math.inf
    ):
        raise InputError(f"the distance to join within must be a number from 0 up, not {how.join}")
    for size in how.sizes.values():
        if not (isinstance(size, numbers.Real) and 1e-30 < size < math.inf):
            raise InputError(f"the size must be a positive number, not {size}")
    if order is not None and order not in range(1, 7):
        raise InputError(f"the order must be from 1 to 6, not {order}")
    if cells not in CELL_CHOICES:
        raise InputError(f"the cells must be {' or '.join(CELL_CHOICES)}, not {cells!r}")
    if how.unit not in (None, *UNITS):
        raise InputError(f"the unit must be one of {', '.join(UNITS)}, not {how.unit!r}")
    if how.periodic is not None:
        translations(how.periodic)


def part_contents(part: Filename | Model, how: Meshing) -> Contents:
    """Mesh a part on this rank, without checking the result."""
    check_meshing(how)

    def listen(message: str | Plan) -> None:
        if isinstance(message, str):
            stages.append(message)
            return how.report(message)
        _check_room(message)
        if how.check:
            how.check(message)

    stages = [""]
    order = how.order or how.curved_order
    size = how.sizes.get(None)
    by_group = {key: own for key, own in how.sizes.items() if key is not None}
    request = Request(
        size,
        order,
        how.order is not None,
        how.cells == "hybrid",
        shell.HXT,
        how.unit,
        how.join,
        by_group,
        how.coarseness,
        how.finer,
        how.with_deviations,
        how.periodic,
        how.is_report,
    )
    with _as_file(part) as path:
        try:
            meshed = process.call("_mesher.part.mesh_part", path, request, listen=listen)
        except MeshError as error:
            if not stages[-1].startswith("meshing solid") or str(error).startswith("gmsh could"):
                raise
            # HXT has taken its process down with it.
            request = request._replace(algorithm=shell.DELAUNAY)
            meshed = process.call("_mesher.part.mesh_part", path, request, listen=listen)
    how.report("shaping the cells")
    plan = meshed.plan
    bends = Bends(meshed.raw.x, meshed.curved, meshed.reference, plan.order)
    mesh = curved_mesh(interpret(meshed.raw).mesh, bends)
    chosen = "chose" if size is None else "took"
    note = f"{chosen} the size {plan.size:g}, and geometry of order {plan.order}"
    lengths = describe_unit(meshed.unit)
    contents = Contents(mesh, {}, {}, (f"{note}; {lengths}",), (*meshed.raw.files,), meshed.unit)
    if not how.with_deviations:
        return contents
    if meshed.reference_surface is None:
        deviations: Floats = np.zeros((sum(map(len, mesh.cells.values())), len(DeviationColumn)))
    else:
        deviations = measure_deviations(mesh, *meshed.reference_surface)
    return contents._replace(deviations=deviations)


def survey_part(part: Filename, how: Meshing, with_skin: bool) -> Survey:
    """Measure the groups of a part on this rank, and pass on its warnings."""
    check_meshing(how)
    with _as_file(part) as path:
        arguments = path, how.unit, how.join, with_skin
        survey: Survey = process.call("_mesher.survey.survey", *arguments, listen=how.report)
    for warning in survey.warnings:
        warnings.warn(warning, stacklevel=2)
    return survey


def _check_room(plan: Plan) -> None:
    cells = plan.tetrahedra + plan.hexahedra
    nodes = (plan.hexahedra + plan.tetrahedra / 6) * (plan.order**3 - 1)
    job = f"a mesh of size {plan.size:g}, with about {cells:.2g} cells,"
    needed = BYTES_PER_CELL * cells + BYTES_PER_NODE * nodes
    check_memory(MPI.COMM_SELF, job, "take a larger size", on_root=needed)


@contextlib.contextmanager
def _as_file(part: Filename | Model) -> Iterator[Path]:
    """Give the file of a part. A live model is written out, so that it stays as it is."""
    if isinstance(part, str | os.PathLike):
        path = Path(part)
        if not is_part(path) and path.suffix.lower() != ".geo":
            raise MeshError(f"a part must be a file of type {', '.join(CAD_SUFFIXES)} or .geo")
        check_readable(path)
        yield path.absolute()
        return
    if not hasattr(part, "getEntities"):
        raise InputError(f"a part must be a file or gmsh.model, not {type(part).__name__}")
    if not part.getEntities(3):
        raise MeshError("the model has no solid: has it been synchronized?")
    with temporary_folder() as folder:
        path = Path(folder, "model.geo_unrolled")
        importlib.import_module("gmsh").write(str(path))
        yield path
