"""Translation of formulas from the syntax of MATLAB, Julia, C, Fortran, Mathematica and NumPy into Python's.

The translation works on the text, by regular expressions, before the parser sees it.
"""

import re
from collections.abc import Collection

from ..errors import InputError

# This matches an identifier, but not the exponent's letter in a number such as 1e5 or 1.e5.
NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")

# These are other languages' names, in lower case, for the functions in `tree.FUNCTIONS`.
SYNONYMS = {
    "ln": "log", "alog": "log", "minimum": "min", "maximum": "max", "power": "pow", "fabs": "abs", "absolute": "abs",
    "ceiling": "ceil", "modulo": "mod", "heavisidetheta": "heaviside", "arctan2": "atan2", "mittagleffler": "ml",
    "mittaglefflere": "ml",
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"d{name}": name for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "abs")},
}  # fmt: skip

_FORTRAN_OPERATORS = {
    "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!=", "and": "and", "or": "or", "not": "not",
}  # fmt: skip

# Each rewrite is a pattern, which ignores case, and its replacement. They are applied in this order.
_REWRITES = (
    (r"\b(?:np|numpy|math|scipy\.special|special)\.(?=[a-z])", ""),
    *((rf"\.{word}\.", f" {operator} ") for word, operator in _FORTRAN_OPERATORS.items()),
    (r"(?<![\w.])((?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?)_(?:dp|wp|8|real64)\b", r"\1"),  # 1.0_dp
    (r"(?<![\w.])(\d+\.?\d*|\.\d+)(?:d|\*\^)([-+]?\d+)", r"\1e\2"),  # 1.0d-3 and 1.0*^-3
    (r"\.(?=[-+*/^<>=!&|%])", ""),  # x.^2 and x .+ 1
    (r"(?<![\w.])([^\W\d]\w*)\.(?=\()", r"\1"),  # sin.(x)
    (r"~=|/=", "!="),
    (r"\^", "**"),
    ("\u03c0", "pi"),
    (r"\bif\s*\[", "where["),
    # As `and` and `or`, these bind more loosely than comparisons, which is what people mean.
    (r"&&?", " and "),
    (r"\|\|?", " or "),
)


def normalise(text: str, constants: Collection[str], variables: Collection[str]) -> str:
    """Return the text in Python's syntax, with every name in lower case except for the `constants`."""
    source = " ".join(text.split())
    for pattern, replacement in _REWRITES:
        source = re.sub(pattern, replacement, source, flags=re.IGNORECASE)
    _refuse_foreign_syntax(source)
    _refuse_ambiguous_case(set(NAME.findall(source)) - set(constants), constants, variables)

    def lowered(match: re.Match[str]) -> str:
        name = match[0] if match[0] in constants else match[0].lower()
        return "lambda_" if name == "lambda" else name  # Python reserves the word lambda.

    source = NAME.sub(lowered, source)
    source = source.replace("[", "(").replace("]", ")")  # Mathematica calls functions with square brackets.
    return _rewrite_ternaries(source).strip()


def _rewrite_ternaries(source: str) -> str:
    """Return the source with each `c ? a : b` rewritten as Python's `a if c else b`.

    They are rewritten from right to left, since the branches of the last one cannot hold another.
    """
    while "?" in source:
        before, _, after = source.rpartition("?")
        # The condition ends at the question mark, so its start is found by reading backwards.
        start = len(before) - _operand_length(before[::-1], opening=")")
        colon = _operand_length(after, opening="(")
        if after[colon : colon + 1] != ":":
            raise InputError("a choice lacks its colon. Write it as in x < 0.5 ? 1 : 0")
        end = colon + 1 + _operand_length(after[colon + 1 :], opening="(")
        choice = f"(({after[:colon]}) if ({before[start:]}) else ({after[colon + 1 : end]}))"
        source = before[:start] + choice + after[end:]
    return source


def _operand_length(text: str, opening: str) -> int:
    """Return the length of the operand with which the text starts.

    The operand ends at an unmatched bracket, or at a comma, question mark or colon outside all brackets. For a text
    that has been reversed, the `opening` bracket is ")".
    """
    depth = 0
    for i, character in enumerate(text):
        if character in "()":
            depth += 1 if character == opening else -1
        if depth < 0 or (depth == 0 and character in ",?:"):
            return i
    return len(text)


def _refuse_foreign_syntax(source: str) -> None:
    if re.search(r"(?<![\w.])[xX]\[\d\]", source):
        raise InputError("write the coordinates as x, y and z, not as x[0], x[1] and x[2]")
    if "#" in source:  # Python would take the rest for a comment, and silently drop it.
        raise SyntaxError


def _refuse_ambiguous_case(names: set[str], constants: Collection[str], variables: Collection[str]) -> None:
    """Refuse a name with capitals if lowering it would probably confuse two quantities, as in exp(-t/T).

    That is so if its lower-case form is a constant, or is a variable that the expression also uses.
    """
    for name in sorted(names):
        lower_case = name.lower()
        if name == lower_case:
            continue
        if lower_case in constants or (lower_case in variables and lower_case in names):
            raise InputError(
                f"{name} would be read as {lower_case}. If it is a number of its own, define it, as in "
                f"-tldg_constants {name}=2; otherwise write {lower_case}"
            )
