"""A simulation with its files: what to store, when to checkpoint, and when to stop. Commands and API both run this."""

import math
import os
import time
import uuid
from collections.abc import Callable, Generator
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from .diagnostics.series import require_bounded
from .errors import InputError, RunError
from .io.in_core_result import InCoreResult
from .io.lock import OutputLock, lock
from .io.paths import history_path, remove_partial_files
from .io.result_file import Previous, ResultFile
from .io.shared_file import check_writer
from .model.functions import Array
from .model.settings import Settings
from .runtime.pace import Pace
from .runtime.parallel import STAGES, Comm, collective_errors, on_root, warn
from .runtime.startup import threads_chosen
from .simulation import Simulation
from .time.choice import scheme_for
from .time.interface import Checkpoint, HistoryFile, TimeLevel


def lock_output(comm: Comm, path: Path, may_replace: bool, cleanup: ExitStack) -> OutputLock | None:
    """Rank 0 holds the claim."""
    with collective_errors(comm):
        held = cleanup.enter_context(lock(path, may_replace)) if comm.rank == 0 else None
    return held


class Job:
    def __init__(
        self,
        settings: Settings,
        comm: Comm,
        cleanup: ExitStack,
        previous: Previous | None = None,
        lock: OutputLock | None = None,
        halvings: int = 0,
        judged: bool = True,
    ) -> None:
        """Set everything up. The caller of a restart gives the `previous` result and its `lock` to it.

        A study, which measures errors itself, has no use for snapshots being `judged`. Its runs are all cut among the
        ranks alike, by the `halvings` that it has made of the cells.
        """
        self.settings = settings
        self.comm = comm
        self.lock = lock
        self.began = time.monotonic()
        self.path = Path(os.path.expanduser(settings.output.path)).resolve() if settings.output.path else None
        self.status = "running"
        self.iterations = 0
        self.error: tuple[float, float] | None = None  # the L2 norms of the error and of the exact solution
        for message in settings.warnings:
            warn(comm, message)
        if comm.size > 1 and not threads_chosen():
            from threadpoolctl import threadpool_limits

            cleanup.enter_context(threadpool_limits(1))  # BLAS threads would fight the ranks for cores
        self.run_id = previous.run_id if previous else comm.bcast(uuid.uuid4().hex)
        if path := self.path:
            check_writer(comm, settings.output.writer)
        if path and not previous:
            self.lock = lock_output(comm, path, settings.output.overwrite, cleanup)

        with STAGES["assembly"]:
            scheme = scheme_for(settings, comm, (history_path(path), self.run_id) if path and previous else None)
            self.simulation = Simulation(settings, comm, cleanup, halvings, scheme)
        checkpoint = scheme.checkpoint
        self.first_step = self.step = checkpoint.level if checkpoint else 0  # levels, which uniform steps are too
        steps = self._plan_snapshots(previous)
        self.history_file: HistoryFile | None = None
        with STAGES["output"]:
            self.store: InCoreResult | ResultFile
            if path:
                self.store = self._open_files(path, steps, previous, checkpoint, cleanup)
            else:
                self.store = InCoreResult(settings, self.simulation.space, steps)
        largest_norm = previous.largest_norm if previous else 0.0
        self.resolution = self.simulation.resolution(sorted(self.pending) if judged else [], largest_norm)

    def _plan_snapshots(self, previous: Previous | None) -> list[int]:
        kept = previous.snapshots if previous else {}
        # What lies behind the checkpoint can no longer be computed.
        steps = sorted({*kept, *(n for n in self.settings.output.snapshots if n > self.first_step or n == 0)})
        self.pending = {n: index for index, n in enumerate(steps) if not kept.get(n)}
        return steps

    def _open_files(
        self, path: Path, steps: list[int], previous: Previous | None, checkpoint: Checkpoint | None, cleanup: ExitStack
    ) -> ResultFile:
        space = self.simulation.space
        history = history_path(path)
        self.history_file = self.simulation.scheme.history_file(history, space, self.run_id)
        cleanup.callback(self.history_file.close)
        try:
            self._verify_lock()
            on_root(self.comm, lambda: remove_partial_files(path))
            if checkpoint and previous:
                if checkpoint.level >= previous.levels:
                    raise InputError(f"{path} is older than {history}. Remove that to start from t = 0.")
                self.history_file.restore(checkpoint)
                self.simulation.resume(checkpoint.level, previous.stepper_series)
            result = ResultFile(path, self.settings, space, steps, self.run_id)
            cleanup.callback(result.file.discard)
            result.prepare(restarting=previous is not None)
            if not previous:
                on_root(self.comm, lambda: history.unlink(missing_ok=True))
            result.file.publish()
        except RunError as error:  # nothing has begun
            raise InputError(str(error)) from error
        return result

    def levels(
        self,
        stop: Callable[[], bool] = lambda: False,
        on_meeting: Callable[[], None] = lambda: None,
        lockstep: bool = False,
    ) -> Generator[tuple[int, Array], None, None]:
        """Run to the end, or until the wall time is up or any rank's `stop()` is true, yielding (n, u^n).

        In `lockstep`, each level is checked and stored before it is yielded; otherwise that is done in batches.
        """
        every = self.settings.output.checkpoint_every
        limit = self.settings.output.max_wall_time
        self.pace = pace = Pace(
            self.comm,
            deadline=math.inf if limit is None else self.began + limit,
            checkpoint_size=self.history_file.rewritten_bytes if self.history_file else 0,
        )
        observe = self.resolution.in_time.observe
        progress = self.simulation.scheme.progress
        last = self.settings.stepping.last_level
        try:
            for chance, level in enumerate(self.simulation.levels()):
                if level:
                    self.step = n = level.n
                    observe(n, level.u)
                    special = lockstep or n in self.pending or n == last
                else:
                    special = False
                    n = progress().steps if every else 0
                if special or chance >= pace.next_meeting or (every and n % every == 0):
                    with STAGES["output"]:
                        self._store(level, lockstep)
                        self._meet(chance, n, stop())
                    on_meeting()
                if level:
                    yield n, level.u
                if self.status != "running":
                    return
            self._finish("finished")  # killed after its last checkpoint
        except GeneratorExit:
            if self.status == "running":
                self._store_series()
                self._checkpoint()
                self._finish("stopped")
            raise
        except (InputError, RunError):
            with suppress(InputError, RunError):
                self._store_series()
            with suppress(RunError):
                self._finish("failed")
            raise

    def _store(self, level: TimeLevel | None, at_once: bool) -> None:
        self._store_series()
        if level and level.n in self.pending:
            self._store_snapshot(level.n, level.u)
            if at_once:
                self._commit()
        elif level and level.n == self.settings.stepping.last_level:
            self._measure_error(level.u)

    def _meet(self, chance: int, count: int, stop: bool) -> None:
        """`count` is the number of the level or the step that has just been reached."""
        every = self.settings.output.checkpoint_every
        is_last = self.step == self.settings.stepping.last_level
        agreed = self.pace.meet(chance, stop)
        if agreed.commit:
            self._commit()
        due = count % every == 0 if every else agreed.checkpoint
        if due or is_last or agreed.stop:
            self._checkpoint()
        if is_last or agreed.stop:
            self._finish("finished" if is_last else "stopped")

    def _store_series(self) -> None:
        self.simulation.stepper.raise_errors()
        if self.simulation.series.is_empty:
            return
        first, series = self.simulation.series.collect()
        self.iterations += int(series["iterations"].sum())
        try:
            require_bounded(first, series, self.simulation.scheme.ceiling)
        finally:
            good = np.logical_and.accumulate(np.isfinite(series["l2_norm"]))
            self.store.write_series(first, {name: values[good] for name, values in series.items()})
        self.resolution.note_norms(series)

    def _measure_error(self, u: Array) -> None:
        self.error = self.simulation.mixed_space.error(u, self.settings.stepping.final_time)

    def _store_snapshot(self, n: int, u: Array) -> None:
        if n == self.settings.stepping.last_level:
            self._measure_error(u)
        t = float(self.settings.stepping.time(n))
        fields = self.simulation.mixed_space.fields(u, t)
        self.store.write_snapshot(self.pending.pop(n), t, fields, self.error[0] if self.error else np.nan)
        self.resolution.judge(n, t, fields)

    def _verify_lock(self, result: ResultFile | None = None) -> None:
        with collective_errors(self.comm):
            if self.lock:
                self.lock.verify(result_replaced=result is not None and result.file.is_replaced())

    def _commit(self) -> None:
        if isinstance(self.store, ResultFile):
            start = time.monotonic()
            self._verify_lock(self.store)
            self.store.commit()
            self.pace.commit_took(time.monotonic() - start)

    def _checkpoint(self) -> None:
        if self.history_file and isinstance(self.store, ResultFile) and self.settings.output.checkpoint_every != 0:
            start = time.monotonic()
            self._commit()
            self.store.file.sync()  # a restart trusts the result up to the checkpoint
            self.history_file.save()
            self.pace.checkpoint_took(time.monotonic() - start)

    def _finish(self, status: str) -> None:
        self.status = status
        self.resolution.conclude()
        self.store.finish(status)
