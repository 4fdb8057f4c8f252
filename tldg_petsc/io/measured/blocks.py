"""Finds the blocks of a file that holds several tables below each other, such as one for each station."""

import numpy as np

from ...model.functions import Array
from .cells import Row
from .layout import Layout, without_unit
from .record import Measured

# Time starts again only if it runs forwards for this many rows on both sides of the step back. A shorter run is taken
# for rows that are merely out of order.
_RUN = 4
# A message gives the lines of at most this many blocks.
_LISTED = 10


def new_headers(layout: Layout) -> list[int]:
    """Return the lines among the data that are headers, and that name the columns otherwise than the one before."""
    lines = []
    names = layout.names
    for row in layout.rows:
        if layout.names_a_time(row.cells):
            differs = (without_unit(old) != without_unit(new) for old, new in zip(names, row.cells) if old and new)
            if any(differs):
                lines.append(row.line)
            names = row.cells
    return lines


def restarts(record: Measured) -> tuple[list[int], list[int]]:
    """Return the lines at which time starts again, and those at which it only steps back a little.

    The record is in the file's order. A clock steps back a little at the end of summer time, and so does a file that
    was joined from downloads that overlap. A run that only repeats earlier rows exactly counts for neither.
    """
    steps = np.diff(record.times)
    if (steps >= 0).all() or (steps <= 0).all():
        return [], []
    times = record.times * (np.sign(np.nansum(np.sign(steps))) or 1)  # A file may have its newest row first.
    firsts = 1 + np.flatnonzero(np.diff(times) < 0)
    if _RUN * len(firsts) > len(times):  # The rows are in no order at all.
        return [], []
    rows = np.column_stack([times, np.nan_to_num(record.values, nan=np.inf)])
    is_new = np.isin(np.arange(len(rows)), np.unique(rows, axis=0, return_index=True)[1])
    runs = np.split(times, firsts)
    again: list[int] = []
    back: list[int] = []
    for first, before, after in zip(firsts, runs, runs[1:]):
        contradicts = is_new[first : first + len(after)] & (after <= before[-1])
        if min(len(before), len(after)) >= _RUN and contradicts.any() and (overlap := _overlap(before, after)) > 0:
            (again if overlap > 0.5 else back).append(int(record.lines[first]))
    return again, back


def _overlap(before: Array, after: Array) -> float:
    """Return the fraction of the shorter of two runs of times that the other also spans."""
    shared = min(before[-1], after[-1]) - max(before[0], after[0])
    return float(shared / max(min(np.ptp(before), np.ptp(after)), 1e-300))


def rows_of_block(rows: list[Row], layout: Layout, starts: list[int], number: int) -> list[Row]:
    """Return the rows of the block with this number from 1, given the lines at which the later blocks start.

    The block comes with the titles and the header above it. If it has no header, it takes the one at the top.
    """
    ends = [max(row.line for row in layout.rows if row.line < start and layout.is_data(row.cells)) for start in starts]
    bounds = [0, *ends, rows[-1].line]
    own = [row for row in rows if bounds[number - 1] < row.line <= bounds[number]]
    top = [row for row in rows if row.line < layout.rows[0].line]
    if any(layout.names_a_time(row.cells) for row in own) or not any(layout.names_a_time(row.cells) for row in top):
        return own
    data = [row for row in own if layout.is_data(row.cells)]
    return top + [row for row in own if row.line >= data[0].line]


def describe_lines(lines: list[int]) -> str:
    """Return words such as "line 63" or "lines 63, 125 and 187"."""
    *most, last = [*map(str, lines[:_LISTED]), *(["others"] if len(lines) > _LISTED else [])]
    return f"lines {', '.join(most)} and {last}" if most else f"line {last}"
