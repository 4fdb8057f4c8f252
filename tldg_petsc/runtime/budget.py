"""Whether a run fits in memory, and what is left for its history and its preconditioner."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..model.settings import Settings
from .machine import free_ram
from .parallel import Comm, PETSc

_WORK_VECTORS = 28
_ASSEMBLY = 4  # numbers held for each entry of the matrix while it is assembled
_JACOBIAN = 4  # more, where there is one
_SMALL = 10_000  # unknowns


@dataclass(frozen=True)
class SpaceSize:
    """How large a space will be, known before any of it is built."""

    unknowns: int
    on_a_rank: int  # the busiest
    row_length: int  # entries in a row of the matrix
    separates: bool = False  # whether a run can do without them


@dataclass(frozen=True)
class HistorySize:
    """How much RAM a stepper's history takes."""

    vectors: int
    other_bytes: float = 0.0
    can_spill: bool = False  # If so, the vectors that do not fit in RAM can be kept in the history file.
    most_bytes: float | None = None  # A history that can spill takes at most this, or else half of what is free.


@dataclass(frozen=True)
class RamBudget:
    levels: int  # of the history, that a rank may hold
    spare: float  # bytes on each rank


def budget(settings: Settings, size: SpaceSize, history: HistorySize, comm: Comm) -> RamBudget:
    """Refuses a problem that cannot fit. Only a history that can spill may get fewer vectors than it has."""
    output = settings.output
    count = len(settings.problems)
    vector = 8.0 * size.on_a_rank * count
    free = free_ram(comm, lately=size.unknowns < _SMALL)
    per_entry = _ASSEMBLY if settings.is_linear else _ASSEMBLY + _JACOBIAN
    entries = 0 if size.separates and not settings.asks_for_entries else size.row_length
    fixed = vector * (_WORK_VECTORS + per_entry * entries + _snapshots_in_memory(settings))
    fixed += history.other_bytes
    levels = history.vectors
    if history.can_spill:
        allowed = (free - fixed) / 2 if history.most_bytes is None else history.most_bytes
        levels = min(levels, max(2, int(allowed / vector)))
        if levels < history.vectors and not output.path:
            raise InputError("-tldg_history_memory: the full history does not fit. Name an output file for it.")
    needed = fixed + vector * levels
    option = "-tldg_mesh and -tldg_refine" if settings.problem.mesh else "-tldg_cells"
    if needed > free:
        raise InputError(
            f"{option}: {size.unknowns:.3g} unknowns need about {needed / 1e9:.3g} GB of memory per rank, and "
            f"{free / 1e9:.3g} GB is free. Use fewer cells, a lower -tldg_degree, or more nodes."
        )
    if count * max(size.unknowns, size.on_a_rank * entries) > np.iinfo(PETSc.IntType).max:
        raise InputError(f"{option}: {size.unknowns:.3g} unknowns need more ranks, or a PETSc with 64-bit indices.")
    return RamBudget(levels=levels, spare=free - needed)


def _snapshots_in_memory(settings: Settings) -> int:
    output = settings.output
    if output.path:
        return 0
    fields = 1 + settings.problem.dimension if output.gradient else 1
    return fields * len(output.snapshots)
