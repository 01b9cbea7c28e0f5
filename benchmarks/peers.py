"""This project beside NGSolve, PyMFEM and plain DOLFINx."""

import functools
import itertools
import sys

from measure import OUT, by_turns, fastest, measure, median, ngsolve_settings, ratio, table

from meshes import mesh_file

SETTINGS = {
    "mfem": ("gauss-seidel", "jacobi"),
    "dolfinx": ("gamg", "jacobi"),
}
#: The mesh, its size, and the degree.
CASES = [
    *(
        (kind, n, degree)
        for kind in ("affine", "distorted")
        for n, degree in ((60, 1), (30, 2), (20, 3), (16, 4), (10, 6))
    ),
    ("curved", 18, 4),
]
LABELS = {"mfem": "PyMFEM", "dolfinx": "DOLFINx, tetrahedra"}


def run_peer(
    peer: str, python: str, kind: str, n: int, degree: int, setting: str, **options
) -> dict:
    """Measure a peer with one setting."""
    path = mesh_file(OUT, kind, n, tetrahedra=peer == "dolfinx")
    python = sys.executable if peer == "dolfinx" else python
    return measure(peer, path, degree, setting, python=python, **options) | {"setting": setting}


def best(peer: str, *case) -> dict:
    """Measure a peer with the fastest of its settings."""
    settings = ngsolve_settings(case[-1]) if peer == "ngsolve" else SETTINGS[peer]
    return fastest(settings, functools.partial(run_peer, peer, *case))


def compare(python: str, repeats: int) -> str:
    """Run all cases beside NGSolve."""
    ours_rows = []
    for kind, n, degree in CASES:
        path, case = mesh_file(OUT, kind, n), (python, kind, n, degree)
        first = best("ngsolve", *case)
        again = functools.partial(run_peer, "ngsolve", *case, first["setting"])
        own = functools.partial(measure, "basix_pyramid", path, degree, "tensor")
        theirs, ours = by_turns(repeats, first, again, own)
        ours_rows.append(
            [
                kind,
                degree,
                f"{ours[0]['dofs']:,}",
                f"{median(ours):.2f}",
                ours[0]["iterations"],
                f"{median(theirs):.1f} ({theirs[0]['setting']})",
                f"**{ratio(theirs, ours):.1f}**",
                f"{ours[0]['l2_error']:.2e}",
                f"{theirs[0]['l2_error']:.2e}",
            ]
        )
    header = "mesh, degree, DOFs, seconds, iterations, NGSolve's seconds, ratio"
    return table(f"{header}, L2 error, NGSolve's", ours_rows)


def slower(python: str, _: int) -> str:
    """Run the affine cube beside PyMFEM and DOLFINx."""
    rows = []
    for (n, degree), peer in itertools.product(((30, 2), (16, 4)), SETTINGS):
        run_peer(peer, python, "affine", 4, degree, SETTINGS[peer][0])  # Fills the cache.
        theirs = best(peer, python, "affine", n, degree)
        ours = measure("basix_pyramid", mesh_file(OUT, "affine", n), degree, "tensor")
        times = f"{theirs['seconds']:.1f}", f"{ratio([theirs], [ours]):.0f}"
        label = f"{LABELS[peer]} ({theirs['setting']})"
        rows.append([degree, label, f"{theirs['dofs']:,}", *times, f"{theirs['l2_error']:.2e}"])
    return table("degree, peer, DOFs, seconds, ratio, L2 error", rows)
