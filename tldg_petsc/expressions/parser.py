"""The parser of users' formulas, and the `Function` that it returns.

A formula is data, and is never executed. Its text is translated into Python's syntax by `spelling`, and read by
Python's `ast` module. The syntax tree is then converted into a tree of whitelisted operations on floats, as defined in
`tree`, and anything else is refused.
"""

import ast
import difflib
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.functions import Array, Function
from . import derivatives, structure
from .intervals import bounds
from .separation import separate
from .spelling import SYNONYMS, normalise
from .tree import FUNCTIONS, Node, evaluate, make, variables_of, with_rounding

# A formula may have this many characters. That is ample for one written by hand, and bounds the cost of parsing it.
MAX_LENGTH = 4000

# Operations may nest this deeply. Trees are walked by recursion, with a few calls for each operation, so a much larger
# depth would exceed Python's default limit of 1000 calls.
MAX_DEPTH = 150

# These constants, the model's parameters, may be written in any case. The case of all other constants matters.
_CASELESS_CONSTANTS = ("alpha", "lambda", "beta")

# Python's parser raises one of these if a text is not an expression, or is too large a one.
SYNTAX_ERRORS = (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError)
MALFORMED = "it is malformed. Check the brackets, and write every product with *, as in 2*sin(pi*x)"

_DECIMAL = re.compile(r"-?(0|[1-9][0-9]{0,20})(\.[0-9]{1,20})?(e-?[0-9]{1,2})?")
_OPERATORS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "pow", ast.Mod: "mod",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
    ast.And: "and", ast.Or: "or",
}  # fmt: skip


class Expression(Function):
    """A `Function` that is given by an expression tree, so that its derivatives, bounds and structure are known."""

    def __init__(self, tree: Node, label: str) -> None:
        self.tree = tree
        self.label = label
        self.variables = variables_of(tree)
        self.is_zero = tree == 0.0

    def __call__(self, **coordinates: Any) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(evaluate(self.tree, coordinates), dtype=float)

    def products(self) -> list[list[Function]]:
        return [[Expression(factor, self.label) for factor in term] for term in separate(self.tree)]

    def conditions(self, variable: str = "t") -> list[Function]:
        return self._distinct(tree for tree in structure.conditions(self.tree) if variables_of(tree) == {variable})

    def bounds(self, **box: tuple[Any, Any]) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return bounds(self.tree, {name: (np.asarray(low), np.asarray(high)) for name, (low, high) in box.items()})

    def parts(self, variable: str) -> list[Function]:
        # The tree is separated first, so that the part in x of exp(-x^2 - y^2) is exp(-x^2), and not just -x^2.
        factors = [factor for term in separate(self.tree) for factor in term]
        return self._distinct(part for factor in factors for part in structure.parts(factor, variable))

    def regions(self) -> list[Function]:
        return self._distinct(structure.regions(self.tree))

    def subexpressions(self, variable: str) -> list[Function]:
        return self._distinct(structure.subtrees(self.tree, variable))

    def parameters(self, variable: str) -> list[Function]:
        return self._distinct(structure.parameters(self.tree, variable))

    def free_of(self, variables: Collection[str]) -> list[Function]:
        return self._distinct(structure.parameters(self.tree, *variables))

    def rounding(self, **coordinates: Any) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(with_rounding(self.tree, coordinates)[1], dtype=float)

    def derivative(self, variable: str) -> Function | None:
        try:
            return Expression(derivatives.derivative(self.tree, variable), self.label)
        except derivatives.NoDerivativeRule:
            return None

    def summands(self, variables: Collection[str]) -> tuple[Function | None, Function | None]:
        if not self.variables & set(variables):
            return self, None
        terms = list(structure.summands(self.tree, 1.0))
        free = [term for term in terms if not variables_of(term) & set(variables)]
        rest = [term for term in terms if term not in free]
        return self._combined("+", free), self._combined("+", rest)

    def factors(self, variables: Collection[str]) -> tuple[Function | None, Function]:
        factors = list(structure.factors(self.tree))
        free = [factor for factor in factors if variables_of(factor) and not variables_of(factor) & set(variables)]
        rest = [factor for factor in factors if factor not in free]
        return self._combined("*", free), self._combined("*", rest) or self

    def _distinct(self, trees: Iterable[Node]) -> list[Function]:
        """Return an expression for each distinct tree, in the order in which they first appear."""
        return [Expression(tree, self.label) for tree in dict.fromkeys(trees)]

    def _combined(self, operation: str, parts: list[Node]) -> Function | None:
        """Return the sum or the product of the parts, or None if there are none."""
        return Expression(reduce(partial(make, operation), parts), self.label) if parts else None


