"""The numbers recorded at every level. Ranks keep their shares, and sum them many levels at a time."""

from collections.abc import Sequence

import numpy as np

from ..errors import RunError
from ..problem import Array, Output, Stepping
from ..runtime.parallel import total
from ..space.box.grid import Grid
from ..space.box.measures import Moments, Probes, joined_norms, local_norm

MAX_BATCH = 2048


class Series:
    def __init__(self, grid: Grid, output: Output, stepping: Stepping, tallies: Sequence[str]) -> None:
        """`tallies` names the further series, of which the stepper hands in each rank's share."""
        self.grid, self.stepping, self.tallies = grid, stepping, tallies
        self.moments = Moments(grid)
        self.probes = Probes(grid, output.probes) if output.probes else None
        self.first = 0  # the earliest level not yet collected
        self._shares = np.zeros((min(MAX_BATCH, stepping.steps) + 1, self.moments.count + len(output.probes)))
        self._tallies = np.zeros((len(self._shares), len(tallies)))
        self._norms = np.zeros(len(self._shares))
        self._iterations = np.zeros(len(self._shares), np.int32)
        self._pending = 0

    def record(self, u: Array, iterations: int, tallies: Sequence[float]) -> None:
        row = self._pending
        if tallies:
            self._tallies[row] = tallies
        self._shares[row, : self.moments.count] = self.moments(u)
        if self.probes:
            self._shares[row, self.moments.count :] = self.probes(u)
        self._norms[row], self._iterations[row] = local_norm(u), iterations
        self._pending += 1

    def collect(self) -> tuple[int, dict[str, Array]]:
        """The first level recorded since the last call, and each series from there on."""
        first, count = self.first, self._pending
        self.first, self._pending = first + count, 0
        sums, norms = total(self.grid.comm, self._shares[:count]), joined_norms(self.grid.comm, self._norms[:count])
        mass, centres, variances = self.moments.summarise(sums, norms)
        series = {
            "mass": mass,
            "l2_norm": norms,
            "iterations": self._iterations[:count].copy(),
        }
        for axis, centre, variance in zip(self.grid.axes, centres, variances):
            series |= {f"centre_{axis.name}": centre, f"variance_{axis.name}": variance}
        if self.tallies:
            series |= dict(zip(self.tallies, total(self.grid.comm, self._tallies[:count]).T))
        series |= {"probes": sums[:, self.moments.count :], "time": self.stepping.time(first + np.arange(count))}
        return first, series


def require_bounded(first: int, series: dict[str, Array], limit: float) -> None:
    """Raise at the first level whose norm is not finite, or is over `limit`."""
    norms = series["l2_norm"]
    for i in np.flatnonzero(~(norms < limit))[:1]:
        where = f"step {first + i} (t = {series['time'][i]:g})"
        if np.isfinite(norms[i]):
            raise RunError(f"the solution is blowing up at {where}. Use -tldg_order 2, or a smaller -tldg_dt.")
        raise RunError(
            f"the solution is not finite at {where}. Check that -tldg_source and the boundary values are finite "
            "then, and that a negative -tldg_reaction has not made it overflow."
        )
