"""Expressions as data: parsed into a tree of whitelisted operations on floats, and never executed."""

import ast
import difflib
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.functions import Array, Function
from . import derivatives
from .intervals import bounds
from .separation import separate
from .spelling import SYNONYMS, normalise
from .tree import COMPARISONS, FUNCTIONS, Node, evaluate, make, variables_of, with_rounding

MAX_LENGTH = 4000
MAX_DEPTH = 150
_PARAMETERS = ("alpha", "lambda", "beta")  # constants that may be written in any case

_DECIMAL = re.compile(r"-?(0|[1-9][0-9]{0,20})(\.[0-9]{1,20})?(e-?[0-9]{1,2})?")
_OPERATORS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "pow", ast.Mod: "mod",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
    ast.And: "and", ast.Or: "or",
}  # fmt: skip


class Expression(Function):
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

    def conditions(self) -> list[Function]:
        found = dict.fromkeys(_conditions(self.tree))
        return [Expression(tree, self.label) for tree in found if variables_of(tree) == {"t"}]

    def bounds(self, **box: tuple[Any, Any]) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return bounds(self.tree, {name: (np.asarray(low), np.asarray(high)) for name, (low, high) in box.items()})

    def parts(self, variable: str) -> list[Function]:
        # Separating first finds the factors of exp(-x^2 - y^2).
        factors = [factor for term in separate(self.tree) for factor in term]
        found = dict.fromkeys(part for factor in factors for part in _parts(factor, variable))
        return [Expression(tree, self.label) for tree in found]

    def regions(self) -> list[Function]:
        return [Expression(tree, self.label) for tree in dict.fromkeys(_regions(self.tree))]

    def subexpressions(self, variable: str) -> list[Function]:
        return [Expression(tree, self.label) for tree in dict.fromkeys(_subtrees(self.tree, variable))]

    def parameters(self, variable: str) -> list[Function]:
        return [Expression(tree, self.label) for tree in dict.fromkeys(_parameters(self.tree, variable))]

    def rounding(self, **coordinates: Any) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(with_rounding(self.tree, coordinates)[1], dtype=float)

    def derivative(self, variable: str) -> Function | None:
        try:
            return Expression(derivatives.derivative(self.tree, variable), self.label)
        except derivatives.Unknown:
            return None

    def summands(self, variables: Collection[str]) -> tuple[Function | None, Function | None]:
        if not self.variables & set(variables):
            return self, None
        terms = list(_summands(self.tree, 1.0))
        free = [term for term in terms if not variables_of(term) & set(variables)]
        return self._joined("+", free), self._joined("+", [term for term in terms if term not in free])

    def factors(self, variables: Collection[str]) -> tuple[Function | None, Function]:
        factors = list(_factors(self.tree))
        free = [factor for factor in factors if variables_of(factor) and not variables_of(factor) & set(variables)]
        return self._joined("*", free), self._joined("*", [factor for factor in factors if factor not in free]) or self

    def _joined(self, operation: str, parts: list[Node]) -> Function | None:
        return Expression(reduce(partial(make, operation), parts), self.label) if parts else None


def _summands(tree: Node, sign: float) -> Iterator[Node]:
    if isinstance(tree, tuple) and tree[0] in ("+", "-"):
        yield from _summands(tree[1], sign)
        yield from _summands(tree[2], sign if tree[0] == "+" else -sign)
    else:
        yield tree if sign > 0 else make("*", -1.0, tree)


def _factors(tree: Node) -> Iterator[Node]:
    if isinstance(tree, tuple) and tree[0] in ("*", "/"):
        yield from _factors(tree[1])
        yield from _factors(tree[2]) if tree[0] == "*" else [make("/", 1.0, tree[2])]
    else:
        yield tree


def _subtrees(tree: Node, variable: str) -> Iterator[Node]:
    if variable in variables_of(tree):
        for argument in tree[1:] if isinstance(tree, tuple) else ():
            yield from _subtrees(argument, variable)
        yield tree


def _parameters(tree: Node, variable: str) -> Iterator[Node]:
    variables = variables_of(tree)
    if variables and variable not in variables:
        yield tree
    elif isinstance(tree, tuple):
        for argument in tree[1:]:
            yield from _parameters(argument, variable)


def _regions(tree: Node) -> Iterator[Node]:
    if not isinstance(tree, tuple):
        return
    if tree[0] in (*COMPARISONS, "and", "or"):
        if any(len(variables_of(condition)) > 1 for condition in _conditions(tree)):
            yield tree
    else:
        for argument in tree[1:]:
            yield from _regions(argument)


def _parts(tree: Node, variable: str) -> Iterator[Node]:
    if variables_of(tree) == {variable}:
        yield tree
    elif isinstance(tree, tuple):
        for argument in tree[1:]:
            yield from _parts(argument, variable)


def _conditions(tree: Node) -> Iterator[Node]:
    """The piecewise-constant quantities behind each jump or kink, innermost first."""
    if not isinstance(tree, tuple):
        return
    name, *arguments = tree
    for argument in arguments:
        yield from _conditions(argument)
    if name in COMPARISONS or name in ("sign", "floor", "ceil", "heaviside"):
        yield tree
    elif name in ("abs", "min", "max"):
        yield ("<", *arguments, 0.0)[:3]
    elif name == "mod":
        yield ("floor", ("/", *arguments))


