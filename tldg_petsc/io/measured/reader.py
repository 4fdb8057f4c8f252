"""Reads the measurements in a file of any kind. The steps are rows of cells, their layout, and then the numbers."""

import unicodedata
from dataclasses import replace
from pathlib import Path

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
    if magic in (b"MATLAB 5", b"MATLAB 7"):
        return read_matlab(path, full_label, selection).tidied(full_label)
    delimiter = ""
    if magic.startswith(b"PK\x03\x04"):
        rows = rows_of_workbook(path, label, selection.sheet, 1 if selection.interval else 2)
    else:
        text = unicodedata.normalize("NFKC", read_text(path, label, "a table", cells.LARGEST))
        rows = solinst_rows(text) or []
        if not rows:
            rows, delimiter = rows_of_text(text, may_have_one_column=bool(selection.interval))
            rows = without_campbell_headings(rows)
    return _read_rows([row for row in rows if any(row.cells)], delimiter, full_label, selection)


def _read_rows(rows: list[Row], delimiter: str, label: str, selection: Selection) -> Measured:
    """Return the measurements in the rows of a file, or in the selected block if the file has several."""
    layout = Layout(rows, delimiter, label, has_times=not selection.interval)
    if selection.block == "all":
        record, untimed_rows, text_rows = convert(layout, selection)
        return record.tidied(label, untimed_rows, text_rows)
    cause = "a header with other names begins a new table"
    merging = ""
    if not (starts := new_headers(layout)):
        record, untimed_rows, text_rows = convert(layout, selection)
        starts, steps_back = restarts(record)
        if steps_back:
            note = f"{label}: time steps back at {describe_lines(steps_back)}, so the rows on both sides are mixed."
            record = replace(record, notes=(note,))
        if not starts and selection.block in ("", "1"):
            return record.tidied(label, untimed_rows, text_rows)
        cause = "time starts again"
        merging = "; or merge them with block=all"
    if not starts:
        raise layout.error(f"it has only one block, and so no block {selection.block}. Leave that out")
    if selection.block not in map(str, range(1, len(starts) + 2)):
        raise layout.error(
            f"{cause} at {describe_lines(starts)}, so it has {len(starts) + 1} blocks. Choose one, as in FILE:block=2 "
            f"or --columns 1,2,block=2{merging}"
        )
    block = rows_of_block(rows, layout, starts, int(selection.block))
    return _read_rows(block, delimiter, label, replace(selection, block="all"))
