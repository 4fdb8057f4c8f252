"""Expression trees and their operations. A node is a float, a variable's name, or (operation, *arguments)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..mittag_leffler import ml

Node = float | str | tuple[Any, ...]


def _special(name: str) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        import scipy.special  # slow to import, and most runs never need it

        return getattr(scipy.special, name)(x)

    return function


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: test(*arguments) * 1.0


def _power(base: Any, exponent: Any) -> Any:
    """NumPy takes some fifty times as long for a cube as for the products."""
    if isinstance(exponent, float) and exponent in (2.0, 3.0, 4.0):
        square = np.multiply(base, base)
        return square if exponent == 2 else square * (base if exponent == 3 else square)
    return np.power(base, exponent)


_PLAIN = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "expm1", "log", "log2", "log10", "log1p", "sqrt")
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in (*_PLAIN, "abs", "sign", "floor", "ceil")},
    **{f"a{name}": (1, getattr(np, f"arc{name}")) for name in _PLAIN[:6]},
    **{name: (1, _special(name)) for name in ("erf", "erfc", "erfcx", "gamma")},
    "heaviside": (1, lambda x: np.heaviside(x, 0.5)),
    "atan2": (2, np.arctan2),
    "hypot": (2, np.hypot),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "mod": (2, np.mod),
    "pow": (2, _power),
    "where": (3, np.where),
    "ml": (3, ml),
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal, "!=": np.not_equal,
}  # fmt: skip
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "and": _truth(np.logical_and),
    "or": _truth(np.logical_or),
    **{name: _truth(test) for name, test in COMPARISONS.items()},
    **{name: function for name, (_, function) in FUNCTIONS.items()},
}
_EXACT = (*COMPARISONS, "and", "or", "sign", "floor", "ceil", "heaviside")
_LAST_BIT = float(np.finfo(float).eps)


def make(operation: str, *arguments: Node) -> Node:
    """A node, folded to a float if it is constant."""
    if all(isinstance(argument, float) for argument in arguments):
        with np.errstate(all="ignore"):
            return float(_OPERATIONS[operation](*arguments))
    return (operation, *arguments)


def evaluate(tree: Node, coordinates: Mapping[str, Any]) -> Any:
    if isinstance(tree, tuple):
        return _OPERATIONS[tree[0]](*[evaluate(argument, coordinates) for argument in tree[1:]])
    return coordinates[tree] if isinstance(tree, str) else tree


def with_rounding(tree: Node, coordinates: Mapping[str, Any]) -> tuple[Any, Any]:
    """The value and about its rounding error: what each argument's error does to it, and its own last bit."""
    if not isinstance(tree, tuple):
        value = evaluate(tree, coordinates)
        return value, _LAST_BIT * np.abs(value) if isinstance(tree, str) else 0.0
    operation = _OPERATIONS[tree[0]]
    arguments, errors = zip(*[with_rounding(argument, coordinates) for argument in tree[1:]])
    value = operation(*arguments)
    if tree[0] in _EXACT:
        return value, 0.0
    error = _LAST_BIT * np.abs(value)
    for i in range(len(arguments)):
        moved = operation(*arguments[:i], arguments[i] + errors[i], *arguments[i + 1 :])
        error = error + np.nan_to_num(np.abs(moved - value), posinf=0.0)
    return value, error


def variables_of(tree: Node) -> frozenset[str]:
    if isinstance(tree, tuple):
        return frozenset().union(*map(variables_of, tree[1:]))
    return frozenset([tree] if isinstance(tree, str) else [])
