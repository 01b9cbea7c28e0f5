"""Random jobs with closed forms, to check that the ± holds.

    python tests/random_jobs.py [FIRST_SEED [COUNT]]

prints each job's largest ratio of a true error to its ±, and a summary. It exits with status 1 if
the summary misses the limits in `main`.
"""

import dataclasses
import math
import multiprocessing
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from helpers import COMM, gmsh_session

from basix_pyramid import InputError, fem, mesh, poisson


@dataclasses.dataclass
class Job:
    """The arguments of `poisson.solve`, and the exact values of some of its results."""

    mesh: object
    options: dict
    fluxes: dict = dataclasses.field(default_factory=dict)
    probes: dict = dataclasses.field(default_factory=dict)
    integral: float | None = None
    effective_diffusivity: tuple = ()


def draw_log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_offset(rng):
    return float(rng.choice([0, 25, 300]))


def save_part(directory, build):
    path = directory / "part.brep"
    if COMM.rank == 0:
        with gmsh_session() as gmsh:
            build(gmsh.model.occ)
            gmsh.model.occ.synchronize()
            gmsh.write(str(path))
    return path


def solve_layers(edges, k, c, f, ends):
    """Solve −(k u')' + c u = f on layers between `edges`, with u given at both `ends`.

    Returns a function of x that gives u and the flux −k u'.
    """
    count = len(k)

    def evaluate_basis(layer, x):
        """Return u and the flux of two homogeneous solutions, and of a particular one."""
        rate, start, end = math.sqrt(c[layer] / k[layer]), edges[layer], edges[layer + 1]
        left, right = math.exp(rate * (start - x)), math.exp(rate * (x - end))
        slope = k[layer] * rate
        return np.array([[left, right, f[layer] / c[layer]], [slope * left, -slope * right, 0]])

    matrix, load = np.zeros((2 * count, 2 * count)), np.zeros(2 * count)
    for row, layer, x, value in ((0, 0, edges[0], ends[0]), (1, count - 1, edges[-1], ends[1])):
        *basis, particular = evaluate_basis(layer, x)[0]
        matrix[row, 2 * layer : 2 * layer + 2], load[row] = basis, value - particular
    for layer in range(1, count):
        before, after = (evaluate_basis(j, edges[layer]) for j in (layer - 1, layer))
        rows = slice(2 * layer, 2 * layer + 2)
        matrix[rows, 2 * layer - 2 : 2 * layer + 2] = np.hstack([before[:, :2], -after[:, :2]])
        load[rows] = after[:, 2] - before[:, 2]
    weights = np.linalg.solve(matrix, load).reshape(count, 2)

    def evaluate(x):
        layer = min(np.searchsorted(edges, x, "right"), count) - 1
        return evaluate_basis(layer, x) @ [*weights[layer], 1]

    return evaluate


def create_layer_job(rng, directory):
    """A layer of another material, with a source, at a random position in a fin."""
    start = float(rng.uniform(0.1, 0.7))
    end = start + draw_log_uniform(rng, 2e-3, 0.25)
    contrast, reaction, offset = (
        draw_log_uniform(rng, 1e-2, 1e4),
        rng.uniform(2, 30),
        draw_offset(rng),
    )
    source = float(rng.uniform(0, 20))
    if rng.random() < 0.5:
        body, axis = mesh.create_hybrid_cube(COMM, 4, prisms=True), np.eye(3)[0]
    else:
        angle = rng.uniform(0, np.pi)
        axis = np.array([np.cos(angle), np.sin(angle), 0])
        body = save_part(
            directory,
            lambda occ: occ.rotate([(3, occ.addBox(0, 0, 0, 1, 1, 1))], 0, 0, 0, 0, 0, 1, angle),
        )
    s = f"({float(axis[0])}*x + {float(axis[1])}*y)"
    layer = f"{start} < {s} < {end}"
    options = {
        "groups": {"hot": f"{s} < 1e-6", "cold": f"{s} > 1 - 1e-6"},
        "diffusivity": f"where({layer}, {contrast}, 1)",
        "reaction": reaction,
        "source": f"{reaction * offset} + where({layer}, {source}, 0)",
        "dirichlet": {"hot": offset + 1, "cold": offset},
    }
    evaluate = solve_layers(
        [0, start, end, 1], [1, contrast, 1], [reaction] * 3, [0, source, 0], (1, 0)
    )
    position = rng.uniform(0.05, 0.95)
    point = position * axis + 0.43 * np.array([-axis[1], axis[0], 1])
    fluxes = {"hot": -evaluate(0)[1], "cold": evaluate(1)[1]}
    return Job(body, options, fluxes, {tuple(point): offset + evaluate(position)[0]})


