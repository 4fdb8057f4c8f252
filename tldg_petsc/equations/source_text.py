"""The two sides of an equation as Python's syntax trees, whose nodes can be traced back to the user's text."""

import ast
import difflib
import re
from collections.abc import Collection, Sequence
from functools import cached_property

from ..errors import InputError
from ..expressions.parser import MALFORMED, SYNTAX_ERRORS, python_syntax

# Square brackets that follow no name make a vector. They become a call of this name, which no user can have chosen.
VECTOR = "_vector"
COMPLEX = "complex unknowns are not supported. Write the real and the imaginary part as two species"

# A message quotes at most this many characters.
_LONGEST_QUOTE = 40
_EQUALS = re.compile(r"(?<![<>!~=/])==?(?!=)")


class Side:
    """One side of an equation. It begins at the character `start` of the whole text, counted from 0."""

    def __init__(self, text: str, start: int, label: str, variables: Sequence[str], constants: Collection[str]) -> None:
        self._text = text
        self._start = start
        self._label = label
        whole = self._at(0, len(text))
        if imaginary := re.search(r"(?<![\w.])[\d.]+(?:i|j|im)\b", text):
            raise InputError(f"{self._at(*imaginary.span())}: {COMPLEX}.")
        try:
            marked = re.sub(r"(\w\s*)?\[", lambda found: found[0] if found[1] else f"{VECTOR}[", text)
            self._source, self.syntax = python_syntax(marked, variables, constants)
        except InputError as error:
            raise InputError(f"{whole}: {error}.") from None
        except SYNTAX_ERRORS as error:
            if isinstance(error, SyntaxError) and error.text and error.offset:
                self._source = error.text.rstrip()
                whole = self._at(min(self._position(error.offset - 1), len(text.rstrip()) - 1), len(text))
            raise InputError(f"{whole}: {MALFORMED}.") from None

    def location(self, syntax: ast.expr) -> str:
        """Return the words with which a message points at a node."""
        first, end = (
            len(self._source.encode()[:offset].decode()) for offset in (syntax.col_offset, syntax.end_col_offset)
        )
        return self._at(self._position(first), self._position(end - 1) + 1)

    def _at(self, first: int, end: int) -> str:
        quote = self._text[first:end].lstrip()
        number = self._start + min(end, len(self._text)) - len(quote) + 1
        quote = quote.rstrip()
        quote = quote if len(quote) <= _LONGEST_QUOTE else quote[: _LONGEST_QUOTE - 3] + "..."
        return f"{self._label}, at '{quote}' (character {number})"

    def _position(self, offset: int) -> int:
        """Return the position in the user's text of a character in Python's spelling of it."""
        for _, first, end, own_first, own_end in self._matching_blocks:
            if first <= offset < end:
                return max(own_first, min(own_first + offset - first, own_end - 1))
        return len(self._text)

    @cached_property
    def _matching_blocks(self) -> Sequence[tuple[str, int, int, int, int]]:
        return difflib.SequenceMatcher(None, self._source.lower(), self._text.lower(), autojunk=False).get_opcodes()


def split_sides(text: str, label: str) -> list[tuple[str, int]]:
    """Return the text on each side of the equals sign, with the position at which it begins."""
    outside = [
        found
        for found in _EQUALS.finditer(text)
        if sum(map(text[: found.start()].count, "([")) <= sum(map(text[: found.start()].count, ")]"))
    ]
    signs = outside or [found for found in _EQUALS.finditer(text) if found[0] == "="]
    if len(signs) != 1 or not text[: signs[0].start()].strip() or not text[signs[0].end() :].strip():
        raise InputError(
            f"{label}: write one equals sign with an expression on each side, and put the whole in quotes, as in "
            '"caputo(u, 0.5) = laplacian(u)". Each species has an option of its own, such as -tldg_a_equation.'
        )
    return [(text[: signs[0].start()], 0), (text[signs[0].end() :], signs[0].end())]
