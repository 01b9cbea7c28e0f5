"""Refusing, before it starts, a job that cannot fit in memory."""

import contextlib
import math
import os
import resource
from pathlib import Path

from mpi4py import MPI

from basix_pyramid._errors import InputError

#: The gigabytes to assume on each machine, in place of what the system reports.
_VARIABLE = "BASIX_PYRAMID_MEMORY_GB"
#: A job of fewer bytes is not worth the check.
_SMALL = 5e7
#: For both versions of Linux's control groups: the controller's name, and the files with the
#: limit and the usage, and the entry of `memory.stat` for the cache that can be given back.
_CONTROL_GROUPS = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def check_memory(
    comm: MPI.Comm, job: str, advice: str, *, spread: float = 0.0, on_root: float = 0.0
) -> None:
    """Raise an error on all ranks if a job needs more memory than is free. Collective.

    Estimates should err on the low side, so that nothing is refused that would have run.

    Args:
        comm: The ranks of the job.
        job: What needs the memory, for the message.
        advice: What to do instead.
        spread: The bytes that the ranks share evenly. The same on all ranks.
        on_root: The further bytes on the first rank. The same on all ranks.
    """
    if spread + on_root < _SMALL:
        return
    own = spread / comm.size + (on_root if comm.rank == 0 else 0)
    ranks = comm.allgather((MPI.Get_processor_name(), own, _free_on_machine(), _free_in_process()))
    machines: dict[str, float] = {}
    for machine, needed, _, _ in ranks:
        machines[machine] = machines.get(machine, 0) + needed
    for machine, needed, on_machine, in_process in ranks:
        for need, free, where in (
            (machines[machine], on_machine, f" on {machine}" * (len(machines) > 1)),
            (needed, in_process, " in one process"),
        ):
            if need > free:
                raise InputError(
                    f"{job} needs about {_gigabytes(need)} of memory{where}, but only "
                    f"{_gigabytes(free)} is free: {advice}"
                )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e10 else f"{max(size, 0) / 1e9:.2g} GB"


def _free_on_machine() -> float:
    """Return the free bytes of the machine, or of the container or batch job if those are fewer."""
    if _VARIABLE in os.environ:
        try:
            return 1e9 * float(os.environ[_VARIABLE])
        except ValueError:
            raise InputError(f"{_VARIABLE} must be a number of gigabytes") from None
    sizes = _numbers(Path("/proc/meminfo"))
    if "MemAvailable" not in sizes:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    free = 1024 * (sizes["MemAvailable"] + sizes.get("SwapFree", 0))
    return min(free, _free_in_control_groups(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")))


def _free_in_control_groups(root: Path, memberships: Path) -> float:
    free = math.inf
    lines = memberships.read_text().splitlines() if memberships.exists() else []
    groups = {name: path for _, name, path in (line.split(":", 2) for line in lines)}
    for controller, limit, usage, cache in _CONTROL_GROUPS:
        group = Path(groups.get(controller, "/").lstrip("/"))
        for folder in (root / controller / part for part in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # There is no such group, or no limit.
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                free = min(free, room + _numbers(folder / "memory.stat").get(cache, 0))
    return free


def _free_in_process() -> float:
    """Return the bytes that `ulimit` leaves to this process."""
    used = _numbers(Path("/proc/self/status"))
    free = math.inf
    for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free = min(free, limit - 1024 * used.get(name, 0))
    return free


def _numbers(path: Path) -> dict[str, int]:
    """Read one of Linux's tables of names and numbers, if it is there."""
    try:
        rows = [line.split() for line in path.read_text().splitlines()]
    except OSError:
        return {}
    return {row[0].rstrip(":"): int(row[1]) for row in rows if row[1:] and row[1].isdigit()}
