"""When communicators, PETSc's objects and whole jobs end.

Under MPI, petsc4py frees no object at once. It puts it on a list that belongs to the object's
communicator, until that list is collected. DOLFINx gives each mesh a communicator of its own, whose
list is lost with the mesh. So this package works on communicators that last.
"""

import gc
import signal
import sys
import weakref
from types import TracebackType

from mpi4py import MPI

from petsc4py import PETSc

#: After an uncaught error, the time that a rank has to exit in the usual way.
_SECONDS_TO_EXIT = 5
#: How many meshes may come before it is worth a twentieth of a second to look for dead ones.
_SPARE_MESHES = 4

_lasting: list[MPI.Intracomm] = [MPI.COMM_WORLD, MPI.COMM_SELF]
#: During a collection, the Python objects that have to survive it.
_kept_contexts: list[list[object]] = []


class MeshHolder:
    """An object that may be the last to keep one of DOLFINx's meshes alive, if only by an array.

    Freeing a mesh frees its communicator. If that has seen a pickled collective, mpi4py runs Python
    code then. While an error is on its way that code fails, and leaves a global lock held for ever.
    So the references are dropped in `__del__`, during which Python sets the error aside.
    """

    def __del__(self) -> None:
        self.__dict__.clear()


class _Census:
    """Runs Python's collector when meshes pile up.

    UFL's algorithms leave cycles of references that lead to a mesh. The collector would get to them
    in its own time, since it knows nothing of their arrays, or of MPI's few communicators.
    """

    def __init__(self) -> None:
        self._alive: weakref.WeakSet[MeshHolder] = weakref.WeakSet()
        self._in_use = 0

    def __call__(self, mesh: MeshHolder) -> None:
        self._in_use = min(self._in_use, len(self._alive))
        if len(self._alive) > 2 * self._in_use + _SPARE_MESHES:
            gc.collect()
            self._in_use = len(self._alive)
        self._alive.add(mesh)


note_new_mesh = _Census()


def known_comm(comm: MPI.Comm) -> MPI.Intracomm | None:
    """Return the lasting communicator of the same ranks, if there is one yet."""
    if comm == MPI.COMM_SELF:
        return MPI.COMM_SELF
    return next((c for c in _lasting if c.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT)), None)


def lasting_comm(comm: MPI.Comm) -> MPI.Intracomm:
    """Return a communicator of the same ranks that is never freed. Collective."""
    if (known := known_comm(comm)) is None:
        known = MPI.Intracomm(comm.Dup())
        _lasting.append(known)
    return known


def collect_garbage(comm: MPI.Comm) -> MPI.Intracomm:
    """Free the PETSc objects that no rank uses any more. Collective.

    Returns:
        The communicator to create new ones on.
    """
    lasting = lasting_comm(comm)
    while lasting.size > 1:
        _kept_contexts.append([])
        try:
            PETSc.garbage_cleanup(lasting)
        finally:
            released = len(_kept_contexts.pop())
        if not lasting.allreduce(released):
            break
    return lasting


def outlive_collection(context: object) -> None:
    """Keep the context of a Python matrix or preconditioner until a running collection has ended.

    PETSc forgets, and so never frees, the objects that are dropped while it collects.
    """
    if _kept_contexts:
        _kept_contexts[-1].append(context)


def end_the_job_on_uncaught_errors() -> None:
    """Keep an error on some ranks from hanging the rest.

    A rank that dies of one waits in MPI_Finalize for ever. An alarm kills it, which ends the job.
    If all ranks have the error, they exit before that.
    """
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        try:
            report(kind, error, trace)
            sys.stdout.flush()
        finally:
            if not (sys.flags.inspect or hasattr(sys, "ps1")):
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(_SECONDS_TO_EXIT)

    sys.excepthook = hook
