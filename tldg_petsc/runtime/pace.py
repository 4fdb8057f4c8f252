"""When the ranks meet to sum the series and look at the clock, and what they agree to do then."""

import time
from typing import NamedTuple

import numpy as np

from .parallel import MPI, Comm, allreduce

MAX_BATCH = 2048  # levels between meetings, at most
_MEET_EVERY = 0.1  # seconds
_CHECKPOINT_AFTER = 30.0  # seconds, at least
# Shares of the time that may go on checkpoints, and on waiting for the disk before data are marked as whole.
_CHECKPOINT_SHARE = 0.04
_COMMIT_SHARE = 0.02
_DISK_SPEED = 1e8  # bytes a second, until a checkpoint has been timed


class Agreed(NamedTuple):
    stop: bool
    checkpoint: bool
    commit: bool


class Pace:
    """Rank 0's clock decides for all."""

    def __init__(self, comm: Comm, deadline: float, checkpoint_size: float) -> None:
        """`deadline` is on the monotonic clock, and `checkpoint_size` in bytes."""
        self.comm = comm
        self.deadline = deadline
        self.next_meeting = 0
        self._stride = 1
        self._met_at = -1
        self._met = time.monotonic()
        self._commit_due = self._met + _MEET_EVERY
        self.checkpoint_took(checkpoint_size / _DISK_SPEED)

    def meet(self, n: int, stop: bool) -> Agreed:
        """`n` counts the chances to meet. Any rank may ask to `stop`."""
        now = time.monotonic()
        votes = np.array([stop, 0.0, 0.0, 0.0])
        if self.comm.rank == 0:
            steps_until_next = _MEET_EVERY * (n - self._met_at) / max(now - self._met, 1e-9)
            votes += [now >= self.deadline, now > self._checkpoint_due, now > self._commit_due, steps_until_next]
        stopping, checkpoint, commit, steps = allreduce(self.comm, votes, MPI.MAX)
        self._stride = max(1, min(2 * self._stride, int(steps), MAX_BATCH))
        self.next_meeting = n + self._stride
        self._met_at = n
        self._met = now
        return Agreed(bool(stopping), bool(checkpoint), bool(commit))

    def commit_took(self, seconds: float) -> None:
        self._commit_due = time.monotonic() + seconds / _COMMIT_SHARE

    def checkpoint_took(self, seconds: float) -> None:
        self._checkpoint_due = time.monotonic() + max(_CHECKPOINT_AFTER, seconds / _CHECKPOINT_SHARE)
