"""The functions and fields of which a problem is made.

This module holds only their interfaces. The package `expressions` implements them for formulas and Python functions,
and `io.arrays` does so for arrays of cell values.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
AXES = ("x", "y", "z")


class Function(ABC):
    """A function of some of x, y, z, t and the unknowns, which evaluates whole arrays at once.

    A subclass must only give values. The other methods describe the function's structure, which is known for a formula
    but not for a Python function. Their defaults say that nothing is known, and callers then fall back on samples.
    """

    label: str  # This is the option that gave the function, as messages name it.
    variables: frozenset[str]
    is_zero = False

    @abstractmethod
    def __call__(self, **coordinates: Any) -> Array:
        """Return the values, in any shape that broadcasts against the coordinates."""

    @property
    def inputs(self) -> tuple["Field", ...]:
        """Return the user's fields from which this function is computed. Most functions are the user's own."""
        return (self,)

    def products(self) -> list[list["Function"]]:
        """Return the function as a sum of products. The factors of each product share no variable."""
        return [[self]]

    def conditions(self, variable: str = "t") -> list["Function"] | None:
        """Return piecewise constant functions of one variable that change at any jump or kink, or None if unknown."""
        return None

    def bounds(self, **box: tuple[Any, Any]) -> tuple[Array, Array] | None:
        """Return a lower and an upper bound that hold while each variable stays in its interval, or None if unknown."""
        return None

    def regions(self) -> list["Function"]:
        """Return the indicators of those regions with oblique or curved edges that the function is known to use."""
        return []

    def parts(self, variable: str) -> list["Function"] | None:
        """Return the parts that depend on this variable alone, or None if they are unknown."""
        return [self] if self.variables == {variable} else None

    def subexpressions(self, variable: str) -> list["Function"] | None:
        """Return every part that depends on the variable, with the whole function last, or None if they are unknown."""
        return None

    def parameters(self, variable: str) -> list["Function"] | None:
        """Return the largest parts that are free of the variable and not constant, or None if they are unknown.

        Wherever these have the same values, this is the same function of the variable.
        """
        return None

    def free_of(self, variables: Collection[str]) -> list["Function"]:
        """Return the largest parts that are known to be free of all these variables, and are not constant."""
        return [self] if self.variables and self.variables.isdisjoint(variables) else []

    def rounding(self, **coordinates: Any) -> Array | None:
        """Return an estimate of the rounding error in the values, or None if there is none."""
        return None

    def derivative(self, variable: str) -> "Function | None":
        """Return the exact derivative, or None if it must be found by finite differences."""
        return None

    def summands(self, variables: Collection[str]) -> tuple["Function | None", "Function | None"]:
        """Split a sum into the part that is free of all these variables, and the rest. A missing part is None."""
        return (None, self) if self.variables & set(variables) else (self, None)

    def factors(self, variables: Collection[str]) -> tuple["Function | None", "Function"]:
        """Split a product into a factor that is free of all these variables, or else None, and the rest."""
        return None, self


class Constant(Function):
    """A function that has one value everywhere and always."""

    variables = frozenset()

    def __init__(self, value: float, label: str) -> None:
        self.value = value
        self.label = label
        self.is_zero = value == 0

    def __call__(self, **coordinates: object) -> Array:
        return np.array(self.value)

    def conditions(self, variable: str = "t") -> list[Function]:
        return []


class CellValues(ABC):
    """A field that has one value in each cell.

    A velocity may instead have one value on each face across its own axis. It is then linear within each cell.
    """

    label: str
    faces: int | None = None  # This is the axis across which the values lie on faces, if they do.
    is_zero = False

    @abstractmethod
    def read(self, cells: Sequence[Array]) -> Array:
        """Return the values on the tensor product of the given cell numbers, or face numbers."""


Field = Function | CellValues


class ArrayVariable(str):
    """A variable that stands for an array of cell values, in a function that combines the array with other fields.

    A space supplies its values wherever it supplies the coordinates.
    """

    array: CellValues

    @classmethod
    def of(cls, array: CellValues) -> "ArrayVariable":
        variable = cls(array.label)
        variable.array = array
        return variable


def arrays_among(variables: Iterable[str]) -> dict[str, CellValues]:
    """Return the array behind each of the variables that stands for one."""
    return {name: name.array for name in variables if isinstance(name, ArrayVariable)}


def inputs_of(fields: Iterable[Field]) -> list[Field]:
    """Return the user's fields from which these are computed, each of them once."""
    return list(
        dict.fromkeys(own for field in fields for own in (field.inputs if isinstance(field, Function) else [field]))
    )


def depends_on(field: Field | float | None, variables: Collection[str]) -> bool:
    """Return whether the field is a function of any of the variables."""
    return isinstance(field, Function) and not field.variables.isdisjoint(variables)
