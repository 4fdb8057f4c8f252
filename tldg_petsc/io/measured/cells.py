"""Reads a text file or a workbook as rows of cells, each of which is still text."""

import csv
import datetime
import re
import unicodedata
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError
from ..text import read_text
from .numbers import is_missing, is_number
from .times import kind_of_time

# A file may have this many bytes. That holds ten years of logging every minute, at 50 characters for a row.
LARGEST = 2**28
COMMENT = ("#", "%", "!", "//")
# If several of these delimiters serve equally well, the first is taken.
_DELIMITERS = ("\t", ";", ",", "|", " ")
# About this many lines, spread through the file, decide the delimiter.
_SAMPLE = 200
# This matches a remark at the end of a line, but not a spreadsheet's #N/A.
_REMARK = re.compile(r"\s+(#(?![A-Z]+[/!?0])|//|!).*")
# If spaces are the delimiter, a quoted text is one cell. So is a name with its unit, and a time with its date or its
# AM.
_WORD = re.compile(r""""[^"]*"|(?:\d+[-/.]\w+[-/.]\d+\s+(?=\d+:\d))?\S+(?:\s+[(\[][^)\]]*[)\]]|\s+[AaPp][Mm]\b)?""")


class Row(NamedTuple):
    """The cells of one row, with the number of its line for messages."""

    line: int
    cells: list[str]


def read_rows(path: Path, label: str) -> tuple[list[Row], str]:
    """Return the rows that are not empty, and the delimiter between their cells. A workbook has none."""
    try:
        with path.open("rb") as file:
            magic = file.read(4)
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"{label}: cannot read '{path}': {error.strerror}. Check the path.") from error
    if size >= LARGEST:
        raise InputError(f"{label}: {path} is over the limit of {LARGEST >> 20} MB. Save only the rows that you need.")
    if magic == b"\xd0\xcf\x11\xe0" or path.suffix.lower() == ".ods":
        raise InputError(f"{label}: {path} is a kind of workbook that is not read. Save it as .xlsx or as CSV.")
    rows, delimiter = (_from_workbook(path, label), "") if magic == b"PK\x03\x04" else _from_text(path, label)
    return [row for row in rows if any(row.cells)], delimiter


def _from_text(path: Path, label: str) -> tuple[list[Row], str]:
    """Return the rows, split at the delimiter that makes the most of them look like data, and that delimiter."""
    text = unicodedata.normalize("NFKC", read_text(path, label, "a table", LARGEST))
    lines = re.split(r"\r\n|\r|\n", text)
    if re.search(r"#|//|!", text):
        lines = [line if line.lstrip().startswith(COMMENT) else _without_remark(line) for line in lines]
    filled = [line for line in lines if line.strip()]
    sample = filled[:: 1 + len(filled) // _SAMPLE]
    delimiter = max(_DELIMITERS, key=lambda delimiter: sum(_fitness(_split(line, delimiter)) for line in sample))
    return [Row(number, _split(line, delimiter)) for number, line in enumerate(lines, 1)], delimiter


def _without_remark(line: str) -> str:
    return line if '"' in line else _REMARK.sub("", line)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        cells = None
    return [cell.strip() for cell in cells or line.split(delimiter)]


def _fitness(cells: list[str]) -> float:
    """Return a score for how much these cells look like a row of data. It is 0 if they do not."""
    data = sum(is_number(cell) or bool(kind_of_time(cell)) for cell in cells)
    present = sum(not is_missing(cell) for cell in cells)
    return 1 + data / present if data > 1 else 0.0


def _from_workbook(path: Path, label: str) -> list[Row]:
    """Return the rows of the workbook's one sheet that holds a table of numbers."""
    try:
        import openpyxl
    except ImportError as error:
        raise InputError(f"{label}: reading {path} needs openpyxl. Install that, or save it as CSV.") from error

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions, which do not matter here.
            if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > 4 * LARGEST:
                raise InputError(f"{label}: {path} unpacks to over {LARGEST >> 18} MB. Save the table as CSV.")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: _rows_of(sheet) for sheet in book.worksheets}
    except InputError:
        raise
    except Exception as error:  # The library passes on whatever a damaged file makes its parsers raise.
        raise InputError(f"{label}: {path} is not a readable .xlsx workbook. Save it again, or as CSV.") from error
    tables = [name for name, rows in sheets.items() if sum(_fitness(row.cells) > 0 for row in rows[:_SAMPLE]) > 1]
    if len(tables) > 1:
        raise InputError(f"{label}: {path} has tables on the sheets {', '.join(tables)}. Save one of them by itself.")
    return sheets[tables[0]] if tables else []


def _rows_of(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Some programs record the dimensions wrongly.
    return [Row(number, list(map(_as_text, row))) for number, row in enumerate(sheet.iter_rows(values_only=True), 1)]


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # This form cannot be mistaken for one with separators of thousands.
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else unicodedata.normalize("NFKC", str(value)).strip()
