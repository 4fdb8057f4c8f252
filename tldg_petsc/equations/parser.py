"""The parser of equations. It extends that of expressions by vectors and operators, and likewise executes nothing."""

import ast
import difflib
import re
from collections.abc import Callable, Mapping, Sequence

from ..errors import InputError
from ..expressions.algebra import plus
from ..expressions.parser import MAX_DEPTH, convert, known_names
from ..expressions.spelling import NAME, SYNONYMS
from ..expressions.tree import FUNCTIONS, Node, make, variables_of
from ..model.functions import AXES
from . import calculus, kernels
from .domain import Domain
from .operators import TimeOperator
from .source_text import COMPLEX, VECTOR, Side, split_sides
from .sums import product

# A vector is a list of its components, and a matrix is a list of its rows.
Value = Node | list["Value"]

# For each operator, this has the least and the greatest number of arguments, and an example for messages.
OPERATORS = {
    "dt": (1, 1, "dt(u)"),
    "caputo": (2, 3, "caputo(u, 0.5), or caputo(u, 0.5, lambda)"),
    "rl": (2, 3, "rl(u, 0.5), or rl(u, 0.5, lambda)"),
    "integral": (2, 3, "integral(u, 0.5), or integral(u, 0.5, lambda)"),
    "distributed": (2, 3, "distributed(u, 2*alpha)"),
    "memory": (2, 2, "memory(u, s/(s + 1))"),
    "grad": (1, 1, "grad(u)"),
    "div": (1, 1, "div(k*grad(u))"),
    "laplacian": (1, 1, "laplacian(u)"),
    "dot": (2, 2, "dot([1, 0], grad(u))"),
    **{f"d{axis}": (1, 1, f"d{axis}(u)") for axis in AXES},
}
_IN_TIME = ("dt", "caputo", "rl", "integral", "distributed", "memory")
_ARITHMETIC: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_FRACTIONAL_IN_SPACE = "fractional derivatives in space are not supported. The operators with an order act in time"
# A derivative may have this many letters, as in u_xxyy or u_xxxxxx. The trees of much higher ones grow very large.
_MOST_LETTERS = 8


class _Located(InputError):
    """An error whose message already points at its location in the text."""


def parse_equation(text: str, label: str, name: str, domain: Domain, constants: Mapping[str, Node]) -> Node:
    """Return the left side minus the right side of the equation of the species `name`, for which u may stand."""
    aliases: dict[str, Node] = {} if "u" in domain.species else {"u": name}
    variables = (*domain.axes, "t", *domain.regions, *domain.species)
    known = known_names(variables, {**aliases, **constants})
    # The names of derivatives keep their case, as those of their species do.
    derivatives = [word for word in NAME.findall(text) if word.rpartition("_")[0] in domain.species]
    sides = [Side(own, start, label, (*variables, *derivatives), constants) for own, start in split_sides(text, label)]
    left, right = (_Converter(side, domain, known).scalar(side.syntax, 0) for side in sides)
    return make("-", left, right)


