"""The structure of an expression tree: its summands, its factors, and the subtrees that have some property.

These generators lie behind the methods of `parser.Expression`. They may yield the same subtree more than once.
"""

from collections.abc import Iterator, Mapping

from .tree import COMPARISONS, Node, make, variables_of


def summands(tree: Node, sign: float) -> Iterator[Node]:
    """Yield the terms whose sum is the tree times the `sign`, which is 1 or -1. Products are not multiplied out."""
    if isinstance(tree, tuple) and tree[0] in ("+", "-"):
        yield from summands(tree[1], sign)
        yield from summands(tree[2], sign if tree[0] == "+" else -sign)
    else:
        yield tree if sign > 0 else make("*", -1.0, tree)


def factors(tree: Node) -> Iterator[Node]:
    """Yield the factors whose product is the tree. A divisor gives a single factor, its reciprocal."""
    if isinstance(tree, tuple) and tree[0] in ("*", "/"):
        yield from factors(tree[1])
        if tree[0] == "*":
            yield from factors(tree[2])
        else:
            yield make("/", 1.0, tree[2])
    else:
        yield tree


def subtrees(tree: Node, variable: str) -> Iterator[Node]:
    """Yield every subtree that depends on the variable, each after its own arguments."""
    if variable not in variables_of(tree):
        return
    if isinstance(tree, tuple):
        for argument in tree[1:]:
            yield from subtrees(argument, variable)
    yield tree


def parameters(tree: Node, *variables: str) -> Iterator[Node]:
    """Yield the largest subtrees that are free of the variables and are not constant."""
    own = variables_of(tree)
    if own and own.isdisjoint(variables):
        yield tree
    elif isinstance(tree, tuple):
        for argument in tree[1:]:
            yield from parameters(argument, *variables)


def parts(tree: Node, variable: str) -> Iterator[Node]:
    """Yield the largest subtrees that depend on the variable and on no other."""
    if variables_of(tree) == {variable}:
        yield tree
    elif isinstance(tree, tuple):
        for argument in tree[1:]:
            yield from parts(argument, variable)


def regions(tree: Node) -> Iterator[Node]:
    """Yield the outermost logical subtrees in which a single condition involves several variables.

    Such a subtree, like x^2 + y^2 < 1, is the indicator of a region whose edge need not follow the axes.
    """
    if not isinstance(tree, tuple):
        return
    if tree[0] in (*COMPARISONS, "and", "or"):
        if any(len(variables_of(condition)) > 1 for condition in conditions(tree)):
            yield tree
    else:
        for argument in tree[1:]:
            yield from regions(argument)


def conditions(tree: Node) -> Iterator[Node]:
    """Yield piecewise constant trees that change where the tree may have a jump or a kink, the innermost first."""
    if not isinstance(tree, tuple):
        return
    name, *arguments = tree
    for argument in arguments:
        yield from conditions(argument)
    if name in COMPARISONS or name in ("sign", "floor", "ceil", "heaviside"):
        yield tree
    elif name == "abs":
        yield ("<", *arguments, 0.0)
    elif name in ("min", "max"):
        yield ("<", *arguments)
    elif name == "mod":
        yield ("floor", ("/", *arguments))


def is_proportional(tree: Node, variable: str) -> bool:
    """Return whether the tree is plainly the variable times a factor that is free of it."""
    if not isinstance(tree, tuple):
        return tree in (variable, 0.0)
    name, *arguments = tree
    is_free = [variable not in variables_of(argument) for argument in arguments]
    is_multiple = [is_proportional(argument, variable) for argument in arguments]
    if name in ("+", "-"):
        return all(is_multiple)
    if name == "*":
        return (is_multiple[0] and is_free[1]) or (is_free[0] and is_multiple[1])
    if name == "where":
        return is_free[0] and all(is_multiple[1:])
    return is_multiple[0] and ((name == "/" and is_free[1]) or (name == "pow" and arguments[1] == 1.0))


def substituted(tree: Node, replacements: Mapping[str, Node]) -> Node:
    """Return the tree with other trees in place of some of its variables."""
    if isinstance(tree, tuple):
        return make(tree[0], *(substituted(argument, replacements) for argument in tree[1:]))
    return replacements.get(tree, tree) if isinstance(tree, str) else tree
