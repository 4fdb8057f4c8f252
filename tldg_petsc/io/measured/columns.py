"""Converts the chosen columns of a table from text to times and values."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ...errors import InputError
from ...model.functions import Array
from .cells import Row
from .layout import TIME_NAME, Layout
from .loggers import without_serial_numbers
from .numbers import (
    UNCALCULATED,
    Ambiguous,
    is_missing,
    is_not_detected,
    is_number,
    is_reading,
    split_reading,
    to_numbers,
)
from .record import Measured
from .selection import Selection
from .times import Calendar, from_clock, from_dates, from_stopwatch, kind_of_time, order_in, zone_in

T = TypeVar("T")
# This matches a name that says that the times are minutes and seconds.
_STOPWATCH = re.compile(r"(?i)(?<!:)\b(mm?|min):(ss?|sec)\b")
# Times that were cut short to a clock's tick scatter by one tick about a line. They are uneven beyond this many ticks.
_UNEVEN = 1.5


class Converted(NamedTuple):
    """A record in the file's order, with the numbers of the rows that are not in it."""

    record: Measured
    untimed_rows: int
    text_rows: int


def convert(layout: Layout, selection: Selection) -> Converted:
    """Return the measurements in the columns that the selection names, or else in the usual ones."""
    time, chosen = _chosen_columns(layout, selection)
    values = [column for _, column in chosen]
    table = _Table(layout, selection, values)
    if time is not None:
        converted = table.at_times(time)
    else:
        converted = table.at_intervals(selection.interval or 1.0)
        if stamps := list(filter(layout.holds_clock_times, layout.kinds)):
            with suppress(InputError):  # The interval is there to stand in for times that cannot be used.
                stamped = table.at_times(stamps[0]).record
                converted = converted._replace(record=_on_clock(converted.record, stamped, layout))
    names = tuple(without_serial_numbers(layout.names[column]) for column in values)
    record = replace(converted.record, names=names, series=tuple(series for series, _ in chosen))
    return converted._replace(record=record)


def _on_clock(spaced: Measured, stamped: Measured, layout: Layout) -> Measured:
    """Return evenly `spaced` readings on the clock of the same rows' own times, which may have been cut short.

    The readings stay as they are if the interval is not in seconds. They also do, but with a note, if the rows' own
    times are uneven.
    """
    _, ours, theirs = np.intersect1d(spaced.lines, stamped.lines, return_indices=True)
    times = spaced.times[ours]
    stamps = stamped.times[theirs]
    if len(np.unique(stamps)) < 2:
        return spaced
    tick = np.diff(np.unique(stamps)).min()  # The clock shows no shorter time than this.
    lags = stamps - times
    if np.ptp(lags) < tick:
        return replace(spaced, times=spaced.times + lags.max(), clock=stamped.clock, calendar=stamped.calendar)
    deviations = stamps - np.polyval(np.polyfit(times, stamps - stamps[0], 1), times)
    if np.ptp(deviations) < _UNEVEN * tick:
        return spaced
    line = spaced.lines[ours][1 + np.abs(np.diff(deviations)).argmax()]
    note = f"{layout.label}: its own times show a gap or a jump at line {line}, which the interval passes over."
    return replace(spaced, notes=(note,))


