"""Runs the tests that are marked `parallel` again, on several ranks."""

import pytest
from helpers import ROOT, run


@pytest.mark.slow
@pytest.mark.mpiexec
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_on_several_ranks(ranks, tmp_path):
    # `-m mpi4py` ends all ranks if one fails, and `-x` makes it do so at once.
    arguments = ["-m", "mpi4py", "-m", "pytest", "-x", "-q", "-p", "no:cacheprovider"]
    arguments += ["--basetemp", tmp_path]
    result = run("python", *arguments, ranks=ranks, timeout=1800, cwd=ROOT)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count(" passed") == ranks
