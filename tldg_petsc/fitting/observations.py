"""Chooses the rows of a record that a fit uses, and prepares each of its columns as a curve of `Readings`."""

import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..io.measured.record import Measured
from ..io.measured.selection import Columns, Selection, checked_interval
from ..io.measured.window import describe_time, end_time, first_time, start_time
from ..model.functions import Array
from ..options.observations import measured_from
from .background import read_backgrounds
from .readings import Readings, readings_of

# Times that begin this many times their own span after zero are unlikely to count from the release.
_FAR_FROM_ZERO = 100


@dataclass(frozen=True)
class DataOptions:
    """What the user says about the measurements. Each field is a flag of `tldg fit`, and `first` is --from."""

    columns: Columns = None
    sheet: Any = None
    interval: Any = None
    start: Any = None
    first: Any = None
    until: Any = None
    background: Any = 0.0
    detection_limit: float | None = None

    @classmethod
    def from_flags(cls, given: Any) -> "DataOptions":
        """Return the options among a command's parsed arguments."""
        return cls(*(getattr(given, field.name) for field in fields(cls)))

    def read(self, source: Any, label: str, several: bool = False, likely_order: str = "") -> Measured:
        """Return the whole record in a file, in a pair of arrays or in a pandas object."""
        limit = self.detection_limit
        if limit is not None and not (isinstance(limit, int | float | np.number) and math.isfinite(limit)):
            raise InputError("--detection-limit: give a finite number, in the unit of the readings.")
        selection = Selection(
            likely_order=likely_order,
            sheet="" if self.sheet is None else str(self.sheet),
            interval=checked_interval(self.interval, "--interval"),
            several=several,
            allows_censored=True,
            detection_limit=limit,
        )
        return measured_from(source, label, selection, self.columns)


class Window(NamedTuple):
    """The time of the release and the range of the rows that are used, all on the record's own clock."""

    origin: float  # This is the time of the release, from which the models count.
    first: float  # No earlier row is used, not even to find the background.
    end: float

    def holds(self, times: Array) -> Array:
        """Return whether each time belongs to a row that is fitted."""
        return np.asarray((times >= max(self.origin, self.first)) & (times <= self.end))


def choose_window(data: Measured, options: DataOptions, inlet: Measured | None, warnings: list[str]) -> Window:
    """Return the window that the options ask for, and append a warning if the time of the release is a guess."""
    origin = None if options.start is None else start_time(options.start, inlet or data)
    first = -math.inf if options.first is None else first_time(options.first, data, origin)
    if origin is None and inlet:  # With a measured inlet, any earlier origin gives the same fit.
        earliest = float(min(data.times[0], inlet.times[0]))
        origin = 0.0 if not data.clock and 0 <= earliest <= np.ptp(data.times) else earliest
    elif origin is None and data.clock:
        origin = float(max(first, data.times[0]))
        if (data.clock, origin) != ("clock", 0):  # Times that begin at 00:00 have elapsed since the release.
            warnings.append(
                f"the release is taken to begin at the first row, at {describe_time(origin, data)}. If it did not, "
                "give its time with --start."
            )
    elif origin is None and data.times[0] > _FAR_FROM_ZERO * np.ptp(data.times):
        warnings.append(
            f"the release is taken to begin at t = 0, but the rows run only from {data.times[0]:.12g} to "
            f"{data.times[-1]:.12g}. If those are a spreadsheet's dates or another clock, give its time with --start."
        )
    origin = origin or 0.0
    return Window(origin, first, math.inf if options.until is None else end_time(options.until, data, origin))


@dataclass(frozen=True)
class Observations:
    """The curves that are fitted. Their times count from the release."""

    record: Measured  # These are the rows that are fitted, as the file has them.
    window: Window
    curves: tuple[Readings, ...]  # There is one for each column, without the rows in which it has no value.
    rows_in_file: int
    warnings: tuple[str, ...]

    @property
    def times(self) -> Array:
        return self.record.times - self.window.origin

    @property
    def used(self) -> Array:
        """Return whether each curve was measured at each time, as [time, curve]."""
        return np.asarray(np.isfinite(self.record.values))

    @property
    def values(self) -> Array:
        """Return the readings above their backgrounds as [time, curve], with NaN where there are none."""
        return self.record.values - np.column_stack([curve.background(self.times) for curve in self.curves])

    def describe_time(self, t: float) -> str:
        """Return a time, which counts from the release, as the file's clock shows it."""
        return describe_time(t + self.window.origin, self.record)


def observe(
    data: Measured, window: Window, backgrounds: list[float | str], limit: float | None, label: str, warnings: list[str]
) -> Observations:
    """Return the observations in a window of a record, each of whose columns has its own background."""
    record = data.rows(window.holds(data.times))
    # Readings from long before the release say little about the background after it.
    earliest = max(window.first, window.origin - (record.times[-1] - window.origin))
    wider = data.rows((data.times >= earliest) & (data.times <= window.end))
    warnings = [*warnings, *_coarse_clock_warnings(record)]
    curves = []
    for i, background in enumerate(backgrounds):
        own = wider.rows(np.isfinite(wider.values[:, i]))
        name = label if len(backgrounds) == 1 else data.name_of(i)
        if not window.holds(own.times).any():
            raise InputError(f"--observed: {name} has no value in the window. Leave that column out, with --columns.")
        curve = readings_of(own.times - window.origin, own.values[:, i], own.censored[:, i], background, limit, name)
        if limit and curve.limits.max() < 0:
            warnings.append(
                f"--detection-limit: {limit:g} lies below the background of {name}, so it censors next to nothing. The "
                "limit is a reading as the file has it, with the background included."
            )
        curves.append(curve)
    return Observations(record, window, tuple(curves), len(data.times), (*data.notes, *warnings))


def _coarse_clock_warnings(record: Measured) -> list[str]:
    """Return a warning if a logger has written its times to the minute or the second, but has sampled faster."""
    steps = np.diff(record.times)
    if not record.clock or np.mean(steps == 0) < 1 / 5 or np.median(steps[steps > 0]) not in (1, 60):
        return []
    return [
        "several rows share each time, as if the logger's times were cut short. If so, give the true time between rows "
        "with --interval."
    ]


def read_observed(source: Any, options: DataOptions) -> Observations:
    """Return the observations that a run is compared with, which may have several columns."""
    data = options.read(source, "--observed", several=True)
    warnings: list[str] = []
    window = choose_window(data, options, None, warnings)
    if not np.any(window.holds(data.times) & (data.times > window.origin)):
        raise InputError("--observed: it has no time after the start. Check --start, --from and --until.")
    backgrounds = read_backgrounds(options.background, data.values.shape[1], ", or one for each column")
    return observe(data, window, backgrounds, options.detection_limit, "the curve", warnings)
