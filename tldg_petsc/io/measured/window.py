"""Converts the values of --start, --from and --until to times on a record's clock, and writes such times for messages.

On a record with dates or times of day, a plain number counts seconds, and a time of day alone leaves the day open. If
that time of day occurs once in the record, it means that moment. Each function says how it chooses among several.
"""

import datetime
import math
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.functions import Array
from .numbers import Ambiguous
from .record import Measured
from .times import DAY, EPOCH, ORDERS, from_clock, from_dates, kind_of_time

# A stretch of a record holds a signal if its values range over this fraction of the whole record's range.
_SIGNAL = 0.1
# A time that the user names may lie this many seconds outside the record, as when a logger was started late.
_JUST_OUTSIDE = DAY / 4
# A record of this many rows is dense enough for a peak to have several of them.
_LONG_RECORD = 200


def start_time(given: Any, data: Measured, label: str = "--start") -> float:
    """Return the time of the release. Of several days, it takes the last that puts it before the highest peak."""
    candidates = _candidates(given, data, label, data.times[0])
    if len(candidates) == 1:
        return float(candidates[0])
    peak = data.times[_highest(data).argmax()]
    before_peak = candidates[candidates <= peak][-1]
    inside = _inside(candidates, data)
    if before_peak in inside or not len(inside):
        return float(before_peak)
    # A record of a day or more that began just after the release has the same time again, long after the signal.
    began_late = data.times[0] - before_peak < _JUST_OUTSIDE and not _has_signal(data, inside[0], math.inf)
    return float(before_peak if began_late else inside[0])


def first_time(given: Any, data: Measured, origin: float | None) -> float:
    """Return the time of the first row to use. Of several days, it takes the nearest to the release at `origin`."""
    if origin is None:
        return start_time(given, data, "--from")
    candidates = _candidates(given, data, "--from", origin)
    inside = _inside(candidates, data)
    return float(min(inside if len(inside) else candidates, key=lambda t: abs(t - origin)))


def end_time(given: Any, data: Measured, origin: float) -> float:
    """Return the time of the last row to use. Of several days, it takes the first by which a signal has come."""
    candidates = _candidates(given, data, "--until", origin)
    later = candidates[candidates > max(origin, data.times[0])]
    inside = _inside(candidates, data)
    # A time that occurs just once, before the release, may also mean the next day, soon after the record has ended.
    if len(inside) == 1 and (inside[0] > origin or candidates[-1] - data.times[-1] > _JUST_OUTSIDE):
        return float(inside[0])
    return float(next((t for t in later if _has_signal(data, origin, t)), later[0] if len(later) else candidates[-1]))


def describe_time(t: float, data: Measured) -> str:
    """Return a time as the record's clock shows it."""
    if not data.clock:
        return f"{t:.9g}"
    moment = EPOCH + datetime.timedelta(seconds=round(t, 3))
    of_day = moment.time().isoformat("milliseconds" if moment.microsecond else "seconds")
    days = int(t // DAY - data.times[0] // DAY)
    if data.clock == "date" and not data.calendar.only_day:
        return f"{moment.date()} {of_day}"
    day = f"{data.calendar.only_day} " if data.calendar.only_day else ""
    return f"{day}{of_day}" + (f" ({days:+d} day{'s' * (abs(days) > 1)})" if days else "")


def _candidates(given: Any, data: Measured, label: str, origin: float) -> Array:
    """Return the times that the user may mean, in order. A plain number counts from the `origin`, on a clock."""
    text = str(given).strip()
    kind = "" if isinstance(given, datetime.timedelta) else kind_of_time(text)
    if not kind:
        try:
            number = given.total_seconds() if isinstance(given, datetime.timedelta) else float(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{label}: '{text}' is not a time. Write one like 8.5, 08:30 or '2024-03-12 08:30'.")
        return np.array([number + (origin if data.clock else 0)])
    if not data.clock or (kind, data.clock) == ("date", "clock"):
        have = "times of day, with no dates" if data.clock else "plain numbers"
        as_read = f", in {data.time_unit}" if data.time_unit and not data.clock else ""
        raise InputError(f"{label}: the file's times are {have}. Write {text} in the same way{as_read}.")
    try:
        if kind == "date":
            return np.array([_dated(text, data)])
        seconds = float(from_clock([text])[0])
    except Ambiguous as doubt:
        raise InputError(f"{label}: {doubt.complaint}.") from None
    if seconds > DAY and data.clock == "clock":  # These are elapsed hours.
        return np.array([seconds])
    first, last = (data.times[[0, -1]] - seconds) // DAY
    return np.asarray(seconds + DAY * np.arange(first, last + 2))


def _dated(text: str, data: Measured) -> float:
    """Return a date in seconds. It is read in the record's order, or else in that which puts it nearest the record."""
    meanings = _meanings(text, data)
    if not meanings:
        raise Ambiguous(0, f"'{text}' is no date. Correct it")
    if data.calendar.order in meanings and not data.calendar.only_day:
        return meanings[data.calendar.order]
    # The record's only day may itself have been read in the wrong order.
    days = _meanings(data.calendar.only_day, data).values() if data.calendar.only_day else ()
    shifts = [data.times[0] // DAY * DAY - day for day in days] or [0.0]
    return min((t + shift for t in meanings.values() for shift in shifts), key=lambda t: abs(t - data.times[0]))


def _meanings(text: str, data: Measured) -> dict[str, float]:
    """Return the seconds, in the record's time zone, that a date stands for in each order in which it is a date."""
    meanings = {}
    for order in ORDERS:
        try:
            (seconds,), calendar = from_dates([text], order)
        except Ambiguous:
            continue
        if calendar.zone is not None and data.calendar.zone is not None:
            seconds += data.calendar.zone - calendar.zone
        meanings[order] = float(seconds)
    return meanings


def _inside(times: Array, data: Measured) -> Array:
    return np.asarray(times[(times >= data.times[0]) & (times <= data.times[-1])])


def _highest(data: Measured) -> Array:
    """Return the highest value in each row. In a long record, a single row counts as a spike, and is levelled."""
    highest = np.nanmax(data.detected, axis=1)
    if len(highest) < _LONG_RECORD:
        return np.asarray(highest)
    return np.asarray(np.median([np.roll(highest, shift) for shift in (-1, 0, 1)], axis=0))


def _has_signal(data: Measured, start: float, end: float) -> bool:
    highest = _highest(data)
    within = highest[(data.times >= start) & (data.times <= end)]
    return bool(len(within) and np.ptp(within) > _SIGNAL * np.ptp(highest))
