"""Reads one sheet of an .xlsx workbook as rows of cells."""

import datetime
import re
import unicodedata
import warnings
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

from ...errors import InputError
from .cells import LARGEST, Row, likeness_to_data
from .numbers import UNCALCULATED

# This many rows at the top of a sheet decide whether it holds a table.
_SAMPLE = 200
# A spreadsheet stores a time of day that has passed midnight as a date in the first days of its calendar. A date within
# this span of the calendar's start is therefore read as a duration.
_LONGEST_DURATION = datetime.timedelta(days=59)


def rows_of_workbook(path: Path, label: str, sheet: str, fewest_columns: int) -> list[Row]:
    """Return the rows of the `sheet` with this name or number, or else of the only sheet that holds a table."""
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
            titles = [own.title for own in book.worksheets]
            wanted = [_title(sheet, titles, f"{label}: {path}")] if sheet else titles
            sheets = {title: _rows_of(book[title], book.epoch) for title in wanted}
            _mark_uncalculated(sheets, file)
    except InputError:
        raise
    except Exception as error:  # The library passes on whatever a damaged file makes its parsers raise.
        raise InputError(f"{label}: {path} is not a readable .xlsx workbook. Save it again, or as CSV.") from error
    tables = [
        title
        for title, rows in sheets.items()
        if sum(likeness_to_data(row.cells, fewest_columns) > 0 for row in rows[:_SAMPLE]) > 1
    ]
    if len(tables) > 1:
        raise InputError(
            f"{label}: {path} has tables on the sheets {', '.join(tables)}. Choose one with --sheet, or as in "
            f"'{path.name}:sheet={tables[0]}'."
        )
    return sheets[(tables or wanted)[0]] if wanted else []


def _title(sheet: str, titles: list[str], label: str) -> str:
    """Return the title of the sheet that has this name, or else this number from 1."""
    for title in titles:
        if title.strip().casefold() == sheet.strip().casefold():
            return title
    if sheet.isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise InputError(f"{label} has no sheet {sheet}. Choose among {', '.join(titles)}.")


def _rows_of(sheet: Any, epoch: datetime.datetime) -> list[Row]:
    sheet.reset_dimensions()  # Some programs record the dimensions wrongly.
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    return [Row(number, [_as_text(value, epoch) for value in values]) for number, values in rows]


def _as_text(value: Any, epoch: datetime.datetime) -> str:
    from openpyxl.utils.datetime import to_excel

    if isinstance(value, float):
        return f"{value:.17e}"  # This form cannot be mistaken for one with separators of thousands.
    if isinstance(value, datetime.datetime) and epoch <= value < epoch + _LONGEST_DURATION:
        value = datetime.timedelta(seconds=round(86400 * to_excel(value, epoch), 3))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else unicodedata.normalize("NFKC", str(value)).strip()


def _mark_uncalculated(sheets: dict[str, list[Row]], file: BinaryIO) -> None:
    """Put `UNCALCULATED` in the cells of formulas whose results the workbook does not hold.

    A library that writes formulas cannot calculate them. It stores no result, or it stores 0 and asks the spreadsheet
    program to calculate the workbook when it is opened.
    """
    import openpyxl

    archive = zipfile.ZipFile(file)
    parts = [name for name in archive.namelist() if name.endswith(".xml")]
    if not any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in parts if "worksheets/" in name):
        return
    is_stale = any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(name)) for name in parts if "workbook" in name)
    placeholders = {"", "0"} if is_stale else {""}
    book = openpyxl.load_workbook(file, read_only=True)
    for title, rows in sheets.items():
        sheet: Any = book[title]
        sheet.reset_dimensions()
        formulas = [
            (cell.row - 1, cell.column - 1) for row in sheet.iter_rows() for cell in row if cell.data_type == "f"
        ]
        if all(rows[i].cells[j] in placeholders for i, j in formulas):
            for i, j in formulas:
                rows[i].cells[j] = UNCALCULATED
