"""`basix-pyramid element`."""

import argparse

from basix_pyramid.cli._console import Console
from basix_pyramid.cli._tables import table
from basix_pyramid.elements import create_element
from basix_pyramid.elements._internal import sub_entity_types


def run(arguments: argparse.Namespace, console: Console) -> None:
    """List an element's degrees of freedom by entity, and draw them."""
    family = arguments.family
    cell = arguments.cell
    degree = arguments.degree
    element = create_element(family, cell, degree)
    entities: dict[str, dict[str, int]] = {}
    for dim, counts in enumerate(element.num_entity_dofs):
        for shape, count in zip(sub_entity_types(element.cell_type, dim), counts, strict=True):
            name = ("vertex", "edge", shape.name, "interior")[dim]
            entities.setdefault(name, {"count": 0, "dofs_each": count})["count"] += 1
    rows = [(name, *e.values(), e["count"] * e["dofs_each"]) for name, e in entities.items()]
    text = table([("entity", "count", "DOFs each", "DOFs"), *rows, ("total", "", "", element.dim)])
    record = {
        "family": family,
        "cell": cell,
        "degree": degree,
        "dofs": element.dim,
        "entities": entities,
    }
    console.result(record, f"{family} {cell} of degree {degree}\n{text}")
    if not arguments.no_plot:
        filename = arguments.plot or f"{family}-{cell}-{degree}.png"
        try:
            from basix_pyramid.plot import plot_element
        except ImportError as error:
            if arguments.plot:
                raise
            return console.say("warning", error)
        plot_element(family, degree, filename, cell)
        console.note(f"drew {filename}")
