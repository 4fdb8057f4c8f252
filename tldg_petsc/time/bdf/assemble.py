"""Builds an adaptive stepper. It takes a linear solve for one fixed linear operator, and otherwise Newton's method."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from ...ldg.interface import Space
from ...ldg.system import SystemOperator
from ...model.functions import depends_on
from ...model.settings import AdaptiveSteps, Settings
from ...solvers.interface import Workload
from ...solvers.krylov import Krylov
from ...solvers.linear import ShiftedSolver
from ...solvers.newton import Newton
from ..interface import adaptive_shapes
from .breakpoints import Breakpoints
from .equation import StepEquation
from .events import Events, detect_events
from .joint_equation import JointEquation
from .linear import LinearStep
from .memory import Memory, memory_of
from .mode_limits import LONG_STEP, ModeLimits, mode_limits_of, stability_of
from .nonlinear import NonlinearStep
from .species import SpeciesIntegrator
from .state import IntegratorState
from .stepper import AdaptiveStepper

_Parts = tuple[list[SpeciesIntegrator], StepEquation, Krylov]


def adaptive_stepper(
    systems: Sequence[Sequence[Space]],
    settings: Settings,
    stepping: AdaptiveSteps,
    workload: Workload,
    spare: float,
    cleanup: ExitStack,
) -> tuple[AdaptiveStepper, Krylov]:
    """Return the stepper and its first Krylov solver. Each preconditioner may take `spare` bytes on each rank.

    Each of the `systems` discretises the whole problem, with a space for each species.
    """
    state = IntegratorState()
    parts = []
    for spaces in systems:
        stores_field = settings.output.immobile_field
        memories, events_of_memories = zip(*(memory_of(spaces, i, stepping, stores_field) for i in range(len(spaces))))
        if settings.is_linear:
            solver = ShiftedSolver(spaces[0], settings, workload, spare, cleanup)
            parts.append(_linear(spaces[0], memories[0], stepping, solver, state))
        else:
            operator = SystemOperator(spaces, stepping.final_time, cleanup)
            # Newton's method takes about two solves for each step, and renews its Jacobian about twice for each shift.
            doubled = replace(workload, solves=2 * workload.solves, shifts=2 * workload.shifts)
            newton = Newton(operator, settings, doubled, spare, cleanup)
            parts.append(_nonlinear(operator, memories, stepping, newton, state))
    integrators, equations, krylovs = zip(*parts)
    equation = equations[0] if len(systems) == 1 else JointEquation(equations, [len(spaces) for spaces in systems])
    # All the systems have the same data, so those of the last one give the events.
    breakpoints = _breakpoints(systems[-1], events_of_memories, integrators[-1], stepping)
    stepper = AdaptiveStepper(integrators, equation, breakpoints, settings.output, adaptive_shapes(systems[0]))
    return stepper, krylovs[0]


def _breakpoints(
    spaces: Sequence[Space],
    events_of_memories: Sequence[list[Events]],
    integrators: Sequence[SpeciesIntegrator],
    stepping: AdaptiveSteps,
) -> Breakpoints:
    """Return the events of the terms in time, of the coefficients, and of the forcing."""
    events = []
    suspects = []
    for space, of_memory in zip(spaces, events_of_memories):
        problem = space.problem
        timed = [
            function for function in (problem.varying.inputs if problem.varying else ()) if "t" in function.variables
        ]
        events += [*of_memory, *(detect_events(function, space, stepping) for function in timed)]
        in_memory = [*problem.memory_fields, *(term.storage.production for term in problem.time_terms)]
        suspects += [field.label for field in in_memory if field and depends_on(field, "t")]
    return Breakpoints([*events, *(found for own in integrators for found in own.forcing.events)], stepping, suspects)


def _linear(
    space: Space, memory: Memory, stepping: AdaptiveSteps, solver: ShiftedSolver, state: IntegratorState
) -> _Parts:
    integrator = SpeciesIntegrator(space, memory, stepping, mode_limits_of(space, solver, memory, stepping), state)
    return [integrator], LinearStep(solver, integrator), solver.level.krylov


def _nonlinear(
    operator: SystemOperator,
    memories: Sequence[Memory],
    stepping: AdaptiveSteps,
    newton: Newton,
    state: IntegratorState,
) -> _Parts:
    end = stepping.final_time
    integrators = []
    for i, (space, memory) in enumerate(zip(operator.spaces, memories)):
        stability = stability_of(space, memory, 0.0, operator.norms[i] / memory.least_capacity)
        limits = ModeLimits(stability, wave_time=end if memory.is_wave else 0.0)
        integrators.append(SpeciesIntegrator(space, memory, stepping, limits, state, operator.isotherms.get(i)))
    for exchange in filter(None, (own.memory_term.exchange for own in integrators)):
        for member, species in list(enumerate(exchange.zones.chain.species))[1:]:
            descendant = integrators[species].immobile
            assert descendant is not None
            descendant.holders.append((exchange, member))
    equation = NonlinearStep(operator, newton, integrators)
    equation.prepare(min(stepping.max_dt, LONG_STEP * end))
    return integrators, equation, newton.krylov
