"""The sizes that errors in space are relative to. A constant background counts in none of them.

- A snapshot's size is the L2 norm of u minus its mean.
- A probe, a flux or a mass has the size of its range over the run.
- A series that hardly changes has no range to speak of. It gets its natural size, which is what it would change by if
  u changed everywhere by its typical amount.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..ldg.interface import Space
from ..model.functions import Array, depends_on
from ..model.kernels import VariableOrder
from ..runtime.norms import norm
from ..runtime.parallel import allreduce

# A series whose range is below this fraction of its natural size counts as constant. A flux through a distant wall is
# an example. The tolerance in time would not make such a series right either.
_CONSTANT = 1e-5
# A snapshot below this fraction of the largest has decayed, and its shape no longer matters.
_DECAYED = 1e-6
# Neither does the shape of a snapshot that has evened out to within this fraction of its own norm.
_EVEN = 1e-3
# An error below this fraction of a value, with its background, may be rounding. It is a few thousand rounding errors.
ROUNDING = 1e-12
# The series give the variation of u as the root of a difference of squares, which is noise below this part of u.
_NO_VARIATION = 1e-7
# A cell at a pole is left out of a snapshot once it holds less than this fraction of the snapshot's squared size.
_SMALL_SHARE = 0.01


class SnapshotError(NamedTuple):
    """The L2 norms that decide a snapshot's relative error."""

    t: float
    error: float
    size: float  # This is the norm of u minus its mean.
    norm: float


class Scales:
    """The scales of one species. They grow as the levels of its series are added, in order."""

    def __init__(self, space: Space, final_time: float) -> None:
        self._space = space
        self._root_of_volume = norm(space.comm, space.one)
        self._first_two: dict[str, Array] = {}  # These are the values at the levels 0 and 1.
        self._lowest: dict[str, Array] = {}  # These two leave out level 0.
        self._highest: dict[str, Array] = {}
        self._largest_norm = 0.0
        self._largest_variation = 0.0
        self._outflows_of_one = np.abs(allreduce(space.comm, space.outflow(space.one))) if space.outlets else ()
        self._storage_rate = _storage_rate(space, final_time)

    def add(self, series: Mapping[str, Array]) -> None:
        """Take note of some more levels. The series are named without the species' prefix."""
        is_later = series["time"] > 0
        for name, values in series.items():
            known = self._first_two.get(name, values[:0])
            self._first_two[name] = np.concatenate([known, values[: 2 - len(known)]])
            if is_later.any():
                self._lowest[name] = np.fmin(self._lowest.get(name, np.nan), np.fmin.reduce(values[is_later]))
                self._highest[name] = np.fmax(self._highest.get(name, np.nan), np.fmax.reduce(values[is_later]))
        # The norm of an initial point mass depends only on the cells.
        counted = is_later | (not self._space.problem.initial_point)
        norms = series["l2_norm"][counted]
        uniform_fractions = series["mass"][counted] / self._root_of_volume / norms.clip(min=1e-300)
        variations = norms * np.sqrt((1 - uniform_fractions**2).clip(min=0))
        self._largest_norm = max(self._largest_norm, norms.max(initial=0))
        self._largest_variation = max(self._largest_variation, variations.max(initial=0))

    @property
    def has_levels(self) -> bool:
        """Return whether any level after t = 0 has been added."""
        return bool(self._lowest)

    @property
    def amplitude(self) -> float:
        """Return the largest L2 norm of u minus a constant background. If nothing varies, it is the norm of u."""
        amplitude = math.hypot(self._largest_variation, float(self.extent("mass")) / 2 / self._root_of_volume)
        return amplitude if amplitude > _NO_VARIATION * self._largest_norm else self._largest_norm

    @property
    def signal_fraction(self) -> float:
        """Return the amplitude as a fraction of the norm. It is small if there is a large background."""
        return min(1.0, self.amplitude / self._largest_norm) if self._largest_norm else 1.0

    def extent(self, name: str) -> Array:
        """Return the range of a series over the run.

        At t = 0, a flux or the value at a point mass may be infinite in truth, and then depends only on the cells. Such
        a value extends the range by no more than the magnitude of the next one.
        """
        first, second = self._first_two[name]
        lowest = self._lowest[name]
        highest = self._highest[name]
        if name.startswith("flux_") or (self._space.problem.initial_point and "mass" not in name):
            return np.fmax(highest - lowest, np.minimum(np.abs(first - second), np.abs(second)))
        return np.fmax(highest, first) - np.fmin(lowest, first)

    def magnitude(self, name: str) -> Array:
        """Return the largest absolute value of a series after t = 0."""
        return np.fmax(self._highest[name], -self._lowest[name])

    def natural_size(self, name: str) -> float:
        """Return the typical change of a series of this kind."""
        if name.startswith("flux_"):
            fluxes = [float(self.extent(f"flux_{outlet}")) for outlet in self._space.outlets]
            return float(np.nanmax([self._storage_rate * self.natural_size("mass"), *fluxes]))
        if name == "l2_norm":
            return self.amplitude
        return self.amplitude / self._root_of_volume if name == "probes" else self.amplitude * self._root_of_volume

    def of_series(self, name: str) -> Array:
        """Return the size that the error of a series is relative to. The probes have one each."""
        extent = self.extent(name)
        natural = self.natural_size(name)
        if name == "l2_norm":  # Moving u about need not change its norm, so the range says little of its size.
            return np.maximum(extent, natural)
        return np.where(extent > _CONSTANT * natural, extent, np.fmax(natural, self._steady_size(name)))

    def _steady_size(self, name: str) -> Array | float:
        """Return the magnitude of a flux, which has a meaning even if it is steady. Other series give zero."""
        return self.magnitude(name) if name.startswith("flux_") else 0.0

    def relative(self, name: str, errors: Array, is_finished: bool = True) -> Array:
        """Return the errors of a series, without what may be rounding, as fractions of its size.

        Until a run is finished, a series may not have begun to move, so its natural size is the least that counts.
        """
        size = np.maximum(self.of_series(name), 1e-300 if is_finished else self.natural_size(name) + 1e-300)
        rounding = ROUNDING * (self.magnitude(name) + self.natural_size(name) / self.signal_fraction)
        if name.startswith("flux_"):  # A flux is a difference of terms that may be far larger than itself.
            gain = self._outflows_of_one[self._space.outlets.index(name.removeprefix("flux_"))]
            rounding += ROUNDING / 100 * gain * self._largest_norm / self._root_of_volume
        return np.asarray((errors - rounding).clip(min=0) / size)

    def of_snapshot(self, snapshot: SnapshotError) -> float:
        """Return the size that the error of a snapshot is relative to."""
        return max(snapshot.size, _DECAYED * self.amplitude, _EVEN * min(self.amplitude, snapshot.norm), 1e-300)

    def relative_snapshot(self, snapshot: SnapshotError) -> float:
        """Return a snapshot's error, without what may be rounding, as a fraction of its size."""
        return max(snapshot.error - ROUNDING * snapshot.norm, 0.0) / self.of_snapshot(snapshot)


