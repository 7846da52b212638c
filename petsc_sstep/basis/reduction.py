"""The one place where ranks communicate, and where that is counted."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..small import Array


class Sum:
    """A sum over all ranks that travels with the next reduction, unless it is needed sooner."""

    def __init__(self, reducer: "Reducer", local: Array) -> None:
        self._reducer = reducer
        self._value = local
        self._done = False

    def get(self) -> Array:
        """Return the sum. Collective, if no reduction has carried it yet."""
        if not self._done:
            self._reducer.flush()
        return self._value


class Reducer:
    """Sums small matrices over a communicator."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self.count = 0
        self._comm = comm.tompi4py()
        self._alone = comm.getSize() == 1
        self._waiting: list[Sum] = []

    def later(self, local: Array) -> Sum:
        """Queue this rank's part of a sum. The array may be overwritten."""
        self._waiting.append(Sum(self, local))
        return self._waiting[-1]

    def sum(self, local: Array) -> Array:
        """Return the sum over all ranks, and deliver the queued ones in the same message."""
        return self.later(local).get()

    def flush(self) -> None:
        """Deliver the queued sums in one reduction."""
        waiting, self._waiting = self._waiting, []
        self.count += 1
        if not self._alone:
            parts = [item._value.ravel("F") for item in waiting]
            message = np.concatenate(parts) if len(parts) > 1 else parts[0]
            self._comm.Allreduce(MPI.IN_PLACE, message)
            for item in waiting:
                size, shape = item._value.size, item._value.shape
                item._value, message = message[:size].reshape(shape, order="F"), message[size:]
        for item in waiting:
            item._done = True

    def norm(self, vector: PETSc.Vec) -> float:
        """Return the 1-norm of a Vec outside the block."""
        self.count += 1
        return float(vector.norm(PETSc.NormType.NORM_1))

    def any(self, flag: bool) -> bool:
        """Tell whether the flag is set on some rank."""
        return bool(self.sum(np.array([flag], PETSc.ScalarType))[0])

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank if the enclosed local work raises on any."""
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        if self.any(failure is not None):
            causes = self._comm.allgather(None if failure is None else str(failure))
            rank = next(rank for rank, cause in enumerate(causes) if cause is not None)
            raise failure or RuntimeError(f"rank {rank} failed: {causes[rank]}")
