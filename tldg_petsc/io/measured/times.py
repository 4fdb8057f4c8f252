"""Converts clock times to seconds since midnight of the first day, and dates to seconds since 1970."""

import datetime
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...model.functions import Array
from .numbers import Ambiguous

DAY = 86400.0
ORDERS = ("dmy", "mdy")
_CLOCK = (
    r"(?P<hours>\d{1,4}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-6]\d(?:[.,]\d+)?))?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?P<zone>z|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|utc|gmt)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?/\d\d?/(?:\d\d){1,2}|\d\d?-\d\d?-(?:\d\d){1,2}|\d\d?\.\d\d?\.(?:\d\d){1,2}"
    rf"|(?:[a-z]+,? )?(?:\d\d?(?:st|nd|rd|th|\.)?[- ]?{_MONTH}|{_MONTH}[- ]\d\d?(?:st|nd|rd|th)?),?[- ]?(?:\d\d){{1,2}}"
)
_STAMP = re.compile(rf"(?:(?P<date>{_DATE})(?:,?[ T_]\s*|$))?(?:{_CLOCK})?", re.IGNORECASE | re.ASCII)
_EPOCH = datetime.datetime(1970, 1, 1)


class Dated(NamedTuple):
    """Dates as seconds, with what they have shown of how they are written."""

    seconds: Array  # These are in the time zone of the first date.
    order: str  # This is the order of day and month, if it is known. It need not be if all the dates are one day.
    zone: float | None  # This is that zone's lead over UTC in seconds.


def kind_of_time(cell: str) -> str:
    """Return "date" for a date with or without a time of day, "clock" for a time of day alone, or else ""."""
    match = _STAMP.fullmatch(cell) if cell else None
    if match is None:
        return ""
    return "date" if match["date"] else "clock"


def from_dates(cells: Sequence[str], order: str = "") -> Dated:
    """Return the dates as seconds. Unless the `order` of day and month is given, only one must be possible."""
    stamps = [_stamp(cell) for cell in cells]
    dates = list(dict.fromkeys(stamp["date"] for stamp in stamps))
    readings = {own: [_day(date, own) for date in dates] for own in ([order] if order else ORDERS)}
    possible = {own: days for own, days in readings.items() if not np.isnan(days).any()}
    if not possible:
        worst = dates[max(int(np.isnan(days).argmax()) for days in readings.values())]
        index = [stamp["date"] for stamp in stamps].index(worst)
        raise Ambiguous(index, f"'{worst}' is no date, in the way that the others are written. Correct it")
    differences = np.ptp(list(possible.values()), axis=0)
    if differences.any() and len(dates) > 1:
        doubtful = dates[int(differences.argmax())]
        raise Ambiguous(
            [stamp["date"] for stamp in stamps].index(doubtful),
            f"'{doubtful}' may have the day or the month first. Add dmy or mdy after the columns, as in 1,2,dmy; "
            "or write dates as 2024-03-12",
        )
    order, days = next(iter(possible.items()))
    day_of = dict(zip(dates, days))
    seconds = np.array([day_of[stamp["date"]] + _seconds(stamp) for stamp in stamps])
    zone = _offset(stamps[0]["zone"])
    if zone is not None:
        seconds += zone - np.array([_offset(stamp["zone"] or stamps[0]["zone"]) for stamp in stamps], float)
    return Dated(seconds, order if len(possible) == 1 else "", zone)


def _stamp(cell: str) -> re.Match[str]:
    stamp = _STAMP.fullmatch(cell)
    assert stamp is not None
    return stamp


@lru_cache(maxsize=2**14)
def _day(date: str, order: str) -> float:
    """Return the seconds from 1970 to the start of a date, or NaN if it is no date in that order."""
    try:
        if re.search("[a-zA-Z]", date):
            from dateutil.parser import parse

            return (parse(date, dayfirst=True) - _EPOCH).total_seconds()
        first, second, third = map(int, re.split(r"\D", date))
        if first > 999:
            year = first
            month = second
            day = third
        else:
            day, month = (first, second) if order == "dmy" or "." in date else (second, first)
            year = third if third > 99 else 1969 + (third - 69) % 100
        return (datetime.datetime(year, month, day) - _EPOCH).total_seconds()
    except ValueError:
        return np.nan


def _seconds(stamp: re.Match[str]) -> float:
    """Return the seconds since midnight."""
    hours, minutes, seconds, half = stamp.group("hours", "minutes", "seconds", "half")
    if hours is None:
        return 0.0
    hours = int(hours) % 12 + 12 * (half[0] in "pP") if half else int(hours)
    return 3600.0 * hours + 60 * int(minutes) + float(seconds.replace(",", ".") if seconds else 0)


@lru_cache
def _offset(zone: str | None) -> float | None:
    """Return a time zone's lead over UTC in seconds, or None if there is no zone."""
    offset = re.search(r"([-+])(\d\d?):?(\d\d)?$", zone or "")
    if offset is None:
        return 0.0 if zone else None
    return float(int(offset[1] + "60") * (60 * int(offset[2]) + int(offset[3] or 0)))


def from_stopwatch(cells: Sequence[str]) -> Array:
    """Return the seconds of times that are written as minutes and seconds."""
    return np.array([_seconds(_stamp(cell)) / 60 for cell in cells])


def from_clock(cells: Sequence[str]) -> Array:
    """Return the seconds of elapsed hours, or of times of day in the file's order, which may pass midnight."""
    stamps = [_stamp(cell) for cell in cells]
    seconds = np.array([_seconds(stamp) for stamp in stamps])
    if seconds.max() > DAY:
        if any(stamp["seconds"] is None for stamp in stamps) and seconds.max() < 60 * 3600:
            index = int(seconds.argmax())
            raise Ambiguous(index, f"'{cells[index]}' may be hours or minutes. Write times as HH:MM:SS")
        return seconds
    gaps = np.diff(seconds)
    if (gaps >= 0).all():
        return seconds
    back = np.flatnonzero(gaps < 0)
    hours = seconds // 3600
    if hours.min() >= 1 and hours.max() == 12 and (hours[back] == 12).all() and (hours[back + 1] == 1).all():
        raise Ambiguous(back[0] + 1, f"'{cells[back[0] + 1]}' may be on a 12-hour clock. Add AM and PM")
    ordered = np.sort(seconds)
    pauses = np.diff(ordered, append=ordered[0] + DAY)
    if pauses.max() > DAY / 2:  # All lie within half a day, so their order does not matter.
        return np.asarray(seconds + DAY * (seconds < ordered[(pauses.argmax() + 1) % len(ordered)]))
    shortest = (gaps + DAY / 2) % DAY - DAY / 2
    forward = np.median(shortest) >= 0
    if (shortest * (1 if forward else -1) < -DAY / 12).any():
        index = int((shortest * (1 if forward else -1)).argmin()) + 1
        raise Ambiguous(index, f"'{cells[index]}' may be out of order, or on another day. Add the dates")
    unwrapped = seconds + DAY * np.append(0, np.cumsum(np.rint((shortest - gaps) / DAY)))
    return np.asarray(unwrapped - DAY * np.floor(unwrapped.min() / DAY))
