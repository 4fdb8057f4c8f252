"""The memory term of a diffusion-wave equation, whose order alpha lies between 1 and 2.

The Caputo derivative of order alpha is that of order alpha - 1 applied to v = u' + lambda u. Here u' is BDF's
derivative, so v is linear in the increment of u, and a step is still one solve with a shift.
"""

import numpy as np

from ...model.functions import Array
from .approximations import RationalApproximation
from .auxiliary_variables import AuxiliaryVariables
from .differences import KEPT, BackwardDifferences, bdf_weights


class WaveAuxiliaryVariables(AuxiliaryVariables):
    """Auxiliary variables that are driven by v. Their `differences` are those of v, and `of_u` are those of u."""

    def __init__(
        self,
        approximation: RationalApproximation,
        tempering: float,
        of_u: BackwardDifferences,
        accuracy: float,
        initial_rate: Array,
    ) -> None:
        super().__init__(approximation, tempering, BackwardDifferences(initial_rate + tempering * of_u.u), accuracy)
        self.of_u = of_u
        self._known = np.empty(len(initial_rate))  # This is the increment that v would have if u had none.

    @property
    def vectors(self) -> int:
        return super().vectors + 2 + len(self.differences.rows)

    @property
    def _gain(self) -> float:
        """Return the derivative of v with respect to the increment of u."""
        return float(bdf_weights(self.order)[-1] / self.h + self.tempering)

    def start(self, h: float, horizon: float) -> None:
        super().start(h, horizon)
        self.of_u.last(KEPT)[:] = h * (self.differences.u - self.tempering * self.of_u.u)

    def set_step(self, t: float, h: float, order: int, fastest: float) -> None:
        ratio = h / self.h
        super().set_step(t, h, order, fastest)
        self.differences.rescale(ratio, order)
        self.shift *= self._gain

    def history_term(self, t: float, end: float, out: Array) -> None:
        super().history_term(t, end, out)
        np.dot(bdf_weights(self.order)[:-1] / self.h, self.of_u.last(self.order - 1), self._known)
        self._known -= self.differences.u
        if self.tempering:
            self._known += self.tempering * self.of_u.u
        out += np.multiply(self._known, self.shift, self.differences.next)
        self.shift *= self._gain

    def accept(self) -> None:
        increment = np.multiply(self.of_u.next, self._gain, self.differences.next)
        increment += self._known
        self.differences.push(np.add(self.differences.u, increment, self._known))

    def end_block(self) -> None:
        super().end_block()
        self.differences.rewind()

    def save(self) -> tuple[list[float], list[Array]]:
        numbers, rows = super().save()
        return numbers, [*rows, self.differences.u[None], self.differences.last(KEPT)]

    def restore(self, t: float, numbers: list[float]) -> list[Array]:
        rows = super().restore(t, numbers)
        self.shift *= self._gain
        return [*rows, self.differences.u[None], self.differences.last(KEPT)]
