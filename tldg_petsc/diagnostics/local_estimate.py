"""An estimate of the error in space from the run's own solution, for a run that is too large to be solved twice.

- A snapshot's error comes from the jumps of u between the cells, and from the highest modes at a point source.
- A probe's error is the first mode that its cell's polynomial lacks, extrapolated from the decay of the others.
- A flux has about the relative error that u has in the cells along its boundary, which is found in the same way.
- Any other series is an integral of u, so the error of the snapshots bounds it.

The cells of the probes and the boundaries are watched at every level. This estimate sees what the cells cannot hold at
some moment. It does not see an error that was made earlier or elsewhere, and has since been smoothed.
"""

from collections.abc import Sequence

import numpy as np

from ..ldg.interface import Space
from ..model.functions import Array
from ..runtime.parallel import MPI, allreduce
from .scales import Scales, SnapshotError, SnapshotNorms
from .space_error import Deviation

# About this many cells of each boundary are watched. A flux is an integral over them, for which a sample will do.
_CELLS_OF_A_BOUNDARY = 64
# The values in the watched cells are kept until they amount to this many numbers, and are then analysed together.
_BUFFER = 2**16


class LocalEstimate:
    """The estimate for one species."""

    def __init__(self, space: Space, probes: Sequence[tuple[float, ...]], final_time: float) -> None:
        self._space = space
        self.scales = Scales(space, final_time)
        self._norms = SnapshotNorms(space)
        self._snapshots: list[SnapshotError] = []
        view = space.cell_view
        problem = space.problem
        none = np.zeros(0, int)
        # A place is a probe or an outlet. It is watched in some cells, unless nothing is to be estimated there.
        places = [none if point in problem.poles else view.touching(point) for point in probes]
        for boundaries in problem.outlets.values():
            unknown = [i for i in boundaries if not _has_given_flux(space, i)]
            places.append(np.concatenate([none, *(view.along_boundary(i, _CELLS_OF_A_BOUNDARY) for i in unknown)]))
        self._release_cells = np.concatenate(
            [none, *(view.touching(own.point) for own in problem.linear.point_sources)]
        )
        self._probe_count = len(probes)
        self._place_of_cell = np.repeat(np.arange(len(places)), list(map(len, places)))
        self._cell_counts = allreduce(space.comm, [float(len(cells)) for cells in places])
        self._nodes = view.nodes(np.concatenate([none, *places]))
        self._roots = space.one[self._nodes]
        self._buffer = np.empty((1 + _BUFFER // (1 + self._nodes.size), *self._nodes.shape))
        self._buffered_levels: list[int] = []
        # For each watched cell, these are the extremes of u so far, and the largest size of the modes of each degree.
        self._lowest = np.full(len(self._nodes), np.inf)
        self._highest = np.full(len(self._nodes), -np.inf)
        self._modes = view.mode_squares(0 * self._roots)
        self._worst_level = np.zeros(len(self._nodes))  # The highest mode was largest at this level.

    def note_level(self, n: int, u: Array) -> None:
        """Keep the values in the watched cells. This does not communicate."""
        if self._nodes.size:
            u.take(self._nodes, out=self._buffer[len(self._buffered_levels)], mode="clip")
            self._buffered_levels.append(n)
            if len(self._buffered_levels) == len(self._buffer):
                self._analyse_buffer()

    def _analyse_buffer(self) -> None:
        levels = np.array(self._buffered_levels)
        self._buffered_levels = []
        values = self._buffer[: len(levels)] / self._roots
        if not len(levels) or not np.isfinite(values).all():
            return
        counted = (levels > 0) | (not self._space.problem.initial_point)
        self._lowest = np.minimum(self._lowest, values[counted].min(axis=(0, 2), initial=np.inf))
        self._highest = np.maximum(self._highest, values[counted].max(axis=(0, 2), initial=-np.inf))
        scale = np.abs(values).max() or 1.0
        modes = scale * np.sqrt(self._space.cell_view.mode_squares(values / scale))
        modes[levels == 0] = 0.0
        highest_modes = modes[..., -1].max(axis=2)
        is_worse = highest_modes.max(axis=0) > self._modes[..., -1].max(axis=1)
        self._worst_level[is_worse] = levels[highest_modes.argmax(axis=0)][is_worse]
        self._modes = np.maximum(self._modes, modes.max(axis=0))

    def note_snapshot(self, t: float, u: Array) -> None:
        space = self._space
        variation, size = self._norms.variation(u)
        squares = space.squared_errors(variation)
        # A cusp within a cell leaves no jump, but the cell's modes do not decay.
        nodes = space.cell_view.nodes(self._release_cells)
        highest_modes = space.cell_view.mode_squares(variation[nodes] / space.one[nodes])[..., -1].sum(axis=-1)
        at_releases = highest_modes * np.sum(space.one[nodes] ** 2, axis=1) * (space.degree > 0)
        squares[self._release_cells] = np.maximum(squares[self._release_cells], at_releases)
        self._snapshots.append(self._norms.error(t, u, variation, size, squares))

    def of_snapshots(self) -> Deviation:
        """Return the largest error of any snapshot so far."""
        errors = (Deviation(self.scales.relative_snapshot(own), own.t) for own in self._snapshots)
        return max(errors, default=Deviation(0.0, 0.0))

    def of_places(self, is_finished: bool) -> dict[str, tuple[float, int]]:
        """Return the relative error of the probes and of each flux, with the level at which it is largest."""
        space = self._space
        found = {"probes": (0.0, 0)}
        if not len(self._cell_counts):
            return found
        missing, variation, levels = self._missing_modes()
        count = self._probe_count
        if count:
            relative = self.scales.relative("probes", missing[:count], is_finished)
            found["probes"] = float(relative.max()), int(levels[relative.argmax()])
        for place, outlet in enumerate(space.outlets, count):
            name = f"flux_{outlet}"
            # A flow carries any background with it, so there only the range of the flux is at stake.
            size = self.scales.extent(name) if _has_flow(space) else self.scales.magnitude(name)
            error = size * missing[place] / max(variation[place], 1e-300)
            found[name] = float(self.scales.relative(name, error, is_finished)), int(levels[place])
        return found

    def _missing_modes(self) -> tuple[Array, Array, Array]:
        """Return, for each place, the peak of the first missing mode, the range of u, and the worst level.

        The sizes a_j of the modes are averaged over the place's cells, with the range of u for a_0. The missing one is
        a_k^2 / a_(k-1), but no more than a_k. At degree 0 there is no decay to go by, and it is zero.
        """
        self._analyse_buffer()
        comm = self._space.comm
        degree = self._space.degree
        modes = self._modes.copy()
        modes[..., 0] = (self._highest - self._lowest).clip(min=0)[:, None]
        sums = np.zeros((len(self._cell_counts), *modes.shape[1:]))
        np.add.at(sums, self._place_of_cell, modes)
        means = allreduce(comm, sums) / self._cell_counts.clip(min=1)[:, None, None]
        levels = np.zeros(len(means))
        np.maximum.at(levels, self._place_of_cell, self._worst_level)
        variation = means[:, 0, 0].copy()
        if degree == 1:  # A straight profile would not decay from its own range, so u's typical size takes that place.
            means[..., 0] = means[..., 0].clip(min=self.scales.natural_size("probes"))
        last = means[..., -1] * (degree > 0)
        # One mode may vanish by symmetry, so the decay is the faster of those over the last degree and the last two.
        ratios = [(last / means[..., degree - j].clip(min=1e-300)) ** (1 / j) for j in (1, 2) if j <= degree]
        missing = np.sqrt(2 * degree + 3) * last * np.min([np.ones_like(last), *ratios], axis=0)
        return missing.max(axis=1), variation, allreduce(comm, levels, MPI.MAX)


def _has_given_flux(space: Space, i: int) -> bool:
    """Return whether the condition on a boundary gives its whole flux, which then has no error."""
    problem = space.problem
    boundary = problem.boundaries[i]
    is_given = boundary.kind == "flux" or (boundary.kind == "neumann" and not _has_flow(space))
    return is_given and boundary.value.variables.isdisjoint(problem.coupling.unknowns)


def _has_flow(space: Space) -> bool:
    problem = space.problem
    return problem.linear.advective or bool(problem.varying and problem.varying.velocity)