class _Converter:
    """The conversion of one side's syntax tree. `known` gives the tree that each name stands for."""

    def __init__(self, side: Side, domain: Domain, known: Mapping[str, Node], is_nested: bool = False) -> None:
        self._side = side
        self._domain = domain
        self._known = known
        self._is_nested = is_nested  # This says whether the syntax stands within a derivative in space.

    def scalar(self, syntax: ast.expr, depth: int) -> Node:
        value = self._value(syntax, depth)
        if isinstance(value, list):
            raise self._error(syntax, "this is a vector, where a scalar is needed. Use div, or dot as in dot(v, v)")
        return value

    def _vector(self, syntax: ast.expr, depth: int) -> list[Node]:
        value = self._value(syntax, depth)
        if _rank(value) != 1:
            raise self._error(syntax, f"this is a {_kind(value)}, where a vector is needed. Use grad, or [a, b]")
        return list(value)  # type: ignore[arg-type]

    def _error(self, syntax: ast.expr, message: str) -> InputError:
        return _Located(f"{self._side.location(syntax)}: {message}.")

    def _value(self, syntax: ast.expr, depth: int) -> Value:
        try:
            return self._converted(syntax, depth)
        except InputError as error:
            is_located = isinstance(error, _Located) or " (character " in str(error)
            raise _Located(str(error)) if is_located else self._error(syntax, str(error).rstrip(".")) from None

    def _converted(self, syntax: ast.expr, depth: int) -> Value:
        match syntax:
            case _ if depth > MAX_DEPTH:
                pass
            case ast.Name(id=name) if name.removesuffix("_") not in self._known and name not in self._known:
                return self._derivative_by_name(name, syntax)
            case ast.UnaryOp(op=ast.USub()):
                return _each(lambda own: make("*", -1.0, own), self._value(syntax.operand, depth + 1))
            case ast.BinOp(op=op) if type(op) in _ARITHMETIC:
                left, right = (self._value(own, depth + 1) for own in (syntax.left, syntax.right))
                return _arithmetic(_ARITHMETIC[type(op)], left, right)
            case ast.Call(func=ast.Name(id=name), keywords=[]) if SYNONYMS.get(name, name) not in FUNCTIONS:
                if (value := self._call(name, syntax, depth + 1)) is not None:
                    return value
            case ast.Call(func=func) if re.search("laplacian|'div'|'dx'", ast.dump(func)):
                raise InputError(_FRACTIONAL_IN_SPACE)
        return convert(syntax, self._known, depth, self.scalar)

    def _derivative_by_name(self, name: str, syntax: ast.expr) -> Node:
        """Return a derivative such as u_xx or u_xt. Refuse any other unknown name."""
        stem, _, letters = name.rpartition("_")
        tree = self._known.get(stem)
        if tree not in self._domain.species or not re.fullmatch(f"[xyzt]{{1,{_MOST_LETTERS}}}", letters):
            raise InputError(_unknown_name(name.removesuffix("_"), self._known))
        assert tree is not None
        location = self._side.location(syntax)
        for letter in sorted(letters, key=lambda own: (own == "t", letters.count(own) % 2, own)):
            if letter == "t":
                tree = calculus.in_time(kernels.DERIVATIVE, tree, location)
            else:
                tree = calculus.partial(tree, self._axis(letter), self._domain, location)
        return tree

    def _axis(self, letter: str) -> int:
        if letter not in self._domain.axes:
            raise InputError(f"the problem has no {letter} axis. Add it to -tldg_domain or -tldg_cells")
        return AXES.index(letter)

    def _call(self, name: str, syntax: ast.Call, depth: int) -> Value | None:
        """Return the value of a vector or an operator, or None if the name is left to the parser of expressions."""
        if name == VECTOR:
            return self._listed(syntax.args, depth)
        if name not in OPERATORS:
            _refuse_by_name(name, self._known.get(name) in self._domain.species)
            return None
        least, most, example = OPERATORS[name]
        if name not in (*_IN_TIME, "dot") and len(syntax.args) == 2 and isinstance(syntax.args[1], ast.Constant):
            raise InputError(f"{name} takes no order, and {_FRACTIONAL_IN_SPACE}")
        if not least <= len(syntax.args) <= most:
            raise InputError(f"{name} cannot take {len(syntax.args)} argument(s). Write it as in {example}")
        location = self._side.location(syntax)
        if name == "dot":
            return _dot(*(self._value(argument, depth) for argument in syntax.args))
        if name not in _IN_TIME:
            return self._in_space(name, syntax.args[0], depth, location)
        operators = self._time_operators(name, syntax.args[1:], depth, location)
        return _each(
            lambda own: plus(*(product(weight, calculus.in_time(each, own, location)) for weight, each in operators)),
            self._value(syntax.args[0], depth),
        )

    def _listed(self, items: Sequence[ast.expr], depth: int) -> Value:
        dimension = self._domain.dimension
        values = [self._value(item, depth) for item in items]
        if len(values) != dimension:
            raise InputError(
                f"square brackets make a vector, which has {dimension} component(s) in this problem, and not "
                f"{len(values)}. Use round brackets to group terms"
            )
        if len(set(map(_rank, values))) > 1 or _rank(values) > 2:
            raise InputError("a vector lists scalars, and a matrix lists its rows, as in [[a, b], [b, c]]")
        return values

    def _in_space(self, name: str, operand: ast.expr, depth: int, location: str) -> Value:
        domain = self._domain
        inner = _Converter(self._side, domain, self._known, is_nested=True)
        if name == "div":
            return calculus.divergence(inner._vector(operand, depth), domain, location, self._is_nested)
        tree = inner.scalar(operand, depth)
        if name not in ("grad", "laplacian"):
            return calculus.conservative_partial(tree, self._axis(name[1]), domain, location, self._is_nested)
        gradient = [calculus.partial(tree, a, domain, location) for a in range(domain.dimension)]
        return list(gradient) if name == "grad" else calculus.divergence(gradient, domain, location, self._is_nested)

    def _time_operators(
        self, name: str, parameters: Sequence[ast.expr], depth: int, location: str
    ) -> list[tuple[float, TimeOperator]]:
        """Return the operators that a call stands for, each with its weight."""
        if name == "dt":
            return [(1.0, kernels.DERIVATIVE)]
        if name == "memory":
            return kernels.memory(self._function_of("s", parameters[0], depth), location)
        tempering = self.scalar(parameters[1], depth) if len(parameters) > 1 else 0.0
        if tempering in self._domain.axes:
            raise InputError(_FRACTIONAL_IN_SPACE)
        if name == "distributed":
            return [(1.0, kernels.distributed(self._function_of("alpha", parameters[0], depth), tempering, location))]
        order = self.scalar(parameters[0], depth)
        if not variables_of(order) <= self._domain.of_data:
            raise self._error(parameters[0], "an order may depend on place and time, but not on the solution")
        return [(1.0, kernels.power_law(name, order, tempering, location))]

    def _function_of(self, variable: str, syntax: ast.expr, depth: int) -> Node:
        tree = _Converter(self._side, self._domain, {**self._known, variable: variable}).scalar(syntax, depth)
        if others := sorted(variables_of(tree) - {variable}):
            raise self._error(
                syntax, f"this may depend on {variable}, but not on {others[0]}. Put a coefficient before the operator"
            )
        return tree


