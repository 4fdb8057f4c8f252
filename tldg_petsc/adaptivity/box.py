"""The refinement of a box, which adds edges along each axis. The cells stay a tensor product, as the fast solvers need.

A cell is divided evenly where the solution is smooth. At a boundary, a jump in the data or a point release, the
solution may be singular or have a thin layer. There the cell is graded geometrically, which gains many halvings in one
pass.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..expressions.frozen import in_space_alone
from ..expressions.jumps import TooManyJumps, changes_of
from ..ldg.box.cuts import breakpoints
from ..model.functions import Array
from ..model.geometry import Axis
from ..model.problem import Problem
from ..model.settings import Settings
from .interface import FINEST, Refinement
from .marking import SINGULAR_PEAK, pieces_for

# In each dimension, one pass divides a cell into at most this many equal pieces. A cell that misses the solution
# altogether gives a poor forecast, and more axes multiply the cost of a generous one.
_MOST_PIECES = {1: 16, 2: 4, 3: 3}
# In each dimension, graded cells shrink by this ratio, and one pass makes at most the next number of them at a place.
_GRADING_RATIO = {1: 2, 2: 3, 3: 3}
_MOST_GRADED = {1: 10, 2: 4, 3: 3}
# The error at a singular place is taken to be proportional to h to this power. Only 2D and 3D have corners, at which it
# falls more slowly than in a layer.
_SINGULAR_ORDER = {1: 2, 2: 1, 3: 1}
# An expression's conditions are sampled at this many points, and at most this many of their changes get a face.
_SAMPLES = 2**12
_MOST_JUMPS = 10_000


class BoxRefiner:
    """The `Refiner` of a box."""

    def __init__(self, settings: Settings) -> None:
        problems = settings.problems
        self._functions = [function for problem in problems for function in problem.functions]
        unknowns = settings.problem.coupling.unknowns
        final_time = settings.stepping.final_time
        self._frozen = [own for function in self._functions for own in in_space_alone(function, unknowns, final_time)]
        # For each axis, these are the places at which the solution may be singular.
        self._singular_places = []
        for a, axis in enumerate(settings.problem.axes):
            releases = [point[a] for problem in problems for point in problem.release_points]
            self._singular_places.append(np.array([axis.start, axis.end, *releases, *self._jumps(axis)]))

    def _jumps(self, axis: Axis) -> Iterator[float]:
        """Yield the places along an axis at which some expression has a jump or a kink."""
        samples = np.linspace(axis.start, axis.end, _SAMPLES)
        for function in self._functions:
            with suppress(TooManyJumps):
                for before, after in changes_of(function.conditions(axis.name) or [], axis.name, samples, _MOST_JUMPS):
                    yield _shortest_decimal(before, after, axis.rounding / 4)

    def first_cells(self, problem: Problem) -> Refinement:
        """Put a face on each singular place, and more faces round any detail of the data that the cells would miss."""
        axes = [_with_edges(axis, places) for axis, places in zip(problem.axes, self._singular_places)]
        edges = []
        for a, axis in enumerate(axes):
            details = [np.zeros(0)]
            # An expression shows its factors of one coordinate. Any function can be sampled once t and u are frozen.
            with_parts = [own for own in self._functions if own.parts(axis.name) is not None]
            for function in dict.fromkeys([*with_parts, *self._frozen]):
                with suppress(InputError):  # A Python function may refuse the value at which the unknowns are frozen.
                    details.append(breakpoints(function, axes, a, np.arange(axis.cells)))
            edges.append(axis.with_edges(np.concatenate(details)))
        return _refinement(axes, edges)

    def refined(self, problem: Problem, error_ratios: Sequence[Array]) -> Refinement:
        edges = []
        for axis, places, error_ratio in zip(problem.axes, self._singular_places, error_ratios):
            edges.append(axis.with_edges(_new_edges(axis, places, error_ratio, problem)))
        return _refinement(problem.axes, edges)

    def place_of(self, problem: Problem, error_ratios: Sequence[Array]) -> dict[str, float]:
        worst = max(error_ratio.max() for error_ratio in error_ratios)
        return {
            axis.name: float(axis.points(np.array([error_ratio.argmax()]), np.zeros(1))[0])
            for axis, error_ratio in zip(problem.axes, error_ratios)
            if SINGULAR_PEAK**2 * error_ratio.max() >= worst
        }


def _new_edges(axis: Axis, singular_places: Array, error_ratio: Array, problem: Problem) -> Array:
    """Return the edges that divide the marked cells of one axis."""
    edges = axis.edges(np.arange(axis.cells + 1))
    widths = np.diff(edges)
    finest = max(FINEST * (axis.end - axis.start), 1e3 * axis.rounding)
    ratio = _GRADING_RATIO[problem.dimension]
    is_singular = np.zeros(len(edges), bool)
    is_singular[np.searchsorted(edges, singular_places - 2 * axis.rounding).clip(max=axis.cells)] = True

    # A cell is graded towards a singular end if its error ratio is far above that of the cell at its other end.
    beside = np.pad(error_ratio, 1)
    towards_lower = is_singular[:-1] & (error_ratio > SINGULAR_PEAK * beside[2:] * ~is_singular[1:])
    towards_upper = is_singular[1:] & (error_ratio > SINGULAR_PEAK * beside[:-2] * ~is_singular[:-1])
    pieces = np.ceil(pieces_for(error_ratio, problem.degree, _MOST_PIECES[problem.dimension]))
    is_graded = (towards_lower | towards_upper) & (pieces > 2)
    if problem.dimension > 1:
        pieces[is_graded] = 1 + (towards_lower & towards_upper)[is_graded]
    pieces = np.minimum(pieces, widths // finest).clip(min=1).astype(int)
    cells = np.repeat(np.arange(axis.cells), pieces)
    even = edges[cells] + widths[cells] * (np.arange(len(cells)) - np.searchsorted(cells, cells)) / pieces[cells]

    distances = (widths / pieces)[:, None] / ratio ** np.arange(1, _MOST_GRADED[problem.dimension] + 1)
    wanted = widths / pieces / np.maximum(error_ratio, 1) ** (1 / _SINGULAR_ORDER[problem.dimension])
    is_needed = is_graded[:, None] & (ratio * distances > wanted[:, None])
    is_needed &= distances >= finest
    at_lower = (edges[:-1, None] + distances)[is_needed & towards_lower[:, None]]
    at_upper = (edges[1:, None] - distances)[is_needed & towards_upper[:, None]]
    return np.concatenate([even, at_lower, at_upper])


def _shortest_decimal(before: float, after: float, slack: float) -> float:
    """Return the place of a jump. A number of a few digits that lies there is the one that the user wrote."""
    candidates = (0.0, *(float(f"{after:.{digits}g}") for digits in range(1, 13)))
    return next((x for x in candidates if before - slack <= x <= after + slack), after)


def _with_edges(axis: Axis, extra: Array) -> Axis:
    edges = axis.with_edges(extra)
    return replace(axis, cells=len(edges) - 1, grading=None, listed_edges=edges)


def _refinement(axes: Sequence[Axis], edges: Sequence[Array]) -> Refinement:
    options: dict[str, object] = {f"extra_edges_{axis.name}": own[1:-1] for axis, own in zip(axes, edges)}
    return Refinement(options, math.prod(len(own) - 1 for own in edges))
