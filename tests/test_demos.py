"""Each demo's number, against the exact one."""

import os
import runpy

import numpy as np
import pytest
from helpers import ROOT

EXPECTED = {
    "elements": (lambda d: d["energy"], 113 / 11340, 1e-13),
    "poisson": (lambda d: d["flux"], 87.5, 1e-7),
    "convergence": (lambda d: [row.h1_rate for row in d["rows"][2::3]], [2, 3, 2, 3], 0.2),
    "elasticity": (lambda d: d["corner"], [0.01, -0.003, -0.003], 1e-10),
    "heat": (lambda d: d["centre"], np.exp(-3 * np.pi**2 * 0.05), 1e-3),
    "nonlinear": (lambda d: d["middle"], np.sqrt(2.5) - 1, 1e-5),
    "eigenvalues": (lambda d: d["eigenvalues"], [3, 6, 6, 6], 3e-4),
    "cavity": (lambda d: d["resonances"], [2] * 3 + [3] * 2 + [5] * 6, 3e-3),
    "darcy": (lambda d: [d["flow"], d["worst"]], [2 / 11, 0], 1e-11),
    "plasticity": (lambda d: d["limit"] / (2 / 3**0.5 * 250 * np.log(1.3)), 1, 0.01),
    "plain_dolfinx": (lambda d: [*d["errors"].values()], [0, 0], 1e-12),
    "stokes": (lambda d: d["flow"], 1, 1e-10),
    "interior_penalty": (lambda d: d["rate"], 3, 0.15),
    "contact_resistance": (
        lambda d: d["flow"],
        np.pi / 5 / (np.log(4 / 3) / 5 + 0.5 + 2 * np.log(1.5)),
        1e-5,
    ),
}


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "demos").glob("*.py")))
def test_demo(name, directory, monkeypatch):
    monkeypatch.chdir(directory)
    number, exact, tolerance = EXPECTED[name]
    result = number(runpy.run_path(os.fspath(ROOT / f"demos/{name}.py")))
    assert result == pytest.approx(exact, abs=tolerance)
