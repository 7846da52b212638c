"""The memory that a solver keeps between solves: basis, sketch and work vectors."""

from petsc4py import PETSc

from .basis import Basis, Block, Deferral, Reducer, allocate
from .options import Settings, label
from .ortho.two_stage import TwoStage
from .sketch import SKETCHES, Embedding, Given, Sketch
from .sketch.signs import identity_rows
from .small import Array

_LONG = 2**15  # rows a rank, from which deferring every panel saves more than its bookkeeping costs


class Workspace:
    """Everything of length n, for vectors laid out like `template`. Collective.

    Attributes
    ----------
    steps
        The length of a cycle: the restart, or n if that is less.
    spare
        The index of a column beyond the basis, in `block` and `directions` alike.
    directions
        The preconditioned vectors of a flexible solve.
    deferral
        Stands between `basis` and `block`, if updates may be deferred.
    """

    def __init__(self, template: PETSc.Vec, settings: Settings, prefix: str = "") -> None:
        self.settings = settings
        self.layout = layout(template)
        self.scheme = settings.scheme()
        self.reducer = Reducer(template.getComm())
        self.steps = min(settings.restart, template.getSize())
        self.spare = self.steps + 1
        self.work, self.trial = template.duplicate(), template.duplicate()
        self.directions: Block | None = None
        self._rows, self._total = range(*template.getOwnershipRange()), template.getSize()
        self._embedding: Embedding | None = None
        self._seed: int | None = None
        self._sketch = self._choose_sketch()
        self._blocks: list[Block] = []
        try:
            with self.reducer.together():
                self._allocate(prefix)
        except Exception:
            self.destroy()
            raise

    def draw_sketch(self, draw: int) -> None:
        """Switch to the sketch with this number; 0 is the seed's own. No communication."""
        seed = self.settings.seed + draw
        if not self.settings.embedded(self.scheme) or seed == self._seed:
            return
        given = isinstance(self._sketch, Given)  # a user's Mat is used as it is, at its own size
        if given and self._embedding is not None:
            return
        width = min(self.settings.embedded(self.scheme), self.steps + 1)
        size = self._sketch.size(width)
        if not given:
            size = self.settings.sketch_size or size
        if not given and size >= self._total:
            size = max(self._total, width)
            entries = identity_rows(self._rows, size)
        else:
            entries = self._sketch.rows(self._rows, self._total, size, seed)
        if size < width:
            raise ValueError(f"-ksp_sstep_sketch: size({width}) must be at least {width}: {size}")
        if self._embedding is not None:
            self._embedding.destroy()
        self._embedding = self.basis.embedding = Embedding(self.block, entries, size)
        self._seed = seed

    def combine(self, coordinates: Array) -> None:
        """Set the spare column to the vector with these coordinates in the basis."""
        stored = self.deferral.stored(coordinates) if self.deferral else coordinates
        self.block.combine(stored, self.spare)

    def describe(self) -> list[str]:
        """Return the lines of ``-ksp_view`` that depend on the vectors."""
        lines = [f"basis: {self.block.description}"]
        if self._embedding is not None:
            name = label(self.settings.sketch)
            lines.insert(0, f"sketch: {name}, {self._embedding.description}, seed {self._seed}")
        return lines

    def destroy(self) -> None:
        """Free everything."""
        for item in (self._embedding, *self._blocks, self.work, self.trial):
            if item is not None:
                item.destroy()

    def _choose_sketch(self) -> Sketch:
        sketch = self.settings.sketch
        if isinstance(sketch, str):
            return SKETCHES[sketch]()
        if not isinstance(sketch, PETSc.Mat):
            return sketch
        if sketch.getSize()[0] != self._total:
            raise ValueError(
                f"the sketch Mat must have {self._total} rows, one for each unknown; "
                f"it has {sketch.getSize()[0]}"
            )
        return Given(sketch, self._rows)

    def _choose_deferral(self) -> Deferral | None:
        """Defer updates if the basis is needed only as far as its metric."""
        settings, rows = self.settings, self._total / self.work.getComm().getSize()
        two_stage = isinstance(settings.ortho, str) and isinstance(self.scheme, TwoStage)
        if not (two_stage and settings.adaptive and settings.big_step >= self.steps):
            return None
        return Deferral(self.block, self.steps + 1, every_panel=rows >= _LONG)

    def _allocate(self, prefix: str) -> None:
        settings = self.settings
        try:
            for _ in range(2 if settings.flexible else 1):
                self._blocks.append(allocate(self.work, self.spare + 1, settings.kernels))
            self.block = self._blocks[0]
            self.directions = self._blocks[1] if settings.flexible else None
            self.deferral = self._choose_deferral()
            self.basis = Basis(self.block, self.reducer, self.steps + 1, self.deferral)
            self.draw_sketch(0)
        except MemoryError as error:
            raise MemoryError(
                f"-{prefix}ksp_gmres_restart {settings.restart} does not fit in memory ({error}); "
                "choose a smaller restart or more ranks"
            ) from None


def layout(vector: PETSc.Vec) -> tuple[str, bytes]:
    """Return what must match for a workspace to be reused. It is the same on all ranks."""
    return vector.getType(), vector.getOwnershipRanges().tobytes()
