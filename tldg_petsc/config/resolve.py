"""From entries to `Settings`: defaults, and every check that involves more than one option."""

import re

from ..problem import AXES, Adaptive, Axis, Output, PointSource, Problem, Settings, Stepping
from .adaptive import read_adaptive, wants_adaptive
from .geometry import read_axes, read_cells, read_point, read_points
from .memory import read_memory
from .petsc import TYPES, check_types
from .reader import Entries
from .uniform import read_uniform
from .values import Values


def resolve(entries: Entries, default_output: bool = True) -> Settings:
    values = Values(entries)
    problem = _problem(values)
    stepping, snapshots = _stepping(values, problem)
    output = _output(values, problem, snapshots, default_output)
    solver = values.get("solver")
    if "solver" in values.given and "pc_type" in entries and entries["pc_type"].layer < values.given["solver"].layer:
        del values.petsc["pc_type"]
    check_types(entries, values.petsc)
    standing = frozenset(name for name in values.petsc if entries[name].standing)
    for name in values.given.keys() - values.resolved.keys():
        if (axis := re.search(r"_([xyz])(min|max|$)", name)) and AXES.index(axis[1]) >= len(problem.axes):
            raise values.error(name, f"the problem has no {axis[1]} axis. Remove it, or add the axis to -tldg_cells.")
    for name in sorted(values.given.keys() - values.resolved.keys()):
        values.warnings.append(f"{values.label(name)} has no effect with this model and these boundaries.")
    return Settings(
        problem=problem,
        stepping=stepping,
        output=output,
        solver=solver,
        petsc=values.petsc,
        unremarked=standing.union(TYPES),
        cell_fields=values.cell_fields,
        text=values.text(),
        warnings=tuple(values.warnings),
    )


def _problem(values: Values) -> Problem:
    cells, edges = read_cells(values)
    memory = read_memory(values, cells)
    axes = read_axes(values, cells, edges)
    variables = (*AXES[: len(cells)], "t")
    # A general option that is overridden everywhere is no mistake, so it counts as read.
    if "kappa" in values.given:
        values.field("kappa", cells)
    if "bc" in values.given:
        values.get("bc")
    return Problem(
        memory=memory,
        axes=axes,
        degree=values.get("degree"),
        reaction=values.field("reaction", cells),
        initial=values.field("initial", cells),
        initial_point=read_point(values, "initial_point", axes),
        source=values.function("source", variables),
        point_source=_point_source(values, axes),
        exact=values.function("exact", variables) if "exact" in values.given else None,
    )


def _stepping(values: Values, problem: Problem) -> tuple[Stepping | Adaptive, tuple[int, ...]]:
    if not problem.memory.is_plain:
        return read_adaptive(values, needed_by="this memory")
    return read_adaptive(values) if wants_adaptive(values) else read_uniform(values)


def _point_source(values: Values, axes: tuple[Axis, ...]) -> PointSource | None:
    point = read_point(values, "source_point", axes)
    if point:
        return PointSource(point, values.function("source_rate", "t"))
    if "source_rate" in values.given:
        raise values.error("source_rate", "it is the rate of a point source. Say where with -tldg_source_point.")
    return None


def _output(values: Values, problem: Problem, snapshots: tuple[int, ...], default_output: bool) -> Output:
    if values.get("max_wall_time") is not None and values.get("checkpoint_every") == 0:
        values.warnings.append(
            f"{values.label('checkpoint_every')} is 0, so a run that stops at -tldg_max_wall_time can only restart "
            "from t = 0. Leave it out."
        )
    return Output(
        path=values.get("output") if default_output or "output" in values.given else None,
        overwrite=values.get("overwrite"),
        snapshots=snapshots,
        probes=read_points(values, "probes", problem.axes),
        gradient=values.get("gradient"),
        checkpoint_every=values.get("checkpoint_every"),
        max_wall_time=values.get("max_wall_time"),
        quiet=values.get("quiet"),
    )
