"""Functions of time as sums of terms h(x) t^p exp(mu t), on which a kernel's action is known from Laplace transforms.

The rate mu may be complex, so that these include sines and cosines. With r = s + lambda, a kernel turns such a term g
into the inverse transform of

    S(r) (g^ - g(0) / r - (g'(0) + lambda g(0)) / r^2),      g^ = Gamma(p + 1) / (s - mu)^(p + 1),

where the kernel says how many of the initial values count. That is a closed form for a power law if mu = -lambda.
Otherwise it is found by the trapezoidal rule on Talbot's contour. A pole off the real axis lies outside that contour,
so its principal part is inverted exactly.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..expressions.algebra import plus
from ..expressions.tree import Node, make, variables_of
from ..model.functions import Array, Function
from ..model.kernels import Kernel
from ..model.talbot import talbot_rule
from .sums import linear_form, product, raised

# Talbot's contour has this many points. Fewer would lose digits for t^10, and more would amplify rounding.
_POINTS = 48
# Each doubling of t has this many contours. One contour loses no digit over so narrow a range.
_BANDS = 4
# The Taylor coefficients at a pole come from this many points on a circle of half its distance from the real axis.
_CIRCLE = 64
# The contour is scaled by 1 / t, so this time stands for t = 0.
_EARLIEST = 1e-30
# A whole power of a sum is multiplied out up to this exponent, and the number of terms grows with it.
_HIGHEST_POWER = 12


class Exponential(NamedTuple):
    """The function t^power exp(rate t) times a `factor` that is free of t."""

    power: float
    rate: complex
    factor: Node


Expansion = dict[Exponential, complex]  # This gives the coefficient of each term.


class NoExpansion(Exception):
    """The function is not plainly a sum of such terms."""


def expansion(tree: Node) -> Expansion:
    """Return the terms whose sum is the tree."""
    if "t" not in variables_of(tree):
        return {Exponential(0, 0, 1.0): tree} if isinstance(tree, float) else {Exponential(0, 0, tree): 1}
    match tree:
        case "t":
            return {Exponential(1, 0, 1.0): 1}
        case ("+" | "-" as operation, first, second):
            return _sum(expansion(first), expansion(second), 1 if operation == "+" else -1)
        case ("*", first, second):
            return _product(expansion(first), expansion(second))
        case ("/", first, second):
            return _product(expansion(first), _power(expansion(second), -1.0))
        case ("pow", float() as base, exponent) if base > 0:
            return expansion(("exp", product(math.log(base), exponent)))
        case ("pow", base, float() as exponent):
            return _power(expansion(base), exponent)
        case ("sqrt", base):
            return _power(expansion(base), 0.5)
        case ("exp" | "sin" | "cos" | "sinh" | "cosh" as function, argument):
            return _of_linear_argument(function, argument)
    raise NoExpansion


def _sum(first: Expansion, second: Expansion, sign: complex = 1) -> Expansion:
    total = {term: first.get(term, 0) + sign * second.get(term, 0) for term in first | second}
    return {term: coefficient for term, coefficient in total.items() if coefficient}


def _product(first: Expansion, second: Expansion) -> Expansion:
    total: Expansion = {}
    for a, of_a in first.items():
        for b, of_b in second.items():
            term = Exponential(a.power + b.power, a.rate + b.rate, product(*sorted([a.factor, b.factor], key=str)))
            total[term] = total.get(term, 0) + of_a * of_b
    return total


def _power(base: Expansion, exponent: float) -> Expansion:
    if len(base) == 1:
        ((term, coefficient),) = base.items()
        if exponent.is_integer() or (coefficient.real > 0 and not term.rate.imag):
            power = Exponential(exponent * term.power, exponent * term.rate, raised(term.factor, exponent))
            return {power: coefficient**exponent}
    if not (exponent.is_integer() and 0 <= exponent <= _HIGHEST_POWER):
        raise NoExpansion
    return _product(base, _power(base, exponent - 1)) if exponent else expansion(1.0)


def _of_linear_argument(function: str, argument: Node) -> Expansion:
    """Return a function of a t + b, by its addition theorem."""
    coefficients, b = linear_form(argument, {"t"})
    a = coefficients.get("t")
    if not isinstance(a, float) or "t" in variables_of(b):
        raise NoExpansion
    if function == "exp":
        return _product(expansion(make("exp", b)), {Exponential(0, a, 1.0): 1})
    unit = 1 if function.endswith("h") else 1j
    rising, falling = (Exponential(0, sign * unit * a, 1.0) for sign in (1, -1))
    even: Expansion = {rising: 0.5, falling: 0.5}
    odd: Expansion = {rising: 0.5 / unit, falling: -0.5 / unit}
    cosine, sine = (expansion(make(name + function[3:], b)) for name in ("cos", "sin"))
    if function.startswith("sin"):
        return _sum(_product(odd, cosine), _product(even, sine))
    return _sum(_product(even, cosine), _product(odd, sine), unit**2)


def grouped(terms: Expansion) -> dict[Node, dict[tuple[float, complex], complex]]:
    """Return the coefficient of each power and rate, for each factor that is free of t."""
    groups: dict[Node, dict[tuple[float, complex], complex]] = {}
    for term, coefficient in terms.items():
        if coefficient:
            groups.setdefault(term.factor, {})[term.power, complex(term.rate)] = coefficient
    return groups


def power_law_of(power: float, order: Node, initial_values: int) -> Node:
    """Return the derivative of t^power of this order, which is negative for an integral."""
    if power in range(initial_values):
        return 0.0
    exponent = make("-", float(power), order)
    ratio = make("/", math.gamma(power + 1), make("gamma", plus(exponent, 1.0)))
    return product(ratio, raised("t", exponent) if isinstance(exponent, float) else make("pow", "t", exponent))


class KernelImage(Function):
    """The result of a kernel on the sum of some terms c t^p exp(mu t), which is real."""

    variables = frozenset("t")

    def __init__(
        self,
        terms: dict[tuple[float, complex], complex],
        kernel: Kernel,
        tempering: float,
        initial_values: int,
        label: str,
    ) -> None:
        self.label = label
        self._terms = terms
        self._kernel = kernel
        self._tempering = tempering
        self._initial_values = initial_values

    def __call__(self, **coordinates: Any) -> Array:
        t = np.maximum(np.asarray(coordinates["t"], float), _EARLIEST)
        with np.errstate(all="ignore"):
            return np.asarray(sum(own * self._image(*term, t) for term, own in self._terms.items()).real)

    def conditions(self, variable: str = "t") -> list[Function]:
        return []

    def _numerator(self, power: float, rate: complex, s: Array) -> Array:
        """Return the transform times (s - mu)^(p + 1), in a form that does not cancel at large s."""
        r = s + self._tempering
        ratio = (rate + self._tempering) / r
        factor: Array | float = math.gamma(power + 1)
        if power == 0:
            factor = ratio**self._initial_values
        elif power == 1 and self._initial_values == 2:
            factor = ratio * (2 - ratio)
        return np.asarray(self._kernel.symbol(r) * factor)

    def _image(self, power: float, rate: complex, t: Array) -> Array:
        def transform(s: Array) -> Array:
            return np.asarray(self._numerator(power, rate, s) / (s - rate) ** (power + 1))

        if not rate.imag:
            return _talbot(transform, t, max(0.0, rate.real))
        count = int(power) + 1
        radius = abs(rate.imag) / 2
        circle = rate + radius * np.exp(2j * np.pi * np.arange(_CIRCLE) / _CIRCLE)
        taylor = np.fft.fft(self._numerator(power, rate, circle))[:count] / _CIRCLE / radius ** np.arange(count)
        poles = list(zip(taylor, range(count, 0, -1)))
        exact = np.exp(rate * t) * sum(own * t ** (n - 1) / math.factorial(n - 1) for own, n in poles)
        return np.asarray(
            exact + _talbot(lambda s: transform(s) - sum(own / (s - rate) ** n for own, n in poles), t, 0)
        )


def _talbot(transform: Callable[[Array], Array], t: Array, shift: float) -> Array:
    """Return the inverse of a transform whose singularities lie on the real axis, to the left of `shift`."""
    z, of_rule = talbot_rule(_POINTS)
    # Nearby times share a contour, since a symbol may be costly.
    bands, band = np.unique(np.ceil(_BANDS * np.log2(t)), return_inverse=True)
    scales = 2 ** (bands / _BANDS)
    weights = transform(shift + z / scales[:, None]) * of_rule / scales[:, None]
    band = band.reshape(t.shape)
    return np.asarray(np.sum(weights[band] * np.exp(z * (t / scales[band])[..., None]), axis=-1) * np.exp(shift * t))
