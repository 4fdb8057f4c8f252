"""When the ranks meet, and what they agree to do then.

A meeting is a synchronisation of all the ranks, at which they sum the series and look at the clock. Between meetings,
each rank only keeps its own parts of the series, so that a cheap step needs no communication for them.
"""

import time
from typing import NamedTuple

import numpy as np

from .parallel import MPI, Comm, allreduce

# At most this many levels pass between two meetings, which bounds the buffer of the series.
MAX_BATCH = 2048
# The ranks meet after about this many seconds, so that a request to stop seems to act at once.
_MEET_EVERY = 0.1
# At least this many seconds pass between two checkpoints.
_CHECKPOINT_AFTER = 30.0
# Checkpoints and commits may each take their own fraction of the wall time.
_CHECKPOINT_FRACTION = 0.04
_COMMIT_FRACTION = 0.02
# Until a checkpoint has been timed, the disk is assumed to write this many bytes in a second, as a slow one does.
_DISK_SPEED = 1e8


class Agreed(NamedTuple):
    """The decisions of a meeting. To commit is to flush the result file, and then mark its data as complete."""

    stop: bool
    checkpoint: bool
    commit: bool


class Pace:
    """The schedule of the meetings, commits and checkpoints. Rank 0's clock decides for all."""

    def __init__(self, comm: Comm, deadline: float, checkpoint_size: float) -> None:
        """The `deadline` is on the monotonic clock, and `checkpoint_size` is in bytes."""
        self.comm = comm
        self.deadline = deadline
        self.next_meeting = 0
        self._stride = 1
        self._met_at = -1
        self._met = time.monotonic()
        self._commit_due = self._met + _MEET_EVERY
        self.checkpoint_took(checkpoint_size / _DISK_SPEED)

    def meet(self, n: int, stop: bool) -> Agreed:
        """Return the decisions, and set `next_meeting`. `n` counts the chances to meet. Any rank may ask to `stop`."""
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
        """Schedule the next commit, given how long the last one took."""
        self._commit_due = time.monotonic() + seconds / _COMMIT_FRACTION

    def checkpoint_took(self, seconds: float) -> None:
        """Schedule the next checkpoint, given how long the last one took."""
        self._checkpoint_due = time.monotonic() + max(_CHECKPOINT_AFTER, seconds / _CHECKPOINT_FRACTION)
