"""The operators in time of the notation: their kernels, and the checks of their parameters."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..expressions.parser import Expression
from ..expressions.structure import subtrees
from ..expressions.tree import Node, evaluate, variables_of
from ..model.functions import Array
from ..model.kernels import Derivative, FirstOrderExchange, GivenSymbol, Integral, PowerLaw, VaryingPowerLaw
from ..model.order_density import order_rule
from .notation import printed
from .operators import TimeOperator
from .sums import cancels, expanded_terms, linear_form, number_and_factors

DERIVATIVE = TimeOperator("dt({})", Derivative())
DELAYS = "delays are not supported. A memory must be a mixture of decaying exponentials, such as a power law"

# For each operator, this has the range of its order, the end of that range, and whether the end is included.
_ORDERS = {"caputo": ("(0, 2]", 2, True), "rl": ("(0, 1)", 1, False), "integral": ("(0, 1]", 1, True)}


def power_law(name: str, order: Node, tempering: Node, location: str) -> TimeOperator:
    """Return caputo, rl or integral. An order that varies is checked later, once it has been sampled."""
    rate = _tempering(tempering, location)
    notation = f"{name}({{}}, {printed(order)}{f', {printed(rate)}' if rate else ''})"
    if not isinstance(order, float):
        if name == "integral":
            raise InputError(f"{location}: the order of an integral cannot vary. Give a number in (0, 1].")
        law = VaryingPowerLaw(Expression(order, location), 0.0, has_unit_capacity=False)
        return TimeOperator(notation, law, rate, starts_empty=name == "rl")
    interval, end, has_end = _ORDERS[name]
    if not (0 < order < end or (has_end and order == end)):
        raise InputError(f"{location}: the order {order:g} is out of range. Choose a value in {interval}.")
    if name == "integral":
        return TimeOperator(notation, Integral(order), rate, starts_empty=True)
    if order == 1 and not rate:
        return DERIVATIVE
    return TimeOperator(notation, PowerLaw.caputo([order], 1.0, 0.0), rate, starts_empty=name == "rl")


def _tempering(tempering: Node, location: str) -> float:
    if not (isinstance(tempering, float) and 0 <= tempering < math.inf):
        raise InputError(f"{location}: lambda is {printed(tempering)}. Give one number in [0, inf).")
    return tempering


def composed_with_dt(operator: TimeOperator) -> TimeOperator | None:
    """Return caputo(E, a + 1), which equals caputo(dt(E), a), if the operator is caputo(E, a) with no tempering."""
    kernel = operator.kernel
    is_caputo = isinstance(kernel, PowerLaw) and kernel.is_one_power
    if operator.tempering or not (is_caputo or operator.is_ordinary):
        return None
    return power_law("caputo", operator.order + 1, 0.0, "")


def distributed(density: Node, tempering: Node, location: str) -> TimeOperator:
    """Return the integral over alpha in (0, 1) of the density times Caputo's derivative."""
    rate = _tempering(tempering, location)
    kernel = PowerLaw.caputo(*order_rule(Expression(density, location)), 0.0)
    return TimeOperator(f"distributed({{}}, {printed(density)}{f', {printed(rate)}' if rate else ''})", kernel, rate)


def memory(symbol: Node, location: str) -> list[tuple[float, TimeOperator]]:
    """Return the operators of a symbol, each with its weight. Those that a named model has are recognised."""
    for part in subtrees(symbol, "s"):
        if isinstance(part, tuple) and part[0] == "exp" and _affine(part[1]):
            raise InputError(f"{location}: {DELAYS}.")
    weighted = []
    constants = []
    for number, factors in map(number_and_factors, expanded_terms(symbol, {"s"})):
        known = _known_term(factors)
        if known is None:
            return [(1.0, _given_symbol(symbol, location))]
        constants.append(number * known.constant)
        if known.operator:
            weighted.append((number * known.weight, known.operator))
    if weighted and cancels(constants):  # The known symbols vanish at s = 0, so the constants must cancel.
        return weighted
    return [(1.0, _given_symbol(symbol, location))]


def _affine(tree: Node) -> tuple[float, float] | None:
    """Return p and q if the tree is p (s + q)."""
    coefficients, rest = linear_form(tree, {"s"})
    slope = coefficients.get("s")
    return (slope, rest / slope) if isinstance(slope, float) and isinstance(rest, float) else None


class _KnownTerm(NamedTuple):
    """The function weight * S(s) + constant, where S is the symbol of an operator."""

    weight: float
    operator: TimeOperator | None
    constant: float


def _known_term(factors: list[Node]) -> _KnownTerm | None:
    """Return the product of some factors in terms of a kernel that a named model has, if it is of that form."""
    match factors:
        case []:
            return _KnownTerm(0.0, None, 1.0)
        case ["s"]:
            return _KnownTerm(1.0, DERIVATIVE, 0.0)
        case [("sqrt", base)]:
            return _known_term([("pow", base, 0.5)])
        case [("pow", base, float() as order)] if line := _affine(base):
            slope, cutoff = line
            if slope > 0 and cutoff >= 0 and (0 < order < 1 or (-1 < order < 0 and cutoff)):
                sign = math.copysign(1, order)
                notation = f"memory({{}}, {printed(sign)}*((s + {cutoff})^{order} - {cutoff}^{order}))"
                kernel = PowerLaw.caputo([order], sign, cutoff)
                return _KnownTerm(sign * slope**order, TimeOperator(notation, kernel), (slope * cutoff) ** order)
        case ["s", ("/", 1.0, divisor)] | [("/", 1.0, divisor), "s"] if (line := _affine(divisor)) and line[1] > 0:
            slope, rate = line
            zone = FirstOrderExchange(np.array([rate]), np.array([1 / rate]))
            return _KnownTerm(1 / slope, TimeOperator(f"memory({{}}, s/(s + {rate}))", zone), 0.0)
    return None


def _values(symbol: Node, s: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(evaluate(symbol, {"s": s}) + 0 * s)


def _given_symbol(symbol: Node, location: str) -> TimeOperator:
    kernel = GivenSymbol(partial(_values, symbol), location)
    try:
        kernel.symbol(np.array([1 + 1j]))
    except (TypeError, ValueError):
        raise InputError(f"{location}: the symbol has no values at complex s. Use analytic functions only.") from None
    with np.errstate(all="ignore"):
        order = kernel.order if variables_of(symbol) else 0.0
    if not -1 <= order <= 2:
        growth = f"grows like s^{order:g}" if math.isfinite(order) else "has no finite, nonzero values at large s"
        raise InputError(
            f"{location}: this kernel has no stable approximation: its symbol {growth}, and must behave like a "
            "power of s from -1 to 2. If a ratio of cosh and sinh overflows, write it with tanh."
        )
    return TimeOperator(f"memory({{}}, {printed(symbol)})", kernel)
