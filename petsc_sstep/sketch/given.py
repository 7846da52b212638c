"""A sketch that the user supplies as a PETSc Mat."""

from typing import Any

from petsc4py import PETSc

from .protocol import Sketch


class Given(Sketch):
    """This rank's rows of an assembled n × d Mat of any type and row layout. Collective."""

    def __init__(self, mat: PETSc.Mat, rows: range) -> None:
        from scipy import sparse

        self._size = mat.getSize()[1]
        dense = "dense" in mat.getType()
        # AIJ is the one type that every Mat converts to and that hands out any rank's rows.
        with_rows = mat.convert("aij", PETSc.Mat())
        wanted = [
            PETSc.IS().createStride(len(span), span.start, 1, comm=PETSc.COMM_SELF)
            for span in (rows, range(self._size))
        ]
        (local,) = with_rows.createSubMatrices(*wanted)
        entries = sparse.csr_matrix(local.getValuesCSR()[::-1], shape=(len(rows), self._size))
        self._rows = entries.toarray() if dense else entries
        for item in (local, with_rows, *wanted):
            item.destroy()

    def size(self, width: int) -> int:
        return int(self._size)

    def rows(self, rows: range, total: int, size: int, seed: int) -> Any:
        return self._rows
