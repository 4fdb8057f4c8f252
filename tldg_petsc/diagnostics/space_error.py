"""The estimated error in space of a run's recorded quantities, and the words in which it is reported.

A quantity is either a series, or the snapshots of u. The module `scales` says what its error is relative to.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

# An estimate above this draws a warning. It lies between the error of 10% that must draw one, and that of 0.1% that
# must not. On the problems of `scripts/benchmark estimates`, the estimates are seldom too low by a factor of 3.
TOO_LARGE = 0.03
# A run with a space tolerance promises that the error stays within this many times the tolerance.
PROMISED_FACTOR = 10
_SHAPE = re.compile(r"(\w+_)?(l2_norm|(centre|variance)_[xyz])")


class Deviation(NamedTuple):
    """The largest relative error of one quantity, and the time at which it occurs."""

    relative: float
    t: float


# The keys are the names of the series, and "u" for the snapshots. Each species also has its own, as in "a_u".
SpaceError = Mapping[str, Deviation]


def covered(errors: SpaceError) -> SpaceError:
    """Return the errors that a tolerance covers: those of the snapshots, the probes, the fluxes and the masses.

    The norm, the centre and the variance only describe the shape of u at each level. Their errors are reported, but
    draw no warning, since a point release would otherwise draw one for its first level alone.
    """
    return {name: error for name, error in errors.items() if not _SHAPE.fullmatch(name)}


def worst_name(errors: SpaceError) -> str:
    """Return the quantity with the largest error. Of equal ones, it is the first."""
    return max(errors, key=lambda name: errors[name].relative)


def describe(errors: SpaceError) -> str:
    """Return one line that gives the error of the snapshots, and that of the worst series."""
    series = {name: error for name, error in errors.items() if name != "u" and not name.endswith("_u")}
    text = f"error in space about {errors['u'].relative:.0e} in the snapshots"
    if not series:
        return text
    name = worst_name(series)
    return f"{text}, and at most {series[name].relative:.0e} in the series ({name})"


def complaint(errors: SpaceError, space_tol: float | None) -> str:
    """Return the warning that these errors deserve, or "" if they deserve none."""
    limit = min(TOO_LARGE, PROMISED_FACTOR * space_tol) if space_tol else TOO_LARGE
    poor = {name: error for name, error in covered(errors).items() if error.relative > limit}
    if not poor:
        return ""
    cure = "Give -tldg_space_tol 1e-3, and the run will choose its own cells."
    if space_tol:
        cure = f"They do not meet -tldg_space_tol {space_tol:g}. A new run chooses its cells for the whole time."
    return f"the cells cannot hold the solution: {in_words(poor)}. {cure}"


def in_words(errors: SpaceError) -> str:
    """Return a clause that gives the worst of these errors with its time, and names the other quantities."""
    name = worst_name(errors)
    relative, t = errors[name]
    size = f"about {relative:.0%}" if 0.01 <= relative < 1 else f"about {relative:.0e}"
    if relative >= 1:
        size = "100% or more"
    others = [other for other in errors if other != name]
    also = f" (also affected: {', '.join(others)})" if others else ""
    return f"the error of {name} is {size} at t = {t:g}{also}"


def describe_unbounded(points: Sequence[Sequence[float]]) -> str:
    """Return a line that says what the errors leave out, given the points at which u is infinite."""
    places = " and ".join(dict.fromkeys(f"({', '.join(f'{x:g}' for x in point)})" for point in points))
    return f"u is infinite at {places}, so the errors omit any probe there, and the cells there once they are small"
