"""A refinement study: the same problem, with cells or steps doubled, or the tolerance tightened, again and again."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..config.adaptive import TIGHTEST
from ..config.reader import Entries, Entry
from ..config.resolve import resolve
from ..config.table import PREFIX
from ..errors import InputError
from ..job import Job
from ..problem import Array, CellValues
from ..runtime.parallel import Comm, managed, together
from ..settings import Adaptive, Settings
from ..space.box.basis import along
from ..space.box.box import Box
from ..space.box.grid import split_cells
from ..space.box.measures import refine
from ..space.norms import norm

_NOT_FOR_A_STUDY = ("output", "snapshots", "snapshot_times", "max_wall_time", "gradient")
_LEVELS = ("dt", "steps", "first_time", "times")
_TIGHTER = 10  # by which the tolerance falls from one run to the next


@dataclass(frozen=True)
class Row:
    cells: tuple[int, ...]
    steps: int
    h: float  # the mean width of a cell along x
    in_time: float  # the step, or the tolerance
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


def _in_time(base: Settings, halvings: int, in_space: bool) -> dict[str, float]:
    stepping = base.stepping
    if not isinstance(stepping, Adaptive):
        return {"steps": stepping.steps * 2**halvings}
    factor = max(_TIGHTER, 2 ** (base.problem.degree + 1)) if in_space else _TIGHTER  # to keep up with the cells
    return {"steps": 1, "tol": float(f"{stepping.tol / factor**halvings:.12g}")}


def _refined(entries: Entries, base: Settings, space: int, in_time: dict[str, float]) -> Settings:
    changes = {
        "cells": [n * space for n in base.problem.cells],
        **in_time,
        "final_time": base.stepping.final_time,
        "snapshots": 1,
        **{name: _Subdivided(field, space) for name, field in base.cell_fields.items()},
    }
    for axis in base.problem.axes:
        if axis.listed_edges is not None:
            changes[f"edges_{axis.name}"] = _subdivided_edges(axis.listed_edges, space)
    kept = {
        name: entry for name, entry in entries.items() if name.removeprefix(PREFIX) not in _NOT_FOR_A_STUDY + _LEVELS
    }
    settings = resolve(kept | {PREFIX + name: Entry(PREFIX + name, value) for name, value in changes.items()}, False)
    return replace(settings, warnings=())


def study(entries: Entries, base: Settings, comm: Comm, in_space: bool, in_time: bool, levels: int) -> Iterator[Row]:
    # Every level is cut among the ranks like the coarsest, so that two can be compared without moving either.
    partition = split_cells(base.problem.cells, comm.size)
    coarser, last_error = None, math.nan
    if (tightest := _in_time(base, (levels - 1) * in_time, in_space).get("tol", 1)) < TIGHTEST:
        raise InputError(
            f"--levels {levels} would tighten -tldg_tol to {tightest:.0e}, beyond double precision. "
            "Start from a larger one, or take fewer levels."
        )
    refinement = _TIGHTER if isinstance(base.stepping, Adaptive) and not in_space else 2
    for level in range(levels):
        space = 2 ** (level * in_space)
        with together(comm):
            settings = _refined(entries, base, space, _in_time(base, level * in_time, in_space))
        with managed(comm) as cleanup:
            job = Job(settings, comm, cleanup, partition=partition.scaled(space), judged=False)
            *_, (_, u) = (item for item in job.levels() if item[0] == settings.stepping.steps)
        assert isinstance(job.simulation.space, Box)
        u = job.simulation.mixture.rows(u)
        grid, measured = job.simulation.space.grid, _row(job)
        error, finer = job.error[0] if job.error else None, measured
        if error is None and coarser:
            measured, coarse_grid, coarse_u = coarser
            error = norm(comm, u - np.array([refine(coarse_grid, row, grid) for row in coarse_u]))
        coarser = finer, grid, u
        if error is not None:
            order = math.log(last_error / error, refinement) if error > 0 and last_error > 0 else math.nan
            last_error = error
            yield replace(measured, error=error, order=order)


def _row(job: Job) -> Row:
    problem, stepping = job.settings.problem, job.settings.stepping
    return Row(
        cells=problem.cells,
        steps=job.simulation.scheme.effort().steps,
        h=(problem.axes[0].end - problem.axes[0].start) / problem.cells[0],
        in_time=stepping.tol if isinstance(stepping, Adaptive) else stepping.dt,
        error=math.nan,
        order=math.nan,
    )
