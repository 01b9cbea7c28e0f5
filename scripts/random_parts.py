"""Mesh seeded random solids at orders 2 and 4, and compare their volumes with OpenCASCADE's.

Run it as `python scripts/random_parts.py FIRST LAST`. It prints a line for each failure.
"""

import sys
import warnings

import gmsh
import numpy as np

from basix_pyramid import MeshError, io, mesh


def build(seed: int) -> float:
    """Make a filleted block with a void, a cone, a thin pipe or a neighbour. Return the volume."""
    rng = np.random.default_rng(seed)
    occ = gmsh.model.occ
    a, b, c = rng.uniform(1, 2, 3)
    body = [(3, occ.addBox(0, 0, 0, a, b, c))]
    if rng.random() < 0.5:
        edges = rng.choice(12, 3, replace=False) + 1
        body = occ.fillet([body[0][1]], edges.tolist(), [rng.uniform(0.05, 0.2)])
    if rng.random() < 0.5:
        body = occ.cut(body, [(3, occ.addSphere(a / 2, b / 2, c / 2, rng.uniform(0.1, 0.48)))])[0]
    if rng.random() < 0.5:
        cone = occ.addCone(a / 2, b / 2, c, 0, 0, rng.uniform(0.2, 1), rng.uniform(0.1, 0.28), 0)
        body = occ.fuse(body, [(3, cone)])[0]
    if rng.random() < 0.5:
        radius, wall = rng.uniform(0.15, 0.28), rng.uniform(0.005, 0.03)
        outer, inner = (
            occ.addCylinder(a, b / 2, c / 2, 1, 0, 0, r) for r in (radius, radius - wall)
        )
        body = occ.fuse(body, occ.cut([(3, outer)], [(3, inner)])[0])[0]
    if rng.random() < 0.5:
        body += [(3, occ.addBox(0, *rng.uniform(0.25, 0.4, 2), -rng.uniform(0.1, 1), 0.3, 0.3))]
    occ.synchronize()
    return sum(occ.getMass(*solid) for solid in body)


warnings.simplefilter("ignore")
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
failures = 0
for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
    gmsh.clear()
    volume = build(seed)
    for order in (2, 4):
        try:
            error = mesh.summarise(io.mesh_part(gmsh.model, 0.3, order), 1)["volume"] / volume - 1
            fault = f"the volume is off by {error:.1e}" * (abs(error) > 1e-3)
        except MeshError as refusal:
            fault = str(refusal)
        if fault:
            failures += 1
            print(f"seed {seed}, order {order}: {fault}", flush=True)
sys.exit(f"{failures} failures" if failures else 0)
