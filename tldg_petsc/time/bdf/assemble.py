"""Putting an adaptive stepper together: a linear solve if one fixed operator serves, and Newton's method if not."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from ...ldg.interface import Space
from ...ldg.system import Coupled
from ...model.functions import Function
from ...model.settings import Adaptive, Settings
from ...solvers.interface import Usage
from ...solvers.krylov import Krylov
from ...solvers.linear import ShiftedSolver
from ...solvers.newton import Newton
from ..events import surveyed
from .breakpoints import Timetable
from .equation import Equation
from .limits import LONG_STEP, Limits, limits_of, stability_of
from .linear import LinearStep
from .medium import medium_of
from .memory import Memory, memory_of
from .nonlinear import NonlinearStep
from .species import Unknown
from .state import Position
from .stepper import AdaptiveStepper

_Parts = tuple[list[Unknown], Equation, Krylov]


def adaptive_stepper(
    spaces: Sequence[Space], settings: Settings, usage: Usage, spare: float, cleanup: ExitStack
) -> tuple[AdaptiveStepper, Krylov]:
    """`spare` is the bytes that a preconditioner may take on each rank."""
    stepping = settings.stepping
    assert isinstance(stepping, Adaptive)
    memories, surveys, suspects = [], [], []
    for space in spaces:
        operator, varying = space.problem.memory, space.problem.varying
        medium, of_order = medium_of(operator, space, stepping)
        memories.append(memory_of(operator, medium))
        timed = [function for function in (varying.functions if varying else ()) if "t" in function.variables]
        surveys += [*of_order, *(surveyed(function, space, stepping) for function in timed)]
        if of_order and isinstance(operator.kernel, Function):
            suspects.append(operator.kernel.label)
    if settings.is_linear:
        solver = ShiftedSolver(spaces[0], settings, usage, spare, cleanup)
        unknowns, equation, krylov = _linear(spaces[0], memories[0], stepping, solver)
    else:
        coupled = Coupled(spaces, settings.problems, cleanup)
        newton = Newton(
            coupled, settings, replace(usage, solves=2 * usage.solves, shifts=2 * usage.shifts), spare, cleanup
        )
        unknowns, equation, krylov = _nonlinear(coupled, memories, stepping, newton)
    timetable = Timetable([*surveys, *(survey for own in unknowns for survey in own.drive.surveys)], stepping, suspects)
    return AdaptiveStepper(unknowns, equation, timetable, settings.prefixes), krylov


def _linear(space: Space, memory: Memory, stepping: Adaptive, solver: ShiftedSolver) -> _Parts:
    unknown = Unknown(space, memory, stepping, limits_of(space, solver, memory, stepping), Position())
    return [unknown], LinearStep(solver, unknown), solver.level.krylov


def _nonlinear(coupled: Coupled, memories: list[Memory], stepping: Adaptive, newton: Newton) -> _Parts:
    at, end, unknowns = Position(), stepping.final_time, []
    for space, memory, norm in zip(coupled.spaces, memories, coupled.norms):
        limits = Limits(stability_of(space, memory, 0.0, norm), swing=end if memory.is_wave else 0.0)
        unknowns.append(Unknown(space, memory, stepping, limits, at))
    equation = NonlinearStep(coupled, newton, unknowns)
    equation.prepare(min(stepping.max_dt, LONG_STEP * end))
    return unknowns, equation, newton.krylov
