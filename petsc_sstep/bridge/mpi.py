"""mpi4py, loaded only for several ranks, and without a side effect on the host program."""

import sys
from typing import Any

from petsc4py import PETSc


class _Alone:
    """What the package uses of a communicator, for one rank."""

    rank, size = 0, 1

    def bcast(self, value: Any) -> Any:
        return value

    def scatter(self, values: list[Any]) -> Any:
        return values[0]

    def allgather(self, value: Any) -> list[Any]:
        return [value]

    gather = allgather


def load() -> Any:
    """Return ``mpi4py.MPI``. By default, importing it would replace MPI's error handlers."""
    if "mpi4py.MPI" not in sys.modules:
        try:
            import mpi4py
        except ImportError as error:
            raise ImportError(f"several ranks need mpi4py, for PETSc's MPI: {error}") from None
        before = getattr(mpi4py.rc, "errors", "exception")
        mpi4py.rc.errors = "default"
        try:
            import mpi4py.MPI
        finally:
            mpi4py.rc.errors = before
    return sys.modules["mpi4py.MPI"]


def communicator(comm: PETSc.Comm) -> Any:
    """Return mpi4py's view of a communicator, or for one rank a stand-in."""
    if comm.getSize() == 1:
        return _Alone()
    load()
    return comm.tompi4py()
