"""Lists of numbers as people type them, and as they save them in a file."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.arrays import ARRAY_FILE, find_file, open_array
from ..io.text import read_text
from ..model.functions import Array

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.IGNORECASE)
_GROUP = r"[(\[{]([^()\[\]{}]*)[)\]}]"
_TABLE_FILE = re.compile(r".+\.(txt|dat|csv|tsv|asc|xyz)", re.IGNORECASE)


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


def groups(text: str) -> list[list[str]]:
    """The items of a list, in the groups in which they were written: (1, 2), (3, 4) has two. Most lists have one."""
    text = text.strip().removesuffix(",")
    several = rf"{_GROUP}(\s*[,;]?\s*{_GROUP})*"
    if not re.fullmatch(several, text) and text[:1] + text[-1:] in ("[]", "{}"):
        text = text[1:-1].strip()
    if re.fullmatch(rf"\(\s*{several}\s*\)", text):
        text = text[1:-1].strip()
    if re.fullmatch(several, text):
        return [items for inside in re.findall(_GROUP, text) for items in groups(inside)]
    if re.search(r"\d,\d", text) and re.search(r";|\d\s+-?\d", text) and "." not in text:
        raise InputError(
            f"'{text}' seems to use a decimal comma. Write decimals with a point, as in 0.5,1.5, "
            "and points in brackets, as in (0, 1), (2, 3)."
        )
    rows = text.split(";")
    if len(rows) == 1 and "," in text:
        rows = re.split(r"(?<=[\d.])\s+(?=-?\.?\d)", text) if _all_plain(text) else rows
    return [_items(row) for row in rows if row.strip()] or [[""]]


def _all_plain(text: str) -> bool:
    return all(_PLAIN.fullmatch(word) for word in text.replace(",", " ").split())


def _items(text: str) -> list[str]:
    if "," not in text and _all_plain(text):
        return text.split()
    items = split_outside_brackets(text.strip().removesuffix(","), ",")
    for item in items:
        if re.search(r"[\w.)]\s+[-+][\w.(]", item):
            raise InputError(
                f"'{item.strip()}' may be two numbers or their sum. Put a comma between two, "
                "or a space on both sides of the sign."
            )
    return items


def names_a_file(value: Any) -> bool:
    text = str(value) if isinstance(value, str | Path) else ""
    return bool(ARRAY_FILE.fullmatch(text) or _TABLE_FILE.fullmatch(text))


def _is_heading(line: str) -> bool:
    """A missing or spoilt first number is none, since skipping it would lose an edge."""
    spoilt = re.fullmatch(r"(?i)[-+]?(nan|na|n/a|null|inf|infinity|#\S+)|[-+]?[\d.]+ *[a-z]+", line)
    return not spoilt and not _all_plain(line.replace(";", " "))


def read_numbers(name: str, label: str, folder: Path) -> Array:
    """An increasing list from an array file, or from text with a row or a column of numbers under any heading."""
    if ARRAY_FILE.fullmatch(name):
        with open_array(name, label, folder) as stored:
            if stored.values.dtype.kind not in "fiu" or sum(length > 1 for length in stored.values.shape) > 1:
                raise InputError(f"{label}: {name} is not a list of numbers. Save one row or one column.")
            return stored.read().ravel()
    text = unicodedata.normalize("NFKC", read_text(find_file(name, folder), label, "a list of numbers"))
    lines = [re.split(r"#(?![A-Z]+[/!?])|[%!]", line)[0].replace('"', " ").strip(" \t,;") for line in text.splitlines()]
    rows = [(number, line) for number, line in enumerate(lines, 1) if line]
    while rows and _is_heading(rows[0][1]):
        del rows[0]
    # Without a point anywhere, a lone comma within a field is a decimal comma, unless it is the only separator.
    fields = [word for _, line in rows for word in re.split(r"[;\s]+", line)]
    decimal_comma = len(fields) > 1 and all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", word) for word in fields)
    numbers = []
    for number, line in rows:
        for word in line.replace(",", "." if decimal_comma else " ").replace(";", " ").split():
            if not _PLAIN.fullmatch(word):
                raise InputError(f"{label}: '{word[:40]}' in {name}, line {number}, is not a number. Remove it.")
            numbers.append(float(word.lower().replace("d", "e")))
    return np.array(numbers)
