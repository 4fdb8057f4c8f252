"""From entries to `Settings`: defaults, and every check that involves more than one option."""

import math
import re

import numpy as np

from ..errors import InputError
from ..problem import AXES, Axis, Boundary, Function, Output, Problem, Settings, Stepping
from .expression import parse
from .reader import Entries
from .values import Values

# Steps during which the parasitic roots of each order can still be seen.
_RINGING = {3: 5, 4: 20, 5: 40}


def resolve(entries: Entries, default_output: bool = True) -> Settings:
    values = Values(entries)
    problem = _problem(values)
    stepping = _stepping(values)
    output = _output(values, problem, stepping, default_output)
    solver = values.get("solver")
    if "solver" in values.given and "pc_type" in entries and entries["pc_type"].layer < values.given["solver"].layer:
        del values.petsc["pc_type"]
    for name in values.given.keys() - values.resolved.keys():
        if (axis := re.search(r"_([xyz])(min|max|$)", name)) and AXES.index(axis[1]) >= len(problem.axes):
            raise values.error(name, f"the problem has no {axis[1]} axis. Remove it, or add the axis to -tldg_cells.")
    for name in sorted(values.given.keys() - values.resolved.keys()):
        values.warnings.append(f"{values.label(name)} has no effect with this model and these boundaries.")
    return Settings(
        problem, stepping, output, solver, values.petsc, values.cell_fields, values.text(), tuple(values.warnings)
    )


def _problem(values: Values) -> Problem:
    model, alpha, tempering = values.get("model"), values.require("alpha", "0.5"), values.get("lambda")
    constants = {"alpha": alpha, "lambda": tempering}
    if model == "mobile_immobile":
        constants["beta"] = values.require("beta", "0.5")
    elif "beta" in values.given:
        constants["beta"] = values.get("beta")
        values.warnings.append(f"{values.label('beta')} acts only with -tldg_model mobile_immobile.")
    cells = values.require("cells", "100")
    if not 1 <= len(cells) <= 3:
        raise values.error("cells", f"it has {len(cells)} numbers. Give one for each of 1, 2 or 3 axes.")
    space = "".join(AXES[: len(cells)])
    domain = values.get("domain") or (0.0, 1.0) * len(cells)
    values.record("domain", domain)
    if len(domain) != 2 * len(cells) or not all(0 < b - a < math.inf for a, b in zip(domain[::2], domain[1::2])):
        raise values.error(
            "domain",
            f"-tldg_cells makes the problem {len(cells)}D, so give {2 * len(cells)} numbers: "
            "each axis's start, then its larger end. Write decimals with a point.",
        )
    axes = tuple(
        Axis(
            name,
            domain[2 * a],
            domain[2 * a + 1],
            cells[a],
            _grading(values, name, constants),
            _boundaries(values, name, space, constants),
            values.field(values.specific(f"kappa_{name}", "kappa"), space, constants, cells),
            values.field(f"velocity_{name}", space, constants, cells),
        )
        for a, name in enumerate(space)
    )
    for general in values.given.keys() & {"kappa", "bc"}:  # overridden everywhere is no mistake
        values.get(general) if general == "bc" else values.field(general, space, constants, cells)
    points = _points(values, "initial_point", axes)
    if len(points) > 1:
        raise values.error("initial_point", f"give one point: {len(axes)} number(s), with decimal points.")
    return Problem(
        model,
        alpha,
        tempering,
        constants.get("beta", 0.0),
        axes,
        values.get("degree"),
        values.field("reaction", space, constants, cells),
        values.field("initial", space, constants, cells),
        points[0] if points else (),
        values.function("source", space + "t", constants),
        values.function("exact", space + "t", constants) if "exact" in values.given else None,
    )


def _grading(values: Values, axis: str, constants: dict[str, float]) -> Function | None:
    name = f"grid_{axis}"
    grading = values.function(name, "s", constants)
    ends = np.broadcast_to(grading(s=np.array([0.0, 1.0])), 2)
    if not np.allclose(ends, [0, 1], rtol=0, atol=1e-9):
        raise values.error(name, f"it must go from 0 to 1 as s does, like s^2, not from {ends[0]:g} to {ends[1]:g}.")
    return None if values.resolved[name] == "s" else grading


def _boundaries(values: Values, axis: str, space: str, constants: dict[str, float]) -> tuple[Boundary, Boundary]:
    def boundary(face: str) -> Boundary:
        kind = values.get(values.specific(face, "bc"))
        if kind == "periodic":
            return Boundary(kind, parse("0", ""), 0.0)
        robin = values.require(values.specific(f"{face}_robin", "bc_robin"), "1") if kind == "robin" else 0.0
        value = values.function(values.specific(f"{face}_value", "bc_value"), space + "t", constants)
        return Boundary(kind, value, robin)

    faces = (f"bc_{axis}min", f"bc_{axis}max")
    lower, upper = map(boundary, faces)
    if (lower.kind == "periodic") != (upper.kind == "periodic"):
        lone, other = faces if lower.kind == "periodic" else faces[::-1]
        raise InputError(
            f"{values.label(lone)} is periodic but its partner {values.label(other)} is not. "
            "Make both periodic or neither; faces that are not named follow -tldg_bc, periodic by default."
        )
    return lower, upper


def _points(values: Values, name: str, axes: tuple[Axis, ...]) -> tuple[tuple[float, ...], ...]:
    flat = values.get(name) or ()
    if len(flat) % len(axes):
        raise values.error(name, f"it has {len(flat)} numbers. Give {len(axes)} coordinates for each point.")
    points = tuple(flat[i : i + len(axes)] for i in range(0, len(flat), len(axes)))
    for point in points:
        for x, axis in zip(point, axes):
            if not axis.start <= x <= axis.end:
                raise values.error(name, f"{axis.name} = {x:g} is outside. Stay in [{axis.start:g}, {axis.end:g}].")
    return points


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
        end,
        steps,
        dt,
        values.get("order"),
        values.get("start") == "corrected",
        values.get("history"),
        values.get("history_tol"),
        values.get("history_memory"),
        math.ceil(reach / dt * (1 - 1e-10)),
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
    # The default order rings so briefly that only a time asked for by name is worth a warning.
    if steps[1] < _RINGING.get(stepping.order, 0) and (stepping.order > 3 or times):
        values.warnings.append(
            f"the snapshot at step {steps[1]} falls early: -tldg_order {stepping.order} rings during its first "
            f"{_RINGING[stepping.order]} steps or so. Take more steps, or a lower order."
        )
    return tuple(steps)


def _output(values: Values, problem: Problem, stepping: Stepping, default_output: bool) -> Output:
    return Output(
        values.get("output") if default_output or "output" in values.given else None,
        values.get("overwrite"),
        _snapshots(values, stepping),
        _points(values, "probes", problem.axes),
        values.get("gradient"),
        values.get("checkpoint_every"),
        values.get("max_wall_time"),
        values.get("quiet"),
    )
