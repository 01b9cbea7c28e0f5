"""The two families, tetrahedra alone and NGSolve on a ball with a core of hexahedra."""

import math
import subprocess
import sys
from pathlib import Path

from matplotlib.figure import Figure
from measure import HERE, OUT, fastest, measure, median, ngsolve_settings, ratio, table

#: The label of each line, its cells and its family.
OURS = {
    "serendipity": ("hybrid", "serendipity"),
    "tensor": ("hybrid", "tensor"),
    "tetrahedra": ("tetrahedra", "tensor"),
}


def ball_file(size: float, cells: str) -> Path:
    """Return the unit ball with straight cells, in a form that NGSolve's runs can read."""
    if not (path := OUT / f"ball-{size}-{cells}.msh").exists():
        (script := OUT / "ball.geo").write_text('SetFactory("OpenCASCADE");Sphere(1)={0,0,0,1};\n')
        options = [f"--size={size}", "--order=1", f"--cells={cells}", "-o", path]
        subprocess.run(["basix-pyramid", "mesh", script, *options], check=True, stdout=sys.stderr)
        subprocess.run([sys.executable, HERE / "meshes.py", path, path], check=True)
    return path


def solve(name: str, size: float, degree: int) -> dict:
    """Measure one of `OURS`."""
    cells, family = OURS[name]
    return measure("basix_pyramid", ball_file(size, cells), degree, family, "ball")


def families(_: str, repeats: int) -> str:
    """Compare at the error of serendipity on the finer of two meshes, by interpolation in logs."""
    rows = []
    for degree in (2, 3, 4):
        runs = {
            name: [[solve(name, size, degree) for _ in range(repeats)] for size in (0.05, 0.1)]
            for name in OURS
        }
        target = runs["serendipity"][0][0]["l2_error"]
        for name, (fine, coarse) in runs.items():
            error, other = fine[0]["l2_error"], coarse[0]["l2_error"]
            share = math.log(target / error) / math.log(other / error)
            dofs, seconds = (
                median(fine, key) ** (1 - share) * median(coarse, key) ** share
                for key in ("dofs", "seconds")
            )
            rows.append([degree, name, f"{error:.1e}", f"{round(dofs, -3):,.0f}", f"{seconds:.1f}"])
    return table("degree, element, L2 error at size 0.05, DOFs at equal error, seconds", rows)


def errors(python: str, _: int) -> str:
    """Plot the error against the time and against the DOFs, at degrees 2 to 6."""
    size, degrees = 0.15, range(2, 7)
    lines = {name: [solve(name, size, degree) for degree in degrees] for name in OURS}
    path = ball_file(size, "hybrid")
    lines["NGSolve"] = [
        fastest(
            ngsolve_settings(r)[:2],
            lambda setting, r=r, **o: measure(
                "ngsolve", path, r, setting, "ball", python=python, **o
            ),
        )
        for r in degrees
    ]
    figure = Figure((10, 4.4), dpi=110, layout="constrained")
    labels = {"seconds": "seconds on one core", "dofs": "DOFs"}
    for axes, key in zip(figure.subplots(1, 2, sharey=True), labels, strict=True):
        for (name, records), marker in zip(lines.items(), "os^D", strict=True):
            points = [(record[key], record["l2_error"]) for record in records]
            axes.loglog(*zip(*points, strict=True), marker=marker, label=name * (key == "dofs"))
            for point, degree in zip(points, degrees, strict=True):
                axes.annotate(str(degree), point, xytext=(5, 3), textcoords="offset points", size=8)
        axes.set(xlabel=labels[key], ylabel="L2 error" * (key == "seconds"))
        axes.grid(alpha=0.3, which="both")
    figure.suptitle(f"The unit ball at size {size}; numbers are degrees")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(OUT / "error-against-time.png")
    cells = [
        [f"{r['l2_error']:.1e} in {r['seconds']:.2f} s" for r in own] for own in lines.values()
    ]
    return table(f"degree, {', '.join(lines)}", list(zip(degrees, *cells, strict=True)))


def elasticity(_: str, __: int) -> str:
    """Compare the families where a matrix is assembled."""
    rows = []
    for solver in ("assembled", "direct"):
        for family in ("serendipity", "tensor"):
            setting = f"linear/{family}/{solver}"
            measure("solid", ball_file(0.35, "hybrid"), 3, setting)  # Fills the cache.
            record = measure("solid", ball_file(0.15, "hybrid"), 3, setting)
            costs = f"{record['seconds']:.1f}", f"{record['memory'] / 1e9:.1f}"
            rows.append(
                [solver, family, f"{record['dofs']:,}", *costs, f"{record['integral']:.6f}"]
            )
    return table("solver, family, DOFs, seconds, peak GB, integral of u_z", rows)


def meshing(_: str, __: int) -> str:
    """Compare meshing with gmsh's own, for as many tetrahedra as there are cells."""
    rows = []
    for ours, theirs in ((22, 17), (40, 29)):
        runs = [
            measure("meshing", OUT / "timed.msh", *case)
            for case in ((ours, "ours"), (theirs, "gmsh"))
        ]
        figures = [text for r in runs for text in (f"{r['cells']:,}", f"{r['seconds']:.1f}")]
        rows.append([*figures, f"{ratio(runs[1:], runs[:1]):.2f}"])
    return table("cells, seconds, gmsh's tetrahedra, its seconds, ratio", rows)
