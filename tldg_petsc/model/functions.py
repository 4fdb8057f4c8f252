"""The functions and fields of which a problem is made."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


AXES = ("x", "y", "z")


class Function(ABC):
    """A function of some of x, y, z, t and the unknowns (or of s, for a grading)."""

    label: str  # the option it came from, for messages
    variables: frozenset[str]
    is_zero = False

    @abstractmethod
    def __call__(self, **coordinates: Any) -> Array:
        """The values, in any shape that broadcasts against the coordinates."""

    def products(self) -> list[list["Function"]]:
        """The function as a sum of products of factors that share no variable."""
        return [[self]]

    def conditions(self) -> list["Function"] | None:
        """Functions of t alone that change value where this one may switch; None if that cannot be known."""
        return None

    def bounds(self, **box: tuple[Any, Any]) -> tuple[Array, Array] | None:
        """Limits on the values while each coordinate stays in its interval; None if they cannot be known."""
        return None

    def regions(self) -> list["Function"]:
        """The indicators of regions with oblique or curved edges that this function is built from, if known."""
        return []

    def parts(self, variable: str) -> list["Function"] | None:
        """The functions of one variable alone that this one is built from; None if that cannot be known."""
        return [self] if self.variables == {variable} else None

    def subexpressions(self, variable: str) -> list["Function"] | None:
        """All that it is built from and that depends on the variable, itself last; None if that cannot be known."""
        return None

    def parameters(self, variable: str) -> list["Function"] | None:
        """Return the largest parts that are free of the variable and not constant, or None if they cannot be known.

        Wherever these have the same values, this is the same function of the variable.
        """
        return None

    def rounding(self, **coordinates: Any) -> Array | None:
        """About how much rounding error the values carry; None if that cannot be known."""
        return None

    def derivative(self, variable: str) -> "Function | None":
        """None if it must be found by differences."""
        return None

    def summands(self, variables: Collection[str]) -> tuple["Function | None", "Function | None"]:
        """The function as a sum: what is free of all these variables, and the rest. Either may be missing."""
        return (None, self) if self.variables & set(variables) else (self, None)

    def factors(self, variables: Collection[str]) -> tuple["Function | None", "Function"]:
        """The function as a product: a factor that is free of all these variables, if one is known, and the rest."""
        return None, self


class SteadyFactor(Function):
    """The factor in time of what is steady."""

    variables = frozenset()

    def __init__(self, label: str) -> None:
        self.label = label

    def __call__(self, **coordinates: object) -> Array:
        return np.ones(())

    def conditions(self) -> list["Function"]:
        return []


class CellValues(ABC):
    """A field with one value per cell; or, along the axis `faces`, one per face, and linear across each cell."""

    label: str
    faces: int | None = None
    is_zero = False

    @abstractmethod
    def read(self, cells: Sequence[Array]) -> Array:
        """The values on the tensor product of the given cell (or face) numbers."""


Field = Function | CellValues
