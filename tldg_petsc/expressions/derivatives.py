"""Symbolic differentiation of expression trees, by the chain rule.

A jump contributes no delta function: a piecewise function is differentiated piece by piece.
"""

import math
from collections.abc import Callable

from .tree import PIECEWISE_CONSTANT, Node, make, variables_of


class NoDerivativeRule(Exception):
    """The tree applies a function with no rule for its derivative, such as gamma or ml, to the variable."""


def derivative(tree: Node, variable: str) -> Node:
    """Return the tree of the partial derivative with respect to the variable, or raise `NoDerivativeRule`."""
    if variable not in variables_of(tree):
        return 0.0
    if not isinstance(tree, tuple):
        return 1.0
    name, *arguments = tree
    if name in PIECEWISE_CONSTANT:
        return 0.0
    slopes = [derivative(argument, variable) for argument in arguments]
    if name == "where":
        return make("where", arguments[0], *slopes[1:])
    if name in ("min", "max"):
        return make("where", make("<=" if name == "min" else ">=", *arguments), *slopes)
    if name not in _PARTIALS:
        raise NoDerivativeRule
    total: Node = 0.0
    for partial, slope in zip(_PARTIALS[name](*arguments), slopes):
        total = _plus(total, _times(partial, slope))
    return total


def _plus(a: Node, b: Node) -> Node:
    if a == 0.0:
        return b
    return a if b == 0.0 else make("+", a, b)


def _times(a: Node, b: Node) -> Node:
    """Return the simplified product. A zero factor removes the other one, even where that is not finite.

    For example, this drops the term in log(u) from the derivative of u^2, which must also hold where u is negative.
    """
    if a == 0.0 or b == 0.0:
        return 0.0
    if a == 1.0:
        return b
    return a if b == 1.0 else make("*", a, b)


def _over(a: Node, b: Node) -> Node:
    return make("/", a, b)


def _square(x: Node) -> Node:
    return make("*", x, x)


def _sum_of_squares(x: Node, y: Node) -> Node:
    return make("+", _square(x), _square(y))


def _erf_derivative(x: Node) -> Node:
    return _times(2 / math.sqrt(math.pi), make("exp", _times(-1.0, _square(x))))


# Each rule takes an operation's arguments, and returns its partial derivative with respect to each of them.
_PARTIALS: dict[str, Callable[..., list[Node]]] = {
    "+": lambda a, b: [1.0, 1.0],
    "-": lambda a, b: [1.0, -1.0],
    "*": lambda a, b: [b, a],
    "/": lambda a, b: [_over(1.0, b), _over(_times(-1.0, a), _square(b))],
    "pow": lambda a, b: [_times(b, make("pow", a, make("-", b, 1.0))), _times(make("pow", a, b), make("log", a))],
    "mod": lambda a, b: [1.0, _times(-1.0, make("floor", _over(a, b)))],
    "hypot": lambda a, b: [_over(a, make("hypot", a, b)), _over(b, make("hypot", a, b))],
    "atan2": lambda y, x: [_over(x, _sum_of_squares(x, y)), _over(_times(-1.0, y), _sum_of_squares(x, y))],
    "abs": lambda x: [make("sign", x)],
    "sqrt": lambda x: [_over(0.5, make("sqrt", x))],
    "exp": lambda x: [make("exp", x)],
    "expm1": lambda x: [make("exp", x)],
    "log": lambda x: [_over(1.0, x)],
    "log2": lambda x: [_over(1 / math.log(2), x)],
    "log10": lambda x: [_over(1 / math.log(10), x)],
    "log1p": lambda x: [_over(1.0, make("+", 1.0, x))],
    "sin": lambda x: [make("cos", x)],
    "cos": lambda x: [_times(-1.0, make("sin", x))],
    "tan": lambda x: [_sum_of_squares(1.0, make("tan", x))],
    "sinh": lambda x: [make("cosh", x)],
    "cosh": lambda x: [make("sinh", x)],
    "tanh": lambda x: [make("-", 1.0, _square(make("tanh", x)))],
    "asin": lambda x: [make("pow", make("-", 1.0, _square(x)), -0.5)],
    "acos": lambda x: [_times(-1.0, make("pow", make("-", 1.0, _square(x)), -0.5))],
    "atan": lambda x: [_over(1.0, _sum_of_squares(1.0, x))],
    "asinh": lambda x: [make("pow", _sum_of_squares(1.0, x), -0.5)],
    "acosh": lambda x: [make("pow", make("-", _square(x), 1.0), -0.5)],
    "atanh": lambda x: [_over(1.0, make("-", 1.0, _square(x)))],
    "erf": lambda x: [_erf_derivative(x)],
    "erfc": lambda x: [_times(-1.0, _erf_derivative(x))],
    "erfcx": lambda x: [make("-", _times(_times(2.0, x), make("erfcx", x)), 2 / math.sqrt(math.pi))],
}
