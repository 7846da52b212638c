"""Refuse a problem by its stated size, before memory is spent on it."""

_BYTES_PER_ENTRY = 100  # two indices and a complex value, as text
_COMMENTS = 2**20  # bytes


def check_size(rows: int, columns: int, entries: int, limit: int) -> None:
    """Raise ValueError if a header's numbers are impossible or above the limit."""
    if min(rows, columns) < 1 or entries < 0:
        raise ValueError(f"the header gives an empty or negative size, {rows} x {columns}")
    if max(rows, columns, entries) > limit:
        raise ValueError(
            f"a size of {rows} x {columns} with {entries} entries is over the limit of {limit}; "
            "if it is right, raise the limit with --max-size"
        )


def check_bytes(size: int, limit: int, what: str) -> None:
    """Raise ValueError if this is more than a problem within the limit could take."""
    if size > _BYTES_PER_ENTRY * limit + _COMMENTS:
        raise ValueError(
            f"{what} unpacks to more than a problem within the limit of {limit} could take; "
            "if it is right, raise the limit with --max-size"
        )