def create_patch_job(rng, directory):
    """A heated rectangle or disc on a plate whose other side is cooled: a cosine series."""
    width, thickness = 10.0, float(rng.uniform(1.5, 4))
    k, H, offset = (
        draw_log_uniform(rng, 0.02, 0.4),
        draw_log_uniform(rng, 1e-3, 0.1),
        draw_offset(rng),
    )
    (x0, y0), (a, b) = rng.uniform(3, 7, 2).tolist(), rng.uniform(0.3, 2.5, 2).tolist()
    alpha, beta = np.meshgrid(*[np.arange(120) * np.pi / width] * 2, indexing="ij")
    rates = np.hypot(alpha, beta).clip(1e-9)
    if rng.random() < 0.5:
        inside, area = f"abs(x - {x0}) < {a} and abs(y - {y0}) < {b}", 4 * a * b
        shape = np.sinc(alpha * a / np.pi) * np.sinc(beta * b / np.pi)
    else:  # 2 J_1(t) / t is the mean of 2 sin²(θ) cos(t cos θ).
        inside, area = f"(x - {x0})^2 + (y - {y0})^2 < {a * a}", np.pi * a * a
        angles = (np.arange(200) + 0.5) * np.pi / 200
        shape = np.cos(np.multiply.outer(rates * a, np.cos(angles))) @ np.sin(angles) ** 2 / 100
    options = {
        "diffusivity": k,
        "groups": {"cold": "z < 1e-6"},
        "convection": {"cold": (H, offset)},
    }
    if rng.random() < 0.5:
        options["groups"]["chip"] = f"z > {thickness} - 1e-6 and {inside}"
        options["neumann"] = {"chip": 1 / area}
    else:
        options["groups"]["top"] = f"z > {thickness} - 1e-6"
        options["neumann"] = {"top": f"where({inside}, {1 / area}, 0)"}
    x, y, z = x0 + rng.uniform(-1, 1), y0 + rng.uniform(-1, 1), thickness * rng.uniform(0, 0.5)
    weights = (1 + (alpha > 0)) * (1 + (beta > 0)) / width**2 * shape
    weights *= np.cos(alpha * x0) * np.cos(beta * y0) * np.cos(alpha * x) * np.cos(beta * y)
    profile = (k * rates * np.cosh(rates * z) + H * np.sinh(rates * z)) / (
        k * rates * (k * rates * np.sinh(rates * thickness) + H * np.cosh(rates * thickness))
    )
    plate = save_part(directory, lambda occ: occ.addBox(0, 0, 0, width, width, thickness))
    integral = thickness * (width**2 * offset + 1 / H + thickness / 2 / k)
    return Job(
        plate, options, {"cold": 1.0}, {(x, y, z): offset + (weights * profile).sum()}, integral
    )


