"""A refinement study: the same problem, with cells or steps doubled again and again."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..config.reader import Entries, Entry
from ..config.resolve import resolve
from ..config.table import PREFIX
from ..job import Job
from ..problem import Array, CellValues, Settings
from ..runtime.parallel import Comm, managed, together
from ..space.box.basis import along
from ..space.box.box import Box
from ..space.box.grid import split_cells
from ..space.box.measures import refine
from ..space.norms import norm

_NOT_FOR_A_STUDY = ("output", "snapshots", "snapshot_times", "max_wall_time", "gradient", "dt", "steps")


@dataclass(frozen=True)
class Row:
    cells: tuple[int, ...]
    steps: int
    h: float  # the mean width of a cell along x
    dt: float
    error: float  # against the exact solution or, without one, the next finer level
    order: float


class _Subdivided(CellValues):
    """The same field on cells that are cut into `factor` along each axis."""

    def __init__(self, field: CellValues, factor: int) -> None:
        self.field, self.factor, self.label, self.faces = field, factor, field.label, field.faces

    def read(self, cells: Sequence[Array]) -> Array:
        parents = [numbers // self.factor for numbers in cells]
        values, a = self.field.read(parents), self.faces
        if a is None:
            return values
        share = cells[a] % self.factor / self.factor
        parents[a] = parents[a] + (share > 0)
        return values + along(share, a, len(cells)) * (self.field.read(parents) - values)


def _subdivided_edges(edges: Array, factor: int) -> Array:
    return np.interp(np.arange((len(edges) - 1) * factor + 1) / factor, np.arange(len(edges)), edges)


def _refined(entries: Entries, base: Settings, space: int, time: int) -> Settings:
    changes = {
        "cells": [n * space for n in base.problem.cells],
        "steps": base.stepping.steps * time,
        "final_time": base.stepping.final_time,
        "snapshots": 1,
        **{name: _Subdivided(field, space) for name, field in base.cell_fields.items()},
    }
    for axis in base.problem.axes:
        if axis.listed_edges is not None:
            changes[f"edges_{axis.name}"] = _subdivided_edges(axis.listed_edges, space)
    kept = {name: entry for name, entry in entries.items() if name.removeprefix(PREFIX) not in _NOT_FOR_A_STUDY}
    settings = resolve(kept | {PREFIX + name: Entry(PREFIX + name, value) for name, value in changes.items()}, False)
    return replace(settings, warnings=())


def study(entries: Entries, base: Settings, comm: Comm, in_space: bool, in_time: bool, levels: int) -> Iterator[Row]:
    # Every level is cut among the ranks like the coarsest, so that two can be compared without moving either.
    partition = split_cells(base.problem.cells, comm.size)
    coarser, last_error = None, math.nan
    for level in range(levels):
        space, time = 2 ** (level * in_space), 2 ** (level * in_time)
        with together(comm):
            settings = _refined(entries, base, space, time)
        with managed(comm) as cleanup:
            job = Job(settings, comm, cleanup, partition=partition.scaled(space), judged=False)
            *_, (_, u) = (item for item in job.levels() if item[0] == settings.stepping.steps)
        assert isinstance(job.simulation.space, Box)
        grid, measured = job.simulation.space.grid, settings
        error = job.error[0] if job.error else None
        if error is None and coarser:
            measured, coarse_grid, coarse_u = coarser
            error = norm(comm, u - refine(coarse_grid, coarse_u, grid))
        coarser = settings, grid, u
        if error is not None:
            order = math.log2(last_error / error) if error > 0 and last_error > 0 else math.nan
            axis, stepping, last_error = measured.problem.axes[0], measured.stepping, error
            yield Row(
                measured.problem.cells, stepping.steps, (axis.end - axis.start) / axis.cells, stepping.dt, error, order
            )
