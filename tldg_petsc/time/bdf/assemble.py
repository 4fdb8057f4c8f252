"""Builds an adaptive stepper. One fixed linear operator has a solver of its own, and all else has a Jacobian."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

from ...ldg.formula_system import FormulaOperator
from ...ldg.interface import Space
from ...ldg.system import SystemOperator
from ...model.functions import depends_on
from ...model.settings import AdaptiveSteps, Settings
from ...solvers.interface import Workload
from ...solvers.jacobian import JacobianSolver
from ...solvers.krylov import Krylov
from ...solvers.linear import ShiftedSolver
from ...solvers.newton import Newton
from ..interface import adaptive_shapes
from .breakpoints import Breakpoints
from .equation import StepEquation
from .events import Events, detect_events
from .formula_memory import FormulaMemoryTerm, ModeEquation, linearise_at_start
from .formula_step import FormulaStep
from .joint_equation import JointEquation
from .kernel_terms import KernelActions, KernelTerm
from .linear import LinearStep
from .memory import Memory, memory_of
from .memory_term import ACCURACY, MemoryTerm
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
        if settings.is_linear:
            memory, events = memory_of(spaces, 0, stepping, settings.output.immobile_field)
            solver = ShiftedSolver(spaces[0], settings, workload, spare, cleanup)
            parts.append(_linear(spaces[0], memory, stepping, solver, state))
        else:
            system = _System(spaces, settings, stepping, state, cleanup)
            parts.append(system.parts(workload, spare))
            events = system.events
    integrators, equations, krylovs = zip(*parts)
    equation = equations[0] if len(systems) == 1 else JointEquation(equations, [len(spaces) for spaces in systems])
    # All the systems have the same data, so those of the last one give the events.
    breakpoints = _breakpoints(systems[-1], events, integrators[-1], stepping)
    stepper = AdaptiveStepper(integrators, equation, breakpoints, settings.output, adaptive_shapes(systems[0]))
    return stepper, krylovs[0]


def _breakpoints(
    spaces: Sequence[Space], of_kernels: list[Events], integrators: Sequence[SpeciesIntegrator], stepping: AdaptiveSteps
) -> Breakpoints:
    """Return the events of the terms in time, of the coefficients, and of the forcing."""
    events = list(of_kernels)
    suspects = []
    for space in spaces:
        problem = space.problem
        coefficients = [*(problem.varying.inputs if problem.varying else ()), *problem.formula_functions]
        events += [detect_events(function, space, stepping) for function in coefficients if "t" in function.variables]
        in_memory = [*problem.memory_fields, *(term.storage.production for term in problem.time_terms)]
        suspects += [field.label for field in in_memory if field and depends_on(field, "t")]
    return Breakpoints([*events, *(found for own in integrators for found in own.forcing.events)], stepping, suspects)


def _linear(
    space: Space, memory: Memory, stepping: AdaptiveSteps, solver: ShiftedSolver, state: IntegratorState
) -> _Parts:
    limits = mode_limits_of(space, solver, memory, stepping)
    integrator = SpeciesIntegrator(space, MemoryTerm(memory, space, stepping.tol, None), stepping, limits, state)
    return [integrator], LinearStep(solver, integrator), solver.level.krylov


class _System:
    """The parts of a system whose Jacobian is assembled: several species, varying terms, or formulas."""

    def __init__(
        self,
        spaces: Sequence[Space],
        settings: Settings,
        stepping: AdaptiveSteps,
        state: IntegratorState,
        cleanup: ExitStack,
    ) -> None:
        self._spaces = spaces
        self._settings = settings
        self._stepping = stepping
        self._state = state
        self._cleanup = cleanup
        self._long_step = min(stepping.max_dt, LONG_STEP * stepping.final_time)
        self._kernels = [
            [KernelTerm(term, space, stepping, ACCURACY * stepping.tol) for term in space.problem.kernel_terms]
            for space in spaces
        ]
        self.events = [found for kernels in self._kernels for kernel in kernels for found in kernel.events]

    def parts(self, workload: Workload, spare: float) -> _Parts:
        """Return the integrators, the equation of a step, and its Krylov solver."""
        settings = self._settings
        equation: NonlinearStep
        if any(problem.formula for problem in settings.problems):
            actions = KernelActions([kernel for kernels in self._kernels for kernel in kernels])
            operator = FormulaOperator(self._spaces, self._stepping.final_time, actions, self._cleanup)
            linearise_at_start(operator, actions, self._long_step)
            modes = {i: ModeEquation(operator, i) for i, own in enumerate(operator.problems) if not own.time_terms}
            for i, mode in modes.items():
                operator.capacities[i] = mode.capacity
            if settings.solver == "auto" and not operator.is_block_elliptic:
                settings = replace(settings, solver="direct")
            solver = self._solver(operator, settings, workload, spare)
            equation = FormulaStep(operator, solver, self._integrators(operator, modes), actions, modes)
        else:
            plain = SystemOperator(self._spaces, self._stepping.final_time, self._cleanup)
            solver = self._solver(plain, settings, workload, spare)
            equation = NonlinearStep(plain, solver, self._integrators(plain, {}))
        equation.prepare(self._long_step)
        return list(equation.integrators), equation, solver.krylov

    def _solver(self, operator: SystemOperator, settings: Settings, workload: Workload, spare: float) -> JacobianSolver:
        if not settings.needs_newton:
            return JacobianSolver(operator, settings, workload, spare, self._cleanup)
        # Newton's method takes about two solves for each step, and renews its Jacobian about twice for each shift.
        doubled = replace(workload, solves=2 * workload.solves, shifts=2 * workload.shifts)
        return Newton(operator, settings, doubled, spare, self._cleanup)

    def _integrators(self, operator: SystemOperator, modes: Mapping[int, ModeEquation]) -> list[SpeciesIntegrator]:
        stepping = self._stepping
        integrators = []
        for i, space in enumerate(self._spaces):
            term: MemoryTerm
            if i in modes:
                term = FormulaMemoryTerm(modes[i].memory(), space, stepping.tol, self._kernels[i])
            else:
                memory, events = memory_of(self._spaces, i, stepping, self._settings.output.immobile_field)
                self.events += events
                term = MemoryTerm(memory, space, stepping.tol, operator.isotherms.get(i))
            stability = stability_of(space, term.memory, 0.0, operator.norms[i] / term.memory.least_capacity)
            limits = ModeLimits(stability, wave_time=stepping.final_time if term.memory.is_wave else 0.0)
            integrators.append(SpeciesIntegrator(space, term, stepping, limits, self._state))
        for exchange in filter(None, (own.memory_term.exchange for own in integrators)):
            for member, species in list(enumerate(exchange.zones.chain.species))[1:]:
                descendant = integrators[species].immobile
                assert descendant is not None
                descendant.holders.append((exchange, member))
        return integrators
