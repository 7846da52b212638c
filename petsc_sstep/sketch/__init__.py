"""Random sketches Θ, n × d, distributed by rows like the basis."""

from collections.abc import Callable

from .count import Count
from .count_gauss import CountGauss
from .embedding import Embedding
from .gaussian import Gaussian
from .given import Given
from .protocol import Sketch
from .sparse_sign import SparseSign

__all__ = ["SKETCHES", "Embedding", "Given", "Sketch"]

SKETCHES: dict[str, Callable[[], Sketch]] = {
    "gaussian": Gaussian,
    "count": Count,
    "count_gauss": CountGauss,
    "sparse_sign": SparseSign,
}
