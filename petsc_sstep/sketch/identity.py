"""The identity: the perfect sketch, when d is as large as n."""

import numpy as np

from ..basis import SignedRows


def identity_rows(rows: range, size: int) -> SignedRows:
    """Return these rows of the identity, with `size` columns."""
    return SignedRows(2 * np.arange(rows.start, rows.stop)[:, None], size, 1.0)
