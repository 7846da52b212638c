"""The preconditioned operator: sides, transposes and null spaces, as KSPGMRES treats them."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..basis import SOURCE, TARGET, Apply, Stages
from ..bridge import inspection
from ..bridge.traps import Traps
from ..kernels.small import SCALAR
from .least_squares import Solution
from .polynomial import Step
from .workspace import Workspace

_RIGHT, _SYMMETRIC = PETSc.PC.Side.RIGHT, PETSc.PC.Side.SYMMETRIC
_DIAGONAL = "none", "jacobi"
_CHEAP = "none", "jacobi", "pbjacobi"
_BARE = 1.0, 0.0, 0.0  # the step of a recurrence that is a bare product
_BARE_TABLE = np.array([_BARE], SCALAR)


class Operator:
    """Op = L·A·R, with the left and right preconditioners L and R, acting on basis columns.

    Attributes
    ----------
    products : int
        How often A has been applied.
    is_linear, has_linear_mat, has_linear_pc : bool
        Whether Op, A, and L and R are known on all ranks to be linear. Set by `residual`.
    is_cheap : bool
        Whether Op is known to cost no more than one sparse product.
    """

    def __init__(
        self, ksp: PETSc.KSP, b: PETSc.Vec, space: Workspace, transpose: bool, traps: Traps
    ) -> None:
        self.products = 0
        self.ksp, self.transpose = ksp, transpose
        self._b, self._space, self._traps = b, space, traps
        self._block, self._directions = space.block, space.directions
        self._bind()

    def rebind(self) -> None:
        """Follow what a callback may have changed."""
        self.ksp.getPC().setUp()
        self._bind()

    def _bind(self) -> None:
        """Look up the Mat and the PC."""
        ksp, transpose, space = self.ksp, self.transpose, self._space
        self.pc = pc = ksp.getPC()
        self.mat = mat = pc.getOperators()[0]
        side, kind = ksp.getPCSide(), pc.getType()
        self._doubts = inspection.of_matrix(mat, transpose), inspection.of_preconditioner(pc, kind)
        self._multiply = multiply = self._prepared(mat.multTranspose if transpose else mat.mult, 0)
        left = right = None
        removal: Stages = ()
        if side == _SYMMETRIC:
            if transpose:
                raise ValueError("a transposed solve needs -ksp_pc_side left or right")
            left, right = (
                self._prepared(f, 1) for f in (pc.applySymmetricLeft, pc.applySymmetricRight)
            )
        elif side == _RIGHT:
            right = self._prepared(pc.applyTranspose if transpose else pc.apply, 1)
        else:
            left = self._prepared(pc.applyTranspose if transpose else pc.apply, 1)
            null_space = mat.getTransposeNullSpace() if transpose else mat.getNullSpace()
            if null_space.handle:
                removal = ((self._traps.restored_in(null_space.remove), TARGET),)
        if kind == "none":  # spare the copy
            left = right = None
        self.left, self.right, self._removal = left, right, removal

        # Op in stages. A's product goes to `_middle`, and `_finish` takes it to the target.
        self._middle = middle = TARGET if left is None else space.work
        self._finish = removal if left is None else ((left, middle, TARGET), *removal)
        self._stages: Stages = ((multiply, SOURCE, middle), *self._finish)
        if right is not None:
            unwound = space.work if left is None else space.trial
            self._stages = (right, SOURCE, unwound), (multiply, unwound, middle), *self._finish

        self.is_cheap = kind in _CHEAP and not self._doubts[0]
        self.is_diagonal = kind in _DIAGONAL and not removal and self._directions is None
        self._block.ghosts = inspection.FOREIGN in self._doubts or bool(removal)
        if self._directions is not None:
            self._directions.ghosts = self._block.ghosts

    def apply(self, j: int) -> None:
        """Set column j + 1 to Op times column j."""
        if self._space.powers.copy is not None:
            self._apply_copy(j, _BARE)
        else:
            self.apply_in_petsc(j, j + 1)

    def plain_stages(self) -> Stages | None:
        """Return the stages of `apply`, if it is no more than those. The caller counts products."""
        return (
            self._stages if self._space.powers.copy is None and self._directions is None else None
        )

    def generate(self, j: int, steps: list[Step]) -> None:
        """Set the columns after column j, by these steps of a recurrence."""
        block, powers = self._block, self._space.powers
        if powers.copy is not None and self.is_diagonal:
            self.products += len(steps)
            table, groups = np.array(steps, SCALAR), -(-len(steps) // powers.depth)
            for group in range(groups):
                start, stop = (len(steps) * edge // groups for edge in (group, group + 1))
                source = j + start
                powers.copy.powers(block, source, source + 1, table[start:stop], powers.exchange)
            return
        for source, step in enumerate(steps, j):
            if powers.copy is None:
                self.apply_in_petsc(source, source + 1)
                self._recur(source + 1, step)
            else:
                self._apply_copy(source, step)

    def apply_in_petsc(self, source: int, target: int) -> None:
        """Set one column to Op times another, by PETSc's own product."""
        self.products += 1
        if self._directions is None:
            return self._block.apply(self._stages, source, target)
        direction = self._directions.write(source)
        self._block.apply(((self.right or _copy, SOURCE, direction),), source, target)
        self._directions.release()
        self._block.apply(
            ((self._multiply, self._directions.read(source), TARGET),), source, target
        )
        self._directions.release()

    def residual(self, x: PETSc.Vec | None) -> float:
        """Set the spare column to L(b − Ax), and return its norm. None stands for x = 0."""
        space, b, middle = self._space, self._b, self._middle
        stages: Stages
        if x is not None:
            self.products += 1
            stages = (self._multiply, x, middle), (_subtract_from, b, middle), *self._finish
        elif self.left is None or self._doubts[1]:
            stages = (_copy, b, middle), *self._finish
        else:
            stages = (self.left, b, TARGET), *self._removal
        self._block.apply(stages, 0, space.spare)
        square, mat_doubt, pc_doubt = space.reducer.totals(
            self._block.square(space.spare), *self._doubts
        )
        self.has_linear_mat, self.has_linear_pc = not mat_doubt, not pc_doubt
        self.is_linear = self.has_linear_mat and self.has_linear_pc
        return math.sqrt(square)

    def correct(self, solution: Solution, use: Callable[[PETSc.Vec], None]) -> None:
        """Call `use` with what a solution adds to x. That is the work vector if R has made it."""
        space, stages = self._space, ((use, SOURCE),)
        if self._directions is not None:
            self._directions.combine(solution.y, space.spare, 0.0)
            return self._directions.apply(stages, space.spare, 0)
        space.combine(solution.coordinates, space.spare)
        if self.right is None:
            return self._block.apply(stages, space.spare, 0)
        self._block.apply(((self.right, SOURCE, space.work),), space.spare, 0)
        use(space.work)

    def _prepared(self, apply: Apply, factor: int) -> Apply:
        """Give unknown code the application's traps, and an output that holds zeros."""
        apply = self._traps.restored_in(apply)
        if not self._doubts[factor]:
            return apply

        def from_zero(source: PETSc.Vec, target: PETSc.Vec) -> None:
            target.zeroEntries()
            apply(source, target)

        return from_zero

    def _apply_copy(self, source: int, step: Step) -> None:
        """Make one step with the copy. The spare column stands in for a work vector."""
        space, block, target = self._space, self._block, source + 1
        copy, exchange = space.powers.copy, space.powers.exchange
        assert copy is not None
        self.products += 1
        holder, last = block, self.is_diagonal or not self._finish
        if self._directions is not None:
            holder = self._directions
            block.apply(((self.right or _copy, SOURCE, holder.write(source)),), source, target)
            holder.release()
        elif self.right is not None and not self.is_diagonal:
            source, column = space.spare if last else target, source
            block.apply(((self.right, SOURCE, TARGET),), column, source)
        if last:
            table = _BARE_TABLE if step is _BARE else np.array([step], SCALAR)
            return copy.powers(holder, source, target, table, exchange)
        copy.powers(holder, source, space.spare, _BARE_TABLE, exchange)
        block.apply(((self.left or _copy, SOURCE, TARGET), *self._removal), space.spare, target)
        self._recur(target, step)

    def _recur(self, column: int, step: Step) -> None:
        a, b, c = step
        if b or c:
            self._block.recur(column, a, b, c)
        elif a != 1:
            self._block.scale(column, a, column)


def _copy(source: PETSc.Vec, target: PETSc.Vec) -> None:
    source.copy(target)


def _subtract_from(minuend: PETSc.Vec, vector: PETSc.Vec) -> None:
    vector.aypx(-1, minuend)
