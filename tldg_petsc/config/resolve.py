"""From entries to `Settings`: defaults, and every check that involves more than one option."""

import math
import re

import numpy as np

from ..errors import InputError
from ..problem import AXES, Axis, Output, PointSource, Problem, Settings, Stepping
from .geometry import read_axes, read_point, read_points
from .petsc import TYPES, check_types
from .reader import Entries
from .values import Values

# Steps during which the parasitic roots of each order can still be seen.
_RINGING = {3: 5, 4: 20, 5: 40}
_SNAPSHOT_SLIP = 0.05  # how far, relative to its time, a snapshot may move to a step without a word


def resolve(entries: Entries, default_output: bool = True) -> Settings:
    values = Values(entries)
    problem = _problem(values)
    stepping = _stepping(values)
    output = _output(values, problem, stepping, default_output)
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
    model, alpha, tempering = values.get("model"), values.require("alpha", "0.5"), values.get("lambda")
    values.parameters = {"alpha": alpha, "lambda": tempering}
    if model == "mobile_immobile":
        values.parameters["beta"] = values.require("beta", "0.5")
    elif "beta" in values.given:
        values.parameters["beta"] = values.get("beta")
        values.warnings.append(f"{values.label('beta')} acts only with -tldg_model mobile_immobile.")
    axes = read_axes(values)
    cells, variables = tuple(axis.cells for axis in axes), "".join(axis.name for axis in axes) + "t"
    # A general option that is overridden everywhere is no mistake, so it counts as read.
    if "kappa" in values.given:
        values.field("kappa", cells)
    if "bc" in values.given:
        values.get("bc")
    return Problem(
        model=model,
        alpha=alpha,
        tempering=tempering,
        capacity=values.parameters.get("beta", 0.0),
        axes=axes,
        degree=values.get("degree"),
        reaction=values.field("reaction", cells),
        initial=values.field("initial", cells),
        initial_point=read_point(values, "initial_point", axes),
        source=values.function("source", variables),
        point_source=_point_source(values, axes),
        exact=values.function("exact", variables) if "exact" in values.given else None,
    )


def _point_source(values: Values, axes: tuple[Axis, ...]) -> PointSource | None:
    point = read_point(values, "source_point", axes)
    if point:
        return PointSource(point, values.function("source_rate", "t"))
    if "source_rate" in values.given:
        raise values.error("source_rate", "it is the rate of a point source. Say where with -tldg_source_point.")
    return None


def _clock(values: Values) -> tuple[float, int, float]:
    """The final time, the number of steps and dt, from any two."""
    names = ("final_time", "steps", "dt")
    end, steps, dt = map(values.get, names)
    if [end, steps, dt].count(None) > 1:
        raise InputError("give two of -tldg_final_time, -tldg_steps and -tldg_dt.")
    if None not in (end, steps, dt) and not math.isclose(end, steps * dt, rel_tol=1e-9):
        # An override on the command line displaces what a file said.
        layer = {name: values.given[name].layer for name in names}
        if len(set(layer.values())) == 1:
            raise values.error("dt", "it is not -tldg_final_time over -tldg_steps. Give only two of the three.")
        if layer["final_time"] < min(layer["steps"], layer["dt"]):
            end = None
        elif layer["steps"] > layer["dt"]:
            dt = None
        else:
            steps = None
    if steps is None:
        if end / dt > 1e9:
            raise values.error("dt", f"it makes {end / dt:.3g} steps. Enlarge it to make at most 1e9.")
        steps = max(1, math.ceil(end / dt * (1 - 1e-10)))
        if not math.isclose(end, steps * dt, rel_tol=1e-9):
            values.warnings.append(f"-tldg_dt {dt:g} does not divide the final time; it shrinks to {end / steps:.9g}.")
        dt = None
    end = steps * dt if end is None else end
    dt = end / steps if dt is None else dt
    if not 1e-100 < dt < 1e100:
        raise values.error(values.specific("dt", "final_time"), f"dt = {dt:g} is too extreme. Change the time unit.")
    for name, value in zip(names, (end, steps, dt)):
        values.record(name, value)
    return end, steps, dt


def _stepping(values: Values) -> Stepping:
    end, steps, dt = _clock(values)
    reach = max(values.get("max_final_time") or 10 * end, end)
    if reach / dt > 1e12:
        raise values.error("max_final_time", f"it is {reach / dt:.3g} steps away. Reserve at most 1e12.")
    values.record("max_final_time", reach)
    return Stepping(
        final_time=end,
        steps=steps,
        dt=dt,
        order=values.get("order"),
        corrected=values.get("start") == "corrected",
        history=values.get("history"),
        history_tol=values.get("history_tol"),
        history_memory=values.get("history_memory"),
        horizon=math.ceil(reach / dt * (1 - 1e-10)),
    )


def _snapshots(values: Values, stepping: Stepping) -> tuple[int, ...]:
    count, times = values.get("snapshots"), values.get("snapshot_times")
    if count is not None and times is not None:
        lead = values.given["snapshots"].layer - values.given["snapshot_times"].layer
        if lead:
            older = "snapshot_times" if lead > 0 else "snapshots"
            del values.given[older], values.resolved[older]
            return _snapshots(values, stepping)
    if count is None and times is None:
        values.record("snapshots", count := 10)
    if times and max(times) > stepping.final_time + stepping.dt / 2:
        late = f"{max(times):g} is after the final time, {stepping.final_time:g}"
        raise values.error("snapshot_times", f"{late}. Remove it, and write decimals with a point.")
    regular = np.linspace(0, stepping.steps, min(count or 1, stepping.steps) + 1)
    listed = np.minimum(np.array(times or ()) / stepping.dt, stepping.steps)
    steps = np.unique(np.rint(np.concatenate([regular, listed])).astype(int)).tolist()
    for asked, step in zip(times or (), np.rint(listed)):
        if abs(step * stepping.dt - asked) > _SNAPSHOT_SLIP * asked:
            values.warnings.append(
                f"{values.label('snapshot_times')}: the step nearest to {asked:g} is at t = {step * stepping.dt:g}, "
                f"and the snapshot is taken there. To meet it, use a -tldg_dt that divides {asked:g}."
            )
            break
    # The default order rings so briefly that only a time asked for by name is worth a warning.
    if steps[1] < _RINGING.get(stepping.order, 0) and (stepping.order > 3 or times):
        values.warnings.append(
            f"the snapshot at step {steps[1]} falls early: -tldg_order {stepping.order} rings during its first "
            f"{_RINGING[stepping.order]} steps or so. Take more steps, or a lower order."
        )
    return tuple(steps)


def _output(values: Values, problem: Problem, stepping: Stepping, default_output: bool) -> Output:
    if values.get("max_wall_time") is not None and values.get("checkpoint_every") == 0:
        values.warnings.append(
            f"{values.label('checkpoint_every')} is 0, so a run that stops at -tldg_max_wall_time can only restart "
            "from t = 0. Leave it out."
        )
    return Output(
        path=values.get("output") if default_output or "output" in values.given else None,
        overwrite=values.get("overwrite"),
        snapshots=_snapshots(values, stepping),
        probes=read_points(values, "probes", problem.axes),
        gradient=values.get("gradient"),
        checkpoint_every=values.get("checkpoint_every"),
        max_wall_time=values.get("max_wall_time"),
        quiet=values.get("quiet"),
    )
