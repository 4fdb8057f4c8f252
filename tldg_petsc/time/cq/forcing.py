"""What drives each uniform step: the initial state, the source and the boundary values, with their corrections."""

import numpy as np

from ...ldg.interface import Vectors
from ...model.functions import Array
from ...model.settings import UniformSteps
from ...runtime.parallel import MPI, allreduce, raise_if_any
from ..forcing import with_steady_ones_summed
from .corrections import jump_weights
from .sampled_load import Term
from .weights import ConvolutionWeights

_BATCH = 512  # steps whose scalar factors are evaluated together
_TRIALS = 5  # times at which the projection of data that do not separate is checked
_JUST_AFTER = 1e-14  # of a step: a time that stands for zero, where data may be infinite
_SURVEYED = 64  # steps at which the loads' size is taken


class Forcing:
    """The right-hand side of step n, less the history.

    The corrected start makes the constant function 1 into the samples c_n = 1 + b_n, with b_n = 0 from step q on.
    The initial state enters as (N * c)_n u0, with N from the model. What is solved for is then v^n = u^n + b_n u0.
    """

    def __init__(self, space: Vectors, stepping: UniformSteps, tempering: float, entry: ConvolutionWeights) -> None:
        """`entry` is the kernel of N."""
        self.space = space
        self.stepping = stepping
        self.tempering = tempering
        self.entry = entry
        self.excess = np.zeros(0)  # b_n
        if stepping.corrected and stepping.order > 1:
            self.excess = jump_weights(stepping.order)[0]
        self.error: Exception | None = None  # raised by a user's function; reported when the ranks next confer

        loads = with_steady_ones_summed(space.loads(stepping.time(self._spread(_TRIALS)).tolist()))
        self.vectors = np.array([space.initial_state(), *(load.vector for load in loads if load.vector is not None)])
        self.initial = self.vectors[0]
        self.terms = [Term(load, space, stepping, tempering) for load in loads]
        self.separable = [term for term in self.terms if term.add is None]
        self._general = [(term.add, term.sampling) for term in self.terms if term.add is not None]
        self._work = np.empty(space.size)
        # For a batch of steps from `_first` on: the factor of each of `vectors`, and whether any is nonzero.
        self._first = 0
        self._factors = np.zeros((0, 0))
        self._active = [False]
        self._outflows = np.zeros((0, len(space.outlets)))  # what the boundary values that separate add at those steps

    def _spread(self, count: int) -> Array:
        return np.unique(np.linspace(1, self.stepping.steps, count).astype(int))

    def add(self, n: int, out: Array) -> None:
        try:
            if not 0 <= n - self._first < len(self._factors):
                self._tabulate(n)
            if self._active[n - self._first]:
                out += self._factors[n - self._first].dot(self.vectors, self._work)
            for add, sampling in self._general:
                add(sampling.moved.get(n, float(self.stepping.time(n))), 1.0, out)
                for t, weight in sampling.extra.get(n, ()):
                    add(t, weight, out)
        except Exception as error:
            self.error = self.error or error
            out[:] = np.nan

    def _tabulate(self, first: int) -> None:
        steps = np.arange(first, min(first + _BATCH, self.stepping.steps + 1))
        columns = [self._initial_factors(steps)]
        columns += [term.factors(steps) for term in self.separable]
        self._outflows = np.zeros((len(steps), len(self.space.outlets)))
        for term in self.separable:
            if np.any(term.outflow):
                self._outflows += np.outer(term.factors(steps, corrected=False), term.outflow)
        self._first = first
        self._factors = np.column_stack(columns)
        self._active = list(np.any(self._factors, axis=1))

    def outflow(self, n: int) -> Array:
        """What the boundary values add to the outflows at level n: the one just computed, or 0."""
        if n and not self._general:
            return np.asarray(self._outflows[n - self._first])
        outflow = np.zeros(len(self.space.outlets))
        t = float(self.stepping.time(n)) or _JUST_AFTER * self.stepping.dt
        try:
            for term in self.terms:
                if term.outflow_at:
                    outflow += term.outflow_at(term.sampling.moved.get(n, t))
                elif not n and np.any(term.outflow):
                    outflow += term.function(t=t) * term.outflow
            return outflow + self._outflows[n - self._first] if n else outflow
        except Exception as error:
            self.error = self.error or error
            return outflow * np.nan

    def _initial_factors(self, steps: Array) -> Array:
        """e_n = (N * c)_n, tempered."""
        sums = self.entry.sums(np.arange(steps[0] - len(self.excess) - 1, steps[-1]))
        factors = sums[-len(steps) :]
        if self.excess.size:
            factors = factors + np.convolve(np.diff(sums), self.excess, "valid")
        return np.asarray(factors * np.exp(-self.tempering * (steps * self.stepping.dt)))

    @property
    def events(self) -> list[int]:
        """The steps at which a correction begins: the first, and the first after each switch."""
        steps = {first for term in self.terms for first in term.sampling.by_event}
        if self.excess.size and allreduce(self.space.comm, self.initial.any(), MPI.LOR):
            steps.add(1)
        return sorted(steps)

    def add_correction(self, event: int, n: int, out: Array) -> None:
        """Add the part of step n's forcing that is the correction for one event."""
        factors = np.zeros(len(self.vectors))
        if event == 1 and self.excess.size:
            entering = np.convolve(self.entry.weights(n, 0.0), self.excess)[n - 1]
            factors[0] = entering * np.exp(-self.tempering * n * self.stepping.dt)
        try:
            for i, term in enumerate(self.separable, 1):
                factors[i] = sum(weight * term.sampled(t=t) for t, weight in term.sampling.correction(event, n))
            out += factors @ self.vectors
            for add, sampling in self._general:
                for t, weight in sampling.correction(event, n):
                    add(t, weight, out)
        except Exception as error:
            self.error = self.error or error
            out[:] = np.nan

    def surplus(self, n: int) -> float:
        """The multiple of u0 by which v^n exceeds the corrected scheme's u^n."""
        if n > len(self.excess):
            return 0.0
        return float(self.excess[n - 1] * np.exp(-self.tempering * n * self.stepping.dt))

    def norms(self) -> tuple[float, float]:
        """The norm of u0, and the largest norm of the rest at some steps spread over the run."""
        squares = [self.initial @ self.initial]
        for n in self._spread(_SURVEYED).tolist():
            load = np.zeros(self.space.size)
            self.add(n, load)
            load -= self._initial_factors(np.array([n])) * self.initial
            squares.append(load @ load)
        initial, *loads = np.sqrt(allreduce(self.space.comm, np.nan_to_num(squares)))
        return initial, max(loads)

    def raise_errors(self) -> None:
        raise_if_any(self.space.comm, self.error)
