"""The fields of a time operator on a space's nodes, checked to be in range."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...errors import InputError
from ...ldg.interface import Vectors
from ...model.functions import Array, CellValues, Field, Function
from ...model.problem import Orders, TimeOperator, Zones
from ...model.settings import AdaptiveSteps
from ...runtime.parallel import MPI, allreduce, collective_errors
from ..cq.sampled_load import of_time
from ..events import Events, detect_events
from .memory import Medium, SampledOrder

_EARLIEST = 1e-9  # of the first level's time
_CHECKED = 64  # times at which an order that varies in both space and time is checked beforehand


def medium_of(operator: TimeOperator, space: Vectors, stepping: AdaptiveSteps) -> tuple[Medium, list[Events]]:
    """Also gives the survey of an order that varies in time."""
    order = None
    events = []
    kernel = operator.kernel
    if not isinstance(kernel, Orders | Zones):
        if isinstance(kernel, Function) and "t" in kernel.variables:
            events.append(detect_events(kernel, space, stepping))
        order = _Order(operator, kernel, space, _EARLIEST * stepping.levels[1]).sampled(events)
    strength: Array | float
    if isinstance(operator.strength, float):
        strength = least = operator.strength
    else:
        strength = space.at_nodes(operator.strength)
        least = space.range_of(operator.strength)[0]
        if least < 0:
            raise InputError(f"{operator.strength.label}: it falls to {least:g}. Make it nowhere negative.")
    rate = None if operator.initial_rate is None else space.projected(operator.initial_rate)
    return Medium(order=order, strength=strength, least_strength=least, initial_rate=rate), events


class _Order:
    def __init__(self, operator: TimeOperator, field: Field, space: Vectors, earliest: float) -> None:
        """Before the `earliest` time, the order is that of then: rounding may spoil it near zero."""
        self.earliest = earliest
        self.field = field
        self.space = space
        self.by_capacity = operator.by_capacity
        variables = {"x"} if isinstance(field, CellValues) else field.variables
        # Weights can be worked out for several times or for several materials, but not for both.
        self.in_space = bool(variables - {"t"}) or not isinstance(operator.strength, float)
        self.steady = "t" not in variables

    def sampled(self, events: list[Events]) -> SampledOrder:
        at: Callable[[Array], Array]
        if self.steady:
            ranges = [self._checked(*self.space.range_of(self.field))]
            values = self.space.at_nodes(self.field)
            at = partial(_always, values)
        elif self.in_space:
            survey = events[0]
            at = self._at_nodes
            extreme = survey.times[np.argsort(survey.sizes)[[0, -1]]]
            spread = [times[:: 1 + len(times) // _CHECKED] for times in (survey.times, survey.peaks.times)]
            times = np.unique(np.concatenate([extreme, *spread, survey.times[-1:]]))
            ranges = [
                self._checked(*self.space.range_of(self.field, t=t), t) for t in times.clip(min=self.earliest).tolist()
            ]
        else:
            at = self._at_times
            ranges = [(orders.min(), orders.max()) for orders in [at(events[0].times[1:])]]
        return SampledOrder(at, self.in_space, self.steady, (float(np.max(ranges)), float(np.min(ranges))))

    def _at_nodes(self, times: Array) -> Array:
        t = max(float(times[0]), self.earliest)
        orders = self.space.at_nodes(self.field, t=t)
        low, high = allreduce(self.space.comm, [-orders.min(), orders.max()], MPI.MAX)
        self._checked(-low, high, t)
        return orders

    def _at_times(self, times: Array) -> Array:
        assert isinstance(self.field, Function)
        times = np.maximum(times, self.earliest)
        with collective_errors(self.space.comm):
            orders = of_time(self.field, times)
        for i in np.flatnonzero(~self._allows(orders))[:1]:
            self._checked(orders[i], orders[i], times[i])
        return orders

    def _allows(self, orders: Array) -> Array:
        return np.asarray((orders >= -1 if self.by_capacity else orders > 0) & (orders <= 1 + 1e-14))

    def _checked(self, low: float, high: float, t: float | None = None) -> tuple[float, float]:
        for order in (low, high):
            if not self._allows(np.array(order)):
                when = "" if t is None else f" at t = {t:.4g}"
                allowed = "[-1, 1]" if self.by_capacity else "(0, 1]; only one number may lie in (1, 2)"
                raise InputError(
                    f"{self.field.label}: it reaches {order:g}{when}. Keep an order that varies in {allowed}."
                )
        return low, high


def _always(values: Array, times: Array) -> Array:
    return values
