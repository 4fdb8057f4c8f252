"""What the operator asks of adaptive steps, whatever their error: it may have modes that do not simply decay."""

import math
from dataclasses import dataclass

import numpy as np

from ...ldg.interface import Space
from ...model.functions import Array
from ...model.settings import AdaptiveSteps
from ...runtime.norms import norm
from ...runtime.parallel import MPI, allreduce, collective_errors
from ...solvers.interface import Solver, SolveTolerance
from .memory import Memory
from .stability import Stability

LONG_STEP = 1 / 25  # of the run
_MARGIN = 2.0  # the shift over the rate of growth
_ITERATIONS = 30
_CLEARLY = 0.05  # of the shift: a slowest rate that inverse iteration has not overstated


@dataclass(frozen=True)
class Limits:
    stability: Stability
    longest: float = math.inf  # a longer implicit step would damp a growing mode, and its error would not show
    quickest: float = math.inf  # the time in which the quickest such mode matters
    swing: float = 0.0  # for a wave: the time over which the slowest mode turns an error in u' into one in u


def limits_of(space: Space, solver: Solver, memory: Memory, stepping: AdaptiveSteps) -> Limits:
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
    quickest = memory.time_scale(solver.norm if memory.is_wave else stability.fastest_turn, end)
    swing = min(end, memory.time_scale(slowest, end)) if memory.is_wave else 0.0
    return Limits(stability, longest, min(longest, quickest), swing)


def stability_of(space: Space, memory: Memory, slowest: float, fastest: float) -> Stability:
    """Given the range of A's eigenvalues."""
    return Stability(memory, np.append(_waves_of_flow(space), wave_spectrum(memory, slowest, fastest)))


def wave_spectrum(memory: Memory, slowest: float, fastest: float) -> Array:
    """For a wave, even the real eigenvalues matter."""
    if not (memory.is_wave and fastest):
        return np.zeros(0)
    return np.geomspace(np.clip(slowest, 1e-16 * fastest, fastest) / 4, fastest, 200)


def _waves_of_flow(space: Space) -> Array:
    """Diffusion alone is stable at any order."""
    if space.symmetric:
        return np.zeros(0)
    with collective_errors(space.comm):
        waves = np.concatenate(list(space.eigenvalues()))
    return np.concatenate(space.comm.allgather(waves))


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
