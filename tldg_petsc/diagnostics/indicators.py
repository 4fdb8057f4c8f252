"""Error indicators, which say in which cells, and along which axes, the error in space is made.

They come from the second solution, whose degree exceeds the run's degree k. Its tail is the part that has a degree
above k. Each indicator is a guess at the relative error that one cell causes:

- in a snapshot, the L2 norm of the tail, relative to the snapshot's size;
- at a probe in the cell, the peak of the tail, relative to the probe's range;
- in everything else, such as a flux, a distant probe or a later snapshot, the square of the tail's relative size. This
  is the pollution error, which in a Galerkin method has twice the order of the local error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..ldg.interface import Space
from ..model.functions import Array
from ..runtime.parallel import MPI, allreduce
from .scales import Scales, SnapshotError

# A step counts towards the range of u in each cell from this elapsed fraction on. Earlier, u may be a point mass.
_SETTLED = 0.1
# The error at a probe is taken to be at least this fraction of the peak of the tail in its cell.
_LEAST_SHARE_OF_PEAK = 0.2


@dataclass(frozen=True)
class CellIndicators:
    """The indicators of one species, on every rank.

    Each is a list with an array for each axis of a box, which has an entry for each layer of cells across that axis. A
    mesh has one array, with an entry for each cell.
    """

    snapshots: list[Array]
    probes: list[Array]
    pollution: list[Array]


class IndicatorRecorder:
    """Collects the tails of one species' second solution during its run."""

    def __init__(self, space: Space, degree: int, probes: Sequence[tuple[float, ...]]) -> None:
        """The tail is the part of a degree above `degree`."""
        self._space = space
        self._degree = degree
        view = space.cell_view
        self._nodes = view.nodes(np.arange(view.count))
        self._roots = space.one[self._nodes]
        self._root_of_volumes = np.linalg.norm(self._roots, axis=1, keepdims=True)
        self._probe_cells = [view.touching(point) for point in probes]
        self._largest_tails = self._tails(0 * self._roots)
        self._lowest = np.full(view.count, np.inf)
        self._highest = np.full(view.count, -np.inf)
        self._snapshots: list[tuple[SnapshotError, Array]] = []
        self._left_out = np.zeros(0, int)

    def _tails(self, values: Array) -> Array:
        """Return the root mean square of the tail as [cell, direction], given the nodal values as [cell, node]."""
        scale = np.abs(values).max() or 1.0
        squares = self._space.cell_view.mode_squares(values / scale)
        return np.asarray(scale * np.sqrt(squares[..., self._degree + 1 :].sum(axis=-1)))

    def note_step(self, u: Array, elapsed_fraction: float) -> None:
        """Take note of a step, with `elapsed_fraction` as its weight. Diffusion forgets the moments after a switch."""
        values = u[self._nodes] / self._roots
        np.maximum(self._largest_tails, elapsed_fraction * self._tails(values), out=self._largest_tails)
        if elapsed_fraction > _SETTLED:
            np.minimum(self._lowest, values.min(axis=1), out=self._lowest)
            np.maximum(self._highest, values.max(axis=1), out=self._highest)

    def note_snapshot(self, u: Array, snapshot: SnapshotError, left_out: Array) -> None:
        """Take note of a snapshot, and of the cells at unbounded points that its error leaves out."""
        self.note_step(u, 1.0)
        norms = self._tails(u[self._nodes] / self._roots) * self._root_of_volumes
        norms[left_out] = 0.0
        self._left_out = left_out
        self._snapshots.append((snapshot, norms))

    def least_probe_errors(self) -> Array:
        """Return the least error to believe at each probe. In a poor cell, two solutions may agree at one point."""
        peaks = [self._peaks(cells).max(initial=0) for cells in self._probe_cells]
        return np.asarray(_LEAST_SHARE_OF_PEAK * allreduce(self._space.comm, np.array(peaks, float), MPI.MAX))

    def _peaks(self, cells: Array) -> Array:
        """Return the tail's peak in these cells, as [cell, direction], taking it for one Legendre polynomial."""
        return np.asarray(np.sqrt(2 * self._degree + 3) * self._largest_tails[cells])

    def indicators(self, scales: Scales, probe_errors: Array) -> CellIndicators:
        """Return the indicators, given the estimated error of each probe, which its indicator need not exceed."""
        in_snapshots = np.max([norms / scales.of_snapshot(snapshot) for snapshot, norms in self._snapshots], axis=0)
        tails = self._largest_tails
        at_probes = np.zeros_like(tails)
        for cells, size, error in zip(self._probe_cells, scales.of_series("probes"), probe_errors):
            peaks = self._peaks(cells) / max(size, 1e-300)
            at_probes[cells] = np.maximum(at_probes[cells], np.minimum(peaks, error))
        # The indicator of pollution is (tail / max(range of u in the cell, weakest))^2. A signal that passes through a
        # cell keeps its relative error as it fades. No signal matters that is weaker than any series records.
        typical = scales.typical_size("probes")
        fluxes = [f"flux_{outlet}" for outlet in self._space.outlets]
        weak = [typical * float(scales.of_series(name)) / max(scales.typical_size(name), 1e-300) for name in fluxes]
        weakest = max(min(typical, *weak, *scales.of_series("probes"), np.inf), 1e-300)
        pollution = (tails / np.maximum(self._highest - self._lowest, weakest)[:, None]) ** 2
        pollution[self._left_out] = 0.0
        return CellIndicators(
            snapshots=[np.sqrt(squares) for squares in self._gathered(in_snapshots**2, np.add, MPI.SUM)],
            probes=self._gathered(at_probes, np.maximum, MPI.MAX),
            pollution=self._gathered(pollution, np.maximum, MPI.MAX),
        )

    def _gathered(self, values: Array, reduction: np.ufunc, op: object) -> list[Array]:
        """Reduce values[cell, direction] over each layer of cells across that direction, and over the ranks."""
        space = self._space
        indices = space.cell_layout.indices(space.comm.rank)
        values = values.reshape(*map(len, indices), -1)
        gathered = []
        for a, (own, count) in enumerate(zip(indices, space.cell_layout.shape)):
            whole = np.zeros(count)
            whole[own] = reduction.reduce(np.moveaxis(values[..., a], a, 0).reshape(len(own), -1), axis=1)
            gathered.append(allreduce(space.comm, whole, op))
        return gathered
