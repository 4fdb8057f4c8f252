"""The numbers recorded at every level. Ranks keep their shares, and sum them many levels at a time."""

from collections.abc import Sequence

import numpy as np

from ..errors import RunError
from ..ldg.mixed_space import MixedSpace
from ..model.functions import Array
from ..model.settings import AdaptiveSteps, UniformSteps
from ..runtime.norms import joined_norms, local_norm
from ..runtime.pace import MAX_BATCH
from ..runtime.parallel import allreduce
from ..time.interface import TimeLevel


class Series:
    def __init__(
        self, mixed_space: MixedSpace, stepping: UniformSteps | AdaptiveSteps, stepper_series: Sequence[str]
    ) -> None:
        """`stepper_series` names the stepper's own series."""
        self.mixed_space = mixed_space
        self.spaces = mixed_space.spaces
        self.stepping = stepping
        self.stepper_series = stepper_series
        self.first = 0  # the earliest level not yet collected
        rows = min(MAX_BATCH, stepping.last_level) + 1
        count = len(self.spaces)
        self._shares = np.zeros((rows, count, self.spaces[0].functional_count))
        self._tallies = np.zeros((rows, len(stepper_series)))
        self._norms = np.zeros((rows, count))
        self._iterations = np.zeros(rows, np.int32)
        self._pending = 0

    @property
    def is_empty(self) -> bool:
        return not self._pending

    def record(self, level: TimeLevel) -> None:
        row = self._pending
        for i, u in enumerate(level.u if level.u.ndim > 1 else (level.u,)):
            self.spaces[i].local_functionals(u, self._shares[row, i])
            self._norms[row, i] = local_norm(u)
        self._iterations[row] = level.iterations
        if level.stepper_series:
            self._tallies[row] = level.stepper_series
        self._pending += 1

    def collect(self) -> tuple[int, dict[str, Array]]:
        """The first level recorded since the last call, and each series from there on."""
        comm = self.mixed_space.comm
        first = self.first
        count = self._pending
        self.first = first + count
        self._pending = 0
        norms = joined_norms(comm, self._norms[:count])
        series = self.mixed_space.series(allreduce(comm, self._shares[:count]), norms)
        if self.stepper_series:
            series |= dict(zip(self.stepper_series, allreduce(comm, self._tallies[:count]).T))
        series |= {"iterations": self._iterations[:count].copy()}
        return first, series | {"time": self.stepping.time(first + np.arange(count))}


def require_bounded(first: int, series: dict[str, Array], limit: float) -> None:
    """Raise at the first level whose norm is not finite, or is over `limit`."""
    norms = series["l2_norm"]
    if np.all(norms < limit):
        return
    i = np.argmin(norms < limit)
    where = f"step {first + i} (t = {series['time'][i]:g})"
    if np.isfinite(norms[i]):
        raise RunError(f"the solution is blowing up at {where}. Use -tldg_order 2, or a smaller -tldg_dt.")
    raise RunError(
        f"the solution is not finite at {where}. Check that -tldg_source and the boundary values are finite then, "
        "and that a negative -tldg_reaction has not made it overflow."
    )
