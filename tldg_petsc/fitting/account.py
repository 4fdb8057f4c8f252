"""The account that a fit gives of its data: which rows it used, and their backgrounds and detection limits."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.functions import Array
from .background import Anchor
from .observations import Observations
from .residuals import Residuals


@dataclass(frozen=True)
class Account:
    """The data as a fit used them, with a description in words and another for the JSON file."""

    sentences: tuple[str, ...] = ()
    facts: dict[str, Any] = field(default_factory=dict)  # These say the same, for the JSON file.
    # These are the readings above the background, as [time, curve].
    observed: Array = field(default_factory=lambda: np.empty((0, 0)), repr=False)
    # Where this is true, the file gave only the limit that stands in `observed`.
    censored: Array = field(default_factory=lambda: np.empty((0, 0), bool), repr=False)
    names: tuple[str, ...] = ()
    time_unit: str = ""


def account_of(
    observations: Observations, residuals: Residuals, model: Array, upstream: Observations | None = None
) -> Account:
    """Return the account of a fit whose best `model` has these residuals. `upstream` is any measured inlet."""
    curves = observations.curves
    names = observations.record.names or ("",) * len(curves)
    sentences = [_describe_rows(observations, names)]
    facts: dict[str, Any] = _rows(observations) | {"backgrounds": [], "detection_limits": [], "censored": []}
    observed = observations.values
    for i, (curve, rows) in enumerate(zip(curves, residuals.rows)):
        label = "the curve" if len(curves) == 1 else observations.record.name_of(i)
        # The tracer that the model has in the rows of an anchor is no part of the background.
        tracer = curve.tracer_in_anchors(model[observations.used[:, i], i])
        anchors = [own._replace(level=own.level - part) for own, part in zip(curve.background.anchors, tracer)]
        observed[:, i] += curve.background.shapes(observations.times) @ tracer
        sentences += _describe_background(anchors, label, observations)
        facts["backgrounds"].append(_anchor_facts(anchors))
        censored = residuals.censored[rows]
        limits = residuals.limits[rows]
        limit = float(np.median(limits[censored] if censored.any() else limits))
        facts["detection_limits"].append(limit if np.isfinite(limit) else None)
        facts["censored"].append(int(censored.sum()))
        if censored.any():
            source = "as the noise suggests" if limit == curve.estimated_limit else "as the flag or the file gives it"
            sentences.append(
                f"{censored.sum():,} readings of {label} count as censored, since they do not exceed the detection "
                f"limit. That is {limit:.3g} above the background, {source}."
            )
    if upstream:
        anchors = list(upstream.curves[0].background.anchors)
        inlet = _rows(upstream)
        sentences.append(f"The inlet has {inlet['rows']:,} rows, from {inlet['from']} to {inlet['until']}.")
        sentences += _describe_background(anchors, "the inlet", upstream)
        facts["inlet"] = inlet | {"background": _anchor_facts(anchors)}
    record = observations.record
    return Account(tuple(sentences), facts, observed, record.censored, names, record.time_unit)


def _rows(observations: Observations) -> dict[str, Any]:
    """Return the numbers of the rows that were used, and their times as the file's clock shows them."""
    lines = observations.record.lines
    return {
        "rows": len(lines),
        "rows_in_file": observations.rows_in_file,
        "lines": [int(lines.min()), int(lines.max())],
        "start": observations.describe_time(0),
        "from": observations.describe_time(observations.times[0]),
        "until": observations.describe_time(observations.times[-1]),
    }


def _describe_rows(observations: Observations, names: tuple[str, ...]) -> str:
    rows = _rows(observations)
    columns = f" of {', '.join(filter(None, names))}" if any(names) else ""
    return (
        f"Used {rows['rows']:,} of {rows['rows_in_file']:,} rows{columns}: lines {rows['lines'][0]} to "
        f"{rows['lines'][1]}, from {rows['from']} to {rows['until']}. Time counts from {rows['start']}"
        f"{', in seconds' if observations.record.clock else ''}."
    )


def _anchor_facts(anchors: list[Anchor]) -> list[dict[str, Any]]:
    return [
        {"time": own.time, "level": own.level, "interval": [own.level - own.width, own.level + own.width]}
        for own in anchors
    ]


def _describe_background(anchors: list[Anchor], label: str, observations: Observations) -> list[str]:
    """Return a sentence on a background that was estimated, and none on one that was stated."""
    clock = observations.describe_time
    parts = [
        f"{own.level:.5g} +/- {own.width:.2g} "
        f"({len(own.times):,} rows, {clock(own.times[0])} to {clock(own.times[-1])})"
        for own in anchors
        if len(own.times)
    ]
    if len(parts) == 2:
        return [f"The background of {label} drifts from {parts[0]} to {parts[1]}."]
    return [f"The background of {label} is {part}." for part in parts]
