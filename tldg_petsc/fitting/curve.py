"""Reads a breakthrough curve, and the release that caused it, from what the user gives."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.measured.record import Measured
from ..io.measured.times import DAY
from ..io.measured.window import describe_time
from ..model.functions import Array
from ..model.tabulated import Tabulated
from ..options.tabulation import tabulated
from .background import read_backgrounds
from .checks import Doubt
from .data_checks import background_warnings, check_inlet, dropout_warnings, outlasted_inlet_warnings
from .observations import DataOptions, Observations, Window, choose_window, observe
from .readings import Readings
from .transform import Release


@dataclass(frozen=True)
class Curve:
    """A measured breakthrough curve at some distance below a release."""

    observations: Observations
    readings: Readings
    distance: float
    release: Release
    upstream: Observations | None  # These are the observations of a measured inlet.
    # Each of these is the change in that inlet at the end of the 95% interval of one anchor of its background.
    inlet_errors: tuple[Tabulated, ...]
    warnings: tuple[str, ...]
    doubts: tuple[Doubt, ...]  # These faults of the inlet put any fit in doubt.

    @property
    def times(self) -> Array:
        return self.readings.times

    @cached_property
    def values(self) -> Array:
        """Return the readings above the background, with 0 for those that are censored."""
        return self.readings.detected


def read_curve(source: Any, distance: float | None, pulse: float | None, inlet: Any, options: DataOptions) -> Curve:
    """Return the checked curve. The arguments are those of `tldg fit`."""
    if distance is None or not 0 < distance < math.inf:
        raise InputError("--distance: give the distance from the release to the measurements, as a positive number.")
    if pulse is not None and (inlet is not None or not 0 < pulse < math.inf):
        raise InputError("--pulse: give a positive duration, or --inlet in its place; or neither, for a slug.")
    backgrounds = read_backgrounds(options.background, 1 + (inlet is not None), ", or the curve's and the inlet's")
    data, measured_inlet = _both(source, inlet, options)
    warnings: list[str] = []
    window = choose_window(data, options, measured_inlet, warnings)
    if len(np.unique(data.times[window.holds(data.times)])) < 5:
        raise InputError(
            f"only {window.holds(data.times).sum()} of the {len(data.times):,} rows lie between --start, --from and "
            f"--until. A fit needs five or more times. The rows run from {describe_time(data.times[0], data)} to "
            f"{describe_time(data.times[-1], data)}, and those options are read on the same clock."
        )
    observations = observe(data, window, backgrounds[:1], options.detection_limit, "the curve", warnings)
    readings = observations.curves[0].with_offset_as_error()
    warnings = [*observations.warnings, *dropout_warnings(observations, "the curve", "--from")]
    release = Release(duration=pulse)
    upstream = None
    errors: tuple[Tabulated, ...] = ()
    doubts: list[Doubt] = []
    if measured_inlet:
        end = float(readings.times[-1])
        upstream = _observe_inlet(measured_inlet, window.origin, end, backgrounds[1])
        times = measured_inlet.times - window.origin
        values = measured_inlet.values[:, 0] - upstream.curves[0].background(times)
        values[measured_inlet.censored[:, 0]] = 0
        warnings += [*upstream.warnings, *outlasted_inlet_warnings(times, values, end)]
        doubts = check_inlet(upstream, times, values)
        release = Release(inlet=_inlet(times, values, end))
        errors = _inlet_errors(upstream.curves[0].with_offset_as_error(), end)
    warnings += background_warnings([readings, *(upstream.curves if upstream else ())])
    return Curve(observations, readings, distance, release, upstream, errors, tuple(warnings), tuple(doubts))


def _both(source: Any, inlet: Any, options: DataOptions) -> tuple[Measured, Measured | None]:
    """Return the curve and any measured inlet, on the same clock and with the same order of day and month."""
    data = options.read(source, "curve")
    if data.values.shape[1] > 1:
        raise InputError(f"the curve has {data.values.shape[1]} columns of values. Give one.")
    if any(data.series):
        raise InputError("--columns: SERIES=COLUMN serves --observed. For a reach, name the column alone.")
    if inlet is None:
        return data, None
    upstream = options.read(inlet, "--inlet", likely_order=data.calendar.order)
    if upstream.calendar.order and data.calendar.only_day:
        data = options.read(source, "curve", likely_order=upstream.calendar.order)
    if upstream.clock != data.clock:
        kinds = [{"": "numbers", "clock": "times of day", "date": "dates"}[own.clock] for own in (upstream, data)]
        raise InputError(f"--inlet: its times are {kinds[0]}, and the curve's are {kinds[1]}. Write both alike.")
    if data.calendar.zone is not None and upstream.calendar.zone is not None:
        times = upstream.times + data.calendar.zone - upstream.calendar.zone
        upstream = replace(upstream, times=times, calendar=upstream.calendar._replace(zone=data.calendar.zone))
    if data.clock == "clock":  # The curve may begin after midnight, and the inlet before it.
        days = np.rint((upstream.times[0] - data.times[0]) / DAY)
        if data.times[-1] + DAY * days < upstream.times[upstream.detected.argmax()]:  # It cannot end before that peak.
            days += 1
        data = replace(data, times=data.times + DAY * days)
    return data, upstream


def _observe_inlet(inlet: Measured, origin: float, end: float, background: float | str) -> Observations:
    """Return the observations of the inlet up to the first row after the `end` of the curve."""
    last = inlet.times[min(int(np.searchsorted(inlet.times, origin + end)), len(inlet.times) - 1)]
    window = Window(origin, -math.inf, float(last))
    if not window.holds(inlet.times).any():  # Its last value is kept, so it is moved to the release.
        inlet = replace(inlet, times=np.append(inlet.times[:-1], origin))
        window = window._replace(end=origin)
    return observe(inlet, window, [background], None, "the inlet", [])


def _inlet(times: Array, values: Array, end: float) -> Tabulated:
    """Return the inlet as a table from 0 to `end`, given its values above the background. It is 0 before its rows."""
    if times[0] > 0:
        times = np.append([0, times[0]], times)
        values = np.append([0, 0], values)
        kept = np.append(True, (np.diff(times) != 0) | (np.diff(values) != 0))
        times = times[kept]
        values = values[kept]
    table = tabulated(times, values, "--inlet")
    rows = np.concatenate([[0], table.times[(table.times > 0) & (table.times < end)], [end]])
    if not table(t=rows).any():
        raise InputError("--inlet: it stays at the background while the curve is measured. Check the files' times.")
    return tabulated(rows, table(t=rows), "--inlet")


def _inlet_errors(inlet: Readings, end: float) -> tuple[Tabulated, ...]:
    """Return the change in the inlet, from its first row to the `end`, for each uncertain anchor of its background."""
    first = min(inlet.times[0], end / 2)
    times = np.array([0, first, first + 1e-9 * end, end] if first > 0 else [0, end])
    changes = inlet.background.shapes(times) * inlet.background.widths
    changes[:-2] = 0
    return tuple(Tabulated(times, change, "--inlet") for change in changes.T if change.any())
