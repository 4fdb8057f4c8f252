"""Reads the measurements in a file of any kind. The steps are rows of cells, their layout, and then the numbers."""

import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..text import read_text
from . import cells
from .blocks import describe_lines, new_headers, restarts, rows_of_block
from .cells import Row
from .columns import convert
from .layout import Layout
from .loggers import solinst_rows, without_campbell_headings
from .matlab import read_matlab
from .record import Measured
from .selection import Selection
from .text_rows import rows_of_text
from .workbook import rows_of_workbook


def read_measured(path: Path, label: str, selection: Selection) -> Measured:
    """Return the selected measurements in a file, in order of time. Messages begin with the `label`."""
    try:
        with path.open("rb") as file:
            magic = file.read(8)
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"{label}: cannot read '{path}': {error.strerror}. Check the path.") from error
    if size >= cells.LARGEST:
        raise InputError(f"{label}: {path} is over the limit of {cells.LARGEST >> 20} MB. Save only the rows you need.")
    if magic.startswith(b"\xd0\xcf\x11\xe0") or path.suffix.lower() == ".ods":
        raise InputError(f"{label}: {path} is a kind of workbook that is not read. Save it as .xlsx or as CSV.")
    full_label = str(path) if label == str(path) else f"{label}: {path}"
    if magic in (b"MATLAB 5", b"MATLAB 7") or (path.suffix.lower() == ".mat" and b"\0" in magic):
        return _block_of(read_matlab(path, full_label, selection), full_label, selection.block).tidied(full_label)
    delimiter = ""
    if magic.startswith(b"PK\x03\x04"):
        rows = rows_of_workbook(path, label, selection.sheet, 1 if selection.interval else 2)
    else:
        text = unicodedata.normalize("NFKC", read_text(path, label, "a table", cells.LARGEST))
        rows = solinst_rows(text) or []
        if not rows:
            rows, delimiter = rows_of_text(text, may_have_one_column=bool(selection.interval))
            rows = without_campbell_headings(rows)
    # At an interval, a row of empty cells is a missing reading, whereas an empty line may be nothing.
    rows = [row for row in rows if any(row.cells) or (selection.interval and len(row.cells) > 1)]
    return _read_rows(rows, delimiter, full_label, selection)


def _read_rows(rows: list[Row], delimiter: str, label: str, selection: Selection) -> Measured:
    """Return the measurements in the rows of a file, or in the selected block if the file has several."""
    layout = Layout(rows, delimiter, label, has_times=not selection.interval)
    if selection.block != "all" and (starts := new_headers(layout)):
        number = _block_number(selection.block, starts, label, "a header with other names begins a new table", "")
        return _read_rows(rows_of_block(rows, starts, number), delimiter, label, replace(selection, block=""))
    record, untimed_rows, text_rows = convert(layout, selection)
    return _block_of(record, label, selection.block).tidied(label, untimed_rows, text_rows)


def _block_of(record: Measured, label: str, block: str) -> Measured:
    """Return the chosen block of a record in which time may start again. The record is in the file's order."""
    starts, steps_back = ([], []) if block == "all" else restarts(record)
    if starts:
        number = _block_number(block, starts, label, "time starts again", "; or merge them with block=all")
        return record.rows(np.searchsorted(starts, record.lines, "right") == number - 1)
    if block not in ("", "1", "all"):
        raise InputError(f"{label}: it has only one block, and so no block {block}. Leave that out.")
    if steps_back:
        note = f"{label}: time steps back at {describe_lines(steps_back)}, so the rows on both sides are mixed."
        return replace(record, notes=(*record.notes, note))
    return record


def _block_number(block: str, starts: list[int], label: str, cause: str, other_cure: str) -> int:
    """Return the number of the block that the user has chosen, given the lines at which the later blocks start."""
    if block not in map(str, range(1, len(starts) + 2)):
        raise InputError(
            f"{label}: {cause} at {describe_lines(starts)}, so it has {len(starts) + 1} blocks. Choose one, as in "
            f"FILE:block=2 or --columns 1,2,block=2{other_cure}."
        )
    return int(block)
