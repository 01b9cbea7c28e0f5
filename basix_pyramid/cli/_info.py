"""`basix-pyramid info`."""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import numpy as np

from basix_pyramid import mesh
from basix_pyramid._backend.parallel import on_root
from basix_pyramid._errors import InputError
from basix_pyramid._files import PICTURES
from basix_pyramid._mesher.units import describe_unit
from basix_pyramid._messages import ENTITY_KINDS, describe_cells, format_point
from basix_pyramid._types import Record
from basix_pyramid.cli._common import check_outputs, draw_groups, once_each, read, with_options
from basix_pyramid.cli._console import Console
from basix_pyramid.cli._tables import table
from basix_pyramid.io._internal import Meshing, is_part, naming, survey_part
from basix_pyramid.poisson._internal import prepare_mesh


def run(arguments: argparse.Namespace, console: Console) -> None:
    """Read a mesh, and describe it."""
    outputs = [(arguments.plot, PICTURES)]
    check_outputs(outputs, [arguments.mesh])
    if arguments.faces:
        return _survey(arguments, console)
    groups_by_name = once_each("group", arguments.group)
    meshing = Meshing(progress=console.progress, is_report=True)
    data = read(arguments, console, meshing, outputs)
    data, _, notes, _ = prepare_mesh(data, with_options(meshing, arguments), groups_by_name)
    for note in notes:
        console.note(note)
    console.progress("measuring")
    record: Record = mesh.summarise(data) | {"unit": data.unit}
    worst = record["worst_cell"]
    degree = record["geometry_degree"]
    centre = format_point(worst["centre"])
    facts = [
        ("cells", describe_cells(record["cells"])),
        ("geometry", "straight" if degree == 1 else f"curved, of order {degree}"),
        ("volume", f"{record['volume']:.10g}"),
        ("boundary area", f"{record['boundary_area']:.10g}"),
        ("affine cells", f"{int(1000 * record['affine_share']) / 10:g}%"),
        ("worst cell", f"the {worst['type']} at {centre}, quality {worst['quality']:.3g} of 1"),
    ]
    groups = [
        (
            g["name"] or "-",
            ENTITY_KINDS[g["dim"]],
            g["tag"],
            f"{g['elements']:,}",
            *_extent(g, record["boundary_area"]),
        )
        for g in record["groups"]
    ]
    arrays = [tuple(array.values()) for array in record["arrays"]]
    dofs = [
        (family, *(f"{n:,}" for n in counts.values())) for family, counts in record["dofs"].items()
    ]
    parts = [
        table(facts, left=2),
        table([("group", "of", "number", "size", "area or volume", "centre"), *groups], left=2)
        if groups
        else "no groups",
        *([table([("array", "on", "components"), *arrays], left=2)] if arrays else []),
        table([("DOFs at degree", *record["dofs"]["tensor"]), *dofs]),
    ]
    console.result(record, "\n\n".join(parts))
    if arguments.plot:
        draw_groups(data, arguments.plot, console)


def _survey(arguments: argparse.Namespace, console: Console) -> None:
    """List and draw the groups of a part."""
    if not is_part(path := Path(arguments.mesh)) and path.suffix.lower() != ".geo":
        raise InputError("--faces is for a CAD part: without it, info lists a mesh's groups")
    if arguments.group:
        raise InputError("--group selects from a mesh: leave out --faces")
    how = with_options(Meshing(progress=console.progress), arguments)

    def work() -> Record:
        with naming(arguments.mesh):
            groups, unit, _, skin = survey_part(arguments.mesh, how, bool(arguments.plot))
        if skin:
            from basix_pyramid.plot._internal import Skin, draw_skin

            names = [{g["tag"]: g["name"] for g in groups if g["dim"] == dim} for dim in (2, 3)]
            draw_skin(Skin(skin[0][:, [0, 1, 2, 2]], *skin[1:]), names, arguments.plot)
        return {"groups": groups, "unit": unit}

    record = MPI.COMM_WORLD.bcast(on_root(MPI.COMM_WORLD, work))
    area = max(g.get("area") or g["volume"] ** (2 / 3) for g in record["groups"])
    rows = [
        (g["name"] or "-", ENTITY_KINDS[g["dim"]], g["tag"], *_extent(g, area))
        for g in record["groups"]
    ]
    console.note(describe_unit(record["unit"]))
    console.result(record, table([("group", "of", "number", "area or volume", "centre"), *rows], 2))
    if arguments.plot:
        console.note(f"drew {arguments.plot}")


def _extent(group: Record, area: float) -> tuple[str, str]:
    """Return a group's area or volume, and its centre without the digits that are noise."""
    size = "".join(f"{group[key]:.6g}" for key in ("area", "volume") if key in group)
    if "centre" not in group:
        return size, ""
    centre = np.array(group["centre"]).round(5 - math.ceil(math.log10(area) / 2)) + 0.0
    return size, format_point(centre)
