"""What is reported on the first levels after the start or a switch.

The correction that restores order q later on is no approximation of anything on these levels: a stiff mode simply
follows it, and comes out as -b_n u0. The plain scheme has no such remainder, but lags by half a step in slow modes.
So the run reports the plain scheme, plus what the correction adds to the slow modes:

    u = u_plain + gamma R^2 (u_corrected - u_plain).

R = n_0 (A + d_0)^-1 is near 1 on slow modes and 0 on stiff ones, and gamma is the model's effective order. By linearity
u_plain is v less the response w to the correction alone. The history keeps v, so later levels do not change.
"""

from bisect import bisect_right

import numpy as np

from ...model.functions import Array
from ...model.settings import UniformSteps
from ...solvers.interface import Solver
from .forcing import CorrectedForcing
from .weights import ConvolutionWeights

# For each order, the levels on which the corrected scheme's worst error over all decay rates is the larger.
WINDOW = {1: 1, 2: 1, 3: 2, 4: 5, 5: 10}


def solve_aside(solver: Solver, load: Array, n: int) -> Array:
    """(A + d_0)^-1 load, as a new array. The level that the solver holds is left as it is."""
    level = solver.x.copy()
    solver.b[:] = load
    solver.solve(n)
    solution = solver.x.copy()
    solver.x[:] = level
    return solution


class FirstLevels:
    def __init__(
        self,
        stepping: UniformSteps,
        forcing: CorrectedForcing,
        kernel: ConvolutionWeights,
        gamma: float,
        solver: Solver,
    ) -> None:
        self.forcing = forcing
        self.gamma = gamma
        self.solver = solver
        self.window = WINDOW[stepping.order]
        self.events = forcing.events
        self.weights = kernel.weights(self.window, forcing.tempering * stepping.dt)
        self.slow_share = gamma * (forcing.entry.head[0] / kernel.head[0]) ** 2  # gamma R^2 on a constant
        self._responses: dict[int, list[Array]] = {}

    def events_before(self, n: int) -> list[int]:
        """Those that level n follows closely."""
        return self.events[bisect_right(self.events, n - self.window) : bisect_right(self.events, n)]

    def responses(self, n: int) -> list[list[Array]]:
        """For each event that level n follows closely, the response to its correction on the levels up to n."""
        self._responses = {event: self._responses.get(event, []) for event in self.events_before(n)}
        for event, responses in self._responses.items():
            for step in range(event + len(responses), n + 1):  # several only after a restart
                load = np.zeros(len(self.forcing.initial))
                for weight, response in zip(self.weights[1:], responses[::-1]):
                    load -= weight * response
                self.forcing.add_correction(event, step, load)
                responses.append(solve_aside(self.solver, load, n))
        return list(self._responses.values())

    def reported(self, n: int, v: Array, responses: list[list[Array]]) -> Array:
        """u^n, from v^n."""
        response = np.sum([levels[-1] for levels in responses], axis=0)
        slow = response - self.forcing.surplus(n) * self.forcing.initial
        for _ in range(2):
            slow = solve_aside(self.solver, self.forcing.entry.head[0] * slow, n)
        return np.asarray(v - response + self.gamma * slow)
