"""The pointwise data of a problem on either space: its initial state, its sources and its reaction."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..expressions.algebra import Composition
from ..model.functions import Array, Constant, Function
from ..runtime.parallel import allreduce, collective_errors
from .interface import Space
from .load import Load
from .medium import is_one
from .sampling import require_finite, warn_of_zero


def initial_state(space: Space) -> Array:
    """Return the projection of u0, with any point mass added. Under a nonlinear isotherm m, it is that of m(u0)."""
    problem = space.problem
    initial = problem.initial
    isotherm = problem.storage.isotherm
    if not isotherm:
        state = space.projected(initial)
    elif isinstance(initial, Function):
        state = space.projected(Composition(isotherm, problem.name, initial))
    else:
        u = space.at_nodes(initial)
        with collective_errors(space.comm):
            state = space.one * isotherm(**space.node_points(), **{problem.name: u})
            require_finite(isotherm, state)
    if not initial.is_zero and not isotherm and not allreduce(space.comm, np.count_nonzero(state)):
        warn_of_zero(space.comm, initial.label, "-tldg_initial_point")
    if problem.initial_point:
        state = state + space.point_mass(problem.initial_point) / space.medium.capacity
    return state


def marked_boundary_loads(space: Space, loads: Iterable[Load]) -> list[Load]:
    """Return the terms of the boundary values, each of which says whether it goes into a formula with the flux."""
    return [replace(load, is_in_formula=space.problem.coupling.is_flux_in_formula) for load in loads]


def source_loads(space: Space, trial_times: Sequence[float]) -> list[Load]:
    """Return the terms of the sources. Any that do not separate are checked for roughness at the `trial_times`."""
    linear = space.problem.linear
    loads = space.volume_loads(linear.source, trial_times)
    if not is_one(porosity := space.medium.porosity):
        loads = [own.mapped(partial(np.multiply, porosity)) for own in loads]
    if loads and not allreduce(space.comm, sum(load.vector is None or load.vector.any() for load in loads)):
        warn_of_zero(space.comm, linear.source.label, "-tldg_source_point")
    if linear.lateral_inflow:
        inflow = space.lateral_inflow()
        loads += [own.mapped(inflow) for own in space.volume_loads(linear.lateral_inflow, trial_times)]
    # The points that have one rate are one load, so that the stepper follows that rate only once.
    for rate in dict.fromkeys(source.rate for source in linear.point_sources):
        unit = np.sum([space.point_mass(own.point) for own in linear.point_sources if own.rate is rate], axis=0)
        with collective_errors(space.comm):
            if not rate.variables:
                require_finite(rate, rate())
            loads.append(Load(rate, unit) if rate.variables else Load(Constant(1.0, rate.label), unit * rate()))
    return loads