def parse(
    text: str, label: str, variables: Sequence[str] = (), constants: Mapping[str, Node] | None = None
) -> Expression:
    """Return the expression that a text describes, or raise an `InputError` that names the option `label`.

    The text may use the `variables` and the `constants`. The value of a constant is a number, or the tree of a field.
    """
    if _DECIMAL.fullmatch(text):  # Most texts are plain numbers, for which the full parser is needlessly slow.
        return Expression(float(text), label)
    try:
        source, syntax = python_syntax(text, variables, constants or {})
        tree = convert(syntax, known_names(variables, constants or {}), 0)
        forbidden = variables_of(tree) - set(variables)
        if forbidden:
            name = next(iter(forbidden))
            raise InputError(f"it uses a field that depends on {name}, and cannot itself. Write the value out")
        # In "0.5 % alpha", the user probably means a MATLAB comment, and a remainder would be silently wrong.
        if isinstance(tree, float) and re.search(r"\s%", source):
            raise InputError("% may be a remainder or start a comment. Write mod(a, b), or start comments with #")
        return Expression(tree, label)
    except InputError as error:
        reason = str(error)
    except SYNTAX_ERRORS:
        reason = MALFORMED
    if re.search(r"\s(%|!|//)\s*[A-Za-z]{2}", text) and "#" not in reason:
        reason += ". If the end is a comment, start it with #"
    shown = text if len(text) <= 70 else text[:67] + "..."
    raise InputError(f"{label}: cannot use '{shown}': {reason}.")


def known_names(variables: Sequence[str], constants: Mapping[str, Node]) -> dict[str, Node]:
    """Return the tree that each permitted name stands for."""
    return {"pi": np.pi, "e": np.e, **constants, **{name: name for name in variables}}


