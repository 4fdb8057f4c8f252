"""Reads numbers with a decimal point or comma and any separators of thousands, and the marks for a missing value."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from ...model.functions import Array

# Loggers and data formats commonly write these numbers for a missing value.
SENTINELS = (-999, -999.9, -999.99, -999.25, -6999, -7999, -9999, -9999.9, -9999.99, -99999, -999999, -(2**31))
_MISSING = re.compile(
    r"|-+|\.|\?|[-+]?(nan|inf|infinity)|n\.?/?a\.?|n\.?d\.?|null|none|missing|nat|#[a-z/0]+[!?]?", re.I
)
_PLAIN = r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?"
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}([{groups} ']\d{{3}})+(\{mark}\d*)?" for mark, groups in (".,", ",.")}
_NUMBER = re.compile("|".join([_PLAIN, *_GROUPED.values()]), re.ASCII)
# In such a number, the mark could be a decimal one, or could separate thousands.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# A reading may be written as lying below a limit, as in <0.01, or as a percentage.
_READING = re.compile(rf"(?P<below>(?:<=?|\u2264)\s*)?(?P<number>{_NUMBER.pattern})(?:\s*%)?", re.ASCII)
# Laboratories write these words for a reading below their detection limit.
_NOT_DETECTED = re.compile(r"(?i)(<|below)?\s*(lod|loq|m?dl)|b\.?d\.?(l\.?)?|n\.?d\.?")
# A workbook's cell is read as this text if it holds a formula that has no stored result.
UNCALCULATED = "=(not calculated)"


class Ambiguous(Exception):
    """The cell at an index could mean two things, or is not what its column needs."""

    def __init__(self, index: int, complaint: str) -> None:
        self.index = index
        self.complaint = complaint


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_reading(cell: str) -> bool:
    """Return whether a cell belongs in a column of values: it is a number, a percentage, a limit or a formula."""
    return _READING.fullmatch(cell) is not None or cell == UNCALCULATED


def split_reading(cell: str) -> tuple[str, bool]:
    """Return the number in a cell, as text, and whether the reading lies below that number."""
    match = _READING.fullmatch(cell)
    return (match["number"], bool(match["below"])) if match else (cell, False)


def is_not_detected(cell: str) -> bool:
    return _NOT_DETECTED.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks of those numbers that can be read in only one way."""
    return {_mark(cell) for cell in cells if is_number(cell) and not _EITHER.fullmatch(cell)} - {""}


def _mark(cell: str) -> str:
    """Return the character that a number most likely has as its decimal mark, or ""."""
    last = max(".,", key=cell.rfind)
    if last not in cell:
        return ""
    return last if cell.count(last) == 1 else ".,".replace(last, "")


def to_numbers(cells: Sequence[str], marks_elsewhere: set[str]) -> Array:
    """Return a column's numbers, with NaN for missing ones, given the decimal marks in the rest of its file."""
    if "," not in marks_elsewhere:
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
    marks = decimal_marks(cells) or marks_elsewhere
    numbers = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if is_missing(cell):
            continue
        mark = _mark(cell)
        if _EITHER.fullmatch(cell):
            if mark == "," and len(marks) != 1:
                raise Ambiguous(
                    i, f"'{cell}' may have a decimal comma, or one for thousands. Write decimals with a point"
                )
            mark = next(iter(marks)) if len(marks) == 1 else mark
        digits = cell.replace(" ", "").replace("'", "").replace("." if mark == "," else ",", "")
        numbers[i] = float(digits.replace(",", ".").lower().replace("d", "e"))
    return numbers
