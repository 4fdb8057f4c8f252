"""The checks of a fitted reach that go beyond the shape of its curve: its mass, its bounds and its own smoothness."""

import math
from dataclasses import replace

import numpy as np

from ..model.functions import Array
from .checks import Doubt, Fitted, check_curve, check_variance
from .curve import Curve
from .detection import BLANK_DEVIATIONS
from .estimate import Estimate
from .parameters import ALPHA, CAPACITY, DECAY, GAIN, KAPPA, LAMBDA, OURS, VELOCITY, parameters
from .transform import Transform

# The calibrations of two loggers may differ enough to give this recovery.
_HIGHEST_RECOVERY = 1.2
# Dilution by other water may explain a recovery as low as this.
_LOWEST_RECOVERY = 0.01
# A gain is an extrapolation if the record shows less than this fraction of it.
_LEAST_SHOWN = 0.1
# The model's curve is looked at on a grid of this many times, which need not be those of the readings.
_GRID = 4000
# A curve that dips below zero by this fraction of its peak is ringing.
_RINGING = 0.01
# A parameter is at a bound if its logarithm lies this close to it. A descent slows down before it arrives.
_NEAR_BOUND = 1.0
# Outside these Peclet numbers, either the flow or the dispersion has no effect that readings could show.
_PECLET = (1e-3, 1e6)
# At alpha = 1 the exchange is a mere retardation, so the velocity could be anything.
_HIGHEST_ALPHA = 0.99
# A reading belongs to the peak if it exceeds this fraction of it.
_IN_PEAK = 0.1


def check_reach(best: Estimate, simplest: Estimate, tried_power_law: bool) -> list[Doubt]:
    """Return the doubts about the fit of a reach. A missed tail is mentioned only if all else is well.

    `simplest` is the simplest model that fits as well as the `best`. The shape and the bounds are checked on that one,
    because parameters that the data do not need may wander without any harm.
    """
    curve = best.search.curve
    readings = curve.readings
    if curve.upstream:  # The noise of a measured inlet passes into the model.
        passed_on = min(parameters(best.point).gain, 1) * curve.upstream.curves[0].noise
        readings = replace(readings, noise=math.hypot(readings.noise, passed_on))
    fitted = Fitted(readings, simplest.curve[:, 0], simplest.model_errors)
    tail_cure = _tail_cure(best.search.residuals.kind, tried_power_law)
    grid = np.linspace(0, curve.times[-1], _GRID)
    fine = Transform(grid, curve.distance, curve.release, best.search.finest)(parameters(best.point)._replace(gain=1))
    doubts = [
        *curve.doubts,
        *_check_start(curve),
        *_check_sampling(curve),
        *check_curve(fitted, "the curve", curve.observations.describe_time, tail_cure),
        *(_check_gain(best, grid, fine) if GAIN in best.constraints.free else ()),
        *_check_ringing(best, fine),
        *_check_bounds(simplest),
        *check_variance([fitted], "check the columns, --start, --background and the release."),
    ]
    return [doubt for doubt in doubts if not doubt.is_about_tail] or doubts


def _tail_cure(residuals: str, tried_power_law: bool) -> str:
    """Return the advice for a missed tail, given the kind of residuals that was used."""
    cures = [] if tried_power_law else ["--model power_law"]
    cures += {"linear": ["--residuals log, or sqrt"], "sqrt": ["--residuals log"], "log": []}[residuals]
    advice = f"Try {' with '.join(cures)}." if cures else "No one power law fits all of it."
    return f"{advice} If the background changes, give --background drift."


def _check_start(curve: Curve) -> list[Doubt]:
    """Return a doubt if the tracer is already there at the release, although the model has none then."""
    is_at_release = curve.times[0] < curve.times[1] / 4 and not curve.release.inlet
    heights = curve.values - curve.readings.offset
    if not is_at_release or heights[:2].min() < _IN_PEAK * heights.max() + BLANK_DEVIATIONS * curve.readings.noise:
        return []
    warning = (
        f"the curve is already {curve.values[0]:.3g} above its background at the release, at "
        f"{curve.observations.describe_time(0)}. Check --start and --background."
    )
    return [Doubt("the tracer is there before its release", warning)]


