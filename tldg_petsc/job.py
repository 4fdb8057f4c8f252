"""A simulation with its files: when to store, when to checkpoint, and when to stop. Commands and API both run this."""

import os
import time
import uuid
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from .diagnostics.resolution import InSpace, InTime
from .diagnostics.series import MAX_BATCH, require_bounded
from .errors import InputError, RunError
from .problem import Array, Settings
from .runtime.parallel import MPI, Comm, on_root, together, total, warn
from .runtime.startup import threads_chosen
from .simulation import STAGES, Simulation
from .space.box.gradient import Gradient
from .space.box.measures import distance
from .space.partition import Partition
from .storage import paths
from .storage.claim import Claim, claim
from .storage.history_file import Checkpoint, HistoryFile, read_checkpoint
from .storage.result_file import MemoryResult, Previous, ResultFile

_CONFER_EVERY = 0.1  # seconds between the ranks' meetings to sum series and look at the clock
_CHECKPOINT_AFTER = 30.0  # seconds, at least
_CHECKPOINT_SHARE = 0.04
_COMMIT_SHARE = 0.02  # of the time, spent waiting for the disk before data are marked as whole


@contextmanager
def _stage(name: str) -> Iterator[None]:
    STAGES[name].push()
    try:
        yield
    finally:
        STAGES[name].pop()


@contextmanager
def managed(comm: Comm) -> Iterator[ExitStack]:
    """A stack of clean-ups. Most are collective, so they are skipped after an error that other ranks may not share."""
    cleanup = ExitStack()
    try:
        yield cleanup
    except BaseException as error:
        if comm.size == 1 or isinstance(error, InputError | RunError | GeneratorExit):
            cleanup.close()
        else:
            _abandoned.append(cleanup)
        raise
    cleanup.close()


_abandoned: list[ExitStack] = []  # kept from the garbage collector, which would close files collectively


def claim_output(comm: Comm, path: Path, may_replace: bool, cleanup: ExitStack) -> Claim | None:
    """Rank 0 holds the claim."""
    with together(comm):
        held = cleanup.enter_context(claim(path, may_replace)) if comm.rank == 0 else None
    return held


