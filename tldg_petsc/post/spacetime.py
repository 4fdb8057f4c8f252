"""u along x against time; in 2D and 3D, on the line through the chosen point."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..io.result import Result
from ..model.functions import Array
from .canvas import panels
from .colours import Scale, limits_of
from .maps import pixels_along, through
from .view import View, axis_names, caption, equation, named, quantity, spans_decades


class _Sheet(NamedTuple):
    """u as [snapshot, pixel], between these edges."""

    x: Array
    t: Array
    u: Array
    point: Array


def _sheet(result: Result, view: View) -> _Sheet:
    times = result.times
    point = through(result, view, -1)
    if len(times) < 2:
        raise InputError(f"--kind spacetime: {result.path} has one snapshot. Run it with more -tldg_snapshots.")
    x, centres = pixels_along(result, 0, 1200)
    points = np.tile(point, (len(centres), 1))
    points[:, 0] = centres
    u = result._along(points, range(len(times)))
    if spans_decades(times):
        return _Sheet(x, np.concatenate([times[1:2], np.sqrt(times[2:] * times[1:-1]), times[-1:]]), u[1:], point)
    return _Sheet(x, np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]]), u, point)


def draw(all_axes: Sequence[Any], results: Sequence[Result], view: View) -> None:
    """Each species has one colour scale."""
    sheets = [_sheet(result, view) for result in results]
    species = {}
    for name in {result._name for result in results}:
        own = [sheet.u for sheet, result in zip(sheets, results) if result._name == name]
        species[name] = Scale(limits_of(own), "u" in view.log, limits_of([u[-(-len(u) // 10) :] for u in own]))
    for axes, sheet, result, label in zip(all_axes, sheets, results, view.labels):
        scale = species[result._name]
        names = axis_names(result)
        drawn = axes.pcolormesh(sheet.x, sheet.t, scale.clipped(sheet.u), rasterized=True, **scale.style)
        scale.add_bar(drawn, [axes], quantity(result))
        line = "".join(f", at {equation(name, place)}" for name, place in zip(names[1:], sheet.point[1:]))
        axes.set(xlabel=f"${names[0]}${line}", ylabel="$t$", title=named(caption(result), label, results, ": "))
        if spans_decades(result.times):
            axes.set_yscale("log")


def spacetime(results: Sequence[Result], view: View) -> Any:
    figure, all_axes = panels(len(results), 2, 6.0, 4.2)
    draw(all_axes, results, view)
    return figure
