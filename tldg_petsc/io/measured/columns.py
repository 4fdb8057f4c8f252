"""Finds the times and the values among the rows of a file, below any titles and headers."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...errors import InputError
from ...model.functions import Array
from .cells import COMMENT, Row, read_rows
from .numbers import SENTINELS, Ambiguous, decimal_marks, is_missing, is_number, to_numbers
from .times import ORDERS, from_clock, from_dates, from_stopwatch, kind_of_time

T = TypeVar("T")
# About this many rows, spread through the file, decide what each column holds.
_SAMPLE = 500
# This matches the name of a column of times.
_TIME = re.compile(r"(?i)(t|time\w*|date\w*|elapsed|zeit|temps|tiempo|hours?|minutes?|seconds?|days?)(?![a-z])")
# This matches a number with an annotation, such as <0.1 or 3.2*.
_SPOILT = re.compile(r"(?i)([<>~]|about|approx\.?|ca\.?)?\s*[-+]?\d[\w.,:/ -]*[*?%]?")
# This matches a name that says that the times are minutes and seconds.
_STOPWATCH = re.compile(r"(?i)(?<!:)\b(mm?|min):(ss?|sec)\b")
_CURE = "Name the time and the value, as in FILE:1,2 or --columns 1,2"
# This matches the name of a column that only counts the rows.
_COUNTER = re.compile(r"(?i)|#|no\.?|nr\.?|n|i|id|index|row|record|sample|scan|unnamed: 0")


@dataclass(frozen=True)
class Measured:
    """Measurements of one or more quantities over time."""

    times: Array  # These are in increasing order.
    values: Array  # This has a column for each quantity, with NaN where only others were measured.
    names: tuple[str, ...] = ()  # These are the names of the quantities, if they have any.
    clock: str = ""  # This is "clock" or "date" if the times were of that kind. They are now seconds.
    notes: tuple[str, ...] = ()  # These sentences say which rows were dropped.
    time_name: str = ""
    date_order: str = ""  # This is "dmy" or "mdy", if that is known.
    zone: float | None = None  # This is the clock's lead over UTC in seconds, if that is known.

    @property
    def time_unit(self) -> str:
        """Return the unit of the times, or "" if it is not known."""
        unit = re.search(r"[(\[]([^)\]]{1,12})[)\]]", self.time_name)
        return "s" if self.clock else unit[1] if unit else ""

    @classmethod
    def tidied(
        cls, times: Array, values: Array, label: str, names: tuple[str, ...], clock: str, other_rows: int = 0
    ) -> "Measured":
        """Return the measurements in order of time, without the rows that lack a value or that repeat another."""
        values = np.where(np.isfinite(values) & ~np.isin(values, SENTINELS), values, np.nan)
        whole = np.isfinite(times) & ~np.isin(times, SENTINELS) & ~np.isnan(values).all(axis=1)
        rows = np.column_stack([times, values])[whole]
        if len(rows) < 2:
            raise InputError(f"{label}: it has {len(rows)} row(s) with a time and a value. Give at least two.")
        if rows[0, 0] > rows[-1, 0]:  # Reversing the rows keeps the two sides of a jump in their order.
            rows = rows[::-1]
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        if (np.diff(rows[:, 0]) == 0).any():
            rows = rows[np.sort(np.unique(np.nan_to_num(rows, nan=np.inf), axis=0, return_index=True)[1])]
        counts = {
            "without a value": int((~whole).sum()),
            "repeated": int(whole.sum()) - len(rows),
            "of text among the data": other_rows,
        }
        dropped = ", ".join(f"{count:,} {why}" for why, count in counts.items() if count)
        notes = (f"{label}: dropped {sum(counts.values()):,} row(s): {dropped}.",) if dropped else ()
        return cls(rows[:, 0], rows[:, 1:], names, clock, notes)


def read_measured(
    path: Path, label: str, columns: str | Sequence[str | int] | None = None, several: bool = False, order: str = ""
) -> Measured:
    """Return the measurements in a file.

    `columns` names the time and then the values, and may end with the `order` of day and month. Without it, the file
    must have just one column of values, unless `several` are wanted.
    """
    wanted = [str(name).strip() for name in (columns.split(",") if isinstance(columns, str) else columns or ())]
    if wanted and wanted[-1].lower() in ORDERS:
        order = wanted.pop().lower()
    sheet = _Sheet(*read_rows(path, label), str(path) if label == str(path) else f"{label}: {path}")
    if wanted and (len(wanted) < 2 or (len(wanted) > 2 and not several)):
        raise sheet.error(f"'{','.join(wanted)}' is not a column of times and one of values. Name two, as in 1,2")
    time, *values = [sheet.named(name) for name in wanted] or sheet.usual(several)
    return sheet.measured(time, values, order)


def _kind(cell: str) -> str:
    """Return "number", "date" or "clock" for a cell that holds one of those, and otherwise ""."""
    return "number" if is_number(cell) else kind_of_time(cell)


def _bare(name: str) -> str:
    """Return a column's name in lower case, without its unit."""
    return re.split(r"\s*[(\[,]", name)[0].casefold()


