"""A run's check of whether its cells and its steps resolve its snapshots.

The error in space is estimated from the jumps of the solution between cells. The check of the error in time belongs to
the scheme. Each of the two warns at most once in a run. See docs/accuracy.md.
"""

import math
from collections.abc import Sequence

from ..ldg import error_estimate
from ..ldg.interface import Measurements
from ..ldg.mixed_space import MixedSpace
from ..model.functions import Array
from ..runtime.parallel import allreduce, warn
from ..time.interface import SnapshotCheck


class ResolutionCheck:
    """Estimates the errors of the snapshots at the given levels as they are stored, and warns if they are large.

    Errors are relative to the solution's norm. The largest norm so far shows when a solution has decayed so much that
    its relative error no longer matters.
    """

    def __init__(
        self, mixed_space: MixedSpace, time_check: SnapshotCheck, snapshots: Sequence[int], largest_norm: float
    ) -> None:
        self.mixed_space = mixed_space
        self.time_check = time_check
        self.estimates: dict[float, float] = {}  # These are the relative errors in space, by the snapshots' times.
        self._levels_to_estimate = set(error_estimate.judged(snapshots))
        self._latest_norms: dict[str, float] = {}  # A key is a species' prefix, or is empty for all of them together.
        self._largest_norm = largest_norm

    def note_norms(self, series: dict[str, Array]) -> None:
        """Take the latest norms, and the largest, from a batch of the series."""
        prefixes = ("", *self.mixed_space.prefixes)
        self._latest_norms = {prefix: float(series[f"{prefix}l2_norm"][-1]) for prefix in prefixes}
        self._largest_norm = max(self._largest_norm, float(series["l2_norm"].max()))

    def judge(self, n: int, t: float, fields: dict[str, Array]) -> None:
        """Check the snapshot at level n, whose norms must be the last noted. In space, the worst species counts."""
        self.time_check.judge(n, self._latest_norms[""], self._largest_norm)
        if n not in self._levels_to_estimate:
            return
        estimate = max(
            self._relative_error(space, fields[f"{prefix}u"], self._latest_norms[prefix])
            for space, prefix in zip(self.mixed_space.spaces, self.mixed_space.prefixes)
        )
        worst_so_far = max(self.estimates.values(), default=0)
        if worst_so_far <= error_estimate.TOO_LARGE < estimate:  # Only the first poor snapshot draws a warning.
            warn(self.mixed_space.comm, error_estimate.complaint(estimate, t, self.mixed_space.spaces[0].is_simplicial))
        self.estimates[t] = estimate

    def _relative_error(self, space: Measurements, coefficients: Array, norm: float) -> float:
        scaled = coefficients / (norm or 1.0)  # The scaling keeps the squares from underflowing or overflowing.
        error = norm * math.sqrt(allreduce(space.comm, space.squared_error(scaled)))
        return error_estimate.relative(error, norm, self._largest_norm)

    def conclude(self) -> None:
        """Give any warning about the error in time, which has to wait until the run's largest norm is known."""
        self.time_check.conclude(self._largest_norm)
