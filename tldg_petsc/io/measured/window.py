"""Converts a time that the user names, as in --start and --until, to the clock of some measurements."""

import datetime
import math
from typing import Any

import numpy as np

from ...errors import InputError
from .columns import Measured
from .numbers import Ambiguous
from .times import DAY, from_clock, from_dates, kind_of_time


def moment(given: Any, data: Measured, label: str, origin: float | None = None) -> float:
    """Return the `given` time on the data's clock.

    If the data have clock times or dates, a plain number means seconds after the `origin`, or else after the first row.
    """
    text = str(given).strip()
    kind = kind_of_time(text)
    if not kind:
        try:
            number = given.total_seconds() if isinstance(given, datetime.timedelta) else float(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{label}: '{text}' is not a time. Write one like 8.5, 08:30 or '2024-03-12 08:30'.")
        return float(number + ((data.times[0] if origin is None else origin) if data.clock else 0))
    if not data.clock or (kind, data.clock) == ("date", "clock"):
        have = "times of day, with no dates" if data.clock else "plain numbers"
        raise InputError(f"{label}: the file's times are {have}. Write {text} in the same way.")
    try:
        seconds = _dated(text, data) if kind == "date" else float(from_clock([text])[0])
    except Ambiguous as doubt:
        raise InputError(f"{label}: {doubt.complaint}.") from None
    if kind == "date":
        return seconds
    # A release comes before the peak that it causes, and the rows worth keeping reach beyond that.
    days = (data.times[np.nan_to_num(data.values, nan=-np.inf).max(axis=1).argmax()] - seconds) / DAY
    return seconds + DAY * (math.floor(days) if origin is None else math.ceil(days))


def _dated(text: str, data: Measured) -> float:
    """Return a date in seconds. Of the two orders of day and month, that which is nearer to the data is taken."""
    found = []
    for order in ("dmy", "mdy"):
        try:
            (seconds,), _, zone = from_dates([text], order)
            found.append(seconds + (0 if zone is None or data.zone is None else data.zone - zone))
        except Ambiguous:
            if order == "mdy" and not found:
                raise
    return float(found[np.abs(np.array(found) - data.times[0]).argmin()])
