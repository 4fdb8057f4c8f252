"""Python functions as data."""

import inspect
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..problem import Array, Function


class PythonFunction(Function):
    """A callable. Parameters named x, y, z, t or s get those; with other names, it must take them all, in order."""

    def __init__(self, function: Callable[..., Any], label: str, allowed: str) -> None:
        self.function, self.label = function, label
        names, named = _parameters(function, allowed)
        # An object such as an interpolator calls its argument x whatever it stands for.
        vague = "t" in allowed and names == ["x"] and not (inspect.isroutine(function) or isinstance(function, partial))
        if vague or not (set(names) <= set(allowed) if named else len(names) == len(allowed)):
            raise InputError(
                f"{label}: the function takes ({', '.join(names)}), and only {', '.join(allowed)} exist here. "
                f"Say which it needs by name, as in `lambda {allowed[-1]}: function({allowed[-1]})`."
            )
        self.names = names if named else list(allowed)
        self.variables = frozenset(self.names)

    def __call__(self, **coordinates: Any) -> Array:
        space = [name for name in self.names if name != "t"]
        arrays = [
            array.copy() for array in np.broadcast_arrays(*[coordinates[name] for name in space])
        ]  # its to change
        times = np.asarray(coordinates.get("t", 0.0), dtype=float)
        try:
            with np.errstate(all="ignore"):
                if self.names == ["t"]:  # one at a time, so that `1 if t < 0.1 else 0` works
                    return np.array([self.function(t) for t in times.ravel()], dtype=float).reshape(times.shape)
                given: dict[str, Any] = dict(zip(space, arrays), t=times[()])
                values = np.asarray(self.function(*[given[name] for name in self.names]), dtype=float)
            return np.broadcast_to(values, arrays[0].shape if arrays else ())
        except Exception as error:
            cure = "It must work element by element on NumPy arrays of any shape."
            raise InputError(f"{self.label}: the function raised {type(error).__name__}: {error}. {cure}") from error


def _parameters(function: Callable[..., Any], allowed: str) -> tuple[list[str], bool]:
    """The parameters to pass, and whether their names say what they are."""
    if isinstance(function, np.ufunc):
        return ["array"] * function.nin, False
    try:
        parameters = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()
    except ValueError:
        return list(allowed), False
    plain = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if not plain and any(p.kind == p.VAR_POSITIONAL for p in parameters):
        return list(allowed), False
    names = [p.name for p in itertools.takewhile(lambda p: p.default is p.empty or p.name in tuple(allowed), plain)]
    return names, all(name in tuple("xyzts") for name in names)
