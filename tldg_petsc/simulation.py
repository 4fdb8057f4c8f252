"""The time loop: it yields levels and writes nothing."""

import math
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from .diagnostics.flow import warn_of_divergence
from .diagnostics.layers import warn_of_strong_layers
from .diagnostics.series import Series
from .diagnostics.stability import unstable
from .diagnostics.thin import warn_of_thin_features
from .errors import InputError
from .memory.compression import compress
from .memory.histories import CompressedHistory, FullHistory, History
from .memory.models import model_of
from .memory.weights import Kernel, exact_kernel
from .problem import Array, Settings
from .runtime.machine import free_memory
from .runtime.parallel import MPI, Comm, PETSc, on_root, together, total, warn
from .solvers.level import LevelSolver
from .solvers.mass import MassBalance, is_closed
from .solvers.precision import TOLERABLE, Refined, accurate
from .space.box.assembly import discretise
from .space.box.grid import Grid, require_finite, split_cells
from .space.box.ldg import Lines
from .space.box.loads import boundary_loads, source_loads
from .space.box.projection import initial_state
from .space.partition import Partition
from .stepping.first_levels import FirstLevels
from .stepping.forcing import Forcing
from .stepping.immobile import ImmobileMass

STAGES = {name: PETSc.Log.Stage(name.capitalize()) for name in ("assembly", "history", "solve", "output")}
TALLIES = ("immobile_mass", "corrected_mass")


