"""-tldg_constants: names that every expression and number may use."""

import keyword
import math
import re

from ..errors import InputError
from ..expressions.parser import parse
from ..expressions.tree import FUNCTIONS
from .lists import split_outside_brackets

# u is kept for the solution itself.
TAKEN = {"x", "y", "z", "t", "s", "u", "pi", "e", "alpha", "lambda", "beta", *FUNCTIONS, *keyword.kwlist}


def evaluate_constants(text: str, label: str) -> dict[str, float]:
    """Each may use those before it. A name that is given again keeps its place, so that those after it follow."""
    definitions = {}
    text = re.sub(r"(?<=[\w.)])\s+(?=\w+\s*=[^=])", ",", re.sub("[{}]", "", text))
    for part in filter(str.strip, split_outside_brackets(text, ",;")):
        match = re.fullmatch(r"\s*([A-Za-z]\w*)\s*[=:](.+)", part, re.ASCII)
        if not match:
            raise InputError(
                f"{label}: '{part.strip()}' is not NAME=VALUE. Write them as in k=0.3, T=2, with decimal points."
            )
        if match[1] in TAKEN:
            raise InputError(f"{label}: the name {match[1]} is taken. Choose another, such as {match[1]}0.")
        definitions[match[1]] = match[2]
    constants: dict[str, float] = {}
    for name, definition in definitions.items():
        constants[name] = float(parse(definition, f"{label}, {name}", constants=constants)())
        if not math.isfinite(constants[name]):
            raise InputError(f"{label}: {name} = {definition.strip()} is not finite. Give a finite number.")
    return constants
