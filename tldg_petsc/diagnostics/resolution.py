"""A run's judgement of its own snapshots: whether the cells and the steps resolve them. Each warns once."""

import math
from collections.abc import Sequence

from ..ldg import error_estimate
from ..ldg.interface import Measurements
from ..ldg.mixed_space import MixedSpace
from ..model.functions import Array
from ..runtime.parallel import allreduce, warn
from ..time.interface import SnapshotCheck


class Resolution:
    def __init__(
        self, mixed_space: MixedSpace, in_time: SnapshotCheck, snapshots: Sequence[int], largest_norm: float
    ) -> None:
        self.mixed_space = mixed_space
        self.in_time = in_time
        self.steps = set(error_estimate.judged(snapshots))
        self.estimates: dict[float, float] = {}  # of the relative error in space, by time
        self._norms = dict[str, float]()
        self._largest = largest_norm

    def note_norms(self, series: dict[str, Array]) -> None:
        self._norms = {prefix: float(series[f"{prefix}l2_norm"][-1]) for prefix in ("", *self.mixed_space.prefixes)}
        self._largest = max(self._largest, float(series["l2_norm"].max()))

    def judge(self, n: int, t: float, fields: dict[str, Array]) -> None:
        """Judge the snapshot whose norms were noted last, by its worst species."""
        self.in_time.judge(n, self._norms[""], self._largest)
        if n not in self.steps:
            return
        estimate = max(
            self._estimate(space, fields[f"{prefix}u"], self._norms[prefix])
            for space, prefix in zip(self.mixed_space.spaces, self.mixed_space.prefixes)
        )
        if estimate > error_estimate.TOO_LARGE >= max(self.estimates.values(), default=0):
            warn(self.mixed_space.comm, error_estimate.complaint(estimate, t, self.mixed_space.spaces[0].is_simplicial))
        self.estimates[t] = estimate

    def _estimate(self, space: Measurements, coefficients: Array, norm: float) -> float:
        scaled = coefficients / (norm or 1.0)  # so that squares neither underflow nor overflow
        return error_estimate.relative(
            norm * math.sqrt(allreduce(space.comm, space.squared_error(scaled))), norm, self._largest
        )

    def conclude(self) -> None:
        self.in_time.conclude(self._largest)
