"""Sources and boundary values as vectors: F(t) = sum of g(t) times a fixed vector, plus whatever does not separate."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ...errors import InputError
from ...problem import Array, Function, Problem
from ...runtime.parallel import together, total, warn
from ..interface import Load
from .grid import Grid
from .ldg import LineOperator
from .projection import FixedRule, point_mass, project_product, warn_of_zero


class _Always(Function):
    variables = frozenset()

    def __init__(self, label: str) -> None:
        self.label = label

    def __call__(self, **coordinates: object) -> Array:
        return np.ones(())

    def conditions(self) -> list[Function]:
        return []


def source_loads(grid: Grid, problem: Problem, trials: Sequence[float]) -> list[Load]:
    """The source's terms. Those that do not separate are checked at the times `trials`."""
    loads = _loads(grid, problem.source, range(grid.dimension), {}, (), np.ones(()), trials)
    if loads and not total(grid.comm, sum(load.vector is None or load.vector.any() for load in loads)):
        warn_of_zero(grid, problem.source.label, "-tldg_source_point")
    if problem.point_source:
        unit = point_mass(grid, problem.point_source.point)
        loads += _loads(grid, problem.point_source.rate, (), {}, (), unit, ())
    return loads


def boundary_loads(
    grid: Grid, operators: Sequence[LineOperator], sign: float, trials: Sequence[float] = ()
) -> Iterator[Load]:
    """What the boundary values add to the operators' action, times `sign`."""
    for operator in operators:
        a, axis = operator.axis, grid.axes[operator.axis]
        for side, (boundary, place) in enumerate(zip(axis.boundaries, (axis.start, axis.end))):
            nowhere = (slice(0), np.zeros((1,) * (grid.dimension - 1) + (0,)))
            rows, response = operator.boundary.get(side, nowhere)
            others = [b for b in range(grid.dimension) if b != a]
            region = (*[slice(None)] * a, rows)
            response = sign * np.moveaxis(response, -1, a)
            yield from _loads(grid, boundary.value, others, {axis.name: place}, region, response, trials)


def _loads(
    grid: Grid,
    function: Function,
    axes: Sequence[int],
    fixed: dict[str, float],
    region: tuple[slice, ...],
    response: Array,
    trials: Sequence[float],
) -> list[Load]:
    def add(rule: FixedRule, steady: Array, t: float, weight: float, out: Array) -> None:
        out.reshape(grid.shape)[region] += steady * (weight * rule(t))

    def term(factors: list[Function]) -> Load:
        timed = next((factor for factor in factors if "t" in factor.variables), _Always(function.label))
        if timed.variables - {"t"}:
            rule = FixedRule(grid, timed, [a for a in axes if grid.axes[a].name in timed.variables], fixed)
            if rule.axes:
                _warn_if_rough(grid, rule, fixed, trials)
            rest = [a for a in axes if a not in rule.axes]
            steady = project_product(grid, [factor for factor in factors if factor is not timed], rest, fixed)
            return Load(timed, add=partial(add, rule, response * steady))
        vector = np.zeros(grid.shape)
        vector[region] = response * project_product(grid, [f for f in factors if f is not timed], axes, fixed)
        return Load(timed, vector.ravel())

    if function.is_zero:
        return []
    try:
        return [term(factors) for factors in function.products()]
    except InputError:  # a factor may overflow where the product does not
        return [term([function])]


def _warn_if_rough(grid: Grid, rule: FixedRule, fixed: dict[str, float], trials: Sequence[float]) -> None:
    """Try the fixed rule against the adaptive one."""
    for t in trials:
        try:
            accurate = project_product(grid, [rule.function], rule.axes, fixed | {"t": t})
            with together(grid.comm):
                squares = [np.sum((rule(t) - accurate) ** 2), np.sum(accurate**2)]
        except InputError:
            if t == trials[0]:
                raise
            return  # the run keeps its levels up to there, and then says what is wrong
        error, size = np.sqrt(total(grid.comm, squares))
        if error > 0.02 * size:
            warn(
                grid.comm,
                f"{rule.function.label} is too rough for these cells: its projection at t = {t:g} is off by "
                f"{error / (size or error):.0%}. Refine the cells, or write it as an expression of the form g(t)*h(x).",
            )
            return
