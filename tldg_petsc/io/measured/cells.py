"""The rows of a file as cells, each of which is still text, and the tests of what such a row holds."""

from typing import NamedTuple

from .numbers import is_missing, is_reading
from .times import kind_of_time

# A file may have this many bytes. That holds ten years of logging every minute, at 50 characters for a row.
LARGEST = 2**28
COMMENT = ("#", "%", "!", "//")


class Row(NamedTuple):
    """The cells of one row, with the number of its line for messages."""

    line: int
    cells: list[str]


def is_comment(cells: list[str]) -> bool:
    """Return whether a row is a comment. A spreadsheet's #N/A begins in the same way, but is none."""
    return cells[0].startswith(COMMENT) and not is_missing(cells[0])


def kind_of(cell: str) -> str:
    """Return "number", "date" or "clock" for a cell that holds one of those, and otherwise ""."""
    return "number" if is_reading(cell) else kind_of_time(cell)


def likeness_to_data(cells: list[str], fewest: int = 2) -> float:
    """Return a score for how much these cells look like a row of data. It is 0 unless the `fewest` cells hold data."""
    data = sum(bool(kind_of(cell)) for cell in cells)
    present = sum(not is_missing(cell) for cell in cells)
    return 1 + data / present if data >= fewest else 0.0
