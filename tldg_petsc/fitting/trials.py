"""Runs of a problem for a fit. Rank 0 asks for them, and all ranks serve."""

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

_SMALL = 30_000  # unknowns, up to which each rank runs trials of its own


class Trial(NamedTuple):
    values: tuple[float, ...]
    tol: float
    most_steps: float = math.inf
    judged: bool = False  # whether its warnings are given


class Outcome(NamedTuple):
    curves: Array | None  # at the observations
    steps: int = 0
    failure: InputError | RunError | None = None


class Stopped(Exception):
    """The user has asked for the best so far."""


class Trials:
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
        """On every rank but 0, until that has closed."""
        while (trials := self.comm.bcast(None)) is not None:
            self._share(trials)

    def close(self) -> None:
        self.comm.bcast(None)

    def run(self, trials: list[Trial]) -> list[Outcome]:
        outcomes = self._share(self.comm.bcast(trials))
        self.count += len(trials)
        if None in outcomes:
            raise Stopped
        return [outcome for outcome in outcomes if outcome]

    def _share(self, trials: list[Trial]) -> list[Outcome | None]:
        comm = self.comm
        if not self.is_small:
            return [self._outcome(trial, comm) for trial in trials]
        parts = comm.allgather([self._outcome(trial, MPI.COMM_SELF) for trial in trials[comm.rank :: comm.size]])
        return [parts[i % comm.size][i // comm.size] for i in range(len(trials))]

    def _outcome(self, trial: Trial, comm: Comm) -> Outcome | None:
        """None if it was stopped."""
        entries = with_values(for_times(self.entries, self.times, trial.tol), self.free, trial.values)
        try:
            with collective_errors(comm):
                settings = replace(resolve(entries, default_output=False), warnings=())
            with _hushed(not trial.judged), cleanup_stack(comm) as cleanup:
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
def _hushed(is_hushed: bool) -> Iterator[None]:
    usual = log.level
    if is_hushed:
        log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(usual)
