"""The trials of a fit that frees only the memory's parameters. They share one discretisation and one Krylov basis.

The basis depends on the operator and on the data, but hardly on the memory. So each trial only solves the small system
and tests the basis, which grows if the trial needs more of it.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import chain

import numpy as np

from ..diagnostics.series import Series
from ..job import limit_blas_threads
from ..model.functions import Array
from ..model.settings import AdaptiveSteps, Settings
from ..options.reader import Entries
from ..options.table import PREFIX
from ..runtime.pace import MAX_BATCH
from ..runtime.parallel import MPI, Comm, held_warnings
from ..simulation import Simulation
from ..time.reduced.failure import NotReducible
from ..time.reduced.levels import ReducedRun
from ..time.reduced.scheme import ReducedScheme
from .free import Free

# These options change only the terms in time. Other expressions may use the `_PARAMETERS` by their names.
_PARAMETERS = ("alpha", "lambda", "beta")
_MEMORY_OPTIONS = (
    *_PARAMETERS, "alphas", "weights", "alpha_density", "capacity", "rates", "capacities", "immobile_decay"
)  # fmt: skip


def frees_only_memory(entries: Entries, free: Sequence[Free]) -> bool:
    """Return whether the operator and the data are sure to be the same for all values of the free parameters."""
    if not all(own.is_constant or own.name in _MEMORY_OPTIONS for own in free):
        return False
    names = [*_PARAMETERS, *(own.name for own in free if own.is_constant)]
    # A name that is followed by a single = is being defined, and not used.
    use = re.compile(rf"\b({'|'.join(names)})_?\b(?!\s*=[^=])", re.IGNORECASE)
    others = [entry.value for name, entry in entries.items() if name.removeprefix(PREFIX) not in _MEMORY_OPTIONS]
    return not any(use.search(str(value)) for value in others if isinstance(value, str | list | tuple | dict))


class SharedBasis:
    """A simulation of the first trial, whose spaces and reduced model serve the others too.

    Attributes:
        has_served: whether any trial has been solved on it.
        warnings: those of the set-up and the solves. They are held back, since a trial is silent as a rule.
    """

    def __init__(self, settings: Settings, comm: Comm, cleanup: ExitStack) -> None:
        self._comm = comm
        self.has_served = False
        limit_blas_threads(comm, cleanup)
        with held_warnings() as self.warnings:
            self._simulation = Simulation(settings, comm, cleanup)

    def series(self, settings: Settings, stop: Callable[[], bool]) -> dict[str, Array] | None:
        """Return the series of a trial, or None once `stop()` is true on any rank. Raise `RunError` if that fails."""
        with held_warnings() as warnings:
            series = self._solve(settings, stop)
        self.warnings = list(dict.fromkeys([*self.warnings, *warnings]))
        return series

    def _solve(self, settings: Settings, stop: Callable[[], bool]) -> dict[str, Array] | None:
        simulation = self._simulation
        scheme = simulation.scheme
        stepping = settings.stepping
        assert isinstance(scheme, ReducedScheme)
        assert isinstance(stepping, AdaptiveSteps)
        if not scheme.model or settings.problem.series_names != simulation.space.problem.series_names:
            raise NotReducible("the first trial's basis does not serve this one")
        run = ReducedRun(scheme.model, settings, stepping)
        for _ in chain([None], run.convergence.run()):
            if self._comm.allreduce(stop(), MPI.LOR):
                return None
        series = Series(simulation.mixed_space, stepping, simulation.stepper.series_shapes)
        batches = []
        for level in chain([run.first_level()], run.levels(1, stepping.levels[1:])):
            series.record(level)
            if level.n % MAX_BATCH == MAX_BATCH - 1 or level.n == stepping.last_level:
                batches.append(series.collect()[1])
        simulation.stepper.raise_errors()
        self.has_served = True
        return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
