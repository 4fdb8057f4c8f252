"""Trees as sums of products, in which like terms can be found."""

import math
from collections.abc import Collection

from ..expressions import structure
from ..expressions.algebra import plus, times
from ..expressions.tree import Node, make, variables_of

# A number that a few operations have computed may be wrong by this fraction.
_ROUNDING = 1e-14


def number_and_factors(*trees: Node) -> tuple[float, list[Node]]:
    """Return the number in the product of some trees, and its other factors."""
    found = [factor for tree in trees for factor in structure.factors(tree)]
    numbers = [factor for factor in found if isinstance(factor, float)]
    return math.prod(numbers, start=1.0), [factor for factor in found if not isinstance(factor, float)]


def product(*trees: Node) -> Node:
    """Return the product of some trees, with all its numbers gathered in front."""
    number, others = number_and_factors(*trees)
    return times(number, *others)


def sum_of_like_terms(*terms: Node) -> Node:
    """Return the sum of some products, in which those that differ only in their numbers are one."""
    numbers: dict[tuple[Node, ...], list[float]] = {}
    for number, others in map(number_and_factors, terms):
        numbers.setdefault(tuple(others), []).append(number)
    left = {others: own for others, own in numbers.items() if not cancels(own)}
    return plus(*(times(sum(own), *others) for others, own in left.items()))


def cancels(numbers: Collection[float]) -> bool:
    """Return whether a sum is zero but for rounding."""
    return math.isfinite(sum(numbers)) and abs(sum(numbers)) <= _ROUNDING * sum(map(abs, numbers))


def split_product(tree: Node, variables: Collection[str]) -> tuple[Node, Node]:
    """Return the product of the factors that depend on no other variables than these, and that of the other factors."""
    number, others = number_and_factors(tree)
    chosen = [factor for factor in others if variables_of(factor) <= set(variables)]
    return times(number, *chosen), times(*(factor for factor in others if factor not in chosen))


def expanded_terms(tree: Node, variables: Collection[str]) -> list[Node]:
    """Return terms whose sum is the tree. A sum that has any of the variables is multiplied out by a factor without."""

    def is_free(part: Node) -> bool:
        return variables_of(part).isdisjoint(variables)

    match tree:
        case _ if is_free(tree):
            return [] if tree == 0.0 else [tree]
        case ("+", first, second):
            return expanded_terms(first, variables) + expanded_terms(second, variables)
        case ("-", first, second):
            return expanded_terms(first, variables) + [
                product(-1.0, term) for term in expanded_terms(second, variables)
            ]
        case ("*", factor, rest) if is_free(factor):
            return [product(factor, term) for term in expanded_terms(rest, variables)]
        case ("*", rest, factor) if is_free(factor):
            return [product(factor, term) for term in expanded_terms(rest, variables)]
        case ("/", rest, divisor) if is_free(divisor):
            return [product(term, make("/", 1.0, divisor)) for term in expanded_terms(rest, variables)]
    return [tree]


def multiple_of(term: Node, variables: Collection[str]) -> tuple[str, Node] | None:
    """Return v and c if the term is c * v, where v is one of the variables and c has none of them. Else return None."""
    number, others = number_and_factors(term)
    dependent = [factor for factor in others if not variables_of(factor).isdisjoint(variables)]
    if len(dependent) != 1 or not isinstance(dependent[0], str):
        return None
    return dependent[0], times(number, *(factor for factor in others if factor is not dependent[0]))


def linear_form(tree: Node, variables: Collection[str]) -> tuple[dict[str, Node], Node]:
    """Return the coefficient of each variable in the terms that are linear in them, and the sum of the other terms."""
    found_of: dict[str, list[Node]] = {}
    rest = []
    for term in expanded_terms(tree, variables):
        if found := multiple_of(term, variables):
            variable, coefficient = found
            found_of.setdefault(variable, []).append(coefficient)
        else:
            rest.append(term)
    coefficients = {variable: sum_of_like_terms(*own) for variable, own in found_of.items()}
    return {variable: own for variable, own in coefficients.items() if own != 0.0}, plus(*rest)


def power_of(term: Node, variable: str) -> tuple[float, Node]:
    """Return the power n and the rest c of a product c * variable^n. The rest may have the variable in other forms."""
    number, others = number_and_factors(term)
    power = 0.0
    rest = []
    for factor in others:
        match factor:
            case str() if factor == variable:
                power += 1
            case ("pow", base, float() as exponent) if base == variable:
                power += exponent
            case _:
                rest.append(factor)
    return power, times(number, *rest)


def raised(base: Node, power: float) -> Node:
    """Return base^power, without the operation if the power is 0 or 1."""
    if power == 0:
        return 1.0
    return base if power == 1 else make("pow", base, power)


def simplified(tree: Node) -> Node:
    """Return the tree without factors of 0 and 1, and with its like terms collected."""
    if not isinstance(tree, tuple):
        return tree
    operation, *arguments = tree
    tree = make(operation, *map(simplified, arguments))
    if operation in ("+", "-"):
        return sum_of_like_terms(*structure.summands(tree, 1.0))
    return product(tree) if operation in ("*", "/") else tree
