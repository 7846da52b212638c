"""The preconditioned operator: sides, transposes and null spaces, as KSPGMRES treats them."""

import math

import numpy as np
from petsc4py import PETSc

from ..basis import Apply
from ..bridge import inspection
from ..bridge.traps import Traps
from ..kernels.small import SCALAR
from .least_squares import Solution
from .polynomial import Step
from .workspace import Workspace

_Side = PETSc.PC.Side
_CHEAP = "none", "jacobi", "pbjacobi"
_PLAIN = np.array([[1, 0, 0]], SCALAR)  # the recurrence of a bare product


class Operator:
    """Op = L·A·R, with the left and right preconditioners L and R, acting on basis columns.

    Attributes
    ----------
    products : int
        How often A has been applied.
    is_linear, has_linear_pc : bool
        Whether Op, and L and R, are known on all ranks to be linear. Set by `residual`.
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
        self.bind()

    def bind(self) -> None:
        """Look up the Mat and the PC, which a callback may have changed."""
        ksp, transpose = self.ksp, self.transpose
        self.pc = pc = ksp.getPC()
        self.mat = mat = pc.getOperators()[0]
        side, kind = ksp.getPCSide(), pc.getType()
        self._doubts = inspection.of_matrix(mat, transpose), inspection.of_preconditioner(pc)
        self._multiply = self._prepared(mat.multTranspose if transpose else mat.mult, 0)
        self.left: Apply | None = None
        self.right: Apply | None = None
        self._remove_null_space = None
        if side == _Side.SYMMETRIC and transpose:
            raise ValueError("a transposed solve needs -ksp_pc_side left or right")
        if kind == "none":
            pass  # spare the copy
        elif side == _Side.SYMMETRIC:
            self.left = self._prepared(pc.applySymmetricLeft, 1)
            self.right = self._prepared(pc.applySymmetricRight, 1)
        elif side == _Side.RIGHT:
            self.right = self._prepared(pc.applyTranspose if transpose else pc.apply, 1)
        else:
            self.left = self._prepared(pc.applyTranspose if transpose else pc.apply, 1)
        if side == _Side.LEFT:
            null_space = mat.getTransposeNullSpace() if transpose else mat.getNullSpace()
            if null_space.handle:
                self._remove_null_space = self._traps.restored_in(null_space.remove)
        self._ends_with_product = self.left is None and self._remove_null_space is None
        self.is_cheap = kind in _CHEAP and not self._doubts[0]
        self.is_diagonal = (
            kind in ("none", "jacobi") and not self._remove_null_space and not self._directions
        )
        self._block.ghosts = inspection.FOREIGN in self._doubts or bool(self._remove_null_space)
        if self._directions is not None:
            self._directions.ghosts = self._block.ghosts

    def apply(self, j: int) -> None:
        """Set column j + 1 to Op times column j."""
        if self._space.powers.copy is None:
            return self.apply_in_petsc(j, j + 1)
        self._apply_copy(j, (1.0, 0.0, 0.0))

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
        if self._directions is not None:
            self._find_direction(source)
            self._multiply(self._directions.read(source), self._block.write(target))
            self._space.release()
        elif self.right is None:
            plain = self._ends_with_product
            self._block.apply(self._multiply if plain else self._left_product, source, target)
        else:
            self._block.apply(self._right_product, source, target)

    def residual(self, x: PETSc.Vec | None) -> float:
        """Set the spare column to L(b − Ax), and return its norm. None stands for x = 0."""
        space = self._space
        target = space.block.write(space.spare)
        plain = space.work if self.left else target
        if x is not None:
            self.products += 1
            self._multiply(x, plain)
            plain.aypx(-1, self._b)
        elif self.left and not self._doubts[1]:
            plain = self._b
        else:
            self._b.copy(plain)
        self._finish(plain, target)
        space.block.release()
        square, mat_doubt, pc_doubt = space.reducer.totals(
            space.block.square(space.spare), *self._doubts
        )
        self.is_linear, self.has_linear_pc = not (mat_doubt or pc_doubt), not pc_doubt
        return math.sqrt(square)

    def correction(self, solution: Solution) -> PETSc.Vec:
        """Return what a solution adds to x. It may be a lent column, until `Workspace.release`."""
        space = self._space
        if self._directions is not None:
            self._directions.combine(solution.y, space.spare)
            return self._directions.read(space.spare)
        space.combine(solution.coordinates, space.spare)
        if self.right is None:
            return self._block.read(space.spare)
        self.right(self._block.read(space.spare), space.work)
        return space.work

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
        holder, last = block, self.is_diagonal or self._ends_with_product
        if self._directions is not None:
            self._find_direction(source)
            holder = self._directions
        elif self.right is not None and not self.is_diagonal:
            source, column = space.spare if last else target, source
            block.apply(self.right, column, source)
        if last:
            return copy.powers(holder, source, target, np.array([step], SCALAR), exchange)
        copy.powers(holder, source, space.spare, _PLAIN, exchange)
        block.apply(self._finish, space.spare, target)
        self._recur(target, step)

    def _recur(self, column: int, step: Step) -> None:
        a, b, c = step
        if b or c:
            self._block.recur(column, a, b, c)
        elif a != 1:
            self._block.scale(column, a, column)

    def _find_direction(self, column: int) -> None:
        assert self._directions is not None
        source, target = self._block.read(column), self._directions.write(column)
        source.copy(target) if self.right is None else self.right(source, target)
        self._space.release()

    def _right_product(self, source: PETSc.Vec, target: PETSc.Vec) -> None:
        assert self.right is not None
        middle = self._space.work if self.left is None else self._space.trial
        self.right(source, middle)
        self._left_product(middle, target)

    def _left_product(self, source: PETSc.Vec, target: PETSc.Vec) -> None:
        middle = target if self.left is None else self._space.work
        self._multiply(source, middle)
        self._finish(middle, target)

    def _finish(self, source: PETSc.Vec, target: PETSc.Vec) -> None:
        if self.left is not None:
            self.left(source, target)
        elif source is not target:
            source.copy(target)
        if self._remove_null_space is not None:
            self._remove_null_space(target)
