"""The resolution of entries into `Settings`, which fills in the defaults and checks the options against each other."""

import re

from ..model.functions import AXES
from ..model.problem import Problem
from ..model.settings import PARTITIONER_PREFIX, AdaptiveSteps, Output, Settings, UniformSteps
from .adaptive import read_adaptive, wants_adaptive
from .geometry import read_extra_edges, read_points
from .mesh import read_mesh
from .petsc import TYPES, check_types
from .problems import read_problems
from .reader import Entries
from .reduction import read_reduction
from .space_accuracy import fill_in_cells, read_space_accuracy
from .species import read_species, require_known_options
from .table import is_species_option
from .tabulation import coverage_warnings
from .uniform import read_uniform
from .values import Values


def resolve(entries: Entries, default_output: bool = True) -> Settings:
    """Return the settings that the entries describe, or raise an `InputError` that names the faulty option.

    Without `default_output`, the settings name a result file only if -tldg_output is given.
    """
    values = Values(entries)
    species = read_species(values)
    values.mesh = read_mesh(values, species)
    require_known_options(values, species)
    fill_in_cells(values, len(species) or 1)
    space = read_space_accuracy(values)
    if not values.mesh:
        values.subdivision = read_extra_edges(values)
    problems, needs_adaptive = read_problems(values, species)
    problem = problems[0]
    immobile_field = _wants_immobile_field(values, problems)
    stepping, snapshots = _stepping(values, needs_adaptive or ("-tldg_immobile_field" if immobile_field else ""))
    for table in values.tables.values():
        values.warnings += coverage_warnings(table, stepping.final_time)
    output = _output(values, problem, snapshots, immobile_field, default_output)
    if output.step_monitor and not isinstance(stepping, AdaptiveSteps):
        raise values.error(
            "step_monitor", "it shows adaptive steps, and these are uniform. Remove it, or give -tldg_tol."
        )
    reduction = read_reduction(values, problems, stepping)
    solver = values.get("solver")
    # The option -pc_type overrides -tldg_solver, unless it comes from a lower layer.
    if "solver" in values.given and "pc_type" in entries and entries["pc_type"].layer < values.given["solver"].layer:
        del values.petsc["pc_type"]
    check_types(entries, values.petsc)
    standing = frozenset(name for name in values.petsc if entries[name].standing)
    _record_overridden(values)
    _report_unread(values, problem.dimension)
    return Settings(
        problems=problems,
        species=species,
        stepping=stepping,
        space=space,
        output=output,
        solver=solver,
        reduction=reduction,
        petsc=values.petsc,
        may_go_unused=standing.union(TYPES, [f"{PARTITIONER_PREFIX}type"] if problems[0].mesh else []),
        cell_fields=values.cell_fields,
        tables=values.tables,
        text=values.text(),
        warnings=tuple(values.warnings),
        # Adaptive steps hold rounding below their own tolerance, and uniform ones have none.
        rounding=space.tol / 10 if space.tol and not isinstance(stepping, AdaptiveSteps) else None,
    )


def _record_overridden(values: Values) -> None:
    """Record the plain options that went unread because species override them.

    Such an option is no mistake. It is stored, so that a restart may be given it again.
    """
    for name in values.overridden - values.resolved.keys():
        entry = values.given.pop(name)
        if is_species_option(name) and isinstance(entry.value, str):
            values.record(name, entry.stands_for or entry.value)


def _report_unread(values: Values, dimension: int) -> None:
    """Warn of each option that was given but never read. Refuse it if it is for an axis that the problem lacks."""
    sized_by = "domain" if values.has_default_cells else "cells"
    unread = values.given.keys() - values.resolved.keys()
    for name in unread:
        axis = re.search(r"(?:_|kappa_[xy])([xyz])(min|max|$)", name)
        if axis and AXES.index(axis[1]) >= dimension:
            cure = f"Remove it, or add that axis to the {sized_by}."
            raise values.error(name, f"the problem has no {axis[1]} axis. {cure}")
    for name in sorted(unread):
        values.warnings.append(f"{values.label(name)} has no effect with this model and these boundaries.")


def _stepping(values: Values, needs_adaptive: str) -> tuple[UniformSteps | AdaptiveSteps, tuple[int, ...]]:
    """Return the settings of the steps, and the numbers of the levels that have a snapshot.

    The steps are adaptive unless the options ask for uniform ones and nothing `needs_adaptive` ones.
    """
    return read_adaptive(values, needs_adaptive) if needs_adaptive or wants_adaptive(values) else read_uniform(values)


def _wants_immobile_field(values: Values, problems: tuple[Problem, ...]) -> bool:
    is_wanted = "immobile_field" in values.given and values.get("immobile_field")
    if is_wanted and not any(problem.has_finite_zones for problem in problems):
        raise values.error(
            "immobile_field",
            "only immobile zones of a finite capacity have a mean concentration. Use -tldg_model mobile_immobile with "
            "-tldg_capacity, -tldg_rates or a positive -tldg_lambda; or remove it.",
        )
    return is_wanted


def _output(
    values: Values, problem: Problem, snapshots: tuple[int, ...], immobile_field: bool, default_output: bool
) -> Output:
    if values.get("max_wall_time") is not None and values.get("checkpoint_every") == 0:
        values.warnings.append(
            f"{values.label('checkpoint_every')} is 0, so a run that stops at -tldg_max_wall_time can only restart "
            "from t = 0. Leave it out."
        )
    # The last two options are stored only if they were given, so that earlier releases can read the stored options.
    return Output(
        path=values.get("output") if default_output or "output" in values.given else None,
        overwrite=values.get("overwrite"),
        snapshots=snapshots,
        probes=read_points(values, "probes", problem.coordinates),
        gradient=values.get("gradient"),
        immobile_field=immobile_field,
        checkpoint_every=values.get("checkpoint_every"),
        max_wall_time=values.get("max_wall_time"),
        quiet=values.get("quiet"),
        step_monitor="step_monitor" in values.given and values.get("step_monitor"),
        writer=values.get("writer") if "writer" in values.given else "auto",
    )
