"""What the operator asks of adaptive steps, whatever their error: it may have modes that do not simply decay."""

import math
from dataclasses import dataclass

import numpy as np

from ...ldg.interface import Space
from ...model.functions import Array
from ...model.settings import AdaptiveSteps
from ...runtime.norms import norm
from ...runtime.parallel import MPI, allreduce
from ...solvers.interface import Solver, SolveTolerance
from ..stability import eigenvalues_in_flow
from .memory import Memory
from .stability import StabilityRegion, wave_eigenvalues

LONG_STEP = 1 / 25  # of the run
_MARGIN = 2.0  # the shift over the rate of growth
_ITERATIONS = 30
_CLEARLY = 0.05  # of the shift: a slowest rate that inverse iteration has not overstated


@dataclass
class ModeLimits:
    stability: StabilityRegion
    max_step_for_growth: float = (
        math.inf
    )  # a longer implicit step would damp a growing mode, and its error would not show
    fastest_time_scale: float = math.inf  # the time in which the quickest such mode matters
    wave_time: float = 0.0  # for a wave: the time over which the slowest mode turns an error in u' into one in u


def mode_limits_of(space: Space, solver: Solver, memory: Memory, stepping: AdaptiveSteps) -> ModeLimits:
    """Also has the solver choose its preconditioner for a long step, which is the hardest."""
    end = stepping.final_time
    growth = -float(allreduce(space.comm, space.reaction.min(), MPI.MIN))
    longest = memory.time_scale(_MARGIN * growth, end)
    shift = memory.shift_for(min(longest, stepping.max_dt, LONG_STEP * end))
    solver.plan(shift)
    if longest < end and _slowest_rate(space, solver, shift, _ITERATIONS) > _CLEARLY:
        longest = math.inf  # diffusion and the boundaries outweigh the growth
    slowest = 0.0
    if memory.is_wave:
        slowest = float(shift) * _slowest_rate(space, solver, shift, 3)
    stability = stability_of(space, memory, slowest, solver.norm)
    quickest = memory.time_scale(solver.norm if memory.is_wave else stability.highest_frequency, end)
    wave_time = min(end, memory.time_scale(slowest, end)) if memory.is_wave else 0.0
    return ModeLimits(stability, longest, min(longest, quickest), wave_time)


def stability_of(space: Space, memory: Memory, slowest: float, fastest: float) -> StabilityRegion:
    """Given the range of A's eigenvalues."""
    return StabilityRegion(
        memory,
        np.append([] if space.symmetric else eigenvalues_in_flow(space), wave_eigenvalues(memory, slowest, fastest)),
    )


def _slowest_rate(space: Space, solver: Solver, shift: Array | float, iterations: int) -> float:
    """A's least eigenvalue, as a share of the shift, by inverse iteration."""
    solver.set_shift(shift, SolveTolerance())
    size = norm(space.comm, space.one)
    solver.x[:] = space.one
    for _ in range(iterations):
        solver.x /= size
        solver.b[:] = shift * solver.x
        solver.solve(0)
        size = norm(space.comm, solver.x)
    return 1 / size - 1
