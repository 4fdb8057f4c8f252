"""The test that decides when the basis is large enough.

The small system is solved with and without the vectors of the last round. At each of the tested times, the difference
stands for the error of the smaller basis, and must be within the tolerance. The larger basis is then used. The test is
made first in the norm of the basis, which costs nothing, and then in the maximum norm at the worst of those times.

The error of a step lies where u itself does, but that of a basis is spread over the whole domain. So the probes and the
fluxes are tested too, since they may lie where u is small. Each is held relative to its own largest value in the run.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...model.functions import Array
from ...runtime.parallel import MPI, allreduce, on_root
from ...solvers.precision import EPS
from .failure import NotReducible
from .inversion import Projection, SmallSolution, norms, reference_sizes
from .model import ReducedModel, ShiftRange
from .time_factors import TimeFactors
from .transform import Transform

# The estimate of the rounding in the inversion is a bound, and so may take this many times the tolerance.
_MOST_NOISE = 5.0
# Rounding is less smooth than u, so relative to u it may be this many times as large in the maximum norm.
_PEAKED_NOISE = 4.0
# If the rounding in the matrix exceeds this fraction of the slowest rate, the solves cannot find that rate's mode.
_SOLVABLE = 1e-2
# A basis that was built for another range of shifts is tested as it is, if that range is off by at most this factor.
_NEAR_RANGE = 10.0
# The basis is given up if its error has been below `_CONVERGING`, and has not then halved in `_STALLED_ROUNDS` rounds.
# In a flow, larger errors may stand still until the basis can carry a front across the domain.
_CONVERGING = 1e-3
_STALLED_ROUNDS = 3
# The rounds of a basis that is smaller than this are too short to show that.
_LARGE_BASIS = 50
# A last round is shortened, but it is still expected to reduce the error by this factor.
_CONFIRMING_GAIN = 30.0
# The maximum norm is taken at the worst level in each of this many groups of consecutive levels.
_GROUPS = 32
# The combinations of the basis are formed on this many nodes at a time, so that they stay in the cache.
_NODES_AT_A_TIME = 2048
# A series may change by this many times the tolerance. Its size counts as at least the next fraction of a typical one.
_SERIES_FACTOR = 10.0
_SMALL_SERIES = 1e-2
# A tolerance in space holds for any series down to this fraction of a typical one, as `diagnostics.scales` says.
_SMALLEST_SERIES = 1e-5


class _Comparison(NamedTuple):
    """The solutions on the two bases at the tested times, as all ranks know them."""

    u: Array  # These are the coordinates in the larger basis.
    difference: Array
    noise: Array  # Rounding and quadrature may have caused a difference of this norm, which is twice their error.
    references: Array
    eigenvalues: Array  # These leave out the 0 of a mass that is conserved.


class Convergence:
    """Grows a model's basis until it serves one memory at one tolerance.

    Attributes:
        has_passed: whether the basis is known to be large enough.
        change: the largest relative change in u that the last round has made, once a test has been made.
    """

    def __init__(
        self, model: ReducedModel, transform: Transform, factors: TimeFactors, space_tol: float | None
    ) -> None:
        self._model = model
        self._transform = transform
        self._stepping = factors.stepping
        self._space_tol = space_tol
        self._factors = factors
        self._comm = model.space.comm
        self._slowest_symbol = float(transform.symbol(np.array(1 / factors.stepping.final_time)))
        self._solutions: dict[int, SmallSolution] = {}  # Only rank 0 has these, by the size of their basis.
        self.has_passed = False
        self.change = math.inf

    def run(self) -> Iterator[None]:
        """Add rounds until the test is passed, and yield before each solve. Raise `NotReducible` if that fails."""
        model = self._model
        shifts = model.shifts_for(self._transform, self._factors)
        tol = self._stepping.tol
        if model.basis.size > model.rounds[-1] or not _covers(model.shift_range, shifts):
            yield from model.grow(shifts, tol)
        while len(model.rounds) < 3:
            yield from model.grow(shifts, tol)
        errors = [self._error()]
        while errors[-1] > tol:
            if model.basis.size > _LARGE_BASIS and _has_stalled(errors):
                raise NotReducible(f"the basis has stopped converging at {model.basis.size} vectors")
            yield from model.grow(shifts, tol, _vectors_to_confirm(errors, model.rounds, tol))
            errors.append(self._error())
        self.has_passed = True

    def solution(self) -> SmallSolution:
        """Return the solution on the whole basis. Only rank 0 calls this."""
        return self._solution(self._model.projection(), self._model.basis.size)

    def _solution(self, projection: Projection, size: int) -> SmallSolution:
        if size not in self._solutions:
            self._solutions[size] = SmallSolution(projection.leading(size), self._transform, self._factors)
        return self._solutions[size]

    def _compare(self, projection: Projection) -> _Comparison:
        sizes = self._model.rounds[-2:]
        smaller, larger = (self._solution(projection, size) for size in sizes)
        self._solutions = {sizes[1]: larger}
        difference = larger.tested.copy()
        difference[:, : sizes[0]] -= smaller.tested
        eigenvalues = larger.eigenvalues[np.argsort(np.abs(larger.eigenvalues))]
        if self._model.operator.is_closed:
            eigenvalues = eigenvalues[1:]
        return _Comparison(
            u=larger.tested,
            difference=difference,
            noise=2 * larger.noise,
            references=larger.references,
            eigenvalues=eigenvalues,
        )

    def _error(self) -> float:
        """Return the error that must be within the tolerance. Raise `NotReducible` if rounding rules that out."""
        model = self._model
        tol = self._stepping.tol
        comparison = on_root(self._comm, partial(self._compare, model.projection()))
        # An error in an eigenvalue changes u by about its ratio to this rate.
        slowest_rate = np.abs(comparison.eigenvalues + self._slowest_symbol).min(initial=np.inf)
        if EPS * model.operator.norm > _SOLVABLE * slowest_rate:
            raise NotReducible("the operator's rates span too many decades for double precision")
        if model.operator.rounding > tol * slowest_rate:
            model.operator.use_differences()
            model.basis.project_all()
            self._solutions = {}
            return self._error()
        changes = (norms(comparison.difference) - comparison.noise) / comparison.references
        self.change = max(0.0, float(changes.max()))
        error = max(self.change, self._error_of_series(comparison, model.operator.rounding / slowest_rate))
        if self._comm.bcast(error > tol):  # The ranks must agree, even if their machines round differently.
            return float(self._comm.bcast(error))
        if np.any(comparison.noise / 2 > _MOST_NOISE * tol * comparison.references):
            raise NotReducible("the solution falls too far for a transform to be inverted within the tolerance")
        if EPS * np.abs(comparison.eigenvalues).max(initial=0) > tol * slowest_rate:
            raise NotReducible("rounding in the small system would exceed the tolerance")
        self.change = self._comm.bcast(self._change_in_maximum_norm(comparison, changes))
        return self.change

    def _error_of_series(self, comparison: _Comparison, rounding: float) -> float:
        """Return the tolerance times the largest change in a probe or a flux, over what is allowed for that.

        The matrix's own `rounding` leaves this relative error in u.
        """
        model = self._model
        space = model.space
        size = model.basis.size
        to_outflows = allreduce(self._comm, model.outflows())
        to_probes = allreduce(self._comm, [space.at_probes(vector) for vector in model.basis.vectors])
        fluxes = np.hstack([comparison.u, self._factors.values(self._factors.test_times)]) @ to_outflows
        magnitudes = np.abs(np.hstack([fluxes, comparison.u @ to_probes])).max(axis=0)
        # A typical probe is the root mean square of u. A typical flux would move all the mass within the run.
        norm_of_one = model.norm_of_one
        largest = norms(comparison.u).max()
        typical = np.full(len(magnitudes), largest / norm_of_one)
        typical[: len(space.outlets)] = np.abs(fluxes).max(initial=self._slowest_symbol * largest * norm_of_one)
        allowed = _SERIES_FACTOR * self._stepping.tol * np.maximum(magnitudes, _SMALL_SERIES * typical)
        if self._space_tol:
            allowed = np.minimum(allowed, self._space_tol * np.maximum(magnitudes, _SMALLEST_SERIES * typical))
        functionals = np.hstack([to_outflows[:size], to_probes])
        noise = np.outer(comparison.noise + rounding * norms(comparison.u), norms(functionals.T))
        changes = np.abs(comparison.difference @ functionals) - noise
        return float(self._stepping.tol * np.max(changes / allowed.clip(min=1e-300), initial=0))

    def _change_in_maximum_norm(self, comparison: _Comparison, changes: Array) -> float:
        """Return the largest relative change at any node, at some of the levels that have the largest `changes`."""
        model = self._model
        groups = np.array_split(np.arange(len(changes)), min(len(changes), _GROUPS))
        levels = np.unique([0, *(group[changes[group].argmax()] for group in groups)])
        u = comparison.u[levels]
        sizes, differences = np.split(_maximum_norms(model, np.vstack([u, comparison.difference[levels]])), 2)
        noise = _PEAKED_NOISE * comparison.noise[levels] * (sizes / norms(u).clip(min=1e-300))
        initial_size = float(allreduce(self._comm, np.abs(model.initial_state / model.space.one).max(), MPI.MAX))
        references = reference_sizes(sizes, initial_size, self._stepping.atol)
        return max(0.0, float(np.max((differences - noise) / references)))


def _maximum_norms(model: ReducedModel, coordinates: Array) -> Array:
    """Return the largest value at any node of the state that each row of coordinates gives."""
    space = model.space
    largest = np.zeros(len(coordinates))
    for first in range(0, space.size, _NODES_AT_A_TIME):
        nodes = slice(first, first + _NODES_AT_A_TIME)
        values = coordinates @ (model.basis.vectors[:, nodes] / space.one[nodes])
        largest = np.maximum(largest, np.abs(values, out=values).max(axis=1))
    return np.asarray(allreduce(space.comm, largest, MPI.MAX))


def _has_stalled(errors: Sequence[float]) -> bool:
    """Return whether errors that have begun to fall have then stood still, as they do when they reach the rounding."""
    best_before = min(errors[:-_STALLED_ROUNDS], default=math.inf)
    return best_before < _CONVERGING and min(errors[-_STALLED_ROUNDS:]) > best_before / 2


def _vectors_to_confirm(errors: Sequence[float], rounds: Sequence[int], tol: float) -> float:
    """Return how few vectors will show that the basis is large enough, or inf if it is not expected to be.

    Each of the `errors` belongs to the basis before a round. They are extrapolated at their latest geometric rate.
    """
    if len(errors) < 2 or not 0 < errors[-1] < errors[-2]:
        return math.inf
    rate = math.log(errors[-2] / errors[-1]) / (rounds[-2] - rounds[-3])
    is_enough = errors[-1] * math.exp(-rate * (rounds[-1] - rounds[-2])) < tol
    return math.log(_CONFIRMING_GAIN) / rate if is_enough else math.inf


def _covers(built: ShiftRange, wanted: ShiftRange) -> bool:
    return built.low <= _NEAR_RANGE * wanted.low and wanted.high <= _NEAR_RANGE * built.high
