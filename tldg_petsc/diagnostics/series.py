"""The numbers recorded at every level. Ranks keep their shares, and sum them many levels at a time."""

from collections.abc import Sequence

import numpy as np

from ..errors import RunError
from ..ldg.mixed_space import Mixture
from ..model.functions import Array
from ..model.settings import Adaptive, Stepping
from ..runtime.norms import joined_norms, local_norm
from ..runtime.pace import MAX_BATCH
from ..runtime.parallel import total
from ..time.interface import Step


class Series:
    def __init__(self, mixture: Mixture, stepping: Stepping | Adaptive, tallies: Sequence[str]) -> None:
        """`tallies` names the stepper's own series."""
        self.mixture, self.spaces, self.stepping, self.tallies = mixture, mixture.spaces, stepping, tallies
        self.first = 0  # the earliest level not yet collected
        rows, count = min(MAX_BATCH, stepping.steps) + 1, len(self.spaces)
        self._shares, self._tallies = (
            np.zeros((rows, count, self.spaces[0].share_count)),
            np.zeros((rows, len(tallies))),
        )
        self._norms, self._iterations = np.zeros((rows, count)), np.zeros(rows, np.int32)
        self._pending = 0

    @property
    def is_empty(self) -> bool:
        return not self._pending

    def record(self, level: Step) -> None:
        row = self._pending
        for i, u in enumerate(level.u if level.u.ndim > 1 else (level.u,)):
            self.spaces[i].shares(u, self._shares[row, i])
            self._norms[row, i] = local_norm(u)
        self._iterations[row] = level.iterations
        if level.tallies:
            self._tallies[row] = level.tallies
        self._pending += 1

    def collect(self) -> tuple[int, dict[str, Array]]:
        """The first level recorded since the last call, and each series from there on."""
        comm, first, count = self.mixture.comm, self.first, self._pending
        self.first, self._pending = first + count, 0
        norms = joined_norms(comm, self._norms[:count])
        series = self.mixture.series(total(comm, self._shares[:count]), norms)
        if self.tallies:
            series |= dict(zip(self.tallies, total(comm, self._tallies[:count]).T))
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