def _chosen_columns(layout: Layout, selection: Selection) -> tuple[int | None, list[tuple[str, int]]]:
    """Return the column of times if there is to be one, and each column of values with the series that it goes with."""
    chosen = [_named(layout, word) for word in selection.columns]
    time = None
    if selection.interval and len(chosen) > 1 and layout.holds_clock_times(chosen[0][1]):
        del chosen[0]  # Clock times and dates are used in any case, as far as they go.
    if not selection.interval:
        # The first column named is the time, unless it is the only one or is written as SERIES=COLUMN. The column of
        # times is then found from the file.
        time = chosen.pop(0)[1] if len(chosen) > 1 and not chosen[0][0] else layout.usual_time()
    chosen = chosen or [("", column) for column in layout.usual_values(time, selection.several)]
    for _, column in chosen:
        is_time = layout.holds_clock_times(column) or column == time
        if selection.interval and (is_time or (len(chosen) > 1 and TIME_NAME.match(layout.names[column]))):
            raise layout.error(f"column {column + 1} holds times. Leave out --interval, or name only the values")
        if is_time:
            raise layout.error(
                f"column {column + 1} holds times. Name the time first, then a value: {layout.listing()}"
            )
    if len(chosen) > 1 and not selection.several:
        wanted = "with --interval, name one, as in 2" if selection.interval else "name two, as in 1,2"
        raise layout.error(f"'{','.join(selection.columns)}' is too many columns for one curve: {wanted}")
    return time, chosen


def _named(layout: Layout, word: str) -> tuple[str, int]:
    """Return the series and the column that a word SERIES=COLUMN names. A column's own name may hold a = too."""
    series, _, name = (part.strip() for part in word.partition("="))
    if not name or layout.find(word) is not None:
        return "", layout.named(word)
    return series, layout.named(name)


