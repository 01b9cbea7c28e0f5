"""Ways to run the command `basix-pyramid` in a test."""

import contextlib
import subprocess

from helpers import BIN

from basix_pyramid.cli import main


def call_main(capfd, *words):
    """Run the command in this process, and return its exit status, its output and its errors."""
    status = main([str(word) for word in words])
    return status, *capfd.readouterr()


@contextlib.contextmanager
def start_command(*words, ranks=1):
    """Start the command under `timeout`, and give that process while it runs."""
    launcher = [BIN / "mpiexec", "-n", ranks] if ranks > 1 else []
    command = map(str, ["timeout", 120, *launcher, BIN / "basix-pyramid", *words])
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    with subprocess.Popen(list(command), text=True, **pipes) as process:
        yield process
