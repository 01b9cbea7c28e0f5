"""Fluent's files."""

import gzip
import re

import numpy as np
import pytest
from helpers import DATA
from mesh_files import summary_of

from basix_pyramid import MeshError

CASE = (DATA / "two_cells.cas").read_bytes()
EXPECTED = (
    {"tetrahedron": 1, "pyramid": 1},
    0.5,
    {("inside", 2): 1, ("floor", 2): 2, (31, 2): 5, ("air", 3): 2},
)


def as_binary(section):
    kind, header, words = int(section[1]), section[2], section[3].split()
    values = np.array(words, "<f8") if kind == 10 else np.array([int(w, 16) for w in words], "<i4")
    return b"(30%d %b(%b)\nEnd of Binary Section   30%d)" % (kind, header, values.tobytes(), kind)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.cas", "a.msh", "a.cas.gz"])
@pytest.mark.parametrize("binary", [False, True])
def test_cells_and_zones(directory, name, binary):
    data = re.sub(rb"\((1[023]) (\([^()]*\))\s*\(([^()]*)\)\)", as_binary, CASE) if binary else CASE
    (directory / name).write_bytes(gzip.compress(data) if name.endswith("gz") else data)
    assert summary_of(directory / name) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(2 3)", "(2 2)", "two dimensions"),
        ("(2 3)", "(58 (1 1 a b)(\n))", "line 2 .* hanging nodes"),
        ("(13 (0 1 8 0))", "(13 (0 1 9 0))", "claims 9 faces, but has 8"),
        ("2 5 6 2 0", "2 5 6 1 0", "2 of the 2 polyhedra"),
    ],
)
def test_faults_are_named(directory, old, new, message):
    with pytest.raises(MeshError, match=message):
        summary_of(directory / "a.cas", CASE.decode().replace(old, new))
