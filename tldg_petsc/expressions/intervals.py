"""Interval arithmetic on expression trees.

It gives bounds that hold throughout a box, whereas samples can miss a thin feature. The bounds may be wider than the
true range, and close in on it as the box shrinks. An infinite bound means that nothing is known.

An interval is a pair (lower end, upper end). The ends may be arrays, so that many boxes are bounded at once.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from .tree import FUNCTIONS, Node

Interval = tuple[Any, Any]

_INCREASING = ("sinh", "tanh", "exp", "expm1", "sign", "floor", "ceil", "atan", "asinh", "erf", "heaviside")
_DECREASING = ("erfc", "erfcx")
# These functions are defined only on the given intervals, and are monotonic there.
_DOMAINS = {
    **dict.fromkeys(("sqrt", "log", "log2", "log10"), (0.0, np.inf)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1.0, 1.0)),
    "log1p": (-1.0, np.inf),
    "acosh": (1.0, np.inf),
}


def bounds(tree: Node, box: Mapping[str, Interval]) -> Interval:
    """Return a lower and an upper bound on the expression while each variable stays in its interval."""
    if isinstance(tree, str):
        return box[tree]
    if not isinstance(tree, tuple):
        return np.float64(tree), np.float64(tree)
    name, *arguments = tree
    if name == "*" and arguments[0] == arguments[1]:
        # The rule for a product takes its factors to be independent, and would miss that a square is not negative.
        name = "pow"
        arguments = [arguments[0], 2.0]
    if name not in _RULES:
        return np.float64(-np.inf), np.float64(np.inf)
    low, high = _RULES[name](*[bounds(argument, box) for argument in arguments])
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)  # This turns NaN into an infinite bound.


def _hull(*values: Any) -> Interval:
    """Return the smallest interval that contains all the values, ignoring any NaN."""
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _unknown_if(test: Any, known: Interval) -> Interval:
    """Return the whole real line where the test holds, and the `known` interval elsewhere."""
    return np.where(test, -np.inf, known[0]), np.where(test, np.inf, known[1])


def _contains_zero(x: Interval) -> Any:
    return (x[0] <= 0) & (x[1] >= 0)


def _monotonic(name: str, x: Interval) -> Interval:
    function = FUNCTIONS[name][1]
    domain = _DOMAINS.get(name, (-np.inf, np.inf))
    return _hull(function(np.clip(x[0], *domain)), function(np.clip(x[1], *domain)))


def _absolute(x: Interval) -> Interval:
    return np.maximum(0.0, np.maximum(x[0], -x[1])), np.maximum(-x[0], x[1])


def _product(x: Interval, y: Interval) -> Interval:
    return _hull(*(a * b for a in x for b in y))


def _quotient(x: Interval, y: Interval) -> Interval:
    """Return bounds on x / y. If y starts at exactly zero, the division itself gives the right infinite bound."""
    return _unknown_if((y[0] < 0) & (y[1] >= 0), _hull(*(a / b for a in x for b in y)))


def _power(x: Interval, y: Interval) -> Interval:
    """Return bounds on x^y. Negative values of x count only if the exponent is a constant integer."""
    is_integer = np.ndim(y[0]) == 0 and y[0] == y[1] and y[0] % 1 == 0
    if is_integer and y[0] % 2 == 1:
        # An odd power is monotonic, except across the pole that it has if it is negative.
        return _unknown_if((y[0] < 0) & _contains_zero(x), _hull(x[0] ** y[0], x[1] ** y[0]))
    base = _absolute(x) if is_integer else (np.maximum(x[0], 0.0), np.maximum(x[1], 0.0))
    return _hull(*(a**b for a in base for b in y))


def _sinusoid(function: Callable[[Any], Any], crest: float, x: Interval) -> Interval:
    """Return bounds on the sine or the cosine, whose maxima lie at `crest` plus the multiples of 2 pi."""

    def contains(phase: float) -> Any:
        return np.floor((x[1] - phase) / (2 * np.pi)) > np.floor((x[0] - phase) / (2 * np.pi))

    low, high = _hull(function(x[0]), function(x[1]))
    return np.where(contains(crest + np.pi), -1.0, low), np.where(contains(crest), 1.0, high)


def _tangent(x: Interval) -> Interval:
    """Return bounds on tan(x), which increases unless the interval contains a pole."""
    return _unknown_if(np.round(x[0] / np.pi) != np.round(x[1] / np.pi), (np.tan(x[0]), np.tan(x[1])))


def _atan2(y: Interval, x: Interval) -> Interval:
    """Return bounds on the polar angle. Its extremes lie at corners, unless the box meets the branch cut."""
    low, high = _hull(*(np.arctan2(a, b) for a in y for b in x))
    crosses_cut = _contains_zero(y) & (x[0] <= 0)
    return np.where(crosses_cut, -np.pi, low), np.where(crosses_cut, np.pi, high)


def _remainder(x: Interval, y: Interval) -> Interval:
    """Return bounds on mod(x, y). They span all remainders, unless y is fixed and x stays within one period."""
    wraps = (y[0] != y[1]) | (np.floor(x[0] / y[0]) != np.floor(x[1] / y[0]))
    low = np.mod(x[0], y[0])
    high = np.mod(x[1], y[0])
    return np.where(wraps, np.minimum(y[0], 0.0), low), np.where(wraps, np.maximum(y[1], 0.0), high)


def _truth(x: Interval) -> Interval:
    """Return whether x is true (not zero) throughout the interval, and whether it may be true somewhere in it."""
    return ~_contains_zero(x), (x[0] != 0) | (x[1] != 0)


def _truth_interval(surely: Any, maybe: Any) -> Interval:
    """Return [1, 1] where a condition surely holds, [0, 1] where it may hold, and [0, 0] where it cannot."""
    return surely * 1.0, maybe * 1.0


def _equal(x: Interval, y: Interval) -> Interval:
    return _truth_interval((x[0] == y[1]) & (x[1] == y[0]), (x[0] <= y[1]) & (y[0] <= x[1]))


def _where(test: Interval, chosen: Interval, otherwise: Interval) -> Interval:
    """Return the bounds of one branch where the test is decided, and the hull of both branches where it is not."""
    surely, maybe = _truth(test)
    first = [np.where(maybe, a, b) for a, b in zip(chosen, otherwise)]
    second = [np.where(surely, a, b) for a, b in zip(chosen, otherwise)]
    return _hull(*first, *second)


# Each rule takes the intervals of an operation's arguments, and gives the two ends of its result's interval.
_RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(_monotonic, name) for name in (*_INCREASING, *_DECREASING, *_DOMAINS)},
    "+": lambda x, y: (x[0] + y[0], x[1] + y[1]),
    "-": lambda x, y: (x[0] - y[1], x[1] - y[0]),
    "*": _product,
    "/": _quotient,
    "pow": _power,
    "mod": _remainder,
    "abs": _absolute,
    "cosh": lambda x: map(np.cosh, _absolute(x)),
    "sin": partial(_sinusoid, np.sin, np.pi / 2),
    "cos": partial(_sinusoid, np.cos, 0.0),
    "tan": _tangent,
    "atan2": _atan2,
    "hypot": lambda x, y: map(np.hypot, _absolute(x), _absolute(y)),
    "min": lambda x, y: map(np.minimum, x, y),
    "max": lambda x, y: map(np.maximum, x, y),
    "<": lambda x, y: _truth_interval(x[1] < y[0], x[0] < y[1]),
    "<=": lambda x, y: _truth_interval(x[1] <= y[0], x[0] <= y[1]),
    ">": lambda x, y: _truth_interval(x[0] > y[1], x[1] > y[0]),
    ">=": lambda x, y: _truth_interval(x[0] >= y[1], x[1] >= y[0]),
    "==": _equal,
    "!=": lambda x, y: [1 - end for end in _equal(x, y)[::-1]],
    "and": lambda x, y: _truth_interval(*map(np.logical_and, _truth(x), _truth(y))),
    "or": lambda x, y: _truth_interval(*map(np.logical_or, _truth(x), _truth(y))),
    "where": _where,
}