def parse(
    text: str, label: str, variables: Sequence[str] = (), constants: Mapping[str, Node] | None = None
) -> Expression:
    """Parse `text`, in which the `variables` and the `constants` may appear. A constant may stand for a field."""
    if _DECIMAL.fullmatch(text):  # as most are, and the parser takes far longer
        return Expression(float(text), label)
    known: dict[str, Node] = {"pi": np.pi, "e": np.e, **(constants or {}), **{name: name for name in variables}}
    try:
        if len(text) > MAX_LENGTH:
            raise InputError(f"it is over {MAX_LENGTH} characters long. Shorten it, or give the values in a file")
        cased = [name for name in constants or () if name not in _PARAMETERS]
        source = normalise(text, cased + [name for name in variables if name != name.lower()], variables)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            syntax = ast.parse(source, mode="eval").body
        tree = _convert(syntax, known, 0)
        for name in variables_of(tree) - set(variables):
            raise InputError(f"it uses a field that depends on {name}, and cannot itself. Write the value out")
        if isinstance(tree, float) and re.search(r"\s%", source):
            raise InputError("% may be a remainder or start a comment. Write mod(a, b), or start comments with #")
        return Expression(tree, label)
    except InputError as error:
        reason = str(error)
    except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
        reason = "it is malformed. Check the brackets, and write every product with *, as in 2*sin(pi*x)"
    if re.search(r"\s(%|!|//)\s*[A-Za-z]{2}", text) and "#" not in reason:
        reason += ". If the end is a comment, start it with #"
    shown = text if len(text) <= 70 else text[:67] + "..."
    raise InputError(f"{label}: cannot use '{shown}': {reason}.")


def _convert(syntax: ast.expr, known: Mapping[str, Node], depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise InputError(f"it nests more than {MAX_DEPTH} operations. Simplify it")

    def inner(child: ast.expr) -> Node:
        return _convert(child, known, depth + 1)

    match syntax:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.Name(id=name):
            name = name if name in known else name.removesuffix("_")
            if name not in known:
                raise InputError(f"there is no '{name}' here. The names you can use are {', '.join(sorted(known))}")
            return known[name]
        case ast.UnaryOp(op=ast.UAdd()):
            return inner(syntax.operand)
        case ast.UnaryOp(op=ast.USub()):
            return make("*", -1.0, inner(syntax.operand))
        case ast.UnaryOp():
            return make("==", inner(syntax.operand), 0.0)
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            return make(_OPERATORS[type(op)], inner(syntax.left), inner(syntax.right))
        case ast.BoolOp(op=op) if depth + len(syntax.values) <= MAX_DEPTH:
            parts = [_convert(value, known, depth + len(syntax.values)) for value in syntax.values]
            return reduce(lambda a, b: make(_OPERATORS[type(op)], a, b), parts)
        case ast.Compare(ops=ops) if len(ops) <= 2 and all(type(op) in _OPERATORS for op in ops):
            sides = [inner(syntax.left), *map(inner, syntax.comparators)]
            if len(ops) == 2 and any(isinstance(part, ast.Compare) for part in ast.walk(syntax.comparators[0])):
                # The middle is evaluated twice, so nesting there would double the time at each level.
                raise InputError("it nests comparisons inside a chained one. Write a < b < c as (a < b) & (b < c)")
            tests = [make(_OPERATORS[type(op)], a, b) for op, a, b in zip(ops, sides, sides[1:])]
            return reduce(lambda a, b: make("and", a, b), tests)
        case ast.IfExp():
            return make("where", inner(syntax.test), inner(syntax.body), inner(syntax.orelse))
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            arguments = [inner(argument) for argument in syntax.args]
            foreign = _foreign_call(name, arguments)
            return _call(SYNONYMS.get(name, name), arguments) if foreign is None else foreign
        case ast.Tuple():
            raise InputError("it has a comma outside a function. For a decimal comma, write a point")
    raise InputError("only numbers, arithmetic, comparisons and the functions listed by -help are allowed")


def _foreign_call(name: str, arguments: list[Node]) -> Node | None:
    """A function of another language that is more than a synonym of one of ours."""
    match name, arguments:
        case "heaviside", [x, float() as at_zero]:  # NumPy
            return make("heaviside", x) if at_zero == 0.5 else _step(x, at_zero)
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
        case "boole" | "double" | "dble" | "real" | "float", [x]:
            return x
    return None


def _step(x: Node, at_zero: float) -> Node:
    if at_zero in (0.0, 1.0):
        return make(">=" if at_zero else ">", x, 0.0)
    return make("where", make("==", x, 0.0), at_zero, make(">", x, 0.0))


def _call(name: str, arguments: list[Node]) -> Node:
    if name not in FUNCTIONS:
        nearest = difflib.get_close_matches(name, FUNCTIONS, 1)
        raise InputError(f"there is no function '{name}'. " + (f"Try {nearest[0]}" if nearest else "-help lists them"))
    if name == "ml" and len(arguments) == 2:
        arguments.insert(1, 1.0)
    count = FUNCTIONS[name][0]
    if len(arguments) != count:
        wanted = "2 or 3" if name == "ml" else count
        raise InputError(f"{name} takes {wanted} argument(s), not {len(arguments)}. Decimals take a point, not a comma")
    if name == "ml":
        if not all(isinstance(parameter, float) for parameter in arguments[:2]):
            raise InputError("the parameters a and b of ml must be constants")
        make("ml", *arguments[:2], 0.0)  # reports parameters out of range now, not during the run
    return make(name, *arguments)
