"""Builds an adaptive stepper. It takes a linear solve for one fixed linear operator, and otherwise Newton's method."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from ...ldg.interface import Space
from ...ldg.system import SystemOperator
from ...model.settings import AdaptiveSteps, Settings
from ...solvers.interface import Workload
from ...solvers.krylov import Krylov
from ...solvers.linear import ShiftedSolver
from ...solvers.newton import Newton
from .breakpoints import Breakpoints
from .equation import StepEquation
from .events import detect_events
from .linear import LinearStep
from .memory import Memory, memory_of
from .mode_limits import LONG_STEP, ModeLimits, mode_limits_of, stability_of
from .nonlinear import NonlinearStep
from .species import SpeciesIntegrator
from .state import IntegratorState
from .stepper import AdaptiveStepper

_Parts = tuple[list[SpeciesIntegrator], StepEquation, Krylov]


def adaptive_stepper(
    spaces: Sequence[Space],
    settings: Settings,
    stepping: AdaptiveSteps,
    workload: Workload,
    spare: float,
    cleanup: ExitStack,
) -> tuple[AdaptiveStepper, Krylov]:
    """Return the stepper and its Krylov solver. A preconditioner may take `spare` bytes on each rank."""
    memories = []
    events = []
    suspects = []
    for space in spaces:
        memory, of_order = memory_of(space.problem.time_terms, space, stepping)
        memories.append(memory)
        varying = space.problem.varying
        timed = [function for function in (varying.functions if varying else ()) if "t" in function.variables]
        events += [*of_order, *(detect_events(function, space, stepping) for function in timed)]
        if of_order:
            suspects.append(space.problem.memory_fields[0].label)
    if settings.is_linear:
        solver = ShiftedSolver(spaces[0], settings, workload, spare, cleanup)
        integrators, equation, krylov = _linear(spaces[0], memories[0], stepping, solver)
    else:
        operator = SystemOperator(spaces, settings.problems, cleanup)
        # Newton's method takes about two solves for each step, and renews its Jacobian about twice for each shift.
        newton = Newton(
            operator,
            settings,
            replace(workload, solves=2 * workload.solves, shifts=2 * workload.shifts),
            spare,
            cleanup,
        )
        integrators, equation, krylov = _nonlinear(operator, memories, stepping, newton)
    breakpoints = Breakpoints(
        [*events, *(found for own in integrators for found in own.forcing.events)], stepping, suspects
    )
    return AdaptiveStepper(integrators, equation, breakpoints, settings.prefixes, settings.output.step_monitor), krylov


def _linear(space: Space, memory: Memory, stepping: AdaptiveSteps, solver: ShiftedSolver) -> _Parts:
    integrator = SpeciesIntegrator(
        space, memory, stepping, mode_limits_of(space, solver, memory, stepping), IntegratorState()
    )
    return [integrator], LinearStep(solver, integrator), solver.level.krylov


def _nonlinear(operator: SystemOperator, memories: list[Memory], stepping: AdaptiveSteps, newton: Newton) -> _Parts:
    state = IntegratorState()
    end = stepping.final_time
    integrators = []
    for space, memory, norm in zip(operator.spaces, memories, operator.norms):
        limits = ModeLimits(stability_of(space, memory, 0.0, norm), wave_time=end if memory.is_wave else 0.0)
        integrators.append(SpeciesIntegrator(space, memory, stepping, limits, state))
    equation = NonlinearStep(operator, newton, integrators)
    equation.prepare(min(stepping.max_dt, LONG_STEP * end))
    return integrators, equation, newton.krylov
