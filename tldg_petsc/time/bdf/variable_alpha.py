"""A fractional order alpha that varies in space or in time, sampled on the nodes and checked to stay in range."""

import numpy as np

from ...errors import InputError
from ...expressions.signal import values_at
from ...ldg.interface import Vectors
from ...model.functions import Array, Function, depends_on
from ...model.kernels import VariableOrder
from ...model.settings import AdaptiveSteps
from ...runtime.parallel import MPI, allreduce, collective_errors
from .approximations import VariableOrderApproximation
from .events import EARLIEST, Events, detect_events

# An order that varies in both space and time is checked at about this many times before the run, and then at each step.
_CHECKED_TIMES = 64


class SampledOrder:
    """The values of a `VariableOrder`, with their `highest` and `lowest` over all ranks and times."""

    def __init__(self, kernel: VariableOrder, space: Vectors, stepping: AdaptiveSteps, is_nodal: bool) -> None:
        """`is_nodal` says that the weights are needed at each node, even if the order depends on time alone."""
        self._kernel = kernel
        self._space = space
        self._earliest = EARLIEST * stepping.levels[1]  # Before this, rounding may spoil the order, so it is held.
        self.events: list[Events] = []
        order = kernel.order
        if not (isinstance(order, Function) and depends_on(order, "t")):
            ranges = [self._checked(*space.range_of(order))]
            values = space.at_nodes(order)
            self.approximation = VariableOrderApproximation(kernel, lambda times: values, True, is_steady=True)
        elif is_nodal or order.variables != {"t"}:
            self.events.append(detect_events(order, space, stepping))
            ranges = [self._checked(*space.range_of(order, t=t), t) for t in self._times_to_check()]
            self.approximation = VariableOrderApproximation(kernel, self._at_nodes, True, is_steady=False)
        else:
            self.events.append(detect_events(order, space, stepping))
            orders = self._at_times(self.events[0].times[1:])
            ranges = [(orders.min(), orders.max())]
            self.approximation = VariableOrderApproximation(kernel, self._at_times, False, is_steady=False)
        self.highest = float(np.max(ranges))
        self.lowest = float(np.min(ranges))

    def _times_to_check(self) -> list[float]:
        """Return the times of the order's extremes, the final time, and a spread of its samples and its peaks."""
        events = self.events[0]
        extremes = events.times[np.argsort(events.sizes)[[0, -1]]]
        spread = [times[:: 1 + len(times) // _CHECKED_TIMES] for times in (events.times, events.peaks.times)]
        times = np.unique(np.concatenate([extremes, *spread, events.times[-1:]]))
        return list(map(float, times.clip(min=self._earliest)))

    def _at_nodes(self, times: Array) -> Array:
        """Return the order at each node, at the first of the times."""
        t = max(float(times[0]), self._earliest)
        orders = self._space.at_nodes(self._kernel.order, t=t)
        minus_low, high = allreduce(self._space.comm, [-orders.min(), orders.max()], MPI.MAX)
        self._checked(-minus_low, high, t)
        return orders

    def _at_times(self, times: Array) -> Array:
        """Return an order that depends on time alone, at each of the times."""
        assert isinstance(self._kernel.order, Function)
        times = np.maximum(times, self._earliest)
        with collective_errors(self._space.comm):
            orders = values_at(self._kernel.order, times)
        for i in np.flatnonzero(~self._is_in_range(orders))[:1]:
            self._checked(orders[i], orders[i], times[i])
        return orders

    def _is_in_range(self, orders: Array) -> Array:
        return np.asarray((orders >= -1 if self._kernel.has_unit_capacity else orders > 0) & (orders <= 1 + 1e-14))

    def _checked(self, low: float, high: float, t: float | None = None) -> tuple[float, float]:
        """Return the two orders, unless either is out of range."""
        for order in (low, high):
            if not self._is_in_range(np.array(order)):
                when = "" if t is None else f" at t = {t:.4g}"
                allowed = "[-1, 1]" if self._kernel.has_unit_capacity else "(0, 1]; only one number may lie in (1, 2)"
                raise InputError(
                    f"{self._kernel.order.label}: it reaches {order:g}{when}. Keep an order that varies in {allowed}."
                )
        return low, high
