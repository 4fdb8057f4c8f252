"""The models, for uniform steps. Each is a time symbol S and a way for the initial state to enter, and nothing more."""

from dataclasses import dataclass
from typing import Any

from ...model.problem import TimeOperator
from .weights import ConvolutionWeights, bdf


@dataclass(frozen=True)
class Model:
    """S(s) = local * r + capacity * ((r + shift)^alpha - shift^alpha), where r = s + damping.

    The equation is (S + A) u^ = N u0 / r + f^. N is S, less its fractional part if that part `starts_empty`.
    """

    alpha: float
    local: float = 0.0
    capacity: float = 1.0
    shift: float = 0.0
    damping: float = 0.0
    starts_empty: bool = False

    def symbol(self, r: Any) -> Any:
        return self.local * r + self.capacity * ((r + self.shift) ** self.alpha - self.shift**self.alpha)

    def effective_order(self, r: float) -> float:
        """The slope of the symbol on log axes: 1 where the model acts like d/dt, alpha where it is fractional."""
        slope = self.local + self.capacity * self.alpha * (r + self.shift) ** (self.alpha - 1)
        return float(min(1.0, r * slope / max(self.symbol(r), 1e-300)))

    def kernels(
        self, unit: ConvolutionWeights, order: int, dt: float
    ) -> tuple[ConvolutionWeights, ConvolutionWeights, ConvolutionWeights]:
        """The kernels of S, of N, and of S's fractional part, from the kernel of that part at dt = capacity = 1."""
        fractional = unit.scaled(self.capacity * dt**-self.alpha)
        derivative = self.local / dt * bdf(order).cumsum()[:-1]
        whole = fractional.plus(derivative)
        return whole, ConvolutionWeights(derivative) if self.starts_empty else whole, fractional


def model_of(operator: TimeOperator) -> Model:
    """For one that `is_plain`."""
    alpha = operator.alpha
    rate = operator.tempering
    beta = operator.strength
    assert alpha is not None
    assert isinstance(beta, float)
    return {
        "tempered": Model(alpha, damping=rate),
        "conservative": Model(alpha, shift=rate),
        "mobile_immobile": Model(alpha, local=1.0, capacity=beta, shift=rate, starts_empty=True),
    }[operator.model]
