"""Time other data, and the estimate, against a plain solve, in one process."""

import json
import sys
import time

from basix_pyramid import io, mesh, poisson

path, degree, repeats = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
data = io.read_mesh(path)
PLAIN = {"source": "cos(pi*x)", "dirichlet": 0}
CASES = {
    "plain": PLAIN,
    "tensor": PLAIN | {"diffusivity": "[[5.5, 4.5, 0], [4.5, 5.5, 0], [0, 0, 3]]"},
    "neumann": {"source": "cos(pi*x)", "neumann": 0},
    "contact": PLAIN | {"groups": {"joint": "abs(x - 0.5) < 1e-6"}, "contact": {"joint": 10}},
    "periodic": PLAIN | {"mesh": mesh.make_periodic(data, "yz")},
    "estimate": PLAIN | {"estimate": True},
}
times = {name: [] for name in CASES}
for _ in range(repeats):
    for name, options in CASES.items():
        start = time.perf_counter()
        poisson.solve(**{"mesh": data} | options, degree=degree)
        times[name].append({"seconds": time.perf_counter() - start})
print(json.dumps(times))
