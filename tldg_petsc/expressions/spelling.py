"""Rewriting the spellings of MATLAB, Julia, C, Fortran, Mathematica and NumPy as the one that the parser reads."""

import re
from collections.abc import Collection

from ..errors import InputError

NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")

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

# In order. Each is a pattern, matched in any case, and what replaces it.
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
    """`text` in Python's syntax, with every name in lower case but the `constants`."""
    source = " ".join(text.split())
    for pattern, replacement in _REWRITES:
        source = re.sub(pattern, replacement, source, flags=re.IGNORECASE)
    _refuse_foreign_syntax(source)
    _refuse_twins(set(NAME.findall(source)) - set(constants), constants, variables)

    def lowered(match: re.Match[str]) -> str:
        name = match[0] if match[0] in constants else match[0].lower()
        return "lambda_" if name == "lambda" else name

    return _with_choices(NAME.sub(lowered, source).replace("[", "(").replace("]", ")")).strip()


def _with_choices(source: str) -> str:
    """Rewrite each `c ? a : b` as Python's conditional expression. The last one holds no other, so it goes first."""
    while "?" in source:
        before, _, after = source.rpartition("?")
        start = len(before) - _operand_length(before[::-1], opening=")")
        colon = _operand_length(after, opening="(")
        if after[colon : colon + 1] != ":":
            raise InputError("a choice lacks its colon. Write it as in x < 0.5 ? 1 : 0")
        end = colon + 1 + _operand_length(after[colon + 1 :], opening="(")
        choice = f"(({after[:colon]}) if ({before[start:]}) else ({after[colon + 1 : end]}))"
        source = before[:start] + choice + after[end:]
    return source


def _operand_length(text: str, opening: str) -> int:
    """Return where the text leaves its brackets, or meets a comma or another part of a choice outside any."""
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
    if "#" in source:
        raise SyntaxError


def _refuse_twins(names: set[str], constants: Collection[str], variables: Collection[str]) -> None:
    """A capital alone is read as its small letter. Beside that letter, it must mean something else."""
    for name in sorted(names):
        small = name.lower()
        if name == small:
            continue
        if small in constants or (small in variables and small in names):
            raise InputError(
                f"{name} would be read as {small}. If it is a number of its own, define it, as in "
                f"-tldg_constants {name}=2; otherwise write {small}"
            )
