"""A negative reaction under adaptive steps. A long implicit step damps a growing mode, and its error would not show."""

from ..memory.spectra import Memory
from ..runtime.parallel import MPI, total
from ..solvers.interface import Solver
from ..space.interface import Operator
from ..space.norms import norm

_MARGIN = 2.0  # the shift over the rate of growth
_ITERATIONS = 30
_CLEARLY = 0.05  # of the shift: a slowest rate that the iteration has not overstated


def longest_for_growth(space: Operator, memory: Memory, final_time: float) -> float:
    """The step whose shift stays well above the fastest growth that the reaction could cause."""
    growth = -float(total(space.comm, space.reaction.min(), MPI.MIN))
    return memory.time_of(_MARGIN * growth, final_time)


def is_decaying(space: Operator, solver: Solver, shift: float) -> bool:
    """Whether diffusion and the boundaries outweigh that growth, by inverse iteration with the solver's `shift`."""
    solver.set_shift(shift, pile_up=1.0)
    size = norm(space.comm, space.one)
    solver.x[:] = space.one
    for _ in range(_ITERATIONS):
        solver.b[:] = solver.x / size
        solver.solve(0)
        size = norm(space.comm, solver.x)
    return 1 / size > (1 + _CLEARLY) * shift
