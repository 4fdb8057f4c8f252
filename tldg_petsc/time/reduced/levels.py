"""The levels of a reduced run, which are formed from the coordinates that the small system gives."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...model.functions import Array
from ...model.settings import AdaptiveSteps, Settings
from ...runtime.parallel import on_root
from ..forcing import JUST_AFTER_ZERO
from ..interface import TimeLevel
from .convergence import Convergence
from .inversion import Coordinates
from .model import ReducedModel
from .time_factors import BATCH
from .transform import Transform

# The states of this many levels are formed by one matrix product, which reads the basis only once for them all.
STATES_AT_A_TIME = 16


class ReducedRun:
    """The solution on a `ReducedModel` for one kernel and one tolerance. The trials of a fit may share the model.

    A solve counts as a step, since it is the unit of work. So the series `steps` is the same at all levels after 0.

    Attributes:
        t: the time of the last level that has been yielded.
        convergence: what grows the basis. It must have been run before any level after t = 0 is asked for.
    """

    def __init__(self, model: ReducedModel, settings: Settings, stepping: AdaptiveSteps) -> None:
        self.model = model
        self.t = 0.0
        self._stepping = stepping
        self._problem = settings.problem
        self._stores_immobile_field = settings.output.immobile_field
        self._transform = Transform(settings.problem)
        self.factors = model.time_factors(self._transform, stepping)
        self.convergence = Convergence(model, self._transform, self.factors, settings.space.tol)
        # This turns an amount in the immobile zones, for a unit capacity, into their mean concentration.
        self._per_zone_capacity = 1 / (self._transform.zone_capacity or np.inf)

    @property
    def steps(self) -> int:
        return self.model.basis.size - 1

    def first_level(self) -> TimeLevel:
        """Return the level at t = 0, which is the initial state itself."""
        model = self.model
        u = model.initial_state
        exchange = self._problem.exchange
        held = self._transform.zone_capacity * u * bool(exchange and not exchange.starts_empty)
        outflow = model.forcing.outflow_at(JUST_AFTER_ZERO * self._stepping.levels[1])
        if model.space.outlets:
            outflow += model.space.outflow(u)
        series = np.concatenate([[0.0], self._immobile_series(held), outflow, np.zeros(len(outflow))])
        immobile = {0: held * self._per_zone_capacity} if self._stores_immobile_field else {}
        return TimeLevel(0, u, 0, series.tolist(), immobile=immobile)

    def levels(self, first: int, times: Array) -> Iterator[TimeLevel]:
        """Yield the solution at some increasing times after 0, as the levels that are numbered from `first` on."""
        model = self.model
        comm = model.space.comm
        vectors = model.basis.vectors
        has_zones = self._problem.has_immobile_zone
        # What the zones hold is a combination of the basis and of these states.
        data = np.array([datum.vector / model.operator.capacity for datum in model.data if has_zones])
        to_immobile = np.array([self._immobile_series(state) for state in (*vectors, *data) if has_zones])
        to_outflows = model.outflows()
        states = np.empty((min(STATES_AT_A_TIME, len(times)), model.space.size))
        for start in range(0, len(times), BATCH):
            batch = times[start : start + BATCH]
            coordinates = on_root(comm, partial(self._coordinates, batch))
            values = self.factors.values(batch)
            series = np.column_stack(
                [
                    np.full(len(batch), self.steps if comm.rank == 0 else 0),
                    coordinates.immobile @ to_immobile if has_zones else coordinates.immobile,
                    np.hstack([coordinates.u, values]) @ to_outflows,
                    coordinates.integrals @ to_outflows,
                ]
            )
            for i, own_series in enumerate(series.tolist()):
                if i % len(states) == 0:
                    rows = coordinates.u[i : i + len(states)]
                    np.matmul(rows, vectors, out=states[: len(rows)])
                immobile = {}
                if self._stores_immobile_field:
                    of_vectors, of_data = np.split(coordinates.immobile[i], [len(vectors)])
                    immobile[0] = (of_vectors @ vectors + of_data @ data) * self._per_zone_capacity
                iterations = model.iterations
                model.iterations = 0
                self.t = float(batch[i])
                yield TimeLevel(first + start + i, states[i % len(states)], iterations, own_series, immobile=immobile)

    def _coordinates(self, times: Array) -> Coordinates:
        return self.convergence.solution().at(times, with_immobile=self._problem.has_immobile_zone)

    def _immobile_series(self, held: Array) -> Array:
        """Return this rank's part of the immobile mass and probes, given what the zones hold for a unit capacity."""
        space = self.model.space
        if not self._problem.has_immobile_zone:
            return np.zeros(0)
        probes = space.at_probes(held * self._per_zone_capacity) if self._problem.has_finite_zones else ()
        return np.append(space.one @ (space.medium.capacity * held), probes)
