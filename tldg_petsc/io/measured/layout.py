"""Finds the table among the rows of a file: where its data begin, what each column holds, and what each is called."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

from ...errors import InputError
from .cells import COMMENT, Row, is_comment, kind_of
from .loggers import FRACTIONS_OF_SECONDS, without_serial_numbers
from .numbers import decimal_marks, is_missing, is_not_detected, is_number, split_reading, to_numbers

# This matches the name of a column of times.
TIME_NAME = re.compile(r"(?i)(t|time\w*|date\w*|elapsed|zeit|temps|tiempo|hours?|minutes?|seconds?|days?)(?![a-z])")
# About this many rows, spread through the file, decide what each column holds.
_SAMPLE = 500
# This matches a number with an annotation, such as >0.1 or 3.2*.
_SPOILT = re.compile(r"(?i)([<>~]|about|approx\.?|ca\.?)?\s*[-+]?\d[\w.,:/ -]*[*?%]?")
# This matches the name of a column that only counts the rows.
_COUNTER = re.compile(r"(?i)|#|no\.?|nr\.?|n|i|id|index|row|record|sample|scan|unnamed: 0")
_CURE = "Name the time and the value, as in FILE:1,2 or --columns 1,2"


def find_column(name: str, names: Mapping[int, str]) -> list[int]:
    """Return the columns that a name may mean, by the strictest comparison that finds any.

    A name may leave out the unit, as in "SpCond" for "SpCond uS/cm", or be any whole words of the column's name.
    """
    name = unicodedata.normalize("NFKC", name)
    words = re.compile(rf"(?<!\w){re.escape(name)}(?!\w)", re.IGNORECASE)
    comparisons: list[Callable[[str], object]] = [
        lambda own: own == name,
        lambda own: own.casefold() == name.casefold(),
        lambda own: without_unit(own) == without_unit(name),
    ]
    if re.search(r"[^\W\d]", name):  # A number that is not a whole name is the number of a column.
        comparisons += [words.match, words.search]
    matches = ([column for column, own in names.items() if agrees(own)] for agrees in comparisons)
    return next(filter(None, matches), [])


def without_unit(name: str) -> str:
    """Return a column's name in lower case, without its unit."""
    return re.split(r"\s*[(\[,]", name)[0].casefold()


