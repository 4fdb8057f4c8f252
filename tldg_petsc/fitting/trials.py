"""The runs of a problem that a fit asks for. Rank 0 asks for them, and all ranks carry them out."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError, RunError
from ..io.measured.columns import Measured
from ..io.result_layout import series_layout
from ..job import Job
from ..model.functions import Array
from ..model.settings import Settings
from ..options.observations import series_for
from ..options.reader import Entries
from ..options.resolve import resolve
from ..runtime.parallel import MPI, Comm, cleanup_stack, collective_errors, log
from .free import Free, with_values
from .levels import for_times

# Up to this many unknowns, a run gains little from several ranks, so each rank runs trials of its own.
_SMALL = 30_000


class Trial(NamedTuple):
    """One run, with these values of the free parameters. It is given up after `most_steps`."""

    values: tuple[float, ...]
    tol: float
    most_steps: float = math.inf
    judged: bool = False  # If so, its resolution is checked, and its warnings are given.


class Outcome(NamedTuple):
    """The curves and the number of steps of a trial, or else the reason why it failed."""

    curves: Array | None  # These are at the times of the observations.
    steps: int = 0
    failure: InputError | RunError | None = None


class Stopped(Exception):
    """The user has asked the fit to stop, and to give the best values so far."""


class Trials:
    """The runner of trials. Small ones are dealt out among the ranks, and a large one takes all the ranks."""

    def __init__(
        self,
        entries: Entries,
        base: Settings,
        free: Sequence[Free],
        data: Measured,
        comm: Comm,
        stop: Callable[[], bool],
    ) -> None:
        self.entries = entries
        self.free = free
        self.times = data.times
        self.comm = comm
        self.stop = stop
        self.series = series_for(data, base.prefixes, len(base.output.probes), series_layout(base))
        self.count = 0
        self.is_small = len(base.problems) * base.problem.unknowns <= _SMALL

    def serve(self) -> None:
        """Carry out the trials that rank 0 asks for, until it calls `close`. Every other rank calls this."""
        while (trials := self.comm.bcast(None)) is not None:
            self._distributed(trials)

    def close(self) -> None:
        self.comm.bcast(None)

    def run(self, trials: list[Trial]) -> list[Outcome]:
        """Return the outcome of each trial. Only rank 0 calls this."""
        outcomes = self._distributed(self.comm.bcast(trials))
        self.count += len(trials)
        if None in outcomes:
            raise Stopped
        return [outcome for outcome in outcomes if outcome]

    def _distributed(self, trials: list[Trial]) -> list[Outcome | None]:
        comm = self.comm
        if not self.is_small:
            return [self._outcome(trial, comm) for trial in trials]
        parts = comm.allgather([self._outcome(trial, MPI.COMM_SELF) for trial in trials[comm.rank :: comm.size]])
        return [parts[i % comm.size][i // comm.size] for i in range(len(trials))]

    def _outcome(self, trial: Trial, comm: Comm) -> Outcome | None:
        """Run one trial, and return its outcome, or None if the user has stopped it."""
        entries = with_values(for_times(self.entries, self.times, trial.tol), self.free, trial.values)
        try:
            with collective_errors(comm):
                settings = replace(resolve(entries, default_output=False), warnings=())
            with _without_warnings(not trial.judged), cleanup_stack(comm) as cleanup:
                job = Job(settings, comm, cleanup, judged=trial.judged)
                progress = job.simulation.scheme.progress
                for _ in job.levels(lambda: self.stop() or progress().steps > trial.most_steps):
                    pass
                series = job.store.result().series
        except (InputError, RunError) as error:
            return Outcome(None, failure=error)
        if job.status != "finished":
            too_long = progress().steps > trial.most_steps
            return Outcome(None, failure=RunError("the run takes too many steps.")) if too_long else None
        levels = np.searchsorted(series["time"], self.times * (1 - 1e-12))
        columns = [series[name][levels] if i is None else series[name][levels, i] for name, i in self.series]
        return Outcome(np.column_stack(columns), progress().steps)


@contextmanager
def _without_warnings(is_silent: bool) -> Iterator[None]:
    usual = log.level
    if is_silent:
        log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(usual)