class SnapshotNorms:
    """Measures the snapshots of one species, leaving out the cells at the poles of u once those are small."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._volume = norm(space.comm, space.one) ** 2
        self._poles = [space.cell_view.touching(point) for point in space.problem.poles]
        # These are this rank's cells that the last snapshot has left out.
        self.left_out = np.zeros(0, int)

    def variation(self, u: Array) -> tuple[Array, float]:
        """Return u minus its mean, scaled to a norm of 1 so that its squares cannot underflow, and its true norm."""
        space = self._space
        variation = u - allreduce(space.comm, space.one @ u) / self._volume * space.one
        size = norm(space.comm, variation)
        variation /= size or 1.0
        return variation, size

    def error(self, t: float, u: Array, variation: Array, size: float, squares: Array) -> SnapshotError:
        """Return the norms, given the result of `variation`, and the squared error in each cell over `size` squared."""
        comm = self._space.comm
        shares = [allreduce(comm, np.sum(variation[self._space.cell_view.nodes(cells)] ** 2)) for cells in self._poles]
        small = [cells for cells, share in zip(self._poles, shares) if share < _SMALL_SHARE]
        self.left_out = np.concatenate([self.left_out[:0], *small])
        squares[self.left_out] = 0.0
        return SnapshotError(t, (size or 1.0) * math.sqrt(allreduce(comm, squares.sum())), size, norm(comm, u))


def _storage_rate(space: Space, duration: float) -> float:
    """Return the flux that changes the mass by 1 in this time. It is the sum of the kernels' symbols at 1 / time."""
    rate = 0.0
    for term in space.problem.time_terms:
        kernel = term.kernel
        if isinstance(kernel, VariableOrder):
            time = {"t": duration} if depends_on(kernel.order, "t") else {}
            kernel = kernel.frozen_at(np.array(space.range_of(kernel.order, **time)[1:]))
        capacity = term.storage.capacity
        largest = capacity if isinstance(capacity, float) else space.range_of(capacity)[1]
        rate += largest * float(kernel.symbol(1 / duration + term.tempering))
    return rate
