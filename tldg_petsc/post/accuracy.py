"""The estimate of the error in space that a run printed, computed again from its stored snapshots."""

import math

import numpy as np

from ..io.result import Result
from ..ldg import error_estimate
from ..ldg.box.jumps import squared_error
from ..mesh.jumps import squared_jumps
from ..model.functions import AXES, Array
from ..model.geometry import CURVATURES, cell_volumes

# This many numbers, which take 32 MB, are read at a time.
_SLAB = 2**22


def spatial_errors(result: Result) -> dict[float, float]:
    """Return the relative estimate at each time that is judged, for the species in which it is largest."""
    each = [_errors(own, result.series["l2_norm"]) for own in result._each().values()]
    return {t: max(estimates[t] for estimates in each) for t in each[0]}


def _errors(result: Result, norms_of_all: Array) -> dict[float, float]:
    """Return the estimates of one species, given the norms of all the species together."""
    steps = result.steps.tolist()
    norms = result.series["l2_norm"]
    estimates = {}
    for step in error_estimate.judged(steps):
        if step < len(norms):
            snapshot = steps.index(step)
            size = norms[step]
            error = size * math.sqrt(_squared_error(result, snapshot, size or 1.0))
            estimates[float(result.times[snapshot])] = error_estimate.relative(
                error, size, norms_of_all[: step + 1].max()
            )
    return estimates


def _squared_error(result: Result, snapshot: int, scale: float) -> float:
    """Return the square of the estimate for one snapshot, divided by `scale`. A box is read in slabs."""
    if result._mesh:
        mesh = result._mesh.mesh
        coefficients = result.coefficients(snapshot) / scale
        return squared_jumps(mesh.shapes(), mesh.neighbours, np.arange(len(mesh.cells)), coefficients, result.degree)
    widths = [np.diff(edges) for edges in result.edges]
    options = result.options
    curvature = CURVATURES[options.get("tldg_coordinates", "cartesian")]
    widths[0] = cell_volumes(result.edges[0][:-1], result.edges[0][1:], curvature)
    periodic = [options.get(f"tldg_bc_{name}min", options.get("tldg_bc")) == "periodic" for name in AXES]
    alone = [len(width) == 1 for width in widths]
    rows = max(1, _SLAB // math.prod(map(len, widths[1:])) // (result.degree + 1) ** len(widths))
    square = 0.0
    with result._source() as data:
        before = result._read(data, snapshot, "u", (slice(-1, None),)) / scale if periodic[0] else None
        for first in range(0, len(widths[0]), rows):
            slab = result._read(data, snapshot, "u", (slice(first, first + rows),)) / scale
            below = [before, *(slab.take([-1], a) if periodic[a] else None for a in range(1, len(widths)))]
            square += squared_error(slab, [widths[0][first : first + rows], *widths[1:]], below, alone)
            before = slab[-1:]
    return square
