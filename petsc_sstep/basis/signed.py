"""The compact form of a sparse sketch, which the C kernel reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..small import Array


@dataclass
class SignedRows:
    """A matrix with the same number of entries ±scale in every row.

    Attributes
    ----------
    codes
        One for each entry, row by row: 2j is +scale in column j, and 2j + 1 is −scale.
    """

    codes: Array
    columns: int
    scale: float

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self.codes), self.columns

    def tocsr(self) -> Any:
        """Return the matrix as SciPy's."""
        flat, per_row = self.codes.ravel(), self.codes.shape[1]
        values = np.where(flat & 1, -self.scale, self.scale)
        starts = np.arange(0, flat.size + 1, per_row)
        return sparse.csr_matrix((values, flat >> 1, starts), shape=self.shape)


def as_signed(entries: Any) -> SignedRows | None:
    """Return a matrix with at least one row in the compact form, if it has one."""
    if not sparse.issparse(entries):
        return entries if isinstance(entries, SignedRows) else None
    data, counts = entries.data, np.diff(entries.indptr)
    if not counts[0] or (counts != counts[0]).any() or (abs(data) != abs(data[0])).any():
        return None
    codes = 2 * entries.indices.astype(np.int64) + (data < 0)
    return SignedRows(codes.reshape(-1, counts[0]), entries.shape[1], abs(float(data[0])))
