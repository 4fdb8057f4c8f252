"""A record of measurements over time, as it is after it has been read and put in order."""

import re
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...model.functions import Array
from .numbers import SENTINELS
from .times import Calendar


@dataclass(frozen=True)
class Measured:
    """Measurements of one or more quantities over time."""

    times: Array  # These are in increasing order, once the record is `tidied`.
    values: Array  # This has a column for each quantity, with NaN where only others were measured.
    censored: Array  # Where this is true, the value is only a limit that the reading lies below.
    lines: Array  # This gives each row's line in the file, or its number from 1 in an array.
    names: tuple[str, ...] = ()  # These are the names of the quantities, if they have any.
    series: tuple[str, ...] = ()  # The user has matched the quantities to these series of a run. An entry may be "".
    clock: str = ""  # This is "clock" or "date" if the times were of that kind. They are now seconds.
    time_name: str = ""
    calendar: Calendar = Calendar()  # noqa: RUF009 (it is immutable)
    notes: tuple[str, ...] = ()  # These are warnings from the reading of the file, such as of rows that were dropped.

    @classmethod
    def of_arrays(cls, times: Array, values: Array, names: tuple[str, ...], clock: str) -> "Measured":
        """Return the record of plain arrays, in which nothing is censored. `values` is indexed by [row, quantity]."""
        return cls(times, values, np.zeros(values.shape, bool), np.arange(1, len(times) + 1), names, clock=clock)

    @property
    def time_unit(self) -> str:
        """Return the unit of the times, or "" if it is not known."""
        unit = re.search(r"[(\[]([^)\]]{1,12})[)\]]", self.time_name)
        return "s" if self.clock else unit[1] if unit else ""

    @property
    def detected(self) -> Array:
        """Return the values, with 0 for each reading that is censored."""
        return np.where(self.censored, 0.0, self.values)

    def name_of(self, column: int) -> str:
        """Return what messages call a column of values: its name, or else "curve 1", "curve 2" and so on."""
        return (self.names[column] if self.names else "") or f"curve {column + 1}"

    def rows(self, chosen: Array) -> "Measured":
        """Return the record of some rows, which are chosen by their indices or by a mask."""
        return replace(
            self,
            times=self.times[chosen],
            values=self.values[chosen],
            censored=self.censored[chosen],
            lines=self.lines[chosen],
        )

    def tidied(self, label: str, untimed_rows: int = 0, text_rows: int = 0) -> "Measured":
        """Return the record in order of time, without the rows that lack a value or that repeat another.

        A note counts those rows, together with the ones that the reader has left out already.
        """
        values = np.where(np.isfinite(self.values) & ~np.isin(self.values, SENTINELS), self.values, np.nan)
        whole = np.isfinite(self.times) & ~np.isin(self.times, SENTINELS) & ~np.isnan(values).all(axis=1)
        kept = np.flatnonzero(whole)
        if len(kept) < 2:
            raise InputError(f"{label}: it has {len(kept)} row(s) with a time and a value. Give at least two.")
        if self.times[kept[0]] > self.times[kept[-1]]:  # Reversing the rows keeps the two sides of a jump in order.
            kept = kept[::-1]
        kept = kept[np.argsort(self.times[kept], kind="stable")]
        if (np.diff(self.times[kept]) == 0).any():
            rows = np.column_stack([self.times, np.nan_to_num(values, nan=np.inf)])[kept]
            kept = kept[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
        counts = {
            "without a value": int((~whole).sum()) + untimed_rows,
            "repeated": int(whole.sum()) - len(kept),
            "of text among the data": text_rows,
        }
        dropped = ", ".join(f"{count:,} {why}" for why, count in counts.items() if count)
        notes = (f"{label}: dropped {sum(counts.values()):,} row(s): {dropped}.",) if dropped else ()
        return replace(self, values=values, notes=(*self.notes, *notes)).rows(kept)
