"""An adapter that lets a user's Python callable stand wherever a formula may."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.functions import Array, Function


class PythonFunction(Function):
    """A `Function` that gets its values from a Python callable.

    If the callable's parameters are named after variables, such as x, y, z, t or s, it receives just those variables.
    If they have other names, it must take all the `allowed` variables, in their order. It may also ask for any of the
    variables `by_name`, but only by naming them.
    """

    def __init__(
        self, function: Callable[..., Any], label: str, allowed: Sequence[str], by_name: Sequence[str] = ()
    ) -> None:
        self.function = function
        self.label = label
        self.allowed = allowed
        names, is_named = _parameters(function, allowed, by_name)
        # An object such as an interpolator calls its argument x whatever it stands for, so there x may mean time.
        is_object = not (inspect.isroutine(function) or isinstance(function, partial))
        is_ambiguous = "t" in allowed and names == ["x"] and is_object
        if is_named:
            fits = set(names) <= {*allowed, *by_name}
        else:
            # The variables go by position. That must not contradict a name, as passing (x, t) to f(t, r) would.
            misplaced = [name for name, meant in zip(names, allowed) if name in tuple(allowed) and name != meant]
            fits = len(names) == len(allowed) and not misplaced and not set(names) & set(by_name) - {"u"}
        if is_ambiguous or not fits:
            known = ", ".join([*allowed, *by_name])
            raise InputError(
                f"{label}: the function takes ({', '.join(names)}), and only {known} exist here. "
                f"Say which it needs by name, as in `lambda {allowed[-1]}: function({allowed[-1]})`."
            )
        self.names = names if is_named else list(allowed)
        self.variables = frozenset(self.names)

    def __call__(self, **coordinates: Any) -> Array:
        try:
            with np.errstate(all="ignore"):
                return self._evaluate(coordinates)
        except InputError:
            raise
        except Exception as error:
            raise self._refusal(f"raised {type(error).__name__}: {error}") from error

    def _evaluate(self, coordinates: dict[str, Any]) -> Array:
        times = np.asarray(coordinates.get("t", 0.0), dtype=float)
        if self.names == ["t"]:
            # A function of time alone gets one time in each call, so that `1 if t < 0.1 else 0` works.
            return np.array([self.function(t) for t in times.ravel()], dtype=float).reshape(times.shape)
        space = [name for name in self.names if name != "t"]
        arrays = dict(zip(space, np.broadcast_arrays(*[coordinates[name] for name in space])))
        shape = arrays[space[0]].shape if space else ()
        values = self._apply(arrays, times[()])
        if values.shape == shape or np.prod(shape) == values.size == 1:
            return values.reshape(shape)
        # A single number is right for a constant function. But a function that mistakes x[0] for a coordinate gives a
        # single number too. Reversing the points tells them apart, since it changes only the latter's value.
        reversed_arrays = {name: np.flip(array) for name, array in arrays.items()}
        if values.size == 1 and np.array_equal(values, self._apply(reversed_arrays, times[()]), equal_nan=True):
            return np.broadcast_to(values.item(), shape)
        raise self._refusal(f"gave an array of shape {values.shape} for points of shape {shape}")

    def _apply(self, arrays: dict[str, Array], t: Any) -> Array:
        """Return the callable's values, with NaN for masked ones. It gets copies of the arrays, which it may change."""
        values = self.function(*[t if name == "t" else arrays[name].copy() for name in self.names])
        return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)

    def _refusal(self, fault: str) -> InputError:
        return InputError(
            f"{self.label}: the function {fault}. It must work element by element on NumPy arrays of any shape, and "
            f"take each coordinate by itself, as in `lambda {', '.join(self.allowed)}: ...`, not as x[0] or x[1]."
        )


def _parameters(function: Callable[..., Any], allowed: Sequence[str], by_name: Sequence[str]) -> tuple[list[str], bool]:
    """Return the names of the callable's parameters that must be passed, and whether they all name variables.

    The list ends before the first parameter that has a default and is not an allowed variable. A callable that has no
    signature, or takes only *args, is assumed to take all the allowed variables.
    """
    if isinstance(function, np.ufunc):
        return ["array"] * function.nin, False
    try:
        # np.vectorize hides the signature of the function that it wraps, but keeps that function as `pyfunc`.
        parameters = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()
    except ValueError:
        return list(allowed), False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if not positional and any(p.kind == p.VAR_POSITIONAL for p in parameters):
        return list(allowed), False
    passed = itertools.takewhile(lambda p: p.default is p.empty or p.name in tuple(allowed), positional)
    names = [p.name for p in passed]
    return names, all(name in (*"xyzts", *allowed, *by_name) for name in names)