class Job:
    def __init__(
        self,
        settings: Settings,
        comm: Comm,
        cleanup: ExitStack,
        previous: Previous | None = None,
        claim: Claim | None = None,
        partition: Partition | None = None,
        judged: bool = True,
    ) -> None:
        """Set everything up. The caller of a restart has already claimed the output.

        A study, which measures errors itself, has no use for snapshots being `judged`.
        """
        self.settings, self.comm, self.began = settings, comm, time.monotonic()
        self.path = Path(os.path.expanduser(settings.output.path)).resolve() if settings.output.path else None
        self.status, self.iterations = "running", 0
        self.error: tuple[float, float] | None = None  # the L2 norms of the error and of the exact solution
        for message in settings.warnings:
            warn(comm, message)
        if comm.size > 1 and not threads_chosen():
            from threadpoolctl import threadpool_limits

            cleanup.enter_context(threadpool_limits(1))  # BLAS threads would fight the ranks for cores
        run_id = previous.run_id if previous else comm.bcast(uuid.uuid4().hex)
        checkpoint = None
        if self.path and previous:
            history_path = paths.history_path(self.path)
            checkpoint = on_root(comm, lambda: read_checkpoint(history_path, run_id))
        elif self.path:
            claim = claim_output(comm, self.path, settings.output.overwrite, cleanup)
        self.claim = claim
        with _stage("assembly"):
            self.simulation = Simulation(settings, comm, cleanup, partition, checkpoint.fit if checkpoint else None)
            self.gradient = Gradient(self.simulation.grid, cleanup) if settings.output.gradient else None
        with _stage("output"):
            try:
                self._open_store(run_id, previous, checkpoint, cleanup)
            except RunError as error:  # nothing has begun
                raise InputError(str(error)) from error
        simulation, snapshots = self.simulation, sorted(self.pending) if judged else []
        self.in_space = InSpace(simulation.grid, snapshots)
        self.in_time = InTime(
            comm,
            settings.stepping,
            snapshots,
            simulation.first_levels.events,
            simulation.model.damping,
            simulation.gamma,
            simulation.resolvent,
        )
        self.in_time.begin(self.first_step + 1 if checkpoint else 0)
        self._norm, self._largest_norm = 0.0, previous.largest_norm if previous else 0.0

    def _open_store(
        self, run_id: str, previous: Previous | None, checkpoint: Checkpoint | None, cleanup: ExitStack
    ) -> None:
        settings, simulation, grid = self.settings, self.simulation, self.simulation.grid
        self.first_step = checkpoint.step if checkpoint else 0
        kept = previous.snapshots if previous else {}
        # What lies behind the checkpoint can no longer be computed.
        steps = sorted({*kept, *(n for n in settings.output.snapshots if n > self.first_step or n == 0)})
        self.pending = {n: index for index, n in enumerate(steps) if not kept.get(n)}
        self.store: MemoryResult | ResultFile
        self.history_file = None
        if self.path is None:
            self.store = MemoryResult(settings, grid, steps)
            return
        self._verify_claim()
        path = paths.history_path(self.path)
        self.history_file = HistoryFile(path, grid, run_id, simulation.history, simulation.fit, settings.stepping.steps)
        cleanup.callback(self.history_file.close)
        if checkpoint and previous:
            if checkpoint.step >= len(previous.mass):
                raise InputError(f"{self.path} is older than {path}. Remove that to start from t = 0.")
            self.history_file.restore(checkpoint)
            simulation.resume(previous.mass[: checkpoint.step + 1])
        self.store = store = ResultFile(self.path, settings, grid, steps, run_id)
        cleanup.callback(store.file.discard)
        store.prepare(restarting=previous is not None)
        if not previous:
            on_root(self.comm, lambda: path.unlink(missing_ok=True))
        store.file.publish()

    def _verify_claim(self) -> None:
        with together(self.comm):
            if self.claim:
                self.claim.verify()

    def levels(
        self,
        stop: Callable[[], bool] = lambda: False,
        progress: Callable[[int], None] = lambda n: None,
        lockstep: bool = False,
    ) -> Generator[tuple[int, Array], None, None]:
        """Run to the end, or until the wall time is up or any rank's `stop()` is true, yielding (n, u^n).

        In `lockstep`, each level is checked and stored before it is yielded; otherwise that is done in batches.
        """
        stepping, output = self.settings.stepping, self.settings.output
        every, now = output.checkpoint_every, time.monotonic()
        size = self.history_file.size if self.history_file and self.simulation.fit else 0
        self._checkpoint_due = now + max(_CHECKPOINT_AFTER, size / 1e8 / _CHECKPOINT_SHARE)
        self._commit_due = now + _CONFER_EVERY
        stride, meeting, met = 1, self.first_step, (self.first_step - 1, now)
        try:
            for n, u in self.simulation.levels():
                self.in_time.observe(n, u)
                if lockstep or n >= meeting or n in self.pending or (every and n % every == 0):
                    with _stage("output"):
                        self._store(n, u)
                        stopping, overdue, may_commit, wait = self._confer(stop(), n - met[0], met[1])
                        if may_commit or (lockstep and n in output.snapshots):
                            self._commit()
                        stride = max(1, min(2 * stride, int(wait), MAX_BATCH))
                        meeting, met = n + stride, (n, time.monotonic())
                        if every != 0 and (n == stepping.steps or stopping or (n % every == 0 if every else overdue)):
                            self._checkpoint()
                    progress(n)
                    if n == stepping.steps or stopping:
                        self._finish("finished" if n == stepping.steps else "stopped")
                yield n, u
                if self.status != "running":
                    return
            self._finish("finished")  # killed after its last checkpoint
        except GeneratorExit:
            if self.status == "running":
                self._store_series()
                if every != 0:
                    self._checkpoint()
                self._finish("stopped")
            raise
        except (InputError, RunError):
            with suppress(InputError, RunError):
                self._store_series()
            with suppress(RunError):
                self._finish("failed")
            raise

    def _confer(self, stop: bool, steps: int, since: float) -> Array:
        """Agree whether to stop, to checkpoint and to commit, and how many steps to take until the next meeting."""
        now, limit = time.monotonic(), self.settings.output.max_wall_time
        late = limit is not None and now - self.began >= limit
        clock = [
            late,
            now > self._checkpoint_due,
            now > self._commit_due,
            _CONFER_EVERY * steps / max(now - since, 1e-9),
        ]
        return total(self.comm, np.multiply(clock, self.comm.rank == 0) + np.array([stop, 0, 0, 0]), MPI.MAX)

    def _store_series(self) -> None:
        self.simulation.forcing.raise_errors()
        first, series = self.simulation.series.collect()
        self.iterations += int(series["iterations"].sum())
        try:
            require_bounded(first, series, self.simulation.ceiling)
        finally:
            good = np.logical_and.accumulate(np.isfinite(series["l2_norm"]))
            self.store.write_series(first, {name: values[good] for name, values in series.items()})
        if len(norms := series["l2_norm"]):
            self._norm, self._largest_norm = norms[-1], max(self._largest_norm, norms.max())

    def _store(self, n: int, u: Array) -> None:
        self._store_series()
        grid, t, exact = self.simulation.grid, float(self.settings.stepping.time(n)), self.settings.problem.exact
        if exact and n == self.settings.stepping.steps:
            self.error = distance(grid, u, exact, t)
        if n in self.pending:
            fields = {"u": grid.legendre(u)}
            if self.gradient:
                fields |= {f"p_{axis.name}": grid.legendre(self.gradient(a, u, t)) for a, axis in enumerate(grid.axes)}
            self.store.write_snapshot(self.pending.pop(n), t, fields, self.error[0] if self.error else np.nan)
            if n in self.in_space.steps:
                self.in_space.judge(t, fields["u"], self._norm, self._largest_norm)
            self.in_time.judge(n, self._norm, self._largest_norm)

    def _commit(self) -> None:
        if self.path:
            start = time.monotonic()
            self._verify_claim()
            self.store.commit()
            now = time.monotonic()
            self._commit_due = now + (now - start) / _COMMIT_SHARE

    def _checkpoint(self) -> None:
        if self.history_file and isinstance(self.store, ResultFile):
            start = time.monotonic()
            self._commit()
            self.store.file.sync()  # a restart trusts the result up to the checkpoint
            self.history_file.save()
            now = time.monotonic()
            self._checkpoint_due = now + max(_CHECKPOINT_AFTER, (now - start) / _CHECKPOINT_SHARE)

    def _finish(self, status: str) -> None:
        self.status = status
        self.in_time.conclude(self._largest_norm)
        self.store.finish(status)
