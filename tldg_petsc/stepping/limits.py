"""What the operator asks of adaptive steps, whatever their error: it may have modes that do not simply decay."""

import math
from dataclasses import dataclass

import numpy as np

from ..memory.memories import Memory
from ..problem import Adaptive, Array
from ..runtime.parallel import MPI, together, total
from ..solvers.interface import Demand, Solver
from ..space.interface import Operator
from ..space.norms import norm
from .stability import Stability

_LONG_STEP = 1 / 25  # of the run
_MARGIN = 2.0  # the shift over the rate of growth
_ITERATIONS = 30
_CLEARLY = 0.05  # of the shift: a slowest rate that inverse iteration has not overstated


@dataclass(frozen=True)
class Limits:
    stability: Stability
    longest: float = math.inf  # a longer implicit step would damp a growing mode, and its error would not show
    quickest: float = math.inf  # the time in which the quickest such mode matters
    swing: float = 0.0  # for a wave: the time over which the slowest mode turns an error in u' into one in u


def limits_of(space: Operator, solver: Solver, memory: Memory, stepping: Adaptive) -> Limits:
    """Also has the solver choose its preconditioner for a long step, which is the hardest."""
    end = stepping.final_time
    growth = -float(total(space.comm, space.reaction.min(), MPI.MIN))
    longest = memory.time_of(_MARGIN * growth, end)
    shift = memory.shift_for(min(longest, stepping.max_dt, _LONG_STEP * end))
    solver.plan(shift)
    if longest < end and _slowest_rate(space, solver, shift, _ITERATIONS) > _CLEARLY:
        longest = math.inf  # diffusion and the boundaries outweigh the growth
    waves = _waves_of_flow(space)
    quickest, swing = min(longest, memory.time_of(np.abs(waves.imag).max(initial=0), end)), 0.0
    if memory.is_wave and solver.norm:
        slowest = min(solver.norm, max(1e-16 * solver.norm, float(shift) * _slowest_rate(space, solver, shift, 3)))
        waves = np.append(waves, np.geomspace(slowest / 4, solver.norm, 200))
        quickest, swing = min(quickest, memory.time_of(solver.norm, end)), min(end, memory.time_of(slowest, end))
    elif memory.is_wave:
        swing = end
    return Limits(Stability(memory, waves), longest, quickest, swing)


def _waves_of_flow(space: Operator) -> Array:
    """Diffusion alone is stable at any order."""
    if space.symmetric:
        return np.zeros(0)
    with together(space.comm):
        waves = np.concatenate(list(space.waves()))
    return np.concatenate(space.comm.allgather(waves))


def _slowest_rate(space: Operator, solver: Solver, shift: Array | float, iterations: int) -> float:
    """A's least eigenvalue, as a share of the shift, by inverse iteration."""
    solver.set_shift(shift, Demand())
    size = norm(space.comm, space.one)
    solver.x[:] = space.one
    for _ in range(iterations):
        solver.x /= size
        solver.b[:] = shift * solver.x
        solver.solve(0)
        size = norm(space.comm, solver.x)
    return 1 / size - 1