def python_syntax(text: str, variables: Sequence[str], constants: Collection[str]) -> tuple[str, ast.expr]:
    """Return a formula as Python would write it, and its syntax tree."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is over {MAX_LENGTH} characters long. Shorten it, or give the values in a file")
    case_sensitive = [name for name in constants if name not in _CASELESS_CONSTANTS]
    case_sensitive += [name for name in variables if name != name.lower()]
    source = normalise(text, case_sensitive, variables)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return source, ast.parse(source, mode="eval").body


def convert(
    syntax: ast.expr, known: Mapping[str, Node], depth: int, of_child: Callable[[ast.expr, int], Node] | None = None
) -> Node:
    """Return the expression tree for a node of Python's syntax tree, which lies `depth` operations below the root.

    `known` gives the tree that each permitted name stands for. A parser that knows more operations gives `of_child`,
    which converts the node's children, given their depth.
    """
    if depth > MAX_DEPTH:
        raise InputError(f"it nests more than {MAX_DEPTH} operations. Simplify it")

    def converted(child: ast.expr, below: int = 1) -> Node:
        return of_child(child, depth + below) if of_child else convert(child, known, depth + below)

    match syntax:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.Name(id=name):
            name = name if name in known else name.removesuffix("_")  # `normalise` writes lambda as lambda_.
            if name not in known:
                raise InputError(f"there is no '{name}' here. The names you can use are {', '.join(sorted(known))}")
            return known[name]
        case ast.UnaryOp(op=ast.UAdd()):
            return converted(syntax.operand)
        case ast.UnaryOp(op=ast.USub()):
            return make("*", -1.0, converted(syntax.operand))
        case ast.UnaryOp():  # Both `not` and MATLAB's ~ are logical negation.
            return make("==", converted(syntax.operand), 0.0)
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            return make(_OPERATORS[type(op)], converted(syntax.left), converted(syntax.right))
        case ast.BoolOp(op=op) if depth + len(syntax.values) <= MAX_DEPTH:
            # Python keeps `a and b and c` flat, but our tree nests it, so each operand adds to the depth.
            parts = [converted(value, len(syntax.values)) for value in syntax.values]
            return reduce(lambda a, b: make(_OPERATORS[type(op)], a, b), parts)
        case ast.Compare(ops=ops) if len(ops) <= 2 and all(type(op) in _OPERATORS for op in ops):
            sides = [converted(syntax.left), *map(converted, syntax.comparators)]
            if len(ops) == 2 and any(isinstance(part, ast.Compare) for part in ast.walk(syntax.comparators[0])):
                # The middle is evaluated twice, so nesting there would double the time at each level.
                raise InputError("it nests comparisons inside a chained one. Write a < b < c as (a < b) & (b < c)")
            tests = [make(_OPERATORS[type(op)], a, b) for op, a, b in zip(ops, sides, sides[1:])]
            return reduce(lambda a, b: make("and", a, b), tests)
        case ast.IfExp():
            return make("where", converted(syntax.test), converted(syntax.body), converted(syntax.orelse))
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            arguments = [converted(argument) for argument in syntax.args]
            foreign = _foreign_call(name, arguments)
            return _call(SYNONYMS.get(name, name), arguments) if foreign is None else foreign
        case ast.Tuple():
            raise InputError("it has a comma outside a function. For a decimal comma, write a point")
    raise InputError("only numbers, arithmetic, comparisons and the functions listed by -help are allowed")


def _foreign_call(name: str, arguments: list[Node]) -> Node | None:
    """Return the tree for another language's function that is more than a synonym of ours, or else None."""
    match name, arguments:
        case "heaviside", [x, float() as at_zero]:  # NumPy
            return make("heaviside", x) if at_zero == 0.5 else _step_function(x, at_zero)
        case "clip", [x, low, high]:
            return make("min", make("max", x, low), high)
        case "square", [x]:
            return make("pow", x, 2.0)
        case "logical_and" | "logical_or", [first, second]:
            return make(name.removeprefix("logical_"), first, second)
        case "merge", [chosen, otherwise, test]:  # Fortran
            return make("where", test, chosen, otherwise)
        case "unitstep", [x]:  # Mathematica
            return make(">=", x, 0.0)
        case "boole" | "double" | "dble" | "real" | "float", [x]:  # Every value is a float already.
            return x
    return None


def _step_function(x: Node, at_zero: float) -> Node:
    """Return the tree of Heaviside's function of x, with the given value at x = 0."""
    if at_zero in (0.0, 1.0):
        return make(">=" if at_zero else ">", x, 0.0)
    return make("where", make("==", x, 0.0), at_zero, make(">", x, 0.0))


def _call(name: str, arguments: list[Node]) -> Node:
    """Return the tree for a call of one of the `FUNCTIONS`, after checking its name and its arguments."""
    if name not in FUNCTIONS:
        nearest = difflib.get_close_matches(name, FUNCTIONS, 1)
        raise InputError(f"there is no function '{name}'. " + (f"Try {nearest[0]}" if nearest else "-help lists them"))
    if name == "ml" and len(arguments) == 2:
        arguments.insert(1, 1.0)  # ml(a, z) is short for ml(a, 1, z).
    count = FUNCTIONS[name][0]
    if len(arguments) != count:
        wanted = "2 or 3" if name == "ml" else count
        raise InputError(f"{name} takes {wanted} argument(s), not {len(arguments)}. Decimals take a point, not a comma")
    if name == "ml":
        if not all(isinstance(parameter, float) for parameter in arguments[:2]):
            raise InputError("the parameters a and b of ml must be constants")
        make("ml", *arguments[:2], 0.0)  # This trial evaluation refuses bad parameters before the run starts.
    return make(name, *arguments)
