"""Arithmetic on fields, such as the product of a porosity and a diffusivity.

The user's fields may be formulas, Python functions, tables or arrays. Each becomes a node of one expression tree. A
formula contributes its own tree, so its structure stays known. Any other field becomes a variable that stands for it.
"""

from collections.abc import Collection, Iterable
from functools import reduce
from typing import Any

from ..model.functions import Array, ArrayVariable, CellValues, Constant, Field, Function, depends_on, inputs_of
from . import structure
from .parser import Expression
from .separation import separate
from .tree import Node, make, variables_of


class _FunctionVariable(str):
    """A variable that stands for the values of a Python function or a table."""

    function: Function


def node_of(field: Field | float) -> Node:
    """Return the node that stands for a field in a tree."""
    if isinstance(field, float):
        return field
    if isinstance(field, Constant):
        return field.value
    if isinstance(field, Expression | Combination):
        return field.tree
    if isinstance(field, CellValues):
        return ArrayVariable.of(field)
    variable = _FunctionVariable(field.label)
    variable.function = field
    return variable


def times(*factors: Node) -> Node:
    """Return the tree of a product, without any factors of 1. A factor of 0 makes it 0."""
    if 0.0 in factors:
        return 0.0
    return reduce(lambda a, b: make("*", a, b), [factor for factor in factors if factor != 1.0] or [1.0])


def plus(*terms: Node) -> Node:
    """Return the tree of a sum, without any terms of 0."""
    return reduce(lambda a, b: make("+", a, b), [term for term in terms if term != 0.0] or [0.0])


def combination(tree: Node, label: str, fields: Iterable[Field | float]) -> Field:
    """Return the field that a tree describes, which has been built from the nodes of these fields."""
    given = [field for field in fields if not isinstance(field, float)]
    unchanged = (field for field in given if node_of(field) == tree)
    return next(unchanged, None) or Combination(tree, label, inputs_of(given))


class Combination(Function):
    """A function that is computed from some of the user's fields, which are its `inputs`."""

    def __init__(self, tree: Node, label: str, inputs: Iterable[Field]) -> None:
        self.tree = tree
        self.label = label
        self.is_zero = tree == 0.0
        self._inputs = tuple(inputs)
        self._formula = Expression(tree, label)
        self._functions = [name for name in self._formula.variables if isinstance(name, _FunctionVariable)]
        self.variables = _variables_behind(tree)

    @property
    def inputs(self) -> tuple[Field, ...]:
        return self._inputs

    def __call__(self, **coordinates: Any) -> Array:
        return self._formula(**coordinates, **{name: name.function(**coordinates) for name in self._functions})

    def products(self) -> list[list[Function]]:
        terms = []
        for factors in separate(self.tree):
            timed = [factor for factor in factors if "t" in _variables_behind(factor)]
            steady = [factor for factor in factors if factor not in timed]
            trees = [times(*own) for own in (timed, steady) if own]
            if len(trees) == 2 and _variables_behind(trees[0]) & _variables_behind(trees[1]):
                trees = [times(*trees)]
            terms.append([Combination(tree, self.label, self._inputs) for tree in trees])
        return [list(term) for term in terms]

    def parts(self, variable: str) -> list[Function] | None:
        return super().parts(variable) if self._hides(variable) else self._formula.parts(variable)

    def parameters(self, variable: str) -> list[Function] | None:
        if self._hides(variable):
            return None
        return [Combination(tree, self.label, ()) for tree in dict.fromkeys(structure.parameters(self.tree, variable))]

    def derivative(self, variable: str) -> Function | None:
        slope = None if self._hides(variable) else self._formula.derivative(variable)
        return None if slope is None else Combination(node_of(slope), self.label, self._inputs)

    def bounds(self, **box: tuple[Any, Any]) -> tuple[Array, Array] | None:
        return None if self._functions else self._formula.bounds(**box)

    def factors(self, variables: Collection[str]) -> tuple[Function | None, Function]:
        factors = list(structure.factors(self.tree))
        free = [own for own in factors if variables_of(own) and _variables_behind(own).isdisjoint(variables)]
        if not free:
            return None, self
        rest = [own for own in factors if own not in free]
        varying = [field for field in self._inputs if depends_on(field, variables)]
        steady = [field for field in self._inputs if field not in varying]
        return Combination(times(*free), self.label, steady), Combination(times(*rest), self.label, varying)

    def _hides(self, variable: str) -> bool:
        """Return whether the variable enters through a function whose formula is unknown."""
        return any(variable in name.function.variables for name in self._functions)


def _variables_behind(tree: Node) -> frozenset[str]:
    """Return the variables of a tree, with those of each Python function or table in place of the one for itself."""
    names = variables_of(tree)
    return frozenset().union(
        *(own.function.variables if isinstance(own, _FunctionVariable) else [own] for own in names)
    )


class Composition(Function):
    """The function `outer` with the function `inner` in place of one of its variables."""

    def __init__(self, outer: Function, variable: str, inner: Function) -> None:
        self._outer = outer
        self._variable = variable
        self._inner = inner
        self.label = outer.label
        self.variables = outer.variables - {variable} | inner.variables

    def __call__(self, **coordinates: Any) -> Array:
        return self._outer(**coordinates, **{self._variable: self._inner(**coordinates)})

    def bounds(self, **box: tuple[Any, Any]) -> tuple[Array, Array] | None:
        inner = self._inner.bounds(**box)
        return inner and self._outer.bounds(**box, **{self._variable: inner})
