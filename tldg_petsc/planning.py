"""What is settled before a job starts: the cells, if a tolerance in space is to choose them, and the ranks that work.

choice = plan(entries, settings, comm)
with working_ranks(choice.settings, comm) as working:
    if working:
        ...  # Run a Job with choice.settings on this communicator.
"""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

from .adaptivity.interface import Choice
from .diagnostics.second_solve import Abandoned
from .errors import RunError
from .io.shared_file import check_writer
from .job import limit_blas_threads, lock_output, output_path
from .ldg.choice import usable_ranks
from .model.settings import Settings
from .options.reader import Entries
from .runtime.parallel import Comm, cleanup_stack, first_ranks, warn


def plan(
    entries: Entries,
    settings: Settings,
    comm: Comm,
    stop: Callable[[], bool] = lambda: False,
    began: float | None = None,
) -> Choice:
    """Return the settings to run with, which are the given ones unless they have a tolerance in space.

    The search writes nothing. It raises RunError once `stop()` is true on any rank, or the wall time is up. That counts
    from the reading of the monotonic clock at which the command `began`.
    """
    if not settings.space.tol:
        return Choice({}, settings, None)
    from .adaptivity.search import choose_cells  # A run that has its own cells is spared this import.

    for message in settings.warnings:
        warn(comm, message)
    wall_time = settings.output.max_wall_time
    deadline = (began or time.monotonic()) + (math.inf if wall_time is None else wall_time)
    with cleanup_stack(comm) as cleanup:
        limit_blas_threads(comm, cleanup)
        if path := output_path(settings):  # An output that cannot be written is refused before the search, not after.
            check_writer(comm, settings.output.writer)
            lock_output(comm, path, settings.output.overwrite, cleanup)
        try:
            return choose_cells(
                entries, replace(settings, warnings=()), comm, lambda: stop() or time.monotonic() > deadline
            )
        except Abandoned:
            raise RunError(
                "the run was stopped while it was choosing its cells, so nothing has been written. Start it again "
                "with more time, or with a larger -tldg_space_tol."
            ) from None


def working_ranks(settings: Settings, comm: Comm) -> AbstractContextManager[Comm | None]:
    """Yield the communicator of the ranks that run the job, and None on any others.

    The cells that a tolerance chooses do not depend on the number of ranks, so they may be too few to go round.
    """
    return first_ranks(comm, usable_ranks(settings.problem, comm.size) if settings.space.tol else comm.size)