class Layout:
    """The rows of a file, divided into the `headings` and the `rows` of data."""

    def __init__(self, rows: list[Row], delimiter: str, label: str, has_times: bool) -> None:
        self.label = label
        self.filled_lines = [row.line for row in rows]  # These are the lines that are not empty.
        self.fewest = 2 if has_times else 1  # A row of data has at least this many cells with data.
        sample = [row.cells for row in rows[:: 1 + len(rows) // _SAMPLE] if not is_comment(row.cells)]
        self.kinds = self._kinds(sample, rows)  # This gives the kind of each column that holds data.
        first = self._first_of_data(rows)
        while not has_times and first and _lacks_readings(rows[first - 1].cells):  # These rows take up time too.
            first -= 1
        self.headings = [self._heading(row.cells, rows[first:], delimiter) for row in rows[:first]]
        self.rows = [row for row in rows[first:] if not is_comment(row.cells)]
        if not self.rows:
            raise self._without_data(rows)
        self.names = self._names()
        # These columns add to the time before them, and each maps to its unit in seconds.
        self.fractions = {
            column: FRACTIONS_OF_SECONDS[self.names[column].lower()]
            for column in self.kinds
            if self.names[column].lower() in FRACTIONS_OF_SECONDS and self.kinds.get(column - 1) in ("clock", "date")
        }
        data = [[split_reading(cell)[0] for cell in cells] for cells in sample if self.is_data(cells)]
        self.marks = decimal_marks(cell for cells in data for cell in cells)
        always = (all("," in cell or is_missing(cell) for cell in column) for column in zip(*data) if any(column))
        if not self.marks and delimiter == ";" and any(always):  # Decimal commas are the very reason for semicolons.
            self.marks = {","}

    def error(self, message: str, row: Row | None = None) -> InputError:
        return InputError(f"{self.label}{f', line {row.line}' if row else ''}: {message}.")

    def _kinds(self, sample: list[list[str]], rows: list[Row]) -> dict[int, str]:
        """Return the commonest kind of each column in the rows that have data."""
        patterns = [{i: kind for i, cell in enumerate(cells) if (kind := kind_of(cell))} for cells in sample]
        patterns = [pattern for pattern in patterns if len(pattern) >= self.fewest]
        if not patterns:
            raise self._without_data(rows)
        counts = Counter(item for pattern in patterns for item in pattern.items())
        least = min(3, len(patterns) // 2 + 1)  # A number in a title must not make a column.
        commonest = {column: kind for (column, kind), count in counts.most_common()[::-1] if count >= least}
        if len(commonest) < self.fewest:
            raise self.error("its rows have no two columns in common. Save the times and values as two columns")
        return dict(sorted(commonest.items()))

    def _without_data(self, rows: list[Row]) -> InputError:
        """Return the error for a file in which no row has both a time and a value, with the likeliest cause."""
        if error := self._unreadable_time(rows):
            return error
        if sum(any(map(is_number, row.cells)) for row in rows) > len(rows) / 2:
            return self.error("it has only one column of numbers. Give the time between its rows with --interval")
        return self.error("it has no rows with a time and a value. Save those as two columns of numbers")

    def _unreadable_time(self, rows: list[Row]) -> InputError | None:
        """Return an error if the middle row has a cell that resembles a date or a time of day, but is not read."""
        for row in rows[len(rows) // 2 :][:1]:
            for cell in row.cells:
                if re.search(r"\d:\d\d|\d[-/]\w+[-/]\d", cell) and not kind_of(cell):
                    return self.error(f"'{cell[:40]}' is not read as a time. Write it like 2024-03-12 14:30:00", row)
        return None

    def is_data(self, cells: list[str]) -> bool:
        """Return whether a row holds data, and is not a title, a header or a comment."""
        if is_comment(cells) or len(cells) < min(self.kinds) + self.fewest:
            return False
        own = [cells[i] if i < len(cells) else "" for i in self.kinds]
        fitting = [kind_of(cell) == kind for cell, kind in zip(own, self.kinds.values())]
        if any(map(TIME_NAME.match, own)):  # The other columns of a header may be named by their distances.
            return False
        # A row with a label such as YSI's "MEAN VALUE:", and with no date or time of day, is a summary of the data.
        stamps = [
            fits or _SPOILT.fullmatch(cell)
            for fits, cell, i in zip(fitting, own, self.kinds)
            if self.holds_clock_times(i)
        ]
        if stamps and not any(stamps) and any(cell.endswith(":") for cell in cells):
            return False
        # A spoilt row is data too, so that it is not passed over as a title.
        unfit = [cell for fits, cell in zip(fitting, own) if not fits]
        spoilt = all(is_missing(cell) or is_not_detected(cell) or _SPOILT.fullmatch(cell) for cell in unfit)
        return sum(fitting) > 1 or (any(fitting) and spoilt)

    def holds_clock_times(self, column: int) -> bool:
        """Return whether a column holds dates or times of day."""
        return self.kinds[column] != "number"

    def _first_of_data(self, rows: list[Row]) -> int:
        """Return the index of the first row of data. A lone row of numbers above the header belongs to a title."""
        # In the first line, pandas writes a header such as ",0" for columns that have no names.
        starts = (i for i, row in enumerate(rows) if self.is_data(row.cells) and (row.line > 1 or row.cells[0]))
        first = next(starts, 0)
        for i, row in enumerate(rows[first : first + 3], first):
            is_repeated = any(row.cells == above.cells for above in rows[:first])
            if any(map(TIME_NAME.match, row.cells)) and self.is_header(row.cells) and not is_repeated:
                return i + 1 + self._first_of_data(rows[i + 1 :])
        return first

    def is_header(self, cells: list[str]) -> bool:
        if cells[0].endswith((":", "=")):  # This is a setting, as in "Unit: time".
            return False
        return sum(i < len(cells) and bool(cells[i]) for i in self.kinds) >= self.fewest and not self.is_data(cells)

    def names_a_time(self, cells: list[str]) -> bool:
        """Return whether a row is a header of words alone, one of which names a time."""
        return any(map(TIME_NAME.match, cells)) and self.is_header(cells) and not any(map(kind_of, cells))

    def _heading(self, cells: list[str], data: list[Row], delimiter: str) -> list[str]:
        """Return a line above the data, with its cells moved over the columns that they name."""
        if not data:
            return cells
        if delimiter == " " and cells[0] in COMMENT and len(cells) != len(data[0].cells):
            cells = cells[1:] or [""]
        if delimiter != "," and _lacks_name_for_row_names(cells, data):
            return ["", *cells]
        return [cells[0].lstrip("#%!/ ") or cells[0], *cells[1:]]

    def _names(self) -> list[str]:
        """Return the columns' names, from the last full header that names a time, or else from the last one."""
        width = max(self.kinds) + 1
        headers = [cells for cells in self.headings if self.is_header(cells)]
        timed = [cells for cells in headers if any(TIME_NAME.match(cell) for cell in cells)]
        wide = [cells for cells in timed or headers if len(cells) >= width]
        if timed and not wide and any(self.names_a_time(row.cells) for row in self.rows):  # A later block is wider.
            return timed[-1] + [""] * width
        if timed and not wide and len(timed[-1]) == 2 and set(self.kinds.values()) == {"number"}:
            raise self.error(
                f"the header has 2 columns and the rows have {width}. If commas stand both in the numbers and between "
                "them, save it with semicolons"
            )
        return wide[-1] if wide else [""] * width

    def listing(self) -> str:
        """Return the numbers and names of the columns with data, for a message."""
        names = {i: without_serial_numbers(self.names[i]) for i in self.kinds}
        return ", ".join(f"{i + 1} ({name})" if name else str(i + 1) for i, name in names.items())

    def find(self, name: str) -> int | None:
        """Return the column with this name or number, or None if there is none."""
        columns = [i for i in self.kinds if i not in self.fractions]
        for cells in [self.names, *filter(self.is_header, self.headings[::-1])]:
            found = find_column(name, {i: cells[i] for i in columns if i < len(cells)})
            if len(found) > 1:
                raise self.error(f"several columns are called {name}. Give one's number: {self.listing()}")
            if found:
                return found[0]
        return int(name) - 1 if name.isdecimal() and int(name) - 1 in self.kinds else None

    def named(self, name: str) -> int:
        """Return the column with this name or number, or raise an InputError that lists the columns."""
        column = self.find(name)
        if column is None:
            cause = self._unreadable_time(self.rows) if set(self.kinds.values()) == {"number"} else None
            raise cause or self.error(f"it has no column {name} with data. Choose among {self.listing()}")
        return column

    def _useful_columns(self) -> list[int]:
        """Return the columns with data, other than fractions of seconds and a count of the rows."""
        columns = [i for i in self.kinds if i not in self.fractions]
        for i in columns[:2]:
            is_counter = any(self.names) and _COUNTER.fullmatch(self.names[i]) and self.rows[0].cells[i].isdecimal()
            if is_counter and len(columns) > self.fewest and (i == 0 or self.names[i] == "RECORD"):
                columns.remove(i)
        return columns

    def usual_time(self) -> int:
        """Return the column of times, if the user has not named it."""
        columns = self._useful_columns()
        stamps = [i for i in columns if self.holds_clock_times(i)]
        named = [i for i in columns if TIME_NAME.match(self.names[i])]
        if not stamps and not named and (error := self._unreadable_time(self.rows)):
            raise error
        time = (stamps or named or columns)[0]
        in_order = [i for i in columns if i not in stamps and self._is_in_order(i)]
        if not stamps and in_order and time not in in_order and (not named or columns[0] in in_order):
            raise self.error(f"it is not clear which column is the time, of {self.listing()}. {_CURE}")
        return time

    def usual_values(self, time: int | None, several: bool) -> list[int]:
        """Return the columns of values, if the user has not named them."""
        values = [i for i in self._useful_columns() if i != time and not self.holds_clock_times(i)]
        if not values or (len(values) > 1 and not several):
            cure = _CURE if time is not None else "With --interval, name the value alone, as in FILE:2 or --columns 2"
            raise self.error(f"it is not clear which columns to use, of {self.listing()}. {cure}")
        return values

    def _is_in_order(self, column: int) -> bool:
        cells = [cell for row in self.rows[:_SAMPLE] for cell in row.cells[column : column + 1] if is_number(cell)]
        return len(cells) > 4 and bool(np.all(np.diff(to_numbers(cells, self.marks or {","})) > 0))


def _lacks_readings(cells: list[str]) -> bool:
    """Return whether each cell of a row marks a reading as missing or as not detected. A ruled line does not count."""
    return all((is_missing(cell) and not cell.startswith("--")) or is_not_detected(cell) for cell in cells)


def _lacks_name_for_row_names(header: list[str], data: list[Row]) -> bool:
    """Return whether a header is one name short because the rows begin with their numbers, as R writes them.

    A separator at the end of each row also makes the rows longer than the header, but leaves their last cell empty.
    """
    rows = [row.cells for row in data[:_SAMPLE]]
    is_one_short = len(header) == len(rows[0]) - 1 and any(cells[-1] for cells in rows if len(cells) == len(rows[0]))
    return is_one_short and rows[0][0] == "1" and not (header[0] and _COUNTER.fullmatch(header[0]))
