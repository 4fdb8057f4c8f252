"""The operators in time of the notation: their kernels, and the checks of their parameters."""

import math
from collections.abc import Iterator
from functools import partial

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
from .sums import cancels, linear_form, number_and_factors, summands

DERIVATIVE = TimeOperator("dt({})", Derivative())
DELAYS = "delays are not supported. A memory must be a mixture of decaying exponentials, such as a power law"

# For each operator, this has the range of its order, the end of that range, and whether the end is included.
_ORDERS = {"caputo": ("(0, 2]", 2, True), "rl": ("(0, 1)", 1, False), "integral": ("(0, 1]", 1, True)}


def power_law(name: str, order: Node, tempering: Node, place: str) -> TimeOperator:
    """Return caputo, rl or integral. An order that varies is checked later, once it has been sampled."""
    rate = _tempering(tempering, place)
    notation = f"{name}({{}}, {printed(order)}{f', {printed(rate)}' if rate else ''})"
    if not isinstance(order, float):
        if name == "integral":
            raise InputError(f"{place}: the order of an integral cannot vary. Give a number in (0, 1].")
        law = VaryingPowerLaw(Expression(order, place), 0.0, has_unit_capacity=False)
        return TimeOperator(notation, law, rate, starts_empty=name == "rl")
    interval, end, has_end = _ORDERS[name]
    if not (0 < order < end or (has_end and order == end)):
        raise InputError(f"{place}: the order {order:g} is out of range. Choose a value in {interval}.")
    if name == "integral":
        return TimeOperator(notation, Integral(order), rate, starts_empty=True)
    if order == 1 and not rate:
        return DERIVATIVE
    return TimeOperator(notation, PowerLaw.caputo([order], 1.0, 0.0), rate, starts_empty=name == "rl")


def _tempering(tempering: Node, place: str) -> float:
    if not (isinstance(tempering, float) and 0 <= tempering < math.inf):
        raise InputError(f"{place}: lambda is {printed(tempering)}. Give one number in [0, inf).")
    return tempering


def caputo_of_order(operator: TimeOperator, more: float) -> TimeOperator | None:
    """Return the derivative whose order is higher by `more`, if the operator is a plain Caputo derivative."""
    kernel = operator.kernel
    is_caputo = isinstance(kernel, PowerLaw) and len(kernel.orders) == 1 and not kernel.cutoff
    if operator.tempering or not (is_caputo or operator.is_ordinary):
        return None
    return power_law("caputo", operator.order + more, 0.0, "")


def distributed(density: Node, tempering: Node, place: str) -> TimeOperator:
    """Return the integral over alpha in (0, 1) of the density times Caputo's derivative."""
    rate = _tempering(tempering, place)
    kernel = PowerLaw.caputo(*order_rule(Expression(density, place)), 0.0)
    return TimeOperator(f"distributed({{}}, {printed(density)}{f', {printed(rate)}' if rate else ''})", kernel, rate)


def memory(symbol: Node, place: str) -> list[tuple[float, TimeOperator]]:
    """Return the operators of a symbol, each with its weight. Those that a named model has are recognised."""
    for part in subtrees(symbol, "s"):
        if isinstance(part, tuple) and part[0] == "exp" and _affine(part[1]):
            raise InputError(f"{place}: {DELAYS}.")
    terms = [number_and_factors(term) for term in summands(symbol, {"s"})]
    known = [(number, found) for number, factors in terms if factors for found in _known_terms(factors)]
    at_zero = [number * value for number, (_, _, value) in known] + [number for number, rest in terms if not rest]
    is_known = len(known) == sum(bool(factors) for _, factors in terms)
    if known and is_known and cancels(at_zero):
        return [(number * weight, operator) for number, (weight, operator, _) in known]
    return [(1.0, _given_symbol(symbol, place))]


def _affine(tree: Node) -> tuple[float, float] | None:
    """Return p and q if the tree is p (s + q)."""
    coefficients, rest = linear_form(tree, {"s"})
    slope = coefficients.get("s")
    return (slope, rest / slope) if isinstance(slope, float) and isinstance(rest, float) else None


def _known_terms(factors: list[Node]) -> Iterator[tuple[float, TimeOperator, float]]:
    """Yield a weight w, an operator with the symbol S, and a number c, if the factors' product is w S(s) + c."""
    match factors:
        case ["s"]:
            yield 1.0, DERIVATIVE, 0.0
        case [("sqrt", base)]:
            yield from _known_terms([("pow", base, 0.5)])
        case [("pow", base, float() as order)] if line := _affine(base):
            slope, cutoff = line
            if slope > 0 and cutoff >= 0 and (0 < order < 1 or (-1 < order < 0 and cutoff)):
                sign = math.copysign(1, order)
                notation = f"memory({{}}, {printed(sign)}*((s + {cutoff})^{order} - {cutoff}^{order}))"
                kernel = PowerLaw.caputo([order], sign, cutoff)
                yield sign * slope**order, TimeOperator(notation, kernel), (slope * cutoff) ** order
        case ["s", ("/", 1.0, divisor)] | [("/", 1.0, divisor), "s"] if (line := _affine(divisor)) and line[1] > 0:
            slope, rate = line
            zone = FirstOrderExchange(np.array([rate]), np.array([1 / rate]))
            yield 1 / slope, TimeOperator(f"memory({{}}, s/(s + {rate}))", zone), 0.0


def _values(symbol: Node, s: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(evaluate(symbol, {"s": s}) + 0 * s)


def _given_symbol(symbol: Node, place: str) -> TimeOperator:
    kernel = GivenSymbol(partial(_values, symbol), place)
    try:
        kernel.symbol(np.array([1 + 1j]))
    except (TypeError, ValueError):
        raise InputError(f"{place}: the symbol has no values at complex s. Use analytic functions only.") from None
    with np.errstate(all="ignore"):
        order = kernel.order if variables_of(symbol) else 0.0
    if not -1 <= order <= 2:
        growth = f"grows like s^{order:g}" if math.isfinite(order) else "has no finite, nonzero values at large s"
        raise InputError(
            f"{place}: this kernel has no stable approximation: its symbol {growth}, and must behave like a power of "
            "s from -1 to 2. If a ratio of cosh and sinh overflows, write it with tanh."
        )
    return TimeOperator(f"memory({{}}, {printed(symbol)})", kernel)
