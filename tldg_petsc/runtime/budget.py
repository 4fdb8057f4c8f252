"""Whether a run fits in RAM, and how much is left for its history and its preconditioner."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..model.settings import Settings
from .machine import free_ram
from .parallel import Comm, PETSc

# The solver, the loads and the output hold about this many vectors, as the peak RAM of benchmark runs shows.
_WORK_VECTORS = 28
# Assembly takes 32 bytes for each entry of the matrix: 12 in the Mat, and the rest in the arrays that are inserted.
BYTES_PER_ENTRY = 32
# A Jacobian takes another 32 bytes for each entry.
_JACOBIAN_BYTES_PER_ENTRY = 32
# That of a formula is a sum of products of matrices. Runs with 2D and 3D boxes took up to 530 bytes for each entry.
_FORMULA_BYTES_PER_ENTRY = 600
# A problem with fewer unknowns than this always fits, so a recent measurement of the free RAM serves for it.
_SMALL = 10_000


class TooLarge(InputError):
    """A problem does not fit. About this `fraction` of its unknowns would."""

    def __init__(self, message: str, fraction: float = 0.0) -> None:
        super().__init__(message)
        self.fraction = fraction


@dataclass(frozen=True)
class SpaceSize:
    """How large a space will be, known before any of it is built."""

    unknowns: int
    on_a_rank: int  # The busiest rank has this many unknowns.
    row_length: int  # A row of the matrix has this many entries.
    separates: bool = False  # If the operator separates, a run can do without those entries.


@dataclass(frozen=True)
class HistorySize:
    """How much RAM a stepper's history takes."""

    vectors: int
    other_bytes: float = 0.0
    can_spill: bool = False  # If so, the vectors that do not fit in RAM can be kept in the history file.
    most_bytes: float | None = None  # A history that can spill takes at most this, or else half of what is free.


@dataclass(frozen=True)
class RamBudget:
    """What a run may use on each rank."""

    levels: int  # The history may hold this many vectors.
    spare: float  # This many bytes are left for the preconditioner.


def budget(settings: Settings, size: SpaceSize, history: HistorySize, comm: Comm, copies: float = 1.0) -> RamBudget:
    """Return the budget, or refuse a problem that cannot fit. Only a history that can spill may get fewer vectors.

    If several discretisations are held at once, they are as large as this many `copies` of the given `size`.
    """
    output = settings.output
    count = len(settings.problems)
    vector = 8.0 * size.on_a_rank * count * copies
    free = free_ram(comm, lately=size.unknowns < _SMALL)
    of_jacobian = 0 if settings.is_linear else _JACOBIAN_BYTES_PER_ENTRY
    if any(problem.formula for problem in settings.problems):
        of_jacobian = _FORMULA_BYTES_PER_ENTRY
    doubles_per_entry = (BYTES_PER_ENTRY + of_jacobian) / 8
    entries = 0 if size.separates and not settings.asks_for_entries else size.row_length
    fixed = vector * (_WORK_VECTORS + doubles_per_entry * entries + _snapshots_in_memory(settings))
    fixed += history.other_bytes
    levels = history.vectors
    if history.can_spill:
        allowed = (free - fixed) / 2 if history.most_bytes is None else history.most_bytes
        levels = min(levels, max(2, int(allowed / vector)))
        if levels < history.vectors and not output.path:
            message = "-tldg_history_memory: the full history does not fit. Name an output file for it."
            raise TooLarge(message, levels / history.vectors)
    needed = fixed + vector * levels
    option = "-tldg_mesh and -tldg_refine" if settings.problem.mesh else "-tldg_cells"
    if needed > free:
        raise TooLarge(
            f"{option}: {size.unknowns:.3g} unknowns need about {needed / 1e9:.3g} GB of memory per rank, and "
            f"{free / 1e9:.3g} GB is free. Use fewer cells, a lower -tldg_degree, or more nodes.",
            free / needed,
        )
    indices = count * max(size.unknowns, size.on_a_rank * entries)
    if indices > np.iinfo(PETSc.IntType).max:
        raise TooLarge(
            f"{option}: {size.unknowns:.3g} unknowns need more ranks, or a PETSc with 64-bit indices.",
            np.iinfo(PETSc.IntType).max / indices,
        )
    return RamBudget(levels=levels, spare=free - needed)


def _snapshots_in_memory(settings: Settings) -> int:
    """Return the number of vectors that the snapshots take, in a run that writes no file."""
    output = settings.output
    if output.path:
        return 0
    fields = 1 + settings.problem.dimension * output.gradient + output.immobile_field
    return fields * len(output.snapshots)
