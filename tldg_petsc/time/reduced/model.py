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
from ..forcing import Forcing, trial_times
from .basis import Basis
from .failure import NotReducible
from .inversion import Projection
from .operator import Operator
from .signals import Signals
from .transform import Role, Transform

# The preconditioner is chosen for this many solves, which is typical.
EXPECTED_SOLVES = 40
# One shift serves a range of symbols that spans up to this factor. Another costs a new preconditioner in each round.
_RANGE_OF_A_SHIFT = 1e4
# A round adds this fraction to the basis, so that the change that it makes is most of the error that was there.
_GROWTH = 0.25
# It adds at least this many vectors for each shift, or twice as many if it must set up several preconditioners.
_LEAST_ROUND = 3
# The residuals are taken at this many z in each shift's range.
_RESIDUALS = 3
# A new vector is a correction to u, and its solve may err by this fraction of the tolerance. So the solves become less
# accurate as the corrections shrink, as in inexact Krylov methods (Simoncini and Szyld, SIAM J. Sci. Comput. 25, 2003).
_SOLVE_SHARE = 0.1
# A correction is expected to be as large as the last. That counts as at least this fraction of the one before it, since
# a random combination may be small by chance.
_FASTEST_FALL = 0.1


class Datum(NamedTuple):
    """One of the terms f(s) g^(s) b on the right-hand side."""

    role: Role
    vector: Array
    function: Function | None  # This is g(t). An initial value has none.
    outflow: Array | float = 0.0  # A boundary value adds g(t) times this to the outflows.


class SymbolRange(NamedTuple):
    """The least and the greatest value of S(s) for the rates s at which the solution changes."""

    low: float
    high: float

    def bands(self) -> list["SymbolRange"]:
        """Return the parts of the range that each get one shift."""
        count = max(1, math.ceil(math.log(self.high / self.low) / math.log(_RANGE_OF_A_SHIFT)))
        edges = np.geomspace(self.low, self.high, count + 1).tolist()
        return [SymbolRange(*pair) for pair in pairwise(edges)]

    @property
    def middle(self) -> float:
        return math.sqrt(self.low) * math.sqrt(self.high)


class ReducedModel:
    """A linear problem's data and operator, with a basis that grows in rounds.

    Attributes:
        rounds: the size of the basis after each round that has been completed, starting with 1 for the function 1.
        served: the range of symbols that the last of those rounds was made for.
        iterations: the KSP's iterations that no level has yet reported.
    """

    def __init__(
        self, space: Space, settings: Settings, stepping: AdaptiveSteps, most: int, ram: float, cleanup: ExitStack
    ) -> None:
        """The basis may have the `most` vectors, and a preconditioner may take `ram` bytes on each rank."""
        self.space = space
        self.forcing = Forcing(space, stepping)
        self.initial_state = space.initial_state()
        self.data = _data(space, self.initial_state, self.forcing, stepping)
        self._signals = Signals([datum.function for datum in self.data], space, stepping)
        self._growth = 2 * max(0.0, growth_rate(space))  # Adding this to a shift keeps the matrix definite.
        transform = Transform(space.problem)
        bands = len(self._symbol_range(transform, math.inf).bands())
        workload = Workload(EXPECTED_SOLVES * bands, shifts=4 * bands - 3, tolerance=stepping.tol)
        self.operator = Operator(space, settings, workload, ram, cleanup)
        self.served = self.symbol_range(transform)
        self.operator.set_shift(self._growth + self.served.bands()[0].middle)
        self.basis = Basis(space, self.operator, [datum.vector for datum in self.data], most)
        self.rounds = [1]
        self.iterations = 0
        self._corrections: dict[SymbolRange, float] = {}  # These are the last ones, relative to u, for each shift.
        self._initial_norm = self.basis.norm(self.initial_state)
        self._norm_of_one = self.basis.norm(space.one)

    def signals(self, stepping: AdaptiveSteps) -> Signals:
        """Return the data's functions of time. The levels must be the first ones, but the tolerance may differ."""
        if stepping.tol != self._signals.stepping.tol:
            self._signals = Signals([datum.function for datum in self.data], self.space, stepping)
        return self._signals

    def symbol_range(self, transform: Transform) -> SymbolRange:
        """Return the range that the shifts must serve. No shift needs to exceed the operator's own eigenvalues."""
        return self._symbol_range(transform, self.operator.norm or math.inf)

    def _symbol_range(self, transform: Transform, most: float) -> SymbolRange:
        slowest = 1 / self._signals.stepping.final_time
        low, high = 3 * transform.symbol(np.array([slowest, max(slowest, self._signals.fastest_rate)]))
        return SymbolRange(min(low, most), min(high, most))

    def projection(self) -> Projection:
        basis = self.basis
        roles = [datum.role for datum in self.data]
        return Projection(
            basis.matrix, self.space.symmetric, basis.projected_data, roles, self._initial_norm, self._norm_of_one
        )

    def outflows(self) -> Array:
        """Return this rank's part of the outflows, with a row for each vector of the basis and then for each datum."""
        space = self.space
        if not space.outlets:
            return np.zeros((self.basis.size + len(self.data), 0))
        of_data = [np.zeros(len(space.outlets)) + datum.outflow for datum in self.data]
        return np.array([*map(space.outflow, self.basis.vectors), *of_data])

    def grow(self, symbols: SymbolRange, tol: float, enough: float = math.inf) -> Iterator[None]:
        """Complete a round, which adds vectors for each shift in turn. Yield before each solve.

        The caller may know that fewer vectors than usual are `enough`.
        """
        bands = symbols.bands()
        if len(self.rounds) % 2 == 0:  # A round begins with the shift that the last one ended with.
            bands.reverse()
        start = self.rounds[-1]
        least = max(_LEAST_ROUND * min(2, len(bands)), 2 * len(self.data))
        each = max(least, math.ceil(min(_GROWTH * start, enough) / len(bands)))
        if start + each * len(bands) > self.basis.most:
            raise NotReducible(f"the basis would need more than {self.basis.most} vectors")
        for place in range(self.basis.size - start, each * len(bands)):
            yield
            if not self._add_vector(bands[place // each], tol):
                self.rounds.append(self.basis.size)  # The basis is complete, so another round would change nothing.
                break
        self.rounds.append(self.basis.size)
        self.served = symbols

    def _add_vector(self, band: SymbolRange, tol: float) -> bool:
        with STAGES["assembly"]:
            self.operator.set_shift(self._growth + band.middle)
        with STAGES["history"]:
            residual = self.basis.residual(self._growth + 1j * np.geomspace(*band, _RESIDUALS))
        expected = self._corrections.get(band, 1.0)
        with STAGES["solve"]:
            vector, iterations = self.operator.solve(residual, _SOLVE_SHARE * tol / expected, self.basis.size)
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
