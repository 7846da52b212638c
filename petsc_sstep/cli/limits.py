"""Refuse a problem by its stated size, before memory is spent on it."""


def check_size(rows: int, columns: int, entries: int, limit: int) -> None:
    """Raise ValueError if a header's numbers are impossible or above the limit."""
    if min(rows, columns) < 1 or entries < 0:
        raise ValueError(f"the header gives an empty or negative size, {rows} x {columns}")
    if max(rows, columns, entries) > limit:
        raise ValueError(
            f"a size of {rows} x {columns} with {entries} entries is over the limit of {limit}; "
            "if it is right, raise the limit with --max-size"
        )