def _check_sampling(curve: Curve) -> list[Doubt]:
    """Return a doubt if the whole peak is one reading, which may as well be a spike."""
    heights = np.abs(curve.values - curve.readings.offset)
    if np.sum(heights > _IN_PEAK * heights.max()) > 1:
        return []
    time = curve.observations.describe_time(curve.times[heights.argmax()])
    warning = (
        f"the peak is a single reading, at {time}. If that is a spike, remove it or choose other rows. Otherwise the "
        "curve is sampled too coarsely for a fit."
    )
    return [Doubt("its peak is a single reading", warning)]


def _check_gain(best: Estimate, grid: Array, fine: Array) -> list[Doubt]:
    """Return a doubt if the recovery is impossible, or if the gain lies mostly beyond the record.

    `fine` is the model's curve on the `grid`, for a gain of 1. The fraction of the gain that the record shows is the
    area of that curve over the area of the release, or its peak over the release's if that is more, as for a step.
    """
    release = best.search.curve.release
    p = parameters(best.point)
    if release.inlet and not _LOWEST_RECOVERY < p.gain < _HIGHEST_RECOVERY:
        warning = (
            f"the recovery is {p.gain:.3g} times what passed the inlet. Check that each file has its own background, "
            "as with --background auto, that both have one unit and one clock, and that the inlet is the upstream one."
        )
        return [Doubt("its recovery is impossible" if p.gain > 1 else "its recovery is next to nothing", warning)]
    if p.decay:  # Tracer that has decayed is not missing from the record, so the curve is taken without decay.
        curve = best.search.curve
        fine = Transform(grid, curve.distance, release, best.search.finest)(p._replace(gain=1, decay=0))
    fine = np.abs(fine)
    area = max(fine.sum() * grid[1], np.diff(best.search.curve.times) @ best.curve[1:, 0] / p.gain)
    if release.inlet:
        inlet = np.abs(release.inlet(t=grid))
        shown = max(area / (inlet.sum() * grid[1]), fine.max() / inlet.max())
    else:
        shown = max(area / release.duration, fine.max()) if release.duration else area
    if shown > _LEAST_SHOWN:
        return []
    warning = (
        f"the gain is {p.gain:.3g}, but the record shows only {max(shown, 0):.1g} of it. Check --start, --until and "
        "--background. If the mass is known, give it with --fix gain."
    )
    return [Doubt("its gain lies far beyond what was measured", warning)]


def _check_ringing(best: Estimate, fine: Array) -> list[Doubt]:
    """Return a doubt if the model's curve dips below zero by more than any dips of a measured inlet explain."""
    inlet = best.search.curve.release.inlet
    if fine.min() >= min(inlet.values.min() if inlet else 0, 0) - _RINGING * np.abs(fine).max():
        return []
    warning = (
        "the fitted curve oscillates between the readings, because the model is far sharper than they are. Check "
        "--start and the columns, or hold the dispersion with --fix kappa."
    )
    return [Doubt("its curve oscillates", warning)]


def _check_bounds(best: Estimate) -> list[Doubt]:
    """Return a doubt for each free parameter that has run to the end of its range.

    Some bounds are no fault. With no capacity, an extreme lambda or alpha = -1, a model merely turns into a simpler
    one. A huge capacity is a fault only if the cut-off 1/lambda lies within the record. A tracer need not decay at all.
    """
    search = best.search
    point = best.point
    peclet = point[VELOCITY] + math.log(search.curve.distance) - point[KAPPA]
    is_low = point < search.low + _NEAR_BOUND
    is_high = point > search.high - _NEAR_BOUND
    at_bound = {
        VELOCITY: is_low[VELOCITY] or is_high[VELOCITY] or peclet < math.log(_PECLET[0]),
        KAPPA: is_low[KAPPA] or is_high[KAPPA] or peclet > math.log(_PECLET[1]),
        CAPACITY: is_high[CAPACITY] and point[LAMBDA] > -math.log(search.end),
        ALPHA: point[ALPHA] > _HIGHEST_ALPHA,
        DECAY: is_high[DECAY],
    }
    values = parameters(point)
    return [
        Doubt(
            f"{OURS[entry].name} is at its bound",
            f"{OURS[entry].name} has run to the bound of its range, at {values[entry]:.3g}. Check --start, --distance "
            "and the kind of release, or give its value with --fix.",
        )
        for entry in best.constraints.free
        if at_bound.get(entry)
    ]
