"""Reads a breakthrough curve, and the release that caused it, from what the user gives."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.measured.columns import Measured
from ..io.measured.window import moment
from ..model.functions import Array
from ..model.tabulated import Tabulated
from ..options.observations import Columns, measured_from
from ..options.tabulation import tabulated
from .transform import Release

# A value within this fraction of the peak counts as the background. It is about the noise of a field logger.
_BASELINE = 0.02


@dataclass(frozen=True)
class Curve:
    """A measured breakthrough curve at some distance below a release."""

    times: Array  # The times are measured from the start of the release.
    values: Array  # The background has been subtracted from these measurements.
    distance: float
    release: Release
    time_unit: str  # This is empty if it is not known.
    name: str  # This is the name of the measured quantity.
    warnings: tuple[str, ...]


def read_curve(
    source: Any,
    distance: float | None,
    pulse: float | None,
    inlet: Any,
    start: Any,
    until: Any,
    background: float,
    columns: Columns,
) -> Curve:
    """Return the checked curve. The arguments are those of `tldg fit`."""
    if distance is None or not 0 < distance < math.inf:
        raise InputError("--distance: give the distance from the release to the measurements, as a positive number.")
    if pulse is not None and (inlet is not None or not 0 < pulse < math.inf):
        raise InputError("--pulse: give a positive duration, or --inlet in its place; or neither, for a slug.")
    if not math.isfinite(background):
        raise InputError("--background: give a finite number.")
    data, upstream = _both(source, inlet, columns)
    if data.values.shape[1] > 1:
        raise InputError(f"the curve has {data.values.shape[1]} columns of values. Give one.")
    warnings = [*data.notes, *(upstream.notes if upstream else ())]
    origin = _origin(data, upstream, start, warnings)
    end = math.inf if until is None else moment(until, data, "--until", origin)
    kept = (data.times >= origin) & (data.times <= end)
    if kept.sum() < 5 or data.times[kept][-1] == data.times[kept][0]:
        raise InputError(
            f"only {kept.sum()} of the {len(kept):,} rows lie between --start and --until. A fit needs five or more "
            "times; both options are read on the file's own clock."
        )
    times = data.times[kept] - origin
    values = data.values[kept, 0] - background
    release = Release(duration=pulse)
    if upstream:
        release = Release(inlet=_inlet(upstream, origin, background, times[-1], warnings))
    before = data.values[: max(3, int(np.sum(data.times <= origin))), 0] - background
    level = float(np.median(before))
    if np.ptp(before) < 0.5 * abs(level) and abs(level) > _BASELINE * np.abs(values).max():
        warnings.append(
            f"the curve begins at {level + background:.4g}, and the models rise from {background:g}. If that is the "
            f"water's own level, give --background {level + background:.4g}."
        )
    return Curve(times, values, distance, release, data.time_unit, (*data.names, "")[0], tuple(warnings))


def _both(source: Any, inlet: Any, columns: Columns) -> tuple[Measured, Measured | None]:
    """Return the curve and any measured inlet, on the same clock and with the same order of day and month."""
    data = measured_from(source, "curve", columns)
    if inlet is None:
        return data, None
    upstream = measured_from(inlet, "--inlet", columns, order=data.date_order)
    if upstream.date_order and not data.date_order:
        data = measured_from(source, "curve", columns, order=upstream.date_order)
    if upstream.clock != data.clock:
        kinds = [{"": "numbers", "clock": "times of day", "date": "dates"}[own.clock] for own in (upstream, data)]
        raise InputError(f"--inlet: its times are {kinds[0]}, and the curve's are {kinds[1]}. Write both alike.")
    if data.zone is not None and upstream.zone is not None:
        upstream = replace(upstream, times=upstream.times + data.zone - upstream.zone, zone=data.zone)
    if data.clock == "clock":  # The curve may begin after midnight, and the inlet before it.
        days = np.rint((upstream.times[0] - data.times[0]) / 86400)
        data = replace(data, times=data.times + 86400 * days)
    return data, upstream


def _origin(data: Measured, upstream: Measured | None, start: Any, warnings: list[str]) -> float:
    """Return the time, on the data's clock, that the models count from."""
    if start is not None:
        return moment(start, upstream or data, "--start")
    first = min(data.times[0], upstream.times[0] if upstream else math.inf)
    if upstream:  # With a measured inlet, any origin gives the same fit.
        return 0.0 if not data.clock and 0 <= first <= np.ptp(data.times) else float(first)
    if data.clock:
        warnings.append("the release is taken to begin at the first row. If it did not, give its time with --start.")
    return float(first) if data.clock else 0.0


def _inlet(upstream: Measured, origin: float, background: float, end: float, warnings: list[str]) -> Tabulated:
    """Return the inlet as a table from 0 to `end`. Before its first row, it is at the background."""
    times = upstream.times - origin
    values = upstream.values[:, 0] - background
    if times[-1] < end and abs(values[-1]) > _BASELINE * np.abs(values).max():
        warnings.append(
            f"--inlet: the curve outlasts it, and its last value, {values[-1] + background:g}, is kept to the end. "
            "Add a row to it, or give --until."
        )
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
