"""How wide the next block should be."""

import math

from .small import within_bound

_SHORT_SOLVE = 16  # iterations
_NARROW = 10  # under this limit, even two steps would often be cut
_WASTE = 0.03  # the share of a solve's products that its last block may risk
_PRICE = 6  # times the cube of the width: the amplification that a block is worth
_CONDITION = 1e6  # assumed of Op: the Hessenberg matrix shows it only when it is too late
_ALWAYS_AFFORDABLE = 1e5  # below this, blocks would be too narrow to be fast


class Pace:
    """Adapts the block width to the conditioning of the blocks and to the rate of convergence.

    Attributes
    ----------
    limit : float
        The error amplification at which the current block is cut.
    ceiling : float
        The most that `limit` may be; 1 leaves only single steps.
    """

    def __init__(self, step: int, ceiling: float, epsilon: float, cheap: bool) -> None:
        self.limit = self.ceiling = self._affordable = ceiling
        self.knows_variation = False
        self._epsilon = epsilon
        self._reach = 0.0  # the factor by which the residual can be expected to fall in this cycle
        self._incurred = 1.0  # the largest amplification kept in this cycle
        self._before = 1.0  # the same in the cycle before
        self._mild = epsilon**-0.2  # safely under `gram_bound`
        self._step = step
        self._cheap = cheap  # a product too many costs less than a block too many
        self._width = 1
        self._rate = 1.0  # the latest factor by which the residual fell in one iteration
        self._patience = 0  # blocks to wait before growing, after the last cut
        self._waited = 0

    def next_width(self, room: int, iterations: int, reduction: float) -> int:
        """Choose a width, given the room left and the factor by which the residual must fall."""
        # An error made now must be small beside the residual at which the cycle will end, even
        # when the operator's condition number magnifies it.
        self._affordable = max(reduction, self._reach) / (self._epsilon * _CONDITION)
        self.limit = min(max(self._affordable, _ALWAYS_AFFORDABLE), self.ceiling)
        width = self._width if self.limit > _NARROW else 1
        if room <= min(1.25 * width, self._step):  # a small stretch saves a whole block
            width = room
        blocks = -(-room // width)
        width = -(-room // blocks)  # equal blocks fill the room
        if self._rate < 1 and reduction > 0:
            remaining = math.log(reduction) / math.log(self._rate) if self._rate else 0
            if self._cheap:
                width = min(width, math.ceil(remaining))
            elif iterations + remaining < _SHORT_SOLVE:
                width = 1  # there is little to orthogonalize, and this spares the final check
            else:  # going half of the way wastes no products if convergence speeds up
                width = min(width, int(min(remaining / 2 + _WASTE * iterations, remaining + 1)))
        return max(width, 1)

    def expects_conditioned(self) -> bool:
        """Tell whether the next block is likely to be well conditioned as it comes."""
        return max(self._incurred, self._before) <= self._mild

    def observe_refusal(self) -> None:
        """Note that the latest block was not, although that was expected."""
        self._mild = min(self._mild, self._incurred / 2)

    def observe_variation(self, variation: float) -> None:
        """Note how much the preconditioner varies. That hides the small new part of a power."""
        self.knows_variation = True
        if not variation * self.ceiling <= 0.01:
            self.ceiling = max(1, 0.01 / variation)

    def observe_cycle(self, reduction: float) -> None:
        """Note by what factor a cycle reduced the residual. The next may do far better."""
        self._before, self._incurred = self._incurred, 1.0
        self._reach = (min(reduction, 1) / 10) ** 3

    def observe_norms(self, norms: list[float]) -> None:
        """Note the residual norms from just before the latest block to its end."""
        if len(norms) > 1 and norms[0] > 0:
            recent = norms[-3:]
            self._rate = min(
                (span[-1] / span[0]) ** (1 / (len(span) - 1)) if span[0] else 0.0
                for span in (norms, recent)
            )

    def observe_block(self, width: int, amplification: list[float]) -> None:
        """Note the amplification of the steps that were kept from a block of this width."""
        kept, target = len(amplification), self._target()
        within = within_bound(amplification, target)
        self._waited += 1
        self._incurred = max([self._incurred, *amplification])
        if kept < width:
            self._patience, self._waited = 2 * self._patience + 1, 0
        if within < width:
            self._width = max(within, 1)
        elif self._waited > self._patience:
            half, last = width // 2, amplification[-1]
            growth = max((last / amplification[-1 - half]) ** (1 / max(half, 1)), 1.5)
            more = int(math.log(target / last) / math.log(growth))
            self._width = min(max(self._width, width + min(more, 2 * width)), self._step)

    def _target(self) -> float:
        """Return the amplification at which blocks should aim."""
        # Stay well under the limit, so that cuts are rare. Digits that cannot be spared are risked
        # only for wide blocks: narrow ones gain too little.
        target = min(self.limit**0.75, max(self._affordable**0.75, _PRICE * self._width**3))
        # Later blocks inherit an amplification, however narrow they are, and it costs nothing more.
        return float(max(target, min(self._incurred, self.limit)))
