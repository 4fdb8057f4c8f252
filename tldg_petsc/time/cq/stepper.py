"""Uniform steps by convolution quadrature: the scheme of Sun, Li and Zhao.

Let d_j be the weights of `quadrature.py` for the terms in time, such as the Caputo derivative, and let e_n be the
factor with which those terms subtract the initial state. Step n solves

    (A + d_0) v^n = -sum(d_j v^(n-j), 1 <= j < n) + e_n u0 + f^n.

With the plain start, v is u. With the corrected one, they differ on the first few levels after the start or a switch.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ...ldg.interface import Vectors
from ...model.functions import Array
from ...runtime.parallel import MPI, STAGES, allreduce
from ...solvers.interface import Solver, SolveTolerance
from ..interface import TakenStep, TimeLevel
from .first_levels import FirstLevels
from .forcing import CorrectedForcing
from .history import CompressedHistory, FullHistory, History
from .immobile import ImmobileMass
from .quadrature import ConvolutionQuadrature
from .weights import ConvolutionWeights


class UniformStepper:
    """The loop over the uniform steps, for one species with a fixed linear operator A."""

    def __init__(
        self,
        space: Vectors,
        solver: Solver,
        quadrature: ConvolutionQuadrature,
        fit: ConvolutionWeights | None,
        capacity: int,
    ) -> None:
        """Take the compressed weights as `fit`. Without them the history is full, with `capacity` levels in RAM."""
        self.space = space
        self.solver = solver
        self.quadrature = quadrature
        stepping = quadrature.stepping
        self.stepping = stepping
        convolution, entry, exchange = quadrature.weights(fit)
        self.shift = convolution.head[0]  # This is d_0.
        self.history = self._history(convolution, fit, space.size, capacity)
        self.forcing = CorrectedForcing(space, stepping, quadrature.tempering, entry)
        self.gamma = min(1.0, quadrature.kernel.effective_order(1 / stepping.dt))
        self.first_levels = FirstLevels(stepping, self.forcing, convolution, self.gamma, solver)
        self.immobile = None
        self.series_names: tuple[str, ...] = ()
        if exchange:
            self.immobile = ImmobileMass(self._history(exchange, fit, 1, stepping.steps), exchange, stepping)
            self.series_names = ("immobile_mass", "corrected_mass")
        self.series_names += tuple(f"flux_{face}" for face in space.outlets)

    def levels(self) -> Iterator[TimeLevel]:
        """Yield each level, from the one after those that the history holds."""
        history = self.history
        forcing = self.forcing
        solver = self.solver
        remembering = STAGES["history"]
        solving = STAGES["solve"]
        if history.count == 0:
            yield self._initial_level()
        for n in range(history.count + 1, self.stepping.steps + 1):
            with remembering:
                history.convolve(solver.b)  # b = -sum(d_j v^(n-j), 1 <= j < n)
            with solving:
                forcing.add(n, solver.b)  # b += e_n u0 + f^n
                iterations = solver.solve(n)  # (A + d_0) v^n = b
                history.push(solver.x)
                level = self._level(n, solver.x, iterations)
            yield level

    def _initial_level(self) -> TimeLevel:
        u0 = self.forcing.initial
        masses = (0.0, self.space.one @ u0) if self.immobile else ()
        return TimeLevel(0, u0, 0, masses + self._outflows(0, u0))

    def _level(self, n: int, v: Array, iterations: int) -> TimeLevel:
        """Return what is recorded of v^n."""
        if not self.first_levels.events_before(n):
            return TimeLevel(n, v, iterations, self._masses(n, v, []) + self._outflows(n, v))
        responses = self.first_levels.responses(n)
        u = self.first_levels.reported(n, v, responses)
        return TimeLevel(n, u, iterations, self._masses(n, v, responses) + self._outflows(n, u))

    def _outflows(self, n: int, u: Array) -> tuple[float, ...]:
        if not self.space.outlets:
            return ()
        return tuple((self.space.outflow(u) + self.forcing.outflow(n)).tolist())

    def _masses(self, n: int, v: Array, responses: list[list[Array]]) -> tuple[float, ...]:
        """Return the immobile mass that goes with the recorded level, and the corrected scheme's mobile mass."""
        if not self.immobile:
            return ()
        one = self.space.one
        mass = float(one @ v)
        immobile = self.immobile.advance(mass)
        for levels in responses:
            immobile -= (1 - self.first_levels.slow_fraction) * self.immobile.caused_by(
                [float(one @ w) for w in levels]
            )
        if surplus := self.forcing.surplus(n):
            mass -= surplus * (one @ self.forcing.initial)
        return immobile, mass

    def prepare(self) -> None:
        """Give the solver its shift d_0."""
        # Each solve's error stays in the history. It grows by the ratio of the symbol for one step to that for the
        # whole run.
        slowest = self.quadrature.kernel.symbol(1 / self.stepping.final_time + self.quadrature.tempering)
        size = allreduce(self.space.comm, np.abs(self.forcing.initial).max(), MPI.MAX)
        self.solver.set_shift(
            self.shift, SolveTolerance(error_accumulation=self.shift / max(slowest, 1e-300), size=float(size))
        )

    def resume(self, stepper_series: dict[str, Array]) -> None:
        """Rebuild the immobile mass after a restart, from the stored series of the mobile mass."""
        if not self.immobile:
            return
        masses = stepper_series["corrected_mass"]
        if self.space.comm.rank:  # Only the sum over the ranks matters, so the first rank takes it all.
            masses = np.zeros_like(masses)
        for n, mass in enumerate(masses[1:].tolist(), 1):
            self.immobile.advance(mass + self.forcing.surplus(n) * masses[0])

    def raise_errors(self) -> None:
        self.forcing.raise_errors()

    def _history(
        self, convolution: ConvolutionWeights, fit: ConvolutionWeights | None, size: int, capacity: int
    ) -> History:
        decay = self.quadrature.tempering * self.stepping.dt
        if fit:
            return CompressedHistory(convolution, decay, size)
        return FullHistory(convolution, decay, size, self.stepping.steps, capacity)


class SharedUniformSteps:
    """Several uniform steppers that advance side by side. It implements `SharedSteps`."""

    def __init__(self, steppers: Sequence[UniformStepper]) -> None:
        self._steppers = steppers
        self.series_names = steppers[0].series_names

    def levels_and_steps(self) -> Iterator[list[TimeLevel] | TakenStep]:
        for levels in zip(*(stepper.levels() for stepper in self._steppers)):
            yield list(levels)
            if levels[-1].n:
                yield TakenStep([levels[-1].u], elapsed_fraction=1.0)

    def raise_errors(self) -> None:
        for stepper in self._steppers:
            stepper.raise_errors()
