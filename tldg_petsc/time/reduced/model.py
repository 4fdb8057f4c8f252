"""The part of a reduction that is independent of the memory: the data's vectors, the basis, and its rounds of growth.

A fit that changes only the memory keeps one such model for all its trials.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...ldg.interface import Space
from ...ldg.load import Load
from ...ldg.rates import growth_rate
from ...model.functions import Array, Function
from ...model.settings import AdaptiveSteps, Settings
from ...runtime.parallel import MPI, STAGES, allreduce
from ...solvers.interface import Workload
from ..bdf.mode_limits import GROWTH_MARGIN
from ..forcing import Forcing, trial_times
from ..stability import eigenvalues_of_linear_part
from .basis import Basis
from .failure import NotReducible
from .inversion import Projection
from .operator import ShiftedOperator
from .oscillation import shortest_time_scale
from .time_factors import TimeFactors, polynomial_of
from .transform import Role, Transform

# The preconditioner is chosen for this many solves with each shift, and for this many rounds, which are typical.
EXPECTED_SOLVES = 40
_EXPECTED_ROUNDS = 4
# A change within the time t is best served by about this many times S(1 / t) as a shift. The value is empirical, and
# `scripts/benchmark reduction` shows the sizes of the bases that it gives.
_SHIFT_FACTOR = 3.0
# One shift serves a band of the range that spans up to this factor. Another costs a new preconditioner in each round.
_RANGE_OF_A_SHIFT = 1e4
# A round adds this fraction to the basis, so that the change that it makes is most of the error that was there.
_GROWTH = 0.25
# It adds at least this many vectors for each shift, or twice as many if it must set up several preconditioners.
_LEAST_ROUND = 3
# The basis begins with the lowest shift. This many vectors find any mode that is far slower than the others.
_INVERSE_ITERATIONS = 2
# The residuals are taken at this many z in each shift's range.
_RESIDUALS = 3
# A new vector is a correction to u, and its solve may err by this fraction of the tolerance. So the solves become less
# accurate as the corrections shrink, as in inexact Krylov methods (Simoncini and Szyld, SIAM J. Sci. Comput. 25, 2003).
_SOLVE_SHARE = 0.1
# That fraction is smaller by these factors where an error in u^ is amplified, since the basis would otherwise stall. A
# flow is far from normal. And data that vary may leave a tail that is a millionth of the terms which sum to it.
_AMPLIFICATION_IN_A_FLOW = 1e3
_AMPLIFICATION_IN_A_TAIL = 1e6
# A correction is expected to be as large as the last. That counts as at least this fraction of the one before it, since
# a random combination may be small by chance.
_FASTEST_FALL = 0.1


class Datum(NamedTuple):
    """An initial value, a source or a boundary value, as a vector b in space times a function g(t).

    Its `role` decides the factor f(s) in its term f(s) g^(s) b of the transformed equation.
    """

    role: Role
    vector: Array
    function: Function | None  # This is g(t). An initial value has none.
    outflow: Array | float = 0.0  # A boundary value adds g(t) times this to the outflows.


class ShiftRange(NamedTuple):
    """The least and the greatest shift that would suit any of the rates at which the solution changes."""

    low: float
    high: float

    def bands(self) -> list["ShiftRange"]:
        """Return the parts of the range that each get one shift."""
        count = max(1, math.ceil(math.log(self.high / self.low) / math.log(_RANGE_OF_A_SHIFT)))
        edges = np.geomspace(self.low, self.high, count + 1).tolist()
        return [ShiftRange(*pair) for pair in pairwise(edges)]

    @property
    def middle(self) -> float:
        return math.sqrt(self.low) * math.sqrt(self.high)


class ReducedModel:
    """A linear problem's data and operator, with a basis that grows in rounds.

    Attributes:
        rounds: the size of the basis after each round that has been completed, starting with 1 for the function 1.
        shift_range: the range of shifts that the last of those rounds was made for.
        iterations: the KSP's iterations that no level has yet reported.
    """

    def __init__(
        self, space: Space, settings: Settings, stepping: AdaptiveSteps, max_size: int, ram: float, cleanup: ExitStack
    ) -> None:
        """The basis may have `max_size` vectors, and a preconditioner may take `ram` bytes on each rank."""
        self.space = space
        self.forcing = Forcing(space, stepping)
        self.initial_state = space.initial_state()
        self.data = _data(space, self.initial_state, self.forcing, stepping)
        self._settings = settings
        self._in_flow = eigenvalues_of_linear_part(space)
        self._factors: TimeFactors | None = None
        # Adding this to a shift keeps the matrix definite if the reaction is negative.
        self._growth = GROWTH_MARGIN * max(0.0, growth_rate(space))
        self.operator = ShiftedOperator(space, settings, ram, cleanup)
        transform = Transform(space.problem)
        self.shift_range = self.shifts_for(transform, self.time_factors(transform, stepping))
        bands = self.shift_range.bands()
        workload = Workload(EXPECTED_SOLVES * len(bands), 1 + _EXPECTED_ROUNDS * (len(bands) - 1), stepping.tol)
        self.operator.plan(workload, self._growth + bands[0].middle)
        self.basis = Basis(space, self.operator, [datum.vector for datum in self.data], max_size)
        self.rounds = [1]
        self.iterations = 0
        self._solve_share = _SOLVE_SHARE / (1.0 if space.symmetric else _AMPLIFICATION_IN_A_FLOW)
        if any(datum.function and datum.function.variables for datum in self.data):
            self._solve_share /= _AMPLIFICATION_IN_A_TAIL
        # For each band, this is the norm of its last new vector, which is a correction relative to u.
        self._corrections: dict[ShiftRange, float] = {}
        self._initial_norm = self.basis.norm(self.initial_state)
        self.norm_of_one = self.basis.norm(space.one)

    def time_factors(self, transform: Transform, stepping: AdaptiveSteps) -> TimeFactors:
        """Return the data's functions of time. The levels must be the model's own, but the tolerance may differ."""
        comm = self.space.comm
        time_scale = comm.bcast(shortest_time_scale(self._in_flow, self.operator.norm, transform, stepping))
        factors = self._factors
        if not factors or (stepping.tol, time_scale) != (factors.stepping.tol, factors.time_scale):
            polynomials = [polynomial_of(datum.function, self.space, stepping) for datum in self.data]
            factors = self._factors = TimeFactors(polynomials, self._settings, stepping, time_scale, comm)
        return factors

    def shifts_for(self, transform: Transform, factors: TimeFactors) -> ShiftRange:
        """Return the range that the shifts must serve. No shift needs to exceed the operator's own eigenvalues."""
        rates = np.array([1 / factors.stepping.final_time, factors.fastest_rate])
        return ShiftRange(*np.minimum(_SHIFT_FACTOR * transform.symbol(rates), self.operator.norm or math.inf).tolist())

    def projection(self) -> Projection:
        basis = self.basis
        roles = [datum.role for datum in self.data]
        return Projection(
            basis.matrix, self.space.symmetric, basis.projected_data, roles, self._initial_norm, self.norm_of_one
        )

    def outflows(self) -> Array:
        """Return this rank's part of the outflows, with a row for each vector of the basis and then for each datum."""
        space = self.space
        if not space.outlets:
            return np.zeros((self.basis.size + len(self.data), 0))
        of_data = [np.zeros(len(space.outlets)) + datum.outflow for datum in self.data]
        return np.array([*map(space.outflow, self.basis.vectors), *of_data])

    def grow(self, shifts: ShiftRange, tol: float, enough: float = math.inf) -> Iterator[None]:
        """Complete a round, which adds vectors for each shift in turn. Yield before each solve.

        The caller may know that fewer vectors than usual are `enough`.
        """
        *lower, highest = shifts.bands()
        bands = [band for band in lower if not self._is_below_spectrum(band)] + [highest]
        if len(self.rounds) % 2 == 0:  # A round begins with the shift that the last one ended with.
            bands.reverse()
        start = self.rounds[-1]
        least = max(_LEAST_ROUND * min(2, len(bands)), 2 * len(self.data))
        each = max(least, math.ceil(min(_GROWTH * start, enough) / len(bands)))
        if start + each * len(bands) > self.basis.max_size:
            raise NotReducible(f"the basis would need more than {self.basis.max_size} vectors")
        # A restart may begin within a round, whose first vectors are then in the basis already.
        before_restart = self.basis.size - start
        for i, band in enumerate(bands):
            for added in range(min(each, (i + 1) * each - before_restart)):
                if band != highest and added in (0, _INVERSE_ITERATIONS) and self._is_below_spectrum(band):
                    break
                yield
                if not self._add_vector(band, tol):  # The basis already holds all that this shift can give.
                    break
        self.rounds.append(self.basis.size)
        self.shift_range = shifts

    def _is_below_spectrum(self, band: ShiftRange) -> bool:
        """Return whether a band is known to lie below all the eigenvalues, apart from the 0 of a conserved mass.

        For such shifts, u^ converges to rounding within a few vectors. Further vectors would hold only rounding errors,
        and those slow down the convergence for the other shifts.
        """
        if self.basis.size <= _INVERSE_ITERATIONS:
            return False
        singular_values = np.linalg.svd(self.basis.matrix, compute_uv=False)
        return bool(self.space.comm.bcast(band.high < singular_values[-1 - self.operator.is_closed]))

    def _add_vector(self, band: ShiftRange, tol: float) -> bool:
        """Solve for one more vector with the shift of this band, and return whether it has added anything."""
        with STAGES["assembly"]:
            self.operator.set_shift(self._growth + band.middle)
        with STAGES["history"]:
            residual = self.basis.residual(self._growth + 1j * np.geomspace(*band, _RESIDUALS))
        expected = self._corrections.get(band, 1.0)
        with STAGES["solve"]:
            vector, iterations = self.operator.solve(residual, self._solve_share * tol / expected, self.basis.size)
        self.iterations += iterations
        with STAGES["history"]:
            self._corrections[band] = min(1.0, max(self.basis.norm(vector), _FASTEST_FALL * expected, tol))
            return self.basis.extend(vector)


def _data(space: Space, initial_state: Array, forcing: Forcing, stepping: AdaptiveSteps) -> list[Datum]:
    """Return the terms of the right-hand side that are not zero."""
    problem = space.problem
    capacity = space.medium.capacity
    data = [Datum(Role.INITIAL_STATE, capacity * initial_state, None)]
    data += [Datum(Role.LOAD, _vector(load), load.function, load.outflow) for load in forcing.loads]
    for term in problem.time_terms:
        if term.initial_rate is not None:
            data.append(Datum(Role.INITIAL_RATE, capacity * space.projected(term.initial_rate), None))
        if term.storage.production:
            loads = space.volume_loads(term.storage.production, trial_times(stepping))
            data += [Datum(Role.PRODUCTION, capacity * _vector(load), load.function) for load in loads]
    is_present = allreduce(space.comm, [datum.vector.any() or np.any(datum.outflow) for datum in data], MPI.LOR)
    if not is_present.any():
        raise NotReducible("there are no data, so the solution is zero")
    return [datum for datum, keep in zip(data, is_present) if keep]


def _vector(load: Load) -> Array:
    if load.vector is None:
        raise NotReducible(f"{load.function.label} is no sum of products g(t) h(x)")
    return load.vector
