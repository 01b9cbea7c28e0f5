"""What `basix-pyramid solve` says of a solution."""

from basix_pyramid import fem, poisson

# isort: split
import math

import ufl

from basix_pyramid._messages import (
    describe_cells,
    format_point,
    format_with_uncertainty,
    round_to_uncertainty,
)
from basix_pyramid._types import Record
from basix_pyramid.cli._tables import table
from basix_pyramid.poisson._internal import solved_of


def solution_record(solution: poisson.Solution) -> Record:
    """Return what `--json` prints. Collective."""
    names = (
        "family",
        "degree",
        "cells",
        "dofs",
        "integral",
        "l2_error",
        "h1_error",
        "iterations",
        "seconds",
    )
    record = {name: getattr(solution, name) for name in names}
    probes, extrema, fluxes = (
        solved_of(solution).probes,
        solution.find_extrema(),
        solution.boundary_fluxes(),
    )
    record.update(
        range=[extremum.value for extremum in extrema],
        range_points=[extremum.point for extremum in extrema],
        fluxes=_replace_infinities(fluxes),
        infinite_fluxes=[name for name, flux in fluxes.items() if math.isinf(flux)],
        probes=[],
    )
    record |= _of_faces_and_cases(solution)
    record["unit"] = getattr(solution.data, "unit", None)
    if len(probes):
        values = fem.evaluate(ufl.as_vector([solution.u, *solution.flux]), probes).tolist()
        record["probes"] = [
            {"point": p, "u": v[0], "flux": v[1:]}
            for p, v in zip(probes.tolist(), values, strict=True)
        ]
    if estimate := solution.error_estimate:
        errors = zip(probes.tolist(), *estimate.at(probes), strict=True)
        record["error_estimate"] = {
            "energy": estimate.energy,
            "relative": estimate.relative,
            "place": estimate.place,
            "fluxes": _replace_infinities(estimate.fluxes),
            "range": estimate.at(record["range_points"])[0].tolist(),
            "includes_geometry": estimate.includes_geometry,
            "integral": estimate.integral,
            **_of_faces_and_cases(estimate),
            "steps": [step._asdict() for step in estimate.steps],
            "failure": estimate.failure,
            "probes": [{"point": p, "u": float(u), "flux": flux.tolist()} for p, u, flux in errors],
        }
    return record


def _replace_infinities(values: dict[str, float]) -> dict[str, float | None]:
    """Return `values` with None for an infinite one, which JSON cannot express."""
    return {name: None if math.isinf(value) else value for name, value in values.items()}


def _of_faces_and_cases(own: poisson.Solution | poisson.ErrorEstimate) -> Record:
    tensor = own.effective_diffusivity
    return {
        "interfaces": {name: interface._asdict() for name, interface in own.interfaces.items()},
        "floating": own.floating,
        "conductance": own.conductance,
        "effective_diffusivity": None
        if tensor is None
        else [[None if math.isnan(k) else k for k in row] for row in tensor.tolist()],
    }


def solution_text(record: Record) -> str:
    """Return the same as a table."""
    estimate = record.get("error_estimate")
    points = record["range_points"]
    rows = [
        ("cells", describe_cells(record["cells"])),
        ("space", f"{record['family']}, degree {record['degree']}, {record['dofs']:,} DOFs"),
        ("iterations", record["iterations"]),
        ("seconds", ", ".join(f"{name} {value:.2f}" for name, value in record["seconds"].items())),
        ("integral of u", _format_entry(record, "integral")),
        *(
            (
                f"{name} of u",
                f"{_format_entry(record, 'range', k)} at {_format_location(points[k])}",
            )
            for k, name in enumerate(["minimum", "maximum"])
        ),
    ]
    if record["l2_error"] is not None:
        rows += [
            ("L2 error", f"{record['l2_error']:.3e}"),
            ("H1 error", f"{record['h1_error']:.3e}"),
        ]
    if estimate:
        errors = f"{estimate['energy']:.1e} in the energy norm, {estimate['relative']:.1e} of u's"
        rows.append(("estimated error", f"{errors}, most at {format_point(estimate['place'])}"))
        if not estimate["includes_geometry"]:
            rows.append(("each ± excludes", "the geometry's error: it is for the mesh's own shape"))
    fluxes = {name: math.inf if flux is None else flux for name, flux in record["fluxes"].items()}
    # A part has a group for each face, and most are insulated.
    idle = [name for name, value in fluxes.items() if name.isdigit() and not value]
    busy = [name for name, value in fluxes.items() if name.isdigit() and 0 < abs(value) < math.inf]
    has_names = any(value for name, value in fluxes.items() if not name.isdigit())
    folded = {"0": idle * (len(idle) > 8), "see --json": busy * (has_names and len(busy) > 12)}
    for name, value in fluxes.items():
        if any(name in names for names in folded.values()):
            continue
        error = estimate and estimate["fluxes"][name]
        rows.append((f"flux out of {name}", format_with_uncertainty(value, error)))
    rows += [(f"flux out of {len(own)} others", text) for text, own in folded.items() if own]
    for name in record["interfaces"]:
        rows += [
            (f"flux through {name}", _format_entry(record, "interfaces", name, "flux")),
            (f"mean jump at {name}", _format_entry(record, "interfaces", name, "jump")),
        ][: 1 + bool(record["interfaces"][name]["jump"])]
    rows += [
        (f"u on {name}", _format_entry(record, "floating", name)) for name in record["floating"]
    ]
    for k, probe in enumerate(record["probes"]):
        u, flux = _format_entry(record, "probes", k, "u"), format_point(probe["flux"])
        if estimate and (error := max(estimate["probes"][k]["flux"])):
            components = (round_to_uncertainty(value, error) for value in probe["flux"])
            flux = f"({', '.join(components)}) ± {error:.1e}"
        rows.append((f"at {format_point(probe['point'])}", f"u = {u}, flux = {flux}"))
    return _steps(estimate["steps"] if estimate else []) + table(rows, left=2) + _matrix(record)


def _format_entry(record: Record, *path: str | int) -> str:
    """Return a number of the record, with the same one of its estimate, or a dash for None."""
    value, error = record, record.get("error_estimate")
    for key in path:
        value, error = value[key], error and error[key]  # type: ignore[index]
    return "-" if value is None else format_with_uncertainty(value, error)  # type: ignore[arg-type]


def _format_location(point: list[float]) -> str:
    """Format the `point` of an extremum, which is known to a few digits only."""
    scale = max(map(abs, point)) or 1.0
    return format_point([round(x, 3 - math.floor(math.log10(scale))) for x in point])


def _matrix(record: Record) -> str:
    if record["conductance"]:
        key, names = "conductance", {name: name for name in record["conductance"]}
    elif record["effective_diffusivity"]:
        key, names = "effective_diffusivity", dict(enumerate("xyz"))
    else:
        return ""
    rows = [(name, *(_format_entry(record, key, j, k) for k in names)) for j, name in names.items()]
    return "\n\n" + table([(key.replace("_", " "), *names.values()), *rows])


def _steps(steps: list[Record]) -> str:
    counts = ("cells", "layers", "degree", "dofs", "iterations")
    rows = [
        (
            k,
            *(f"{step[name]:,}" for name in counts),
            f"{step['error']:.1e}",
            f"{step['seconds']:.1f}",
        )
        for k, step in enumerate(steps, start=1)
    ]
    header = ("step", "cells", "layers", "degree", "DOFs", "iterations", "error", "seconds")
    return f"{table([header, *rows], left=0)}\n\n" if rows else ""
