"""A term of the right-hand side, as a space hands it to a stepper."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..model.functions import Array, Function


@dataclass(frozen=True)
class Load:
    """One term of the right-hand side F, which comes from a source or a boundary value.

    If the term is a product of a function of time and one of space, it is `function(t=t) * vector`. Otherwise,
    `add(t, weight, out)` adds a multiple of it to `out`, and all ranks must call that together. A boundary value also
    changes the outflows, by `function(t=t) * outflow` in the first case, and by `outflow_at(t)` in the second.
    """

    function: Function
    vector: Array | None = None
    add: Callable[[float, float, Array], None] | None = None
    outflow: Array | float = 0.0
    outflow_at: Callable[[float], Array] | None = None
    # This marks a boundary value that enters the equations only through the `OwnDivergence` in some formula.
    is_in_formula: bool = False

    def add_to(self, out: Array, t: float, weight: float = 1.0) -> None:
        """Add a multiple of the term at time t to `out`."""
        if self.add:
            self.add(t, weight, out)
        else:
            out += weight * self.function(t=t) * np.asarray(self.vector)

    def outflow_then(self, t: float) -> Array | float:
        """Return what the term adds to the outflows at time t."""
        return self.outflow_at(t) if self.outflow_at else self.function(t=t) * self.outflow

    def mapped(self, linear_map: Callable[[Array], Array]) -> "Load":
        """Return a source's term with a linear map applied to it."""
        if self.vector is not None:
            return Load(self.function, linear_map(self.vector))

        def add(t: float, weight: float, out: Array) -> None:
            own = np.zeros(len(out))
            self.add_to(own, t, weight)
            out += linear_map(own)

        return Load(self.function, add=add)
