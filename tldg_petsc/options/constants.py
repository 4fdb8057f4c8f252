"""The option -tldg_constants, which defines names that every expression and number may use."""

import keyword
import math
import re

from ..errors import InputError
from ..expressions.parser import parse
from ..expressions.tree import FUNCTIONS
from .lists import split_outside_brackets

# No constant may have one of these names, which already have a meaning in expressions.
TAKEN_NAMES = {"x", "y", "z", "t", "s", "u", "pi", "e", "alpha", "lambda", "beta", *FUNCTIONS, *keyword.kwlist}


def evaluate_constants(text: str, label: str) -> dict[str, float]:
    """Return the values of definitions such as "k=0.3, T=2*k", each of which may use those before it.

    A name that is defined again keeps its first place in the order, so the constants that use it follow its new value.
    """
    definitions = {}
    text = re.sub("[{}]", "", text)
    text = re.sub(r"(?<=[\w.)])\s+(?=\w+\s*=[^=])", ",", text)  # A space before NAME= also separates definitions.
    for part in filter(str.strip, split_outside_brackets(text, ",;")):
        match = re.fullmatch(r"\s*([A-Za-z]\w*)\s*[=:](.+)", part, re.ASCII)
        if not match:
            raise InputError(
                f"{label}: '{part.strip()}' is not NAME=VALUE. Write them as in k=0.3, T=2, with decimal points."
            )
        if match[1] in TAKEN_NAMES:
            raise InputError(f"{label}: the name {match[1]} is taken. Choose another, such as {match[1]}0.")
        definitions[match[1]] = match[2]
    constants: dict[str, float] = {}
    for name, definition in definitions.items():
        constants[name] = float(parse(definition, f"{label}, {name}", constants=constants)())
        if not math.isfinite(constants[name]):
            raise InputError(f"{label}: {name} = {definition.strip()} is not finite. Give a finite number.")
    return constants
