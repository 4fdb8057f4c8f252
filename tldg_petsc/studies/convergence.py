"""A convergence study. It repeats a run with the cells or the steps halved, or with the tolerance tightened."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..job import Job
from ..mesh.finder import Finder
from ..mesh.source import MeshSource
from ..model.functions import AXES, Array
from ..model.problem import Problem
from ..model.settings import MIN_TOL, Settings
from ..model.subdivision import Subdivided, Subdivision
from ..options.reader import Entries, overridden
from ..options.resolve import resolve
from ..options.table import PREFIX
from ..planning import plan
from ..runtime.norms import norm
from ..runtime.parallel import Comm, cleanup_stack, collective_errors, on_root

_NOT_FOR_A_STUDY = ("output", "max_wall_time", "gradient")
# The tolerance falls by this factor from one run to the next.
_TIGHTER = 10
# A solution whose norm is below this fraction of a later one is passing through zero, and has no relative error.
_PASSING = 1e-6
# Probes that never exceed this fraction of the solution's size hold only rounding errors.
_NODE = 1e-12


class Measure(NamedTuple):
    """An error, and the order of convergence that it shows against the run before."""

    error: float = math.nan
    order: float = math.nan


@dataclass(frozen=True)
class Row:
    """One run of a study. Its errors are against the exact solution, or else against the next finer run."""

    cells: tuple[int, ...]
    steps: int
    h: float  # This is the mean width of a cell. On a box, it is that along x.
    in_time: float  # This is the step, or the tolerance.
    final: Measure  # This is the error in L2 at the final time.
    relative: float  # This is the final error divided by the solution's norm.
    snapshots: Measure  # This is the largest relative error in L2 of any snapshot after t = 0.
    probes: Measure  # This is the largest error at any probe and level, over the largest value there.


class _Run(NamedTuple):
    """A finished run, with the values that it is compared by."""

    job: Job
    states: list[Array]  # These are at the base run's snapshots, with a row for each species.
    probes: Array  # These are at its levels, as [species, level, probe].


class _Errors(NamedTuple):
    """The four errors of a `Row`, without their orders."""

    final: float
    relative: float
    snapshots: float
    probes: float


def _subdivided_edges(edges: Array, factor: int) -> Array:
    return np.interp(np.arange((len(edges) - 1) * factor + 1) / factor, np.arange(len(edges)), edges)


def _in_time(base: Settings, halvings: int, in_space: bool) -> dict[str, float]:
    """Return the options that refine the steps or the tolerance, once for each of the `halvings`."""
    # The error in time must fall as fast as that in space.
    factor = max(_TIGHTER, 2 ** (base.problem.degree + 1)) if in_space else _TIGHTER
    return base.stepping.refined(halvings, factor)


def _in_space(base: Settings, halvings: int) -> dict[str, object]:
    """Return the options that halve the cells, once for each of the `halvings`."""
    factor = 2**halvings
    mesh = base.problem.mesh
    children = factor**base.problem.dimension if mesh else factor
    subdivision = Subdivision.even(base.problem.cells, children) if base.cell_fields else Subdivision([])
    changes: dict[str, object] = {name: Subdivided(field, subdivision) for name, field in base.cell_fields.items()}
    if isinstance(mesh, MeshSource):
        return changes | {"mesh": replace(mesh, refine=mesh.refine + halvings)}
    for axis in base.problem.axes:
        if axis.listed_edges is not None:
            changes[f"edges_{axis.name}"] = _subdivided_edges(axis.listed_edges, factor)
    return changes | {"cells": [n * factor for n in base.problem.cells]}


def _refined(entries: Entries, base: Settings, changes: Mapping[str, object]) -> Settings:
    """Return the settings of the base run with these options changed, and without any output."""
    dropped = (*_NOT_FOR_A_STUDY, "dt") if "steps" in changes else _NOT_FOR_A_STUDY
    kept = {name: entry for name, entry in entries.items() if name.removeprefix(PREFIX) not in dropped}
    settings = resolve(overridden(kept, changes), default_output=False)
    return replace(settings, output=replace(settings.output, snapshots=(0,)), warnings=())


def study(entries: Entries, base: Settings, comm: Comm, in_space: bool, in_time: bool, levels: int) -> Iterator[Row]:
    """Yield a row for each of the `levels` of refinement. Without an exact solution, the finest gives none.

    With a tolerance in space, the study starts from the cells that meet it.
    """
    entries = {name: entry for name, entry in entries.items() if name != PREFIX + "output"}
    options, base, _ = plan(entries, replace(base, output=replace(base.output, path=None)), comm)
    entries = overridden(entries, options)
    if (tightest := _in_time(base, (levels - 1) * in_time, in_space).get("tol", 1)) < MIN_TOL:
        raise InputError(
            f"--levels {levels} would tighten -tldg_tol to {tightest:.0e}, beyond double precision. "
            "Start from a larger one, or take fewer levels."
        )
    refinement = _TIGHTER if "tol" in _in_time(base, 1, in_space) and not in_space else 2
    has_exact = any(problem.exact for problem in base.problems)
    coarser = None
    last = _Errors(math.nan, math.nan, math.nan, math.nan)
    for level in range(levels):
        changes = _in_space(base, level * in_space) | _in_time(base, level * in_time, in_space)
        with collective_errors(comm):
            settings = _refined(entries, base, changes)
        run = _run(settings, base, comm, level * in_space)
        measured = run if has_exact else coarser
        coarser = run
        if measured:
            errors = _against_exact(run, base) if has_exact else _against_finer(measured, run)
            yield _row(measured.job, errors, last, refinement)
            last = errors


def _run(settings: Settings, base: Settings, comm: Comm, halvings: int) -> _Run:
    """Run with the refined settings, and keep the values at the snapshots and the levels of the `base` run."""
    stride = settings.stepping.last_level // base.stepping.last_level
    wanted = {stride * n for n in (*base.output.snapshots, base.stepping.last_level) if n}
    with cleanup_stack(comm) as cleanup:
        job = Job(settings, comm, cleanup, halvings=halvings, judged=False)
        states = [job.simulation.mixed_space.rows(u).copy() for n, u in job.levels() if n in wanted]
        series = job.store.result().series
    return _Run(job, states, np.array([series[f"{prefix}probes"][stride::stride] for prefix in settings.prefixes]))


def _errors(job: Job, norms: Sequence[tuple[float, float]], probes: Array, true: Array) -> _Errors:
    """Return the errors, given the norms of the error and of the solution at each snapshot."""
    errors, sizes = np.array(norms).T
    largest_to_come = np.maximum.accumulate(sizes[::-1])[::-1]
    counted = sizes > _PASSING * largest_to_come
    relative = errors[counted] / sizes[counted]
    peak = np.abs(true).max(initial=0)
    root_mean_square = sizes.max() / norm(job.comm, job.simulation.space.one)
    return _Errors(
        final=float(errors[-1]),
        relative=float(relative[-1]) if counted[-1] else math.nan,
        snapshots=float(relative.max()) if counted.any() else math.nan,
        probes=float(np.abs(probes - true).max() / peak) if peak > _NODE * root_mean_square else math.nan,
    )


def _against_finer(coarse: _Run, fine: _Run) -> _Errors:
    comm = fine.job.comm
    norms = []
    pairs = list(zip(coarse.job.simulation.spaces, fine.job.simulation.spaces))
    for ours, theirs in zip(coarse.states, fine.states):
        ours = np.array([space.refined(parent, row) for (parent, space), row in zip(pairs, ours)])
        norms.append((norm(comm, ours - theirs), norm(comm, theirs)))
    return _errors(fine.job, norms, coarse.probes, fine.probes)


def _against_exact(run: _Run, base: Settings) -> _Errors:
    times = base.stepping.time(np.array(sorted({*base.output.snapshots, base.stepping.last_level} - {0})))
    norms = [run.job.simulation.mixed_space.error(u, t) or (0.0, 0.0) for u, t in zip(run.states, times.tolist())]
    known = [i for i, problem in enumerate(base.problems) if problem.exact]
    true = on_root(run.job.comm, lambda: np.array([_exact_at_probes(base, base.problems[i]) for i in known]))
    return _errors(run.job, norms, run.probes[known], true)


def _exact_at_probes(base: Settings, problem: Problem) -> Array:
    """Return the exact solution as [level, probe]."""
    times = base.stepping.time(np.arange(1, base.stepping.last_level + 1))
    points = np.array(base.output.probes)
    if not len(points) or problem.exact is None:
        return np.zeros((len(times), 0))
    variables = dict(zip(AXES, points.T))
    if isinstance(problem.mesh, MeshSource):
        mesh = problem.mesh.read()
        found = Finder(mesh.shapes())(points)
        zones = mesh.zones[found.cells[np.unique(found.points, return_index=True)[1]]]
        variables |= {name: np.isin(zones, group.members) * 1.0 for name, group in problem.mesh.regions.items()}
    return np.array([np.broadcast_to(problem.exact(**variables, t=t), len(points)) for t in times.tolist()])


def _row(job: Job, errors: _Errors, last: _Errors, refinement: float) -> Row:
    def measure(error: float, before: float) -> Measure:
        return Measure(error, math.log(before / error, refinement) if error > 0 and before > 0 else math.nan)

    problem = job.settings.problem
    stepping = job.settings.stepping
    one = job.simulation.space.one
    h = (problem.coordinates[0].end - problem.coordinates[0].start) / problem.cells[0]
    if problem.mesh:  # This is the side of a cube that would be cut into such simplices.
        h = (math.factorial(problem.dimension) * norm(job.comm, one) ** 2 / problem.cells[0]) ** (1 / problem.dimension)
    return Row(
        cells=problem.cells,
        steps=job.simulation.scheme.progress().steps,
        h=h,
        in_time=stepping.accuracy[1],
        final=measure(errors.final, last.final),
        relative=errors.relative,
        snapshots=measure(errors.snapshots, last.snapshots),
        probes=measure(errors.probes, last.probes),
    )
