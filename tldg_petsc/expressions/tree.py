"""Expression trees, the operations that they may hold, and their evaluation on NumPy arrays.

A node of a tree is a float, a variable's name, or a tuple (operation, *arguments). So 2 sin(x) is
("*", 2.0, ("sin", "x")). Every value is a float: a comparison gives 1 where it holds and 0 elsewhere.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..mittag_leffler import ml

Node = float | str | tuple[Any, ...]


def _scipy_special(name: str) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        import scipy.special  # This is slow to import, and most runs never need it.

        return getattr(scipy.special, name)(x)

    return function


def _float_valued(test: Callable[..., Any]) -> Callable[..., Any]:
    """Return a version of a Boolean function that gives 1.0 for true and 0.0 for false."""
    return lambda *arguments: test(*arguments) * 1.0


def _power(base: Any, exponent: Any) -> Any:
    """Return base^exponent. Small whole powers are multiplied out, since np.power takes some fifty times as long."""
    if isinstance(exponent, float) and exponent in (2.0, 3.0, 4.0):
        square = np.multiply(base, base)
        return square if exponent == 2 else square * (base if exponent == 3 else square)
    return np.power(base, exponent)


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_NUMPY_FUNCTIONS = ("exp", "expm1", "log", "log2", "log10", "log1p", "sqrt", "abs", "sign", "floor", "ceil")

# These are the functions that an expression may call, each with its number of arguments and its implementation.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in (*_TRIGONOMETRIC, *_NUMPY_FUNCTIONS)},
    **{f"a{name}": (1, getattr(np, f"arc{name}")) for name in _TRIGONOMETRIC},
    **{name: (1, _scipy_special(name)) for name in ("erf", "erfc", "erfcx", "gamma")},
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
    "and": _float_valued(np.logical_and),
    "or": _float_valued(np.logical_or),
    **{name: _float_valued(test) for name, test in COMPARISONS.items()},
    **{name: function for name, (_, function) in FUNCTIONS.items()},
}

# These operations give whole or half numbers, so they commit no rounding error and their derivative is zero.
PIECEWISE_CONSTANT = (*COMPARISONS, "and", "or", "sign", "floor", "ceil", "heaviside")
_MACHINE_EPSILON = float(np.finfo(float).eps)


def make(operation: str, *arguments: Node) -> Node:
    """Return the node that applies an operation to the arguments, or its value if they are all constants."""
    if all(isinstance(argument, float) for argument in arguments):
        with np.errstate(all="ignore"):
            return float(_OPERATIONS[operation](*arguments))
    return (operation, *arguments)


def evaluate(tree: Node, coordinates: Mapping[str, Any]) -> Any:
    if isinstance(tree, tuple):
        return _OPERATIONS[tree[0]](*[evaluate(argument, coordinates) for argument in tree[1:]])
    return coordinates[tree] if isinstance(tree, str) else tree


def with_rounding(tree: Node, coordinates: Mapping[str, Any]) -> tuple[Any, Any]:
    """Return the tree's value and an estimate of its rounding error, by a running error analysis.

    A variable has a relative error of one machine epsilon, and a constant has none. Each operation adds an epsilon of
    its own result to the changes that it shows when each argument in turn is perturbed by that argument's error.
    """
    if not isinstance(tree, tuple):
        value = evaluate(tree, coordinates)
        return value, (_MACHINE_EPSILON * np.abs(value) if isinstance(tree, str) else 0.0)
    operation = _OPERATIONS[tree[0]]
    arguments, errors = zip(*[with_rounding(argument, coordinates) for argument in tree[1:]])
    value = operation(*arguments)
    if tree[0] in PIECEWISE_CONSTANT:
        return value, 0.0
    error = _MACHINE_EPSILON * np.abs(value)
    for i in range(len(arguments)):
        perturbed = operation(*arguments[:i], arguments[i] + errors[i], *arguments[i + 1 :])
        error = error + np.nan_to_num(np.abs(perturbed - value), posinf=0.0)
    return value, error


def variables_of(tree: Node) -> frozenset[str]:
    if isinstance(tree, tuple):
        return frozenset().union(*map(variables_of, tree[1:]))
    return frozenset([tree] if isinstance(tree, str) else [])
