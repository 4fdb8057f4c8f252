"""What the modes of a linear operator A demand of adaptive steps, if some of them grow or oscillate."""

import math
from dataclasses import dataclass

import numpy as np

from ...ldg.interface import Space
from ...ldg.rates import growth_rate
from ...model.functions import Array
from ...model.settings import AdaptiveSteps
from ...runtime.norms import norm
from ...solvers.interface import Solver, SolveTolerance
from ..stability import eigenvalues_of_linear_part
from .memory import Memory
from .stability import StabilityRegion, wave_eigenvalues

# The longest steps are typically this fraction of the run. The preconditioner is chosen for them, since they have the
# smallest shift and are the hardest to solve.
LONG_STEP = 1 / 25
# A step follows a growing mode if its shift is at least this many times the rate of growth. At a ratio of 1, the
# step's matrix would be singular.
GROWTH_MARGIN = 2.0
# Inverse iteration overstates the least eigenvalue. After this many iterations, an estimate above this fraction of the
# shift is taken as positive: a mode with the eigenvalue 0 would have gained on it by a factor of 1.05^30, or 4.3.
_ITERATIONS_FOR_SIGN = 30
_CLEARLY_POSITIVE = 0.05
# The period of a wave's slowest mode is needed only roughly.
_ITERATIONS_FOR_PERIOD = 3


@dataclass
class ModeLimits:
    """The limits for one species. A time that is inf means that there is no such limit."""

    stability: StabilityRegion
    max_step_for_growth: float = math.inf  # A longer step would damp a growing mode.
    fastest_time_scale: float = math.inf  # This is the time scale of the fastest mode that grows or oscillates.
    wave_time: float = 0.0  # This is the time scale of a wave's slowest mode, and is 0 for diffusion.


def mode_limits_of(space: Space, solver: Solver, memory: Memory, stepping: AdaptiveSteps) -> ModeLimits:
    """Return the limits for a fixed linear operator. This also makes the solver choose its preconditioner."""
    end = stepping.final_time
    max_step = memory.time_scale(GROWTH_MARGIN * growth_rate(space), end)
    planned = min(max_step, stepping.max_dt, LONG_STEP * end)
    shift = memory.shift_for(planned)
    solver.plan(shift)
    if max_step < end and _least_eigenvalue(space, solver, shift, _ITERATIONS_FOR_SIGN) > _CLEARLY_POSITIVE:
        max_step = math.inf  # Diffusion and the boundaries outweigh the growth.
    slowest = 0.0
    wave_time = 0.0
    if memory.is_wave:
        slowest = memory.symbol_at_time(planned) * _least_eigenvalue(space, solver, shift, _ITERATIONS_FOR_PERIOD)
        wave_time = min(end, memory.time_scale(slowest, end))
    fastest = solver.norm / memory.least_capacity
    stability = stability_of(space, memory, slowest, fastest)
    oscillation = memory.time_scale(fastest if memory.is_wave else stability.highest_frequency, end)
    return ModeLimits(stability, max_step, min(max_step, oscillation), wave_time)


def stability_of(space: Space, memory: Memory, slowest: float, fastest: float) -> StabilityRegion:
    """Return the stable steps, given the range of the magnitudes of the eigenvalues of A over the capacity."""
    in_flow = eigenvalues_of_linear_part(space)
    return StabilityRegion(memory, np.append(in_flow, wave_eigenvalues(memory, slowest, fastest)))


def _least_eigenvalue(space: Space, solver: Solver, shift: Array | float, iterations: int) -> float:
    """Return the least eigenvalue of A as a fraction of the shift, by inverse iteration from a constant."""
    solver.set_shift(shift, SolveTolerance())
    size = norm(space.comm, space.one)
    solver.x[:] = space.one
    for _ in range(iterations):
        solver.x /= size
        solver.b[:] = shift * solver.x
        solver.solve(0)
        size = norm(space.comm, solver.x)
    return 1 / size - 1