class _Sheet:
    """The rows of a file, divided into the `headings` and the `rows` of data."""

    def __init__(self, rows: list[Row], delimiter: str, label: str) -> None:
        self.label = label
        sample = [row.cells for row in rows[:: 1 + len(rows) // _SAMPLE] if not row.cells[0].startswith(COMMENT)]
        patterns = [{i: kind for i, cell in enumerate(cells) if (kind := _kind(cell))} for cells in sample]
        patterns = [pattern for pattern in patterns if len(pattern) > 1]
        if not patterns:
            raise self.error("it has no rows with a time and a value. Save those as two columns of numbers")
        counts = Counter(item for pattern in patterns for item in pattern.items())
        least = min(3, len(patterns) // 2 + 1)  # A number in a title must not make a column.
        commonest = {column: kind for (column, kind), count in counts.most_common()[::-1] if count >= least}
        self.kinds = dict(sorted(commonest.items()))  # This gives the kind of each column that holds data.
        if len(self.kinds) < 2:
            raise self.error("its rows have no two columns in common. Save the times and values as two columns")
        first = self._first_of_data(rows)
        self.headings = [self._heading(row.cells, rows[first].cells, delimiter) for row in rows[:first]]
        self.rows = [row for row in rows[first:] if not row.cells[0].startswith(COMMENT) or is_missing(row.cells[0])]
        self.names = self._names()
        data = [cells for cells in sample if self._is_data(cells)]
        self.marks = decimal_marks(cell for cells in data for cell in cells)
        always = (all("," in cell or is_missing(cell) for cell in column) for column in zip(*data) if any(column))
        if not self.marks and delimiter == ";" and any(always):  # Decimal commas are the very reason for semicolons.
            self.marks = {","}

    def error(self, message: str, row: Row | None = None) -> InputError:
        return InputError(f"{self.label}{f', line {row.line}' if row else ''}: {message}.")

    def _is_data(self, cells: list[str]) -> bool:
        """Return whether a row holds data, and is not a title, a header or a comment."""
        if cells[0].startswith(COMMENT) or len(cells) <= min(self.kinds) + 1:
            return False
        own = [cells[i] if i < len(cells) else "" for i in self.kinds]
        fitting = [_kind(cell) == kind for cell, kind in zip(own, self.kinds.values())]
        if any(map(_TIME.match, own)):  # The other columns of a header may be named by their distances.
            return False
        # A spoilt row is data too, so that it is not passed over as a title.
        spoilt = all(fits or is_missing(cell) or _SPOILT.fullmatch(cell) for fits, cell in zip(fitting, own))
        return sum(fitting) > 1 or (any(fitting) and spoilt)

    def _first_of_data(self, rows: list[Row]) -> int:
        """Return the index of the first row of data. A lone row of numbers above the header belongs to a title."""
        starts = (i for i, row in enumerate(rows) if self._is_data(row.cells) and (row.line > 1 or row.cells[0]))
        first = next(starts, 0)
        for i, row in enumerate(rows[first : first + 3], first):
            if any(_TIME.match(cell) for cell in row.cells) and self._is_header(row.cells):
                return i + 1 + self._first_of_data(rows[i + 1 :])
        return first

    def _is_header(self, cells: list[str]) -> bool:
        if cells[0].endswith((":", "=")):  # This is a setting, as in "Unit: time".
            return False
        return sum(i < len(cells) and bool(cells[i]) for i in self.kinds) > 1 and not self._is_data(cells)

    def _heading(self, cells: list[str], first_data: list[str], delimiter: str) -> list[str]:
        """Return a line above the data, with its cells moved over the columns that they name."""
        if delimiter == " " and cells[0] in COMMENT and len(cells) != len(first_data):
            cells = cells[1:] or [""]
        # R writes no name for its column of row names.
        if delimiter != "," and len(cells) == len(first_data) - 1 and first_data[0] == "1":
            return ["", *cells]
        return [cells[0].lstrip("#%!/ ") or cells[0], *cells[1:]]

    def _names(self) -> list[str]:
        """Return the columns' names, from the last full header that names a time, or else from the last one."""
        width = max(self.kinds) + 1
        headers = [cells for cells in self.headings if self._is_header(cells)]
        timed = [cells for cells in headers if any(_TIME.match(cell) for cell in cells)]
        wide = [cells for cells in timed or headers if len(cells) >= width]
        if timed and not wide and len(timed[-1]) == 2 and set(self.kinds.values()) == {"number"}:
            raise self.error(
                f"the header has 2 columns and the rows have {width}. If commas stand both in the numbers and between "
                "them, save it with semicolons"
            )
        return wide[-1] if wide else [""] * width

    def _listing(self) -> str:
        return ", ".join(f"{i + 1} ({self.names[i]})" if self.names[i] else str(i + 1) for i in self.kinds)

    def named(self, name: str) -> int:
        """Return the column with this name or number."""
        for same in (str, str.casefold, _bare):
            for cells in [self.names, *self.headings[::-1]]:
                found = [i for i, cell in enumerate(cells) if same(cell) == same(name) and i in self.kinds]
                if len(found) > 1:
                    raise self.error(f"several columns are called {name}. Give one's number: {self._listing()}")
                if found and (cells is self.names or self._is_header(cells)):
                    return found[0]
        if name.isdecimal() and int(name) - 1 in self.kinds:
            return int(name) - 1
        raise self.error(f"it has no column {name} with data. Choose among {self._listing()}")

    def usual(self, several: bool) -> list[int]:
        """Return the columns to use if the user names none: first the time, and then the values."""
        columns = list(self.kinds)
        counts_rows = any(self.names) and _COUNTER.fullmatch(self.names[0]) and self.rows[0].cells[0].isdecimal()
        if len(columns) > 2 and counts_rows:
            del columns[0]
        stamps = [i for i in columns if self.kinds[i] != "number"]
        named = [i for i in columns if _TIME.match(self.names[i])]
        time = (stamps or named or columns)[0]
        in_order = [i for i in columns if i not in stamps and self._is_in_order(i)]
        if not stamps and in_order and time not in in_order and (not named or columns[0] in in_order):
            raise self.error(f"it is not clear which column is the time, of {self._listing()}. {_CURE}")
        values = [i for i in columns if i != time and i not in stamps]
        if not values or (len(values) > 1 and not several):
            raise self.error(f"it is not clear which columns to use, of {self._listing()}. {_CURE}")
        return [time, *values]

    def _is_in_order(self, column: int) -> bool:
        cells = [cell for row in self.rows[:_SAMPLE] for cell in row.cells[column : column + 1] if is_number(cell)]
        return len(cells) > 4 and bool(np.all(np.diff(to_numbers(cells, self.marks or {","})) > 0))

    def measured(self, time: int, values: list[int], order: str) -> Measured:
        """Return the measurements in these columns."""
        for i in values:
            if self.kinds[i] != "number" or i == time:
                raise self.error(f"column {i + 1} holds times. Name the time first, then a value: {self._listing()}")
        # A date and a time of day in two columns are one time.
        pair = next(
            (i for i in (time, time - 1) if [self.kinds.get(i), self.kinds.get(i + 1)] == ["date", "clock"]), -1
        )
        kind = "date" if pair >= 0 else self.kinds[time]
        width = max(self.kinds) + 1
        rows = []
        stamps = []
        text_rows = 0
        untimed = 0
        last = next((i for i in reversed(range(len(self.rows))) if self._is_data(self.rows[i].cells)), 0)
        for i, row in enumerate(self.rows):
            cells = row.cells + [""] * (width - len(row.cells))
            stamp = cells[time]
            if pair >= 0:
                stamp = cells[pair + 1] and f"{cells[pair].removesuffix(' 00:00:00')} {cells[pair + 1]}"
            if _kind(stamp) == kind:
                rows.append(Row(row.line, cells))
                stamps.append(stamp)
            elif is_missing(stamp.strip()) or stamp == "-9999":
                untimed += 1
            elif i > last or not any(is_number(cells[j]) for j in values):
                text_rows += 1
            else:
                raise self.error(f"'{stamp[:40]}' is not a time like the others. Correct it, or remove the row", row)
        zone = None
        time_name = self.names[time]
        if kind == "date":
            times, order, zone = self._read(lambda: from_dates(stamps, order), rows)
        elif kind == "clock" and _STOPWATCH.search(time_name) and stamps[0].count(":") == 1:
            times = from_stopwatch(stamps)
            kind = "number"
            time_name = "t (s)"
        else:
            times = self._read(lambda: from_clock(stamps) if kind == "clock" else to_numbers(stamps, self.marks), rows)
        columns = np.column_stack([self._values(j, rows) for j in values])
        times = np.append(times, [np.nan] * untimed)
        columns = np.pad(columns, ((0, untimed), (0, 0)))
        names = tuple(self.names[j] for j in values)
        measured = Measured.tidied(times, columns, self.label, names, kind.replace("number", ""), text_rows)
        return replace(measured, time_name=time_name, date_order=order, zone=zone)

    def _values(self, column: int, rows: list[Row]) -> Array:
        cells = [row.cells[column] for row in rows]
        for cell, row in zip(cells, rows):
            if not is_number(cell) and not is_missing(cell):
                raise self.error(f"'{cell[:40]}' is not a number. Write one, or NA to leave the row out", row)
        return self._read(lambda: to_numbers(cells, self.marks), rows)

    def _read(self, task: Callable[[], T], rows: list[Row]) -> T:
        """Return the result of a conversion, and turn any ambiguity into an error that names the line."""
        try:
            return task()
        except Ambiguous as doubt:
            raise self.error(doubt.complaint, rows[doubt.index]) from None