def _unknown_name(name: str, known: Mapping[str, Node]) -> str:
    """Return what to say of a name that has no meaning."""
    if name in ("i", "j", "im"):
        return f"there is no '{name}' here. If it is the imaginary unit: {COMPLEX}"
    if name == "laplacian":
        return f"write laplacian(u). It has no powers, since {_FRACTIONAL_IN_SPACE}"
    if name in OPERATORS:
        return f"{name} is an operator. Write it as in {OPERATORS[name][2]}"
    if name in ("alpha", "lambda", "beta"):
        return f"{name} has no value. Give it one, as in -tldg_{name} 0.5"
    return (
        f"there is no '{name}' here. Define it, as in -tldg_constants {name}=1. The names you can use are "
        f"{', '.join(sorted(known))}, and derivatives such as u_t and u_xx"
    )


def _refuse_by_name(function: str, is_species: bool) -> None:
    """Refuse a call that stands for something that is not supported, or that is a misspelt operator."""
    if is_species:
        raise InputError(f"{function} takes no arguments, and {kernels.DELAYS}. For a product, write {function}*(...)")
    if re.search("delay|^lag$", function):
        raise InputError(kernels.DELAYS)
    if re.search("riesz|feller|frac.*lap", function):
        raise InputError(_FRACTIONAL_IN_SPACE)
    if function in ("conj", "conjugate", "imag", "complex"):
        raise InputError(COMPLEX)
    nearest = difflib.get_close_matches(function, [*OPERATORS, *FUNCTIONS], 1)
    if nearest and nearest[0] in OPERATORS:
        raise InputError(f"there is no operator '{function}'. Try {OPERATORS[nearest[0]][2]}")


def _rank(value: Value) -> int:
    return 1 + _rank(value[0]) if isinstance(value, list) else 0


def _kind(value: Value) -> str:
    return ("scalar", "vector", "matrix")[_rank(value)]


def _each(function: Callable[[Node], Node], value: Value) -> Value:
    """Return the result of a function for each scalar in a value."""
    return [_each(function, own) for own in value] if isinstance(value, list) else function(value)


def _arithmetic(operation: str, left: Value, right: Value) -> Value:
    if operation in "+-":
        if _rank(left) != _rank(right):
            raise InputError(
                f"a {_kind(left)} and a {_kind(right)} cannot be added or subtracted. A vector becomes a scalar by div "
                "or dot, and a scalar becomes a vector by grad or [a, b]"
            )
        if isinstance(left, list) and isinstance(right, list):
            return [_arithmetic(operation, a, b) for a, b in zip(left, right)]
    if isinstance(left, list) and not isinstance(right, list):
        return [_arithmetic(operation, own, right) for own in left]
    if isinstance(right, list) and not isinstance(left, list) and operation == "*":
        return [_arithmetic(operation, left, own) for own in right]
    if isinstance(left, list) or isinstance(right, list):
        verb = "multiplied" if operation == "*" else "divided"
        raise InputError(f"a {_kind(left)} cannot be {verb} by a {_kind(right)}. For a contraction, write dot(a, b)")
    return 0.0 if operation == "*" and 0.0 in (left, right) else make(operation, left, right)


def _dot(left: Value, right: Value) -> Value:
    """Return the scalar product of two vectors, or the product of a matrix and a vector."""
    if not (isinstance(left, list) and isinstance(right, list) and _rank(right) == 1):
        raise InputError(f"dot takes a vector or a matrix, and then a vector, not a {_kind(left)} and a {_kind(right)}")
    if _rank(left) == 2:
        return [_dot(row, right) for row in left]
    return plus(*(product(a, b) for a, b in zip(left, right)))  # type: ignore[arg-type]
