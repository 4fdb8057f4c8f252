"""A table as the value of an option: a file, a pair of arrays, or a pandas Series."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.arrays import find_file
from ..io.measured.columns import Measured, read_measured
from ..model.functions import Array
from ..model.tabulated import Tabulated

_SUFFIXES = "csv|tsv|txt|dat|asc|prn|tab|log|out|obs|xy|xlsx|xlsm|xls|ods"
_TABLE_FILE = re.compile(rf"(?P<path>.+\.(?:{_SUFFIXES}))(?::(?P<columns>.+))?", re.IGNORECASE)
_ROUNDING = 1e-9  # of the run's length


def is_table(value: Any) -> bool:
    if isinstance(value, str | os.PathLike):
        return _TABLE_FILE.fullmatch(str(value).strip()) is not None
    if isinstance(value, list | tuple):
        return len(value) == 2 and all(np.ndim(column) == 1 for column in value)
    return isinstance(value, Tabulated) or is_series(value)


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and np.ndim(value) == 1


def split_source(source: str | os.PathLike[str]) -> tuple[str, str | None]:
    """The file, and any columns that are named after it."""
    text = os.fspath(source).strip()
    match = _TABLE_FILE.fullmatch(text)
    return (match["path"], match["columns"]) if match else (text, None)


def read_table(value: Any, label: str, folder: Path, warnings: list[str]) -> Tabulated:
    if isinstance(value, Tabulated):
        return value
    if isinstance(value, str | os.PathLike):
        path, columns = split_source(value)
        measured = read_measured(find_file(path, folder), label, columns)
    else:
        measured = from_arrays(value, label)
    warnings += measured.notes
    return tabulated(measured.times - (measured.times[0] if measured.clock else 0), measured.values[:, 0], label)


def from_arrays(value: Any, label: str) -> Measured:
    """A pair of times and values, or a pandas Series or DataFrame with the times as its index."""
    names: tuple[str, ...] = ()
    zone = None
    if hasattr(value, "iloc"):
        names = tuple(map(str, getattr(value, "columns", ())))
        value = (value.index, value)
    try:
        times, values = value
        if getattr(getattr(times, "dt", times), "tz", None):
            lead = next(iter(times)).utcoffset()
            times = getattr(times, "dt", times).tz_convert(None) + lead
            zone = lead.total_seconds()
        times = np.asarray(times)
        if times.dtype == object and hasattr(times.flat[0], "year"):
            times = times.astype("datetime64[us]")
        dated = times.dtype.kind == "M"
        if times.dtype.kind in "mM":
            times = (times - np.datetime64(0, "s") if dated else times) / np.timedelta64(1, "s")
        if hasattr(values, "iloc"):
            values = values.to_numpy(float, na_value=np.nan)
        times = times.astype(float)
        values = np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (TypeError, ValueError, IndexError):
        raise InputError(f"{label}: give a file, or the times and the values as two arrays of numbers.") from None
    if times.ndim != 1 or values.shape[:1] != times.shape or values.ndim > 2:
        raise InputError(f"{label}: there are {times.size} times and {values.size} values. Give one value for each.")
    columns = values if values.ndim == 2 else values[:, None]
    return replace(Measured.tidied(times, columns, label, names, "date" if dated else ""), zone=zone)


def tabulated(times: Array, values: Array, label: str) -> Tabulated:
    """The times are in order. Two values at one time are a jump."""
    repeated = np.flatnonzero(np.diff(times) == 0)
    for i in repeated[:-1][np.diff(repeated) == 1][:1]:
        raise InputError(f"{label}: t = {times[i]:g} has over two values. Keep one, or two for a jump.")
    if len(times) - len(repeated) < 2:
        raise InputError(f"{label}: a table needs at least two times. For a constant, give the number itself.")
    times = times.copy()
    times[repeated + 1] = np.nextafter(times[repeated], np.inf)
    kept = np.delete(np.arange(len(times)), repeated[times[repeated] == 0])
    return Tabulated(np.where(np.abs(times) < 1e-300, 0.0, times)[kept], values[kept], label)


def shortfalls(table: Tabulated, final_time: float) -> list[str]:
    """Warnings, where the run reaches beyond the rows."""
    found = []
    slack = _ROUNDING * final_time
    if table.times[0] > slack and table.values[0]:
        found.append(
            f"{table.label}: the table begins at t = {table.times[0]:.9g}, and its first value, {table.values[0]:g}, "
            "is taken before that. Add a row for t = 0."
        )
    if table.times[-1] < final_time - slack:
        found.append(
            f"{table.label}: the table ends at t = {table.times[-1]:.9g}, and the run outlasts it. Its last value, "
            f"{table.values[-1]:g}, is kept to t = {final_time:g}. Add a row for that time, or end the run sooner."
        )
    return found
