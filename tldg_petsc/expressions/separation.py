"""Separation of variables: rewriting an expression as a sum of products such as g(t) h(x) k(y).

Each factor in space can then be projected once, and in few dimensions. An expression that does not separate must be
projected as a whole, and again at every step if it depends on time.
"""

from functools import reduce

from .tree import Node, make, variables_of

# An expression that would expand into more products than this is left whole. Multiplying out sums makes the number of
# products grow exponentially, and each has to be projected, so a much larger limit would cost more than it saves.
_MAX_TERMS = 16

Term = list[Node]  # A term is the product of these factors.


def separate(tree: Node) -> list[Term]:
    """Return terms whose sum is the tree. No two factors of a term have a variable in common.

    Zero has no terms, and a tree that cannot be separated is the only factor of a single term.
    """
    if not isinstance(tree, tuple) or len(variables_of(tree)) < 2:
        return [] if tree == 0.0 else [[tree]]
    terms = _expand(*tree)
    if terms is None or len(terms) > _MAX_TERMS:
        return [[tree]]
    return [_group_factors(term) for term in terms]


def _expand(operation: str, *arguments: Node) -> list[Term] | None:
    """Return the terms of one operation's result, or None if no rule separates it.

    The factors of these terms may still share variables.
    """
    first = arguments[0]
    last = arguments[-1]
    if operation in ("+", "-"):
        return separate(first) + [[-1.0, *term] if operation == "-" else term for term in separate(last)]
    if operation == "*":
        right = separate(last)
        return [a + b for a in separate(first) for b in right]
    if operation == "/":
        # A divisor that is a product is split into its factors, but one that is a sum must stay whole.
        divisor = separate(last)
        divisors = divisor[0] if len(divisor) == 1 else [last]
        return [term + [make("/", 1.0, factor) for factor in divisors] for term in separate(first)]
    if operation == "pow" and last in (2.0, 3.0, 4.0):
        base = separate(first)
        return [[make("pow", factor, last) for factor in base[0]]] if len(base) == 1 else None
    if operation == "exp" and "t" not in variables_of(first):
        # This is exp(a + b) = exp(a) exp(b). It is not applied to time, since over a long run one factor of
        # exp(x - t) could overflow or underflow although the product does not.
        return [[make("exp", reduce(_times, term)) for term in separate(first)]]
    if operation == "and":
        return [[make("!=", test, 0.0) for test in _conjuncts(("and", *arguments))]]
    if operation == "where":
        # The result is the first branch masked by the condition, plus the second masked by its negation.
        chosen = separate(arguments[1])
        for test in _conjuncts(first):
            chosen = [_masked(term, test) for term in chosen]
        return chosen + [_masked(term, make("==", first, 0.0)) for term in separate(last)]
    return None


def _conjuncts(test: Node) -> list[Node]:
    """Return the conditions that must all hold for the test to hold. A product of conditions acts as `and`."""
    if isinstance(test, tuple) and test[0] in ("and", "*"):
        return _conjuncts(test[1]) + _conjuncts(test[2])
    return [test]


def _masked(term: Term, test: Node) -> Term:
    """Return a term that equals the given one where the test holds, and is zero elsewhere.

    Factors that share a variable with the test go inside a `where`. They may be undefined where the test fails, as
    sqrt(x) is for x < 0, and multiplying them by zero would then give NaN.
    """
    inside: Term = [factor for factor in term if variables_of(factor) & variables_of(test)]
    outside = [factor for factor in term if factor not in inside]
    return [*outside, make("where", test, reduce(_times, [1.0, *inside]), 0.0)]


def _times(a: Node, b: Node) -> Node:
    return b if a == 1.0 else make("*", a, b)


def _group_factors(term: Term) -> Term:
    """Return the term with any factors that share a variable multiplied together, and its constants too."""
    groups: dict[frozenset[str], Node] = {}
    for factor in term:
        names = variables_of(factor)
        overlapping = [other for other in groups if other & names or other == names]
        for other in overlapping:
            factor = _times(groups.pop(other), factor)
            names = names | other
        groups[names] = factor
    return list(groups.values())
