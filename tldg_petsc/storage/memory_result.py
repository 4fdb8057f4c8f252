"""A result without a file: each rank keeps its own cells of each snapshot."""

import zlib
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..problem import Array
from ..runtime.parallel import Comm, total
from ..settings import Settings
from ..space.interface import Space
from .result import Result
from .result_layout import attributes, field_names, series_layout, series_path


class MemoryResult:
    def __init__(self, settings: Settings, space: Space, steps: list[int]) -> None:
        self.comm, self.attributes, axes = space.comm, attributes(settings), settings.problem.axes
        cells = space.cell_boxes.indices(self.comm.rank)
        self.corner = [numbers[0] for numbers in cells]
        shape = (len(steps), *map(len, cells), *[space.degree + 1] * len(axes))
        self.data: dict[str, Any] = {
            "mesh": {axis.name: axis.edges(np.arange(axis.cells + 1)) for axis in axes},
            "series": {
                name: np.full(shape, fill, kind)
                for name, (shape, kind, fill) in series_layout(settings).items()
                if series_path(name).startswith("series/")
            },
            "snapshots": {
                "time": np.full(len(steps), np.nan),
                "step": np.array(steps),
                "l2_error": np.full(len(steps), np.nan),
                **{name: np.empty(shape) for name in field_names(settings)},
            },
        }

    def write_series(self, first: int, series: dict[str, Array]) -> None:
        for name, stored in self.data["series"].items():
            stored[first : first + len(series[name])] = series[name]

    def write_snapshot(self, index: int, t: float, fields: dict[str, Array], error: float) -> None:
        for name, values in (fields | {"l2_error": np.array(error), "time": np.array(t)}).items():
            self.data["snapshots"][name][index] = values

    def finish(self, status: str) -> None:
        self.attributes["status"] = status

    def result(self) -> Result:
        combine = partial(_summed, self.comm) if self.comm.size > 1 else None
        return Result(partial(nullcontext, self.data), self.attributes, None, self.corner, combine)


def _summed(comm: Comm, points: Array, values: Array) -> Array:
    if len(set(comm.allgather(zlib.crc32(points.tobytes())))) > 1:
        raise InputError("a result in memory is spread over the ranks, so all must ask for the same points.")
    return np.asarray(total(comm, values))
