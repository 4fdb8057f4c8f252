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
ORDERS = ("dmy", "mdy", "ymd")
# A logger's software writes AM and PM in the language of its computer. These are English and Spanish, Swedish, German,
# Finnish, Czech, Hungarian, Greek, Chinese, Japanese and Korean.
_AM = r"a\.? ?m|f\.?m|vorm|ap|dop|de|\u03c0\.?\u03bc|\u4e0a\u5348|\u5348\u524d|\uc624\uc804"
_PM = r"p\.? ?m|e\.?m|nachm|ip|odp|du|\u03bc\.?\u03bc|\u4e0b\u5348|\u5348\u5f8c|\uc624\ud6c4"
HALF_OF_DAY = rf"(?:{_AM}|{_PM})\.?"
_AFTERNOON = re.compile(rf"(?:{_PM})\.?", re.IGNORECASE)
_CLOCK = (
    rf"(?:(?P<half_before>{HALF_OF_DAY})\s*)?"
    r"(?P<hours>\d{1,4}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-6]\d(?:[.,]\d+)?))?"
    rf"\s*(?P<half>{HALF_OF_DAY})?"
    r"\s*(?P<zone>z|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|utc|gmt)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?/\d\d?/(?:\d\d){1,2}|\d\d?-\d\d?-(?:\d\d){1,2}|\d\d?\.\d\d?\.(?:\d\d){1,2}"
    rf"|(?:[a-z]+,? )?(?:\d\d?(?:st|nd|rd|th|\.)?[- ]?{_MONTH}|{_MONTH}[- ]\d\d?(?:st|nd|rd|th)?),?[- ]?(?:\d\d){{1,2}}"
)
_STAMP = re.compile(rf"(?:(?P<date>{_DATE})(?:,?[ T_]\s*|$))?(?:{_CLOCK})?", re.IGNORECASE | re.ASCII)
# A file needs this many rows before an unbroken run of times settles the order of its dates.
_LOGGED_ROWS = 10
EPOCH = datetime.datetime(1970, 1, 1)


class Calendar(NamedTuple):
    """What the dates of a file have shown of how they are written."""

    order: str = ""  # This is one of `ORDERS`, if the order is known. It need not be if all the dates are one day.
    zone: float | None = None  # This is the clock's lead over UTC in seconds, if that is known.
    only_day: str = ""  # If all the dates are one day, which could be read in several orders, this is its text.


def kind_of_time(cell: str) -> str:
    """Return "date" for a date with or without a time of day, "clock" for a time of day alone, or else ""."""
    match = _STAMP.fullmatch(cell) if cell else None
    if match is None:
        return ""
    return "date" if match["date"] else "clock"


def from_dates(cells: Sequence[str], order: str = "", hint: str = "") -> tuple[Array, Calendar]:
    """Return the dates as seconds in the time zone of the first, and what they show of how they are written.

    The `order` of their parts is binding, whereas a `hint` counts only where the dates themselves leave it open.
    """
    stamps = [_stamp(cell) for cell in cells]
    of_day = np.array([_seconds(stamp) for stamp in stamps])
    zone = _offset(stamps[0]["zone"])
    if zone is not None:
        of_day += zone - np.array([_offset(stamp["zone"] or stamps[0]["zone"]) for stamp in stamps], float)
    dates = [stamp["date"] for stamp in stamps]
    by_order = {own: of_day + np.array([_day(date, own) for date in dates]) for own in ([order] if order else ORDERS)}
    likely = _likely_orders(by_order, dates, hint)
    seconds = by_order[likely[0]]
    if (by_order[likely[-1]] != seconds).any() and len(set(dates)) > 1:
        doubtful = int(np.abs(by_order[likely[-1]] - seconds).argmax())
        raise Ambiguous(
            doubtful,
            f"'{dates[doubtful]}' may have the day or the month first. Add dmy or mdy after the columns, as in "
            "1,2,dmy; or write dates as 2024-03-12",
        )
    is_open = len(set(dates)) == 1 and len({own[0] for own in by_order.values() if not np.isnan(own[0])}) > 1
    return seconds, Calendar(likely[0] if len(likely) == 1 else "", zone, dates[0] if is_open else "")


def _likely_orders(by_order: dict[str, Array], dates: list[str], hint: str) -> list[str]:
    """Return the orders in which the dates may be meant, given the seconds that each order makes of them.

    If a logger runs through midnight in one order, and skips a month or a year in the others, that order is the one.
    Without that or a hint, the year is taken to come last, and a date with full stops to begin with the day.
    """
    possible = [order for order, seconds in by_order.items() if not np.isnan(seconds).any()]
    if not possible:
        worst = max(int(np.isnan(seconds).argmax()) for seconds in by_order.values())
        raise Ambiguous(worst, f"'{dates[worst]}' is no date, in the way that the others are written. Correct it")
    if len(dates) >= _LOGGED_ROWS:
        unbroken = [order for order in possible if np.diff(np.sort(by_order[order])).max() < DAY / 2]
        if len(unbroken) == 1:
            return unbroken
    if hint in possible:
        return [hint]
    usual = ["dmy"] if "." in dates[0] else ["dmy", "mdy"]
    return [order for order in possible if order in usual] or possible[:1]


def order_in(heading: str) -> str:
    """Return the order of a date's parts that a heading such as "Date (MM/DD/YYYY)" or "y/m/d" states, or ""."""
    match = re.search(r"(?i)(?<![a-z])([dmy])\1*[-/.]([dmy])\2*[-/.]([dmy])\3*(?![a-z])", heading)
    order = "".join(match.groups()).lower() if match else ""
    return order if order in ORDERS else ""


def zone_in(heading: str) -> float | None:
    """Return the lead over UTC that a heading such as "Date Time, GMT-04:00" states, or None."""
    match = re.search(r"(?:GMT|UTC) ?([-+]\d\d?(?::?\d\d)?)", heading)
    return _offset(match[1]) if match else None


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

            return (parse(date, dayfirst=True) - EPOCH).total_seconds()
        first, second, third = map(int, re.split(r"\D", date))
        if first > 999:
            order = "ymd"
        parts = dict(zip(order, (first, second, third)))
        year = parts["y"] if parts["y"] > 99 else 1969 + (parts["y"] - 69) % 100
        return (datetime.datetime(year, parts["m"], parts["d"]) - EPOCH).total_seconds()
    except ValueError:
        return np.nan


def _seconds(stamp: re.Match[str]) -> float:
    """Return the seconds since midnight."""
    hours, minutes, seconds, half = stamp.group("hours", "minutes", "seconds", "half")
    if hours is None:
        return 0.0
    half = half or stamp["half_before"]
    hours = int(hours) % 12 + 12 * bool(_AFTERNOON.fullmatch(half)) if half else int(hours)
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
