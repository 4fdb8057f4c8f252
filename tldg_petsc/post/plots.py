"""The kinds of picture, and animations. Fields are evaluated as the polynomials that they are."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..storage.result import Result
from . import curves, maps
from .canvas import matplotlib
from .colours import limits_of
from .view import View, spread

_MOST_FRAMES, _SURVEYED = 200, 8


def fields(results: Sequence[Result], view: View) -> Any:
    if len({result._dimension for result in results}) > 1:
        raise InputError("these results differ in dimension. Draw them separately, or use --kind probes or moments.")
    return (curves.profiles if results[0]._dimension == 1 else maps.maps)(results, view)


def animate(results: Sequence[Result], view: View, path: Path) -> None:
    """The `fields` picture, with a frame for each snapshot of the first result. All have the same scales."""
    from PIL import Image  # comes with matplotlib

    first = results[0]
    times = view.times or first.times[spread(first, _MOST_FRAMES)].tolist()
    view = replace(view, at=view.at or list(maps.through(first, view, -1)))
    later = replace(view, times=times[len(times) > 1 :: 1 + len(times) // _SURVEYED])  # the first may be a spike
    heights = []
    if first._dimension == 1:
        heights = [axes.get_ylim() for axes in fields(results, later).axes]
    else:
        seen: dict[str, list[Any]] = {}
        for result in results:
            seen.setdefault(result._name, []).extend(panel.u for panel in maps.panels_of(result, "", results, later))
        view = replace(view, limits={name: limits_of(values) for name, values in seen.items()})
    frames = []
    for t in times:
        figure = fields(results, replace(view, times=[t]))
        for axes, limit in zip(figure.axes, heights):
            axes.set_ylim(limit)
            axes.legend(frameon=False, loc="upper right")  # outside, its width would shift the axes
        canvas = matplotlib().backends.backend_agg.FigureCanvasAgg(figure)
        canvas.draw()
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize())
    duration = int(np.clip(4000 / len(frames), 40, 400))
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=duration, loop=0)


KINDS = {
    "fields": fields,
    "probes": curves.probes,
    "fluxes": curves.fluxes,
    "moments": curves.moments,
    "spacetime": maps.spacetime,
}
