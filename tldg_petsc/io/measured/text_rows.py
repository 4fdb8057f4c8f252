"""Splits a text file into rows of cells, at whichever delimiter it uses."""

import csv
import re

from .cells import COMMENT, Row, likeness_to_data
from .times import HALF_OF_DAY

# If several of these delimiters serve equally well, the first is taken.
_DELIMITERS = ("\t", ";", ",", "|", " ")
# About this many lines, spread through the file, decide the delimiter.
_SAMPLE = 200
# A quoted cell may run over this many lines. A quotation mark that stays open for longer is taken for a stray one.
_LONGEST_CELL = 20
# This matches a remark at the end of a line, but not a spreadsheet's #N/A.
_REMARK = re.compile(r"\s+(#(?![A-Z]+[/!?0])|//|!).*")
# This matches the end of a line whose last cell has opened a quotation and has not closed it.
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*$')
# If spaces are the delimiter, a quoted text is one cell. So is a name with its unit, a limit such as "< 0.1", a
# percentage, and a time with its date or its AM.
_WORD = re.compile(
    r""""[^"]*"|(?:\d+[-/.]\w+[-/.]\d+\s+(?=\d+:\d)|<\s+(?=\d))?\S+"""
    rf"(?:\s+[(\[][^)\]]*[)\]]|(?<=:\d\d)\s+(?i:{HALF_OF_DAY})(?!\S)|(?<=\d) %(?=\s*$|\s+\d))?"
)


def rows_of_text(text: str, may_have_one_column: bool) -> tuple[list[Row], str]:
    """Return the rows, split at the delimiter that makes the most of them look like data, and that delimiter."""
    lines = dict(enumerate(re.split(r"\r\n|\r|\n", text), 1))
    if '"' in text:
        _join_quoted_lines(lines)
    if re.search(r"#|//|!", text):
        lines = {number: _without_remark(line) for number, line in lines.items()}
    filled = [line for line in lines.values() if line.strip()]
    sample = filled[:: 1 + len(filled) // _SAMPLE]
    delimiter = max(_DELIMITERS, key=lambda own: sum(likeness_to_data(_split(line, own)) for line in sample))
    if may_have_one_column and delimiter == "," and _is_one_column_with_decimal_commas(sample):
        delimiter = ";"
    return [Row(number, _split(line, delimiter)) for number, line in lines.items()], delimiter


def _join_quoted_lines(lines: dict[int, str]) -> None:
    """Join the lines over which a quoted cell runs, as a note does that was typed with a line break."""
    last = len(lines)
    for number in [number for number, line in lines.items() if line.count('"') % 2]:
        if number not in lines or not _OPEN_QUOTE.search(lines[number]):
            continue
        following = range(number + 1, min(number + _LONGEST_CELL, last) + 1)
        closing = next((later for later in following if lines[later].count('"') % 2), None)
        # Two rows that each have a ditto mark, or another stray quotation mark, must stay apart.
        if closing is not None and not _has_stray_quote(lines[closing]):
            lines[number] = " ".join([lines[number], *(lines.pop(later) for later in range(number + 1, closing + 1))])


def _has_stray_quote(line: str) -> bool:
    """Return whether a cell other than the first opens a quotation that the line does not close."""
    return bool(_OPEN_QUOTE.search(line)) and not line.startswith('"')


def _is_one_column_with_decimal_commas(lines: list[str]) -> bool:
    """Return whether the lines are a header with one name, and then numbers such as 0,25."""
    header, *rest = lines
    return "," not in header and all(re.fullmatch(r"\s*[-+]?\d+(,\d+)?\s*|\D*", line) for line in rest)


def _without_remark(line: str) -> str:
    return line if '"' in line or line.lstrip().startswith(COMMENT) else _REMARK.sub("", line)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        cells = None
    return [cell.strip() for cell in cells or line.split(delimiter)]