def create_radial_job(rng, directory):
    """A hollow ball or a pipe with a source, an inflow inside, and convection or u outside."""
    n = int(rng.choice([2, 3]))
    inner = float(rng.uniform(0.3, 0.7))
    k, f, g = draw_log_uniform(rng, 0.1, 10), rng.uniform(0, 2), rng.uniform(0, 2)
    H, offset = draw_log_uniform(rng, 1e-3, 10), draw_offset(rng)
    squared = "x^2 + y^2" + (" + z^2" if n == 3 else "")
    groups = {"inner": f"{squared} < {inner**2 + 1e-4}", "outer": f"{squared} > 0.9999"}
    options = {"groups": groups, "diffusivity": k, "source": f, "neumann": {"inner": g}}
    strength = g * inner ** (n - 1) - f * inner**n / n  # The flux is strength / r^(n-1) + f r / n.
    outflow = strength + f / n
    if rng.random() < 0.7:
        options["convection"], level = {"outer": (H, offset)}, offset + outflow / H
    else:
        options["dirichlet"], level = {"outer": offset}, offset

    def evaluate(r):
        potential = 1 / r - 1 if n == 3 else -np.log(r)
        return level + (strength * potential + f * (1 - r * r) / 2 / n) / k

    def build(occ):
        add = (
            (lambda r: occ.addSphere(0, 0, 0, r))
            if n == 3
            else (lambda r: occ.addCylinder(0, 0, -0.5, 0, 0, 1, r))
        )
        occ.cut([(3, add(1))], [(3, add(inner))])

    nodes, weights = np.polynomial.legendre.leggauss(40)
    radii, angle = inner + (1 - inner) * (nodes + 1) / 2, rng.uniform(0, 2 * np.pi)
    solid_angle, r = 2 * np.pi * (n - 1), rng.uniform(inner + 0.05, 0.95)
    return Job(
        save_part(directory, build),
        options,
        {"outer": solid_angle * outflow, "inner": -solid_angle * g * inner ** (n - 1)},
        {(r * np.cos(angle), r * np.sin(angle), 0.0): evaluate(r)},
        solid_angle * (1 - inner) / 2 * weights @ (evaluate(radii) * radii ** (n - 1)),
    )


def create_core_job(rng, directory):
    """A ball with a heated core of another material, which only a condition describes."""
    core, contrast = float(rng.uniform(0.3, 0.7)), draw_log_uniform(rng, 0.05, 20)
    inside, offset = f"x^2 + y^2 + z^2 < {core**2}", draw_offset(rng)
    options = {"diffusivity": f"where({inside}, {contrast}, 1)", "source": f"where({inside}, 1, 0)"}
    centre = offset + core**3 / 3 * (1 / core - 1) + core**2 / 6 / contrast
    ball = save_part(directory, lambda occ: occ.addSphere(0, 0, 0, 1))
    return Job(
        ball,
        options | {"dirichlet": offset},
        {"1": 4 * np.pi / 3 * core**3},
        {(0.0, 0.0, 0.0): centre},
    )


def create_peak_job(rng, directory):
    """A narrow Gaussian source between two faces, whose fluxes depend on its centre alone."""
    x, y, z = rng.uniform(0.3, 0.7, 3).tolist()
    variance, offset = draw_log_uniform(rng, 1e-5, 2e-3), draw_offset(rng)
    peak = f"exp(-((x - {x})^2 + (y - {y})^2 + (z - {z})^2) / {variance}) / (pi * {variance})^1.5"
    options = {"source": f"1 + {peak}", "dirichlet": {"xmin": offset, "xmax": offset}}
    cube = mesh.create_hybrid_cube(COMM, 4, prisms=True)
    return Job(cube, options, {"xmin": 1.5 - x, "xmax": 0.5 + x})


def create_function_job(rng, directory):
    """A jump in a NumPy function, which no mesh can be fitted to."""
    position, value = rng.uniform(0.1, 0.9), draw_log_uniform(rng, 0.1, 10)
    cube = mesh.create_hybrid_cube(COMM, 4, prisms=True)

    def evaluate(x):
        return np.where(x[0] < position, value, 1.0)

    options = {"dirichlet": {"xmin": 1, "xmax": 0}, "max_dofs": 30_000}
    if rng.random() < 0.5:
        flux = 1 / (position / value + 1 - position)
        return Job(cube, options | {"diffusivity": evaluate}, {"xmax": flux})
    return Job(cube, options | {"source": evaluate}, {"xmax": 1.5 + (value - 1) * position**2 / 2})


