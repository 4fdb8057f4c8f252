"""Rewriting an expression as a sum of products such as g(t) h(x) k(y).

Each factor in space is then projected once, in few dimensions, instead of the whole at every step.
"""

from functools import reduce

from .tree import Node, make, variables_of

MAX_TERMS = 16
Term = list[Node]  # factors with no variable in common


def separate(tree: Node) -> list[Term]:
    if not isinstance(tree, tuple) or len(variables_of(tree)) < 2:
        return [] if tree == 0.0 else [[tree]]
    terms = _expand(*tree)
    if terms is None or len(terms) > MAX_TERMS:
        return [[tree]]
    return [_merge(term) for term in terms]


def _expand(operation: str, *arguments: Node) -> list[Term] | None:
    first = arguments[0]
    last = arguments[-1]
    if operation in ("+", "-"):
        return separate(first) + [[-1.0, *term] if operation == "-" else term for term in separate(last)]
    if operation == "*":
        right = separate(last)
        return [a + b for a in separate(first) for b in right]
    if operation == "/":
        divisor = separate(last)
        divisors = divisor[0] if len(divisor) == 1 else [last]
        return [term + [make("/", 1.0, factor) for factor in divisors] for term in separate(first)]
    if operation == "pow" and last in (2.0, 3.0, 4.0) and len(base := separate(first)) == 1:
        return [[make("pow", factor, last) for factor in base[0]]]
    if operation == "exp" and "t" not in variables_of(first):
        return [[make("exp", reduce(_times, term)) for term in separate(first)]]
    if operation == "and":
        return [[make("!=", test, 0.0) for test in _conjuncts(("and", *arguments))]]
    if operation == "where":
        chosen = separate(arguments[1])
        for test in _conjuncts(first):
            chosen = [_masked(term, test) for term in chosen]
        return chosen + [_masked(term, make("==", first, 0.0)) for term in separate(last)]
    return None


def _conjuncts(test: Node) -> list[Node]:
    if isinstance(test, tuple) and test[0] in ("and", "*"):
        return _conjuncts(test[1]) + _conjuncts(test[2])
    return [test]


def _masked(term: Term, test: Node) -> Term:
    """The term where `test` holds, else zero. The mask wraps the factors that may be undefined outside it."""
    inside: Term = [factor for factor in term if variables_of(factor) & variables_of(test)]
    outside = [factor for factor in term if factor not in inside]
    return [*outside, make("where", test, reduce(_times, [1.0, *inside]), 0.0)]


def _times(a: Node, b: Node) -> Node:
    return b if a == 1.0 else make("*", a, b)


def _merge(term: Term) -> Term:
    """Multiply together the factors that share a variable, and the constants."""
    groups: dict[frozenset[str], Node] = {}
    for factor in term:
        names = variables_of(factor)
        for other in [other for other in groups if other & names or other == names]:
            factor = _times(groups.pop(other), factor)
            names = names | other
        groups[names] = factor
    return list(groups.values())
