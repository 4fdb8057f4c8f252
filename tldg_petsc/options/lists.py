"""The reading of lists of numbers, in the forms in which people type them or save them in a file."""

import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.arrays import ARRAY_FILE, find_file, open_array
from ..io.text import read_text
from ..model.functions import Array

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.IGNORECASE)  # Fortran writes its exponent with d.
_GROUP = r"[(\[{]([^()\[\]{}]*)[)\]}]"  # This matches an innermost pair of brackets, and captures their contents.
_TEXT_FILE = re.compile(r".+\.(txt|dat|csv|tsv|asc|xyz)", re.IGNORECASE)


def split_outside_brackets(text: str, separators: str) -> list[str]:
    parts = [""]
    depth = 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if depth == 0 and character in separators:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def split_groups(text: str) -> list[list[str]]:
    """Return the items of a list, in the groups in which they were written.

    Most lists are a single group. Each of "(1, 2), (3, 4)", "1, 2; 3.5, 4" and "1,2 3.5,4" has two.
    """
    text = text.strip().removesuffix(",")
    bracketed_groups = rf"{_GROUP}(\s*[,;]?\s*{_GROUP})*"
    # Brackets round the whole list are removed. Round ones may belong to an expression, unless they hold only groups.
    if not re.fullmatch(bracketed_groups, text) and text[:1] + text[-1:] in ("[]", "{}"):
        text = text[1:-1].strip()
    if re.fullmatch(rf"\(\s*{bracketed_groups}\s*\)", text):
        text = text[1:-1].strip()
    if re.fullmatch(bracketed_groups, text):
        return [items for inside in re.findall(_GROUP, text) for items in split_groups(inside)]
    if re.search(r"\d,\d", text) and re.search(r";|\d\s+-?\d", text) and "." not in text:
        raise InputError(
            f"'{text}' seems to use a decimal comma. Write decimals with a point, as in 0.5,1.5, "
            "and points in brackets, as in (0, 1), (2, 3)."
        )
    rows = text.split(";")
    if len(rows) == 1 and "," in text and _has_only_numbers(text):
        rows = re.split(r"(?<=[\d.])\s+(?=-?\.?\d)", text)  # Commas part the items, so a bare space parts groups.
    return [_items(row) for row in rows if row.strip()] or [[""]]


def _has_only_numbers(text: str) -> bool:
    return all(_NUMBER.fullmatch(word) for word in text.replace(",", " ").split())


def _items(text: str) -> list[str]:
    """Return the items of one group. Commas separate them, or else spaces do, if all of them are literal numbers."""
    if "," not in text and _has_only_numbers(text):
        return text.split()
    items = split_outside_brackets(text.strip().removesuffix(","), ",")
    for item in items:
        if re.search(r"[\w.)]\s+[-+][\w.(]", item):
            raise InputError(
                f"'{item.strip()}' may be two numbers or their sum. Put a comma between two, "
                "or a space on both sides of the sign."
            )
    return items


def is_ragged(value: Any, kind: str) -> bool:
    """Return whether a value from Python, for an option of this kind, is a nested list that makes no regular array.

    Flat rows of unequal lengths are let through in a list of numbers or a table, whose readers have better messages.
    """
    if not isinstance(value, list | tuple) or kind in ("definitions", "names"):  # These kinds are only joined as text.
        return False
    with suppress(ValueError):
        np.shape(value)  # A regular array passes here, with no loop in Python over its rows.
        return False
    try:
        shapes = {np.shape(row) for row in value}
    except ValueError:
        return True
    if kind in ("numbers", "integers"):
        return False
    return not (len(value) == 2 and all(len(shape) == 1 for shape in shapes))


def names_a_file(value: Any) -> bool:
    text = str(value) if isinstance(value, str | Path) else ""
    return bool(ARRAY_FILE.fullmatch(text) or _TEXT_FILE.fullmatch(text))


def _is_heading(line: str) -> bool:
    """Return whether a line at the top of a file is a heading.

    A missing value such as NaN, or a number with a unit, is not a heading: skipping it would silently lose an item.
    """
    is_spoilt_number = re.fullmatch(r"(?i)[-+]?(nan|na|n/a|null|inf|infinity|#\S+)|[-+]?[\d.]+ *[a-z]+", line)
    return not is_spoilt_number and not _has_only_numbers(line.replace(";", " "))


def read_numbers(name: str, label: str, folder: Path) -> Array:
    """Return the numbers in an array file, or in a text file that has a row or a column of them under any heading."""
    if ARRAY_FILE.fullmatch(name):
        with open_array(name, label, folder) as stored:
            if stored.values.dtype.kind not in "fiu" or sum(length > 1 for length in stored.values.shape) > 1:
                raise InputError(f"{label}: {name} is not a list of numbers. Save one row or one column.")
            return stored.read().ravel()
    text = unicodedata.normalize("NFKC", read_text(find_file(name, folder), label, "a list of numbers"))
    # A comment begins with #, % or !. A spreadsheet's error, such as #N/A or #REF!, is kept so that it is reported.
    lines = [re.split(r"#(?![A-Z]+[/!?])|[%!]", line)[0].replace('"', " ").strip(" \t,;") for line in text.splitlines()]
    rows = [(number, line) for number, line in enumerate(lines, 1) if line]
    while rows and _is_heading(rows[0][1]):
        del rows[0]
    # Commas are decimal commas if there are several fields, none of which has a point or more than one comma.
    fields = [word for _, line in rows for word in re.split(r"[;\s]+", line)]
    decimal_comma = len(fields) > 1 and all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", word) for word in fields)
    numbers = []
    for number, line in rows:
        for word in line.replace(",", "." if decimal_comma else " ").replace(";", " ").split():
            if not _NUMBER.fullmatch(word):
                raise InputError(f"{label}: '{word[:40]}' in {name}, line {number}, is not a number. Remove it.")
            numbers.append(float(word.lower().replace("d", "e")))
    return np.array(numbers)