class Simulation:
    """One problem, discretised on a communicator. PETSc's objects live until `cleanup` closes."""

    def __init__(
        self,
        settings: Settings,
        comm: Comm,
        cleanup: ExitStack,
        partition: Partition | None = None,
        fit: Kernel | None = None,
    ) -> None:
        problem, stepping = settings.problem, settings.stepping
        self.settings, self.comm, self.model = settings, comm, model_of(problem)
        partition = partition or split_cells(problem.cells, comm.size)
        self.fit = fit or on_root(comm, self._fit)
        capacity, spare = self._budget(partition)
        self.grid = grid = Grid(problem, comm, partition)

        mu = self.model.shift * stepping.dt
        unit = self.fit or exact_kernel(problem.alpha, stepping.order, mu, stepping.steps + 1)
        kernel, entry, exchange = self.model.kernels(unit, stepping.order, stepping.dt)
        self.shift = shift = kernel.head[0]
        self.history = self._history(kernel, grid.size, capacity)

        operators, reaction = discretise(grid, problem)
        self._check_data(reaction)
        warn_of_thin_features(grid, problem)
        warn_of_strong_layers(grid, problem)
        warn_of_divergence(grid)
        trials = stepping.time(np.unique(np.linspace(1, stepping.steps, 5).astype(int))).tolist()
        loads = [*source_loads(grid, problem, trials), *boundary_loads(grid, operators, -1.0, trials)]
        self.forcing = Forcing(grid, stepping, self.model, initial_state(grid, problem), entry, loads)
        del loads

        # Each solve's error stays in the history, so the errors of a run add up by about this factor.
        pile_up = shift / max(self.model.symbol(1 / stepping.final_time + self.model.damping), 1e-300)
        tolerance = float(np.clip(1e-9 / pile_up, 1e-13, 1e-10))
        self.solver = LevelSolver(grid, operators, shift + reaction, settings, tolerance, spare, cleanup)
        rounding = np.finfo(float).eps * self.solver.norm / shift * pile_up
        self.precise: LevelSolver | Refined = self.solver
        if rounding > TOLERABLE:
            with together(comm):
                rates = sum((Lines(grid, op.axis).loss(op) for op in operators), shift + reaction)
            one, rates = grid.constant().ravel(), np.broadcast_to(rates, grid.shape).ravel()
            self.precise = accurate(self.solver, one, rates, shift, pile_up, self.forcing.initial, cleanup)
        drifts = self.solver.iterative or rounding > 1e-11
        self.balance = MassBalance(grid, shift, pile_up) if drifts and is_closed(problem) else None

        self.gamma = gamma = self.model.effective_order(1 / stepping.dt)
        self.first_levels = FirstLevels(stepping, self.forcing, kernel, gamma, self._solution)
        self.immobile = None
        if self.model.starts_empty:
            self.immobile = ImmobileMass(self._history(exchange, 1, stepping.steps), exchange, stepping)
            self._one = grid.constant().ravel()
        self.series = Series(grid, settings.output, stepping, TALLIES if self.immobile else ())
        self.ceiling = self._ceiling() if problem.advective else np.inf

    def resume(self, corrected_mass: Array) -> None:
        """Go on after the levels at which the corrected scheme had the given masses."""
        self.series.first = len(corrected_mass)
        if self.immobile:
            shares = (corrected_mass * (self.comm.rank == 0)).tolist()
            for n, mass in enumerate(shares[1:], 1):
                self.immobile.advance(mass + self.forcing.surplus(n) * shares[0])

    def levels(self) -> Iterator[tuple[int, Array]]:
        """Yield (n, u^n) for each level not yet computed. The array is reused."""
        history, forcing, solver, series = self.history, self.forcing, self.precise, self.series
        remembering, solving = STAGES["history"], STAGES["solve"]
        if history.count == 0:
            series.record(forcing.initial, 0, (0.0, self._one @ forcing.initial) if self.immobile else ())
            yield 0, forcing.initial
        for n in range(history.count + 1, self.settings.stepping.steps + 1):
            # (A + d_0) v^n = -sum(d_j v^(n-j), j >= 1) + the initial state's share + f^n
            solving.push()
            try:
                remembering.push()
                history.recall(solver.b)
                remembering.pop()
                forcing.add(n, solver.b)
                iterations = self._solve(n)
                history.push(solver.x)
                v = solver.x.copy() if self.first_levels.events_before(n) else solver.x
                responses = self.first_levels.responses(n)
                tallies = self._tallies(n, v, responses)
                u = self.first_levels.reported(n, v, responses) if responses else v
            finally:
                solving.pop()
            series.record(u, iterations, tallies)
            yield n, u

    def _solve(self, n: int) -> int:
        if self.balance:
            self.balance.expect(self.precise.b)
        iterations = self.precise.solve(n)
        if self.balance:
            self.balance.restore(self.precise.x)
        return iterations

    def _solution(self, load: Array, n: int) -> Array:
        self.precise.b[:] = load
        self._solve(n)
        return self.precise.x.copy()

    def resolvent(self, u: Array, n: int) -> Array:
        """R u = d_0 (A + d_0)^-1 u, leaving the level just yielded as it is."""
        level = self.precise.x.copy()
        result = self._solution(self.shift * u, n)
        self.precise.x[:] = level
        return result

    def _tallies(self, n: int, v: Array, responses: list[list[Array]]) -> tuple[float, ...]:
        if not self.immobile:
            return ()
        mass = float(self._one @ v)
        immobile = self.immobile.advance(mass)
        for levels in responses:
            caused = self.immobile.caused_by([self._one @ level for level in levels])
            immobile -= (1 - self.first_levels.slow_share) * caused
        if surplus := self.forcing.surplus(n):
            mass -= surplus * (self._one @ self.forcing.initial)
        return immobile, mass

    def _fit(self) -> Kernel | None:
        """The compressed kernel, unless the full history is wanted or would be smaller."""
        stepping, alpha = self.settings.stepping, self.model.alpha
        if stepping.history == "full" or (alpha < 1 and stepping.steps <= 32 and stepping.history_tol >= 1e-12):
            return None
        fit = compress(alpha, stepping.order, self.model.shift * stepping.dt, stepping.horizon, stepping.history_tol)
        return fit if fit.vectors <= stepping.steps else None

    def _history(self, kernel: Kernel, size: int, capacity: int) -> History:
        decay = self.model.damping * self.settings.stepping.dt
        if self.fit:
            return CompressedHistory(kernel, decay, size)
        return FullHistory(kernel, decay, size, self.settings.stepping.steps, capacity)

    def _budget(self, partition: Partition) -> tuple[int, float]:
        """How many levels a rank may hold, and the bytes then left. Refuses a problem that cannot fit."""
        problem, stepping, output = self.settings.problem, self.settings.stepping, self.settings.output
        d, m = len(problem.axes), problem.degree + 1
        vector, free = 8.0 * partition.largest * m**d, free_memory(self.comm)
        kept = 0 if output.path else len(output.snapshots) * (1 + d * output.gradient)
        fixed = vector * (16 + 12 * m * d + kept)  # work vectors, and the matrix while it is assembled
        capacity = self.fit.vectors if self.fit else stepping.steps
        if stepping.history == "full":
            fixed += 100.0 * stepping.steps  # the weights
            budget = (free - fixed) / 2 if stepping.history_memory is None else 1e6 * stepping.history_memory
            capacity = min(capacity, max(2, int(budget / vector)))
            if capacity < stepping.steps and not output.path:
                raise InputError("-tldg_history_memory: the full history does not fit. Name an output file for it.")
        needed, unknowns = fixed + vector * capacity, math.prod(problem.cells) * m**d
        if needed > free:
            raise InputError(
                f"-tldg_cells: {unknowns:.3g} unknowns need about {needed / 1e9:.3g} GB of memory per rank, and "
                f"{free / 1e9:.3g} GB is free. Use fewer cells, a lower -tldg_degree, or more nodes."
            )
        if max(unknowns, vector / 8 * 3 * m * d) > np.iinfo(PETSc.IntType).max:
            raise InputError(f"-tldg_cells: {unknowns:.3g} unknowns need more ranks, or a PETSc with 64-bit indices.")
        return capacity, free - needed

    def _check_data(self, reaction: Array) -> None:
        problem, grid = self.settings.problem, self.grid
        growth = -total(self.comm, reaction.min(), MPI.MIN)
        complaint = f"{problem.reaction.label}: a growth rate of {growth:g} needs a smaller -tldg_dt"
        if growth >= self.shift:
            raise InputError(f"{complaint}.")
        if growth > 0.3**self.model.alpha * self.shift:
            warn(self.comm, f"{complaint} to be followed accurately.")
        with together(self.comm):
            if problem.exact:
                nodes, end = [grid.basis.nodes] * grid.dimension, self.settings.stepping.final_time
                require_finite(problem.exact, grid.sample(problem.exact, grid.cells, nodes, t=end))

    def _ceiling(self) -> float:
        """The norm at which to stop: none, unless the scheme is unstable. Then, far above what the data explain."""
        stepping = self.settings.stepping
        with together(self.comm):
            unsafe = unstable(self.grid, self.model, stepping)
        if not self.comm.allreduce(unsafe, MPI.LOR):
            return np.inf
        warn(
            self.comm,
            f"with this advection, -tldg_order {stepping.order} is unstable at dt = {stepping.dt:g}: some waves "
            "will grow. Use -tldg_order 2, which is A-stable, or a smaller -tldg_dt.",
        )
        initial, strongest = self.forcing.norms()
        return 1e3 * (initial + strongest / self.model.symbol(1 / stepping.final_time)) or np.inf
