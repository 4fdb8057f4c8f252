"""Finds the blocks of a file that holds several tables below each other, such as one for each station."""

import itertools

import numpy as np

from ...model.functions import Array
from .cells import Row, kind_of
from .layout import Layout, without_unit
from .numbers import SENTINELS
from .record import Measured

# Time starts again only if this many rows on each side of the step back share their span of time. Fewer are taken for
# rows that are merely out of order.
_RUN = 3
# A message gives the lines of at most this many blocks.
_LISTED = 10


def new_headers(layout: Layout) -> list[int]:
    """Return the line of each header among the data whose names differ from those of the header before it."""
    lines = []
    seen = [cells for cells in layout.headings if layout.names_a_time(cells)]
    # A header may have several lines, so all the rows between two rows of data are taken together.
    for is_data, group in itertools.groupby(layout.rows, lambda row: any(map(kind_of, row.cells))):
        headers = [] if is_data else [row for row in group if layout.names_a_time(row.cells)]
        if headers and seen and not any(_agree(old, row.cells) for old in seen for row in headers):
            lines.append(headers[0].line)
        seen = [row.cells for row in headers] or seen
    return lines


def _agree(header: list[str], other: list[str]) -> bool:
    return all(without_unit(old) == without_unit(new) for old, new in zip(header, other) if old and new)


def restarts(record: Measured) -> tuple[list[int], list[int]]:
    """Return the lines at which time starts again, and those at which it only steps back a little.

    The record is in the file's order. A clock steps back a little at the end of summer time, and so does a file that
    was joined from downloads that overlap. A run that only repeats earlier rows exactly counts for neither.
    """
    record = record.rows(np.isfinite(record.times) & ~np.isin(record.times, SENTINELS))
    steps = np.diff(record.times)
    if (steps >= 0).all() or (steps <= 0).all():
        return [], []
    times = record.times * (np.sign(np.nansum(np.sign(steps))) or 1)  # A file may have its newest row first.
    firsts = 1 + np.flatnonzero(np.diff(times) < 0)
    if 4 * len(firsts) > len(times):  # In rows that have no order at all, every second step goes back.
        return [], []
    rows = np.column_stack([times, np.nan_to_num(record.values, nan=np.inf)])
    is_new = np.isin(np.arange(len(rows)), np.unique(rows, axis=0, return_index=True)[1])
    runs = np.split(times, firsts)
    again: list[int] = []
    back: list[int] = []
    for first, before, after in zip(firsts, runs, runs[1:]):
        is_covered = after <= before[-1]
        shared_rows = min(is_covered.sum(), np.sum(before >= after[0]))
        contradicts = (is_new[first : first + len(after)] & is_covered).any()
        if shared_rows >= _RUN and contradicts and (overlap := _overlap(before, after)) > 0:
            (again if overlap > 0.5 else back).append(int(record.lines[first]))
    return again, back


def _overlap(before: Array, after: Array) -> float:
    """Return the length of the overlap of two increasing sequences of times, over the span of the shorter one."""
    shared = min(before[-1], after[-1]) - max(before[0], after[0])
    return float(shared / max(min(np.ptp(before), np.ptp(after)), 1e-300))


def rows_of_block(rows: list[Row], starts: list[int], number: int) -> list[Row]:
    """Return the rows of the block with this number from 1, given the lines of the later blocks' headers."""
    bounds = [0, *starts, rows[-1].line + 1]
    return [row for row in rows if bounds[number - 1] <= row.line < bounds[number]]


def describe_lines(lines: list[int]) -> str:
    """Return words such as "line 63" or "lines 63, 125 and 187"."""
    *most, last = [*map(str, lines[:_LISTED]), *(["others"] if len(lines) > _LISTED else [])]
    return f"lines {', '.join(most)} and {last}" if most else f"line {last}"
