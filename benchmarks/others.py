"""This project beside NGSolve on other people's meshes, thin cells, solids, H(curl) and H(div)."""

import functools
import itertools
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from measure import HERE, OUT, by_turns, fastest, measure, median, ngsolve_settings, ratio, table

from meshes import mesh_file

#: About the DOFs of each cell type at degree 1. Fewer than the least are not worth a row.
DOFS = {"tetrahedron": 1 / 6, "pyramid": 1 / 3, "prism": 1 / 2, "hexahedron": 1}
LEAST_DOFS = 10_000


def row(python: str, repeats: int, path: Path, degree: int) -> list[object]:
    """Solve f = 1 with u = 0 on the boundary, and check that both have the same integral."""

    def peer(setting: str, **options) -> dict:
        return measure("ngsolve", path, degree, setting, "unit", python=python, **options)

    # On thin cells BDDC is the fastest as a rule, and at degree 4 it is always.
    first = fastest(("bddc", "jacobi", "bddc+amg")[: 3 if degree < 4 else 2], peer)
    own = functools.partial(measure, "basix_pyramid", path, degree, "tensor", "unit")
    return compared(
        path.stem, degree, *by_turns(repeats, first, lambda: peer(first["setting"]), own)
    )


def compared(name: str, degree: int, theirs: list[dict], ours: list[dict]) -> list[object]:
    """Return the row of a table."""
    return [
        name,
        degree,
        f"{ours[0]['dofs']:,}",
        f"{median(ours):.2f}",
        ours[0]["iterations"],
        f"{median(theirs):.2f} ({theirs[0]['setting']})",
        f"**{ratio(theirs, ours):.1f}**",
        f"{abs(ours[0]['integral'] / theirs[0]['integral'] - 1):.0e}",
    ]


HEADER = "mesh, degree, DOFs, seconds, iterations, NGSolve's seconds, ratio, integrals differ by"


def public_meshes() -> Iterator[tuple[Path, int]]:
    """Yield a straight copy of each public mesh that is there, with each degree worth running."""
    given = os.environ.get("BASIX_PYRAMID_PUBLIC_MESHES", HERE.parents[1] / "shared/public-meshes")
    for index in (Path(f"{given}{suffix}", "index.json") for suffix in ("", "-more")):
        for name, facts in json.loads(index.read_text()).items() if index.exists() else ():
            vertices = sum(DOFS[cell] * count for cell, count in facts.get("cells", {}).items())
            if degrees := [r for r in (2, 4) if vertices * r**3 > LEAST_DOFS]:
                copy = OUT / f"{Path(name).stem}.msh"
                command = [
                    sys.executable,
                    "-Wignore",
                    HERE / "meshes.py",
                    index.with_name(name),
                    copy,
                ]
                if copy.exists() or not subprocess.run(command, capture_output=True).returncode:
                    yield from ((copy, degree) for degree in degrees)


def public(python: str, repeats: int) -> str:
    """Run the public meshes."""
    cases = sorted(public_meshes(), key=lambda case: case[::-1])
    return table(HEADER, [row(python, repeats, *case) for case in cases])


def thin(python: str, repeats: int) -> str:
    """Run the stretched cube and the squeezed one."""
    kinds = ("stretched", "squeezed")
    cases = [
        (mesh_file(OUT, kind, n), degree) for kind in kinds for n, degree in ((20, 2), (10, 4))
    ]
    return table(HEADER, [row(python, repeats, *case) for case in cases])


def solids(python: str, repeats: int) -> str:
    """Run elasticity and the neo-Hookean solid, and measure the memory of the first."""
    rows = []
    for material, n, degree in (
        ("linear", 16, 2),
        ("linear", 12, 3),
        ("linear", 8, 4),
        ("neo-hookean", 8, 3),
    ):
        path = mesh_file(OUT, "distorted", n)

        def peer(setting: str, case=(path, degree), material=material, **options) -> dict:
            return measure(
                "ngsolve_solid", *case, f"{material}/{setting}", python=python, **options
            )

        measure("solid", mesh_file(OUT, "distorted", 2), degree, material)  # Fills the cache.
        first = fastest(ngsolve_settings(degree + 1)[:2], peer)
        own = functools.partial(measure, "solid", path, degree, material)
        again = functools.partial(peer, first["setting"])
        rows.append(compared(material, degree, *by_turns(repeats, first, again, own)))
    sizes = []
    for n, degree in ((32, 2), (24, 3), (18, 4)):
        record = measure("solid", mesh_file(OUT, "distorted", n), degree, "linear")
        dofs = record["dofs"]
        sizes.append(
            [degree, f"{dofs:,}", f"{record['seconds']:.1f}", f"{record['memory'] / dofs:.0f}"]
        )
    against = table(HEADER.replace("mesh", "material"), rows)
    return f"{against}\n\n{table('degree, DOFs, seconds, peak bytes a DOF', sizes)}"


def vectors(python: str, repeats: int) -> str:
    """Return the table of assembly in H(curl) and H(div), beside NGSolve and DOLFINx."""
    rows = []
    for family, (degree, n) in itertools.product(("N1curl", "RT"), ((1, 32), (2, 16), (4, 8))):
        hybrid, tetrahedra = mesh_file(OUT, "affine", n), mesh_file(OUT, "affine", n // 2, True)
        runs = (
            functools.partial(measure, "vectors", hybrid, degree, family),
            functools.partial(measure, "ngsolve_vectors", hybrid, degree, family, python=python),
            functools.partial(measure, "vectors", tetrahedra, degree, family),
            functools.partial(measure, "vectors", tetrahedra, degree, family, "dolfinx"),
        )
        ours, ngsolve, plain, dolfinx = zip(
            *([run() for run in runs] for _ in range(repeats)), strict=True
        )
        dofs = (f"{own[0]['dofs']:,}" for own in (ours, ngsolve))
        ratios = (f"{ratio(*pair):.1f}" for pair in ((ngsolve, ours), (dolfinx, plain)))
        rows.append([family, degree, *dofs, f"{median(ours):.2f}", *ratios])
    return table("family, degree, DOFs, NGSolve's DOFs, seconds, NGSolve, DOLFINx", rows)