class _Table:
    """The rows of data, filled up to one width, and the conversion of their columns of `values`."""

    def __init__(self, layout: Layout, selection: Selection, values: list[int]) -> None:
        self.layout = layout
        self.selection = selection
        self.values = values
        width = max(layout.kinds) + 1
        self.rows = [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in layout.rows]
        # Whatever follows this row is a footer.
        self.last = next((i for i in reversed(range(len(self.rows))) if layout.is_data(layout.rows[i].cells)), 0)

    def at_intervals(self, interval: float) -> Converted:
        """Return the readings at the times 0, `interval`, and so on. A reading that is missing keeps its place."""
        layout = self.layout
        rows = [row for row, own in zip(self.rows[: self.last + 1], layout.rows) if own.cells not in layout.headings]
        lines = np.array([row.line for row in rows])
        places = np.arange(len(rows))
        if len(layout.kinds) == 1 and len(rows) > 1:
            # In a single column, a missing reading is an empty line. Some files have one after every line, though.
            empty_above = lines - 1 - np.searchsorted(layout.filled_lines, lines)
            spacing = np.diff(empty_above).min()
            header = [line for line in layout.filled_lines if line < lines[0]]
            leading = lines[0] - header[-1] - 1 if header else 0
            leading = leading if leading > spacing + 1 else 0  # One empty line merely sets a header apart.
            places += (leading + empty_above - empty_above[0] - spacing * places) // (spacing + 1)
        return Converted(
            self._record(interval * places, rows), int(places[-1]) + 1 - len(rows), len(self.rows) - len(rows)
        )

    def at_times(self, time: int) -> Converted:
        """Return the readings at the times in a column. A date and a time of day in two columns are one time."""
        kinds = self.layout.kinds
        pairs = ([time, time + 1], [time - 1, time], [time, time - 1], [time + 1, time])
        columns = next((pair for pair in pairs if list(map(kinds.get, pair)) == ["date", "clock"]), [time])
        kind = kinds[columns[0]]
        rows = []
        stamps = []
        text_rows = 0
        untimed_rows = 0
        # A last row such as "Total" has numbers too, but no digit in place of its time.
        last = next((i for i in range(self.last, 0, -1) if re.search(r"\d", self.rows[i].cells[time])), 0)
        for i, row in enumerate(self.rows):
            stamp = row.cells[columns[-1]]
            if len(columns) == 2 and stamp:
                stamp = f"{row.cells[columns[0]].removesuffix(' 00:00:00')} {stamp}"
            if is_number(stamp) if kind == "number" else kind_of_time(stamp) == kind:
                rows.append(row)
                stamps.append(stamp)
            elif is_missing(stamp.strip()) or stamp == "-9999":
                untimed_rows += 1
            elif i > last or not any(is_reading(row.cells[column]) for column in self.values):
                text_rows += 1
            else:
                self._require_calculated(stamp, row)
                raise self.layout.error(
                    f"'{stamp[:40]}' is not a time like the others. Correct it, or remove the row", row
                )
        if not rows:
            raise self.layout.error("no row has both a date and a time of day. Save the times as one column")
        return Converted(self._timed_record(stamps, rows, columns), untimed_rows, text_rows)

    def _timed_record(self, stamps: list[str], rows: list[Row], columns: list[int]) -> Measured:
        """Return the record of rows whose times, which come from these `columns`, are written as the `stamps`."""
        layout = self.layout
        clock = layout.kinds[columns[0]].replace("number", "")
        name = layout.names[columns[-1]]
        calendar = Calendar()
        if clock == "date":
            times, calendar = self._dates(stamps, rows, columns)
        elif clock and _STOPWATCH.search(name) and stamps[0].count(":") == 1:
            times = from_stopwatch(stamps)
            clock = ""
            name = "t (s)"
        else:
            times = self._naming_line(lambda: from_clock(stamps) if clock else to_numbers(stamps, layout.marks), rows)
        if unit := layout.fractions.get(max(columns) + 1):
            times = times + unit * np.nan_to_num(self._readings(max(columns) + 1, rows)[0])
        return replace(self._record(times, rows), clock=clock, time_name=name, calendar=calendar)

    def _dates(self, stamps: list[str], rows: list[Row], columns: list[int]) -> tuple[Array, Calendar]:
        """Return the dates as seconds. The headers above them may state their order and their time zone."""
        headers = filter(self.layout.is_header, self.layout.headings)
        heading = " ".join(cells[column] for cells in headers for column in columns if column < len(cells))
        hint = order_in(heading) or self.selection.likely_order
        times, calendar = self._naming_line(lambda: from_dates(stamps, self.selection.order, hint), rows)
        return times, calendar._replace(zone=zone_in(heading) if calendar.zone is None else calendar.zone)

    def _record(self, times: Array, rows: list[Row]) -> Measured:
        values, censored = zip(*(self._readings(column, rows) for column in self.values))
        return Measured(times, np.column_stack(values), np.column_stack(censored), np.array([row.line for row in rows]))

    def _readings(self, column: int, rows: list[Row]) -> tuple[Array, Array]:
        """Return a column's numbers, and whether each is only a limit that the reading lies below."""
        cells = [row.cells[column] for row in rows]
        censored = np.zeros(len(rows), bool)
        limit = self.selection.detection_limit
        at_limit = []
        for i in [i for i, cell in enumerate(cells) if not is_number(cell)]:
            cell = cells[i]
            cells[i], censored[i] = split_reading(cell)
            is_usable = is_number(cells[i]) and (self.selection.allows_censored or not censored[i])
            if is_not_detected(cell) and limit is not None:
                at_limit.append(i)
                cells[i] = ""
            elif not is_usable and not is_missing(cell):
                self._require_calculated(cell, rows[i])
                cure = "Write one, or NA to leave the row out"
                if is_not_detected(cell) and self.selection.allows_censored:
                    cure = "Give the limit that it means with --detection-limit"
                raise self.layout.error(f"'{cell[:40]}' is not a number. {cure}", rows[i])
        values = self._naming_line(lambda: to_numbers(cells, self.layout.marks), rows)
        values[at_limit] = limit or 0.0
        censored[at_limit] = True
        return values, censored

    def _require_calculated(self, cell: str, row: Row) -> None:
        if cell == UNCALCULATED:
            raise self.layout.error(
                "its formulas were never calculated, so it holds no results for them. Open it in a spreadsheet "
                "program, recalculate it and save it",
                row,
            )

    def _naming_line(self, task: Callable[[], T], rows: list[Row]) -> T:
        """Return the result of a conversion, and turn any ambiguity into an error that names the line."""
        try:
            return task()
        except Ambiguous as doubt:
            raise self.layout.error(doubt.complaint, rows[doubt.index]) from None
