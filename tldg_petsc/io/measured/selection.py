"""What the user says about a table of measurements: which part of the file to read, and how."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...errors import InputError
from .times import ORDERS

Columns = str | Sequence[str | int] | None

_SETTING = re.compile(r"(?i)(sheet|interval|block)\s*=\s*(.*)")


@dataclass(frozen=True)
class Selection:
    """The part of a file to read, and what is known of it beforehand."""

    columns: tuple[str, ...] = ()  # These are the names or numbers of the time and then of the values.
    order: str = ""  # This is the order of day, month and year in the dates, as one of `ORDERS`.
    likely_order: str = ""  # Another file of the same experiment has this order.
    sheet: str = ""  # This is the name or number of a workbook's sheet.
    interval: float | None = None  # This is the time between the rows of a file that has no column of times.
    block: str = ""  # This is the number of one of several tables that stand below each other, or "all".
    several: bool = False  # If so, the file may have several columns of values.
    allows_censored: bool = False  # If so, a reading may be written as lying below a limit, as in <0.01.
    detection_limit: float | None = None  # This is the limit that is meant by a word such as BDL.

    def with_columns(self, columns: Columns, label: str) -> "Selection":
        """Return the selection with a list of columns, such as `Time,EC,dmy,sheet=Site 2`, taken in.

        What the list does not mention stays as it is.
        """
        words = [str(word).strip() for word in (columns.split(",") if isinstance(columns, str) else columns or ())]
        settings = {match[1].lower(): match[2] for word in words if (match := _SETTING.fullmatch(word))}
        names = [word for word in words if not _SETTING.fullmatch(word)]
        order = names.pop().lower() if names and names[-1].lower() in ORDERS else self.order
        return replace(
            self,
            columns=tuple(names) or self.columns,
            order=order,
            sheet=settings.get("sheet", self.sheet),
            interval=checked_interval(settings.get("interval", self.interval), f"{label}: interval"),
            block=settings.get("block", self.block).lower(),
        )


def checked_interval(given: str | float | None, label: str) -> float | None:
    """Return the time between rows as a positive number, or None if it is not given."""
    if given is None:
        return None
    try:
        interval = float(given)
    except (TypeError, ValueError):
        interval = math.nan
    if not 0 < interval < math.inf:
        raise InputError(f"{label}: '{given}' is no time between rows. Give a positive number, without a unit.")
    return interval
