"""The errors of the probes and the fluxes, from the modes of u in their cells at every level.

A probe's error is the first mode that its cell's polynomial lacks. A flux has about the relative error that u has in
the cells along its boundary. In radial coordinates, both are at least what the cell's width implies. A probe or an
outlet is called a site here.
"""

from collections.abc import Sequence

import numpy as np

from ..ldg.interface import Space
from ..ldg.modes import next_mode
from ..model.functions import Array
from ..model.problem import Problem
from ..runtime.parallel import MPI, allreduce
from .scales import Scales

# About this many cells of each boundary are watched. A flux is an integral over them, for which a sample will do.
_CELLS_OF_A_BOUNDARY = 64
# The values in the watched cells are kept until they amount to this many numbers, and are then analysed together.
_BUFFER = 2**16
# A straight line whose mode of degree 1 has the size 1 changes by this much across its cell.
_SPAN_OF_A_LINE = 2 * np.sqrt(3)


class WatchedCells:
    """The cells of one species' sites, with the largest size that each of their modes has had."""

    def __init__(self, space: Space, probes: Sequence[tuple[float, ...]]) -> None:
        self._space = space
        view = space.cell_view
        problem = space.problem
        none = np.zeros(0, int)
        sites = [none if point in problem.unbounded_points else view.touching(point) for point in probes]
        for boundaries in problem.outlets.values():
            unknown = [i for i in boundaries if not _has_given_flux(problem, i)]
            sites.append(np.concatenate([none, *(view.along_boundary(i, _CELLS_OF_A_BOUNDARY) for i in unknown)]))
        self._probe_count = len(probes)
        self._site_of_cell = np.repeat(np.arange(len(sites)), list(map(len, sites)))
        self._cell_counts = allreduce(space.comm, [float(len(cells)) for cells in sites])
        radial_errors = [view.radial_errors(cells).max(initial=0) for cells in sites]
        self._radial_errors = allreduce(space.comm, np.array(radial_errors, float), MPI.MAX)
        self._nodes = view.nodes(np.concatenate([none, *sites]))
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

    def errors(self, scales: Scales, has_range: bool) -> dict[str, tuple[float, int]]:
        """Return the relative error of the probes and of each flux, with the level at which it is largest."""
        space = self._space
        found = {"probes": (0.0, 0)}
        if not len(self._cell_counts):
            return found
        modes, levels = self._modes_of_sites()
        count = self._probe_count
        if space.degree == 1:  # A slope alone shows no decay, so it is compared with at least the typical size of u.
            modes[..., 0] = modes[..., 0].clip(min=scales.typical_size("probes"))
        elif not space.problem.has_flow:
            # A flux by diffusion depends on the slope of u, and not on its value. So the change of u across the cell
            # takes the place of its range.
            modes[count:, :, 0] = _SPAN_OF_A_LINE * modes[count:, :, 1:].max(axis=(1, 2))[:, None]
        peaks = np.sqrt(2 * space.degree + 3) * next_mode(modes).max(axis=1)
        if count:
            radial = self._radial_errors * _SPAN_OF_A_LINE * modes[:, 0, 1]
            relative = scales.relative("probes", np.maximum(peaks, radial)[:count], has_range)
            found["probes"] = float(relative.max()), int(levels[relative.argmax()])
        for site, outlet in enumerate(space.outlets, count):
            name = f"flux_{outlet}"
            # A flow carries any background with it, so there only the range of the flux is at stake.
            size = scales.range_of(name) if space.problem.has_flow else scales.magnitude(name)
            error = np.asarray(size * peaks[site] / max(modes[site, 0, 0], 1e-300))
            radial = self._radial_errors[site] * scales.changes(name)
            found[name] = float(max(scales.relative(name, error, has_range), radial)), int(levels[site])
        return found

    def _modes_of_sites(self) -> tuple[Array, Array]:
        """Return the sizes of the modes as [site, direction, degree], and the worst level of each site.

        The sizes are averaged over a site's cells. The range of u over the run takes the place of the constant mode.
        """
        self._analyse_buffer()
        comm = self._space.comm
        modes = self._modes.copy()
        modes[..., 0] = (self._highest - self._lowest).clip(min=0)[:, None]
        sums = np.zeros((len(self._cell_counts), *modes.shape[1:]))
        np.add.at(sums, self._site_of_cell, modes)
        levels = np.zeros(len(sums))
        np.maximum.at(levels, self._site_of_cell, self._worst_level)
        return allreduce(comm, sums) / self._cell_counts.clip(min=1)[:, None, None], allreduce(comm, levels, MPI.MAX)


def _has_given_flux(problem: Problem, i: int) -> bool:
    """Return whether the condition on a boundary gives its whole flux, which then has no error."""
    boundary = problem.boundaries[i]
    is_given = boundary.kind == "flux" or (boundary.kind == "neumann" and not problem.has_flow)
    return is_given and boundary.value.variables.isdisjoint(problem.coupling.unknowns)
