"""The text of an expression tree, which the parser would read as the same tree."""

from collections.abc import Sequence

from ..expressions.tree import COMPARISONS, Node

# An operand needs brackets if its operation binds more loosely than the one that is applied to it.
_BINDING = {"or": 0, "and": 1, **dict.fromkeys(COMPARISONS, 2), "+": 3, "-": 3, "*": 4, "/": 4, "pow": 5}
_SIGNS = {"*": "*", "/": "/", "pow": "^"}


def printed(tree: Node, binding: int = 0) -> str:
    """Return the text of a tree, in brackets unless it binds at least this tightly."""
    if isinstance(tree, str):
        return str(tree)
    if isinstance(tree, float):
        text = repr(tree).removesuffix(".0")
        return f"({text})" if text.startswith("-") and binding > _BINDING["*"] else text
    operation, *arguments = tree
    if operation not in _BINDING:
        return f"{operation}({', '.join(map(printed, arguments))})"
    own = _BINDING[operation]
    left = printed(arguments[0], own if operation in ("+", "-", "*", "/") else own + 1)
    right = printed(arguments[1], own + 1)
    text = f"{left}{_SIGNS.get(operation, f' {operation} ')}{right}"
    if operation == "*" and arguments[0] == -1.0:
        text = f"-{right}"
    elif operation == "+" and right.startswith("-"):
        text = f"{left} - {right[1:]}"
    return f"({text})" if own < binding else text


def printed_vector(components: Sequence[Node]) -> str:
    return f"[{', '.join(map(printed, components))}]"
