"""The protocol of a sketch."""

from typing import Any, Protocol, runtime_checkable


@runtime_checkable
class Sketch(Protocol):
    """Describes a random n × d matrix Θ with ‖Θᴴv‖ ≈ ‖v‖ on any subspace of a given dimension."""

    def size(self, width: int) -> int:
        """Return the d that embeds `width` vectors. ``-ksp_sstep_sketch_size`` overrides it."""

    def rows(self, rows: range, total: int, size: int, seed: int) -> Any:
        """Return these rows of the `total` × `size` matrix Θ. It must not communicate.

        Return a NumPy array or a SciPy sparse matrix. For a sketch in two levels, Θ = Θ₁Θ₂, return
        the pair (rows of Θ₁, all of Θ₂). Let an entry depend on the seed and its global row alone,
        and Θ is the same on any number of ranks.
        """
