"""The preconditioned operator: sides, transposes and null spaces, as KSPGMRES treats them."""

import math

import numpy as np
from petsc4py import PETSc

from . import hooks
from .basis import NONE, Apply
from .small import Array
from .workspace import Workspace


class System:
    """Op = L·A·R, with the left and right preconditioners L and R, acting on basis columns.

    Attributes
    ----------
    products : int
        How often A has been applied.
    differenced : bool
        Whether A is a finite difference, good to only half the digits.
    cheap : bool
        Whether Op is known to cost no more than one sparse product.
    """

    def __init__(self, ksp: PETSc.KSP, b: PETSc.Vec, space: Workspace, transpose: bool) -> None:
        mat, pc, side = ksp.getOperators()[0], ksp.getPC(), ksp.getPCSide()
        self.products = 0
        self.differenced = mat.getType() == "mffd"
        self.cheap = "aij" in mat.getType() and pc.getType() in ("none", "jacobi", "pbjacobi")
        self._b, self._pc, self._space = b, pc, space
        self._multiply: Apply = mat.multTranspose if transpose else mat.mult
        self._left: Apply | None = None
        self._right: Apply | None = None
        self._null_space = None
        apply = pc.applyTranspose if transpose else pc.apply
        if side == PETSc.PC.Side.SYMMETRIC:
            if transpose:
                raise ValueError("a transposed solve needs -ksp_pc_side left or right")
            self._left, self._right = pc.applySymmetricLeft, pc.applySymmetricRight
        elif side == PETSc.PC.Side.RIGHT:
            self._right = apply
        else:
            self._left = apply
            null_space = mat.getTransposeNullSpace() if transpose else mat.getNullSpace()
            self._null_space = null_space if null_space.handle else None
        if pc.getType() == "none":  # spare the copy
            self._left = self._right = None
        self._plain = not (self._left or self._right or self._null_space)

    @property
    def unwinds(self) -> bool:
        """Whether forming the solution applies the preconditioner."""
        return self._right is not None and self._space.directions is None

    def pc_failed(self) -> bool:
        """Tell whether the preconditioner has failed on this rank."""
        return hooks.pc_failed(self._pc)

    def apply(self, j: int) -> None:
        """Set column j + 1 to Op times column j."""
        block, directions = self._space.block, self._space.directions
        self.products += 1
        if directions is None:
            return block.apply(self._multiply if self._plain else self._operate, j)
        try:
            (self._right or _copy)(block.read(j), directions.write(j))
            directions.release()
            self._left_product(directions.read(j), block.write(j + 1))
        finally:
            self._release()

    def residual(self, x: PETSc.Vec | None) -> None:
        """Set the spare column to L(b − Ax). None stands for x = 0."""
        space = self._space
        try:
            target = space.block.write(space.spare)
            plain = space.work if self._left else target
            if x is None:
                _copy(self._b, plain)
            else:
                self.products += 1
                self._multiply(x, plain)
                plain.aypx(-1, self._b)
            self._finish(target)
        finally:
            self._release()

    def correct(self, x: PETSc.Vec, y: Array, result: PETSc.Vec) -> None:
        """Set result to x plus the correction with coordinates y, unwinding the preconditioner.

        The coordinates refer to the directions in a flexible solve, and otherwise to the basis.
        """
        space = self._space
        block = space.directions or space.block
        if space.directions is None:
            space.combine(y)
        else:
            block.combine(y, space.spare)
        try:
            correction = block.read(space.spare)
            if self._right is not None and self.unwinds:
                self._right(correction, space.work)
                correction = space.work
            if result == x:
                result.axpy(1, correction)
            else:
                result.waxpy(1, correction, x)
        finally:
            self._release()

    def variation(self, coordinates: Array) -> float:
        """Return ‖B(z₀ + z₁) − Bz₀ − Bz₁‖/‖(Bz₀, Bz₁)‖, given the coordinates of z₀ + z₁.

        Bz₀ and Bz₁ are the first two directions. It costs one application and one reduction.
        """
        space, directions = self._space, self._space.directions
        if self._right is None or directions is None:
            return 0.0
        space.combine(coordinates)
        try:
            self._right(space.block.read(space.spare), directions.write(space.spare))
        finally:
            self._release()
        pair, spare = slice(0, 2), slice(space.spare, space.spare + 1)
        sizes = space.reducer.later(directions.sweep(pair, NONE, None, None, pair))
        ones = np.ones((2, 1), coordinates.dtype)
        defect = space.reducer.sum(directions.sweep(spare, pair, ones, None, spare))
        return math.sqrt(float(defect.real[0, 0]) / (float(sizes.get().real.trace()) or 1))

    def _operate(self, source: PETSc.Vec, target: PETSc.Vec) -> None:
        if self._right is not None:
            self._right(source, self._space.trial)
            source = self._space.trial
        self._left_product(source, target)

    def _left_product(self, source: PETSc.Vec, target: PETSc.Vec) -> None:
        self._multiply(source, self._space.work if self._left else target)
        self._finish(target)

    def _finish(self, target: PETSc.Vec) -> None:
        if self._left is not None:
            self._left(self._space.work, target)
        if self._null_space is not None:
            self._null_space.remove(target)

    def _release(self) -> None:
        self._space.block.release()
        if self._space.directions is not None:
            self._space.directions.release()


def _copy(source: PETSc.Vec, target: PETSc.Vec) -> None:
    source.copy(target)