def create_laminate_job(rng, directory):
    """A periodic laminate at a high contrast, in one layer of which k varies."""
    start, contrast = float(rng.uniform(0.2, 0.8)), draw_log_uniform(rng, 1e-6, 1e12)
    rate = float(rng.uniform(1, 6))
    options = {
        "diffusivity": f"where(x < {start}, exp({rate} * x), {contrast})",
        "homogenise": True,
    }
    across = 1 / (-math.expm1(-rate * start) / rate + (1 - start) / contrast)
    along = math.expm1(rate * start) / rate + (1 - start) * contrast
    cube = mesh.create_unit_cube(COMM, 4, 3, 3)
    return Job(cube, options, effective_diffusivity=(across, along, along))


JOB_FACTORIES = [
    *[create_layer_job, create_patch_job, create_radial_job] * 2,
    *[create_core_job, create_peak_job, create_function_job, create_laminate_job],
]


def measure_error_ratio(seed, directory):
    """Solve the job of a `seed`. Return the largest ratio of a true error to its ±, and more."""
    rng = np.random.default_rng(seed)
    job = JOB_FACTORIES[seed % len(JOB_FACTORIES)](rng, directory)
    goals = ["fluxes"] * bool(job.fluxes) + ["probes"] * bool(job.probes)
    goals += ["integral"] * (job.integral is not None)
    accuracy = {"estimate": True, "degree": int(rng.choice([2, 2, 3]))}
    if rng.random() < 0.6:
        goal = str(rng.choice(goals or ["matrix"]))
        accuracy = {
            "tolerance": float(rng.choice([1e-2, 1e-3, 1e-4])),
            "goal": goal,
            "max_dofs": 150_000,
        }
    job.options = accuracy | job.options
    if "tolerance" not in job.options:
        job.options.pop("max_dofs", None)
    points = [*job.probes]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        solution = poisson.solve(job.mesh, probes=points, **job.options)
        fluxes = solution.boundary_fluxes()
    estimate = solution.error_estimate
    results = {
        name: (fluxes[name], estimate.fluxes[name], exact) for name, exact in job.fluxes.items()
    }
    for point, exact in job.probes.items():
        results["probe"] = fem.evaluate(solution.u, point)[0], estimate.at(point)[0][0], exact
    if job.integral is not None:
        results["integral"] = solution.integral, estimate.integral, job.integral
    for k, exact in enumerate(job.effective_diffusivity):
        values = solution.effective_diffusivity, estimate.effective_diffusivity
        results[f"K{k}"] = values[0][k, k], values[1][k, k], exact
    ratios = {name: abs(value - exact) / error for name, (value, error, exact) in results.items()}
    details = " ".join(f"{name} {ratio:.2g}" for name, ratio in ratios.items())
    mode = f"{accuracy.get('goal', 'estimate')} {accuracy.get('tolerance', '')}"
    return max(ratios.values()), f"{mode}{' not reached' * bool(estimate.failure)}: {details}"


def run_seed(seed):
    """Print the result of the job of a `seed`, and return its ratio, or None if it is refused."""
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as directory:
        try:
            ratio, details = measure_error_ratio(seed, Path(directory))
        except InputError as error:
            ratio, details = None, f"refused: {error}"
    name = JOB_FACTORIES[seed % len(JOB_FACTORIES)].__name__.split("_")[1]
    print(f"{seed:4} {name:9} {time.perf_counter() - start:5.1f} s  {details}", flush=True)
    return ratio


def main(first_seed=0, count=200):
    """Run `count` jobs on all cores, and return whether their ratios keep the limits."""
    with multiprocessing.get_context("spawn").Pool() as pool:
        results = pool.map(run_seed, range(first_seed, first_seed + count), chunksize=1)
        pool.close()
        pool.join()
    ratios = np.array([ratio for ratio in results if ratio is not None])
    refused_count, exceeded_count = count - len(ratios), int((ratios > 1.5).sum())
    print(
        f"{count} jobs, {refused_count} refused. True error over ±: above 1.5 in {exceeded_count}, "
        f"at most {ratios.max():.2f}, median {np.median(ratios):.2f}"
    )
    is_honest = exceeded_count <= count / 100 and ratios.max() <= 3
    return is_honest and np.median(ratios) >= 0.2 and refused_count < count / 10


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
