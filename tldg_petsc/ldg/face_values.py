"""The diffusive flux on the faces where Kirchhoff's potential ends: between two materials, and on a Robin boundary.

There u is continuous but Phi is not, and the trace of a dry cell's polynomial says nothing of u on the face. So that
value is an unknown of its own, as in a hybridised interior penalty method. In this module it is called v. The flux from
a cell into the face is

    q(v) = -d Phi / dn + sigma (Phi - Phi(v)),

with the cell's own Phi, and a penalty sigma of the order (k + 1)^2 / h. Beyond a boundary there is no cell, and the
flux into the face is q_outer(v) = g - r v. At each point of such a face, v is the root of q_inner(v) + q_outer(v) = 0.
At degree 0 on a box, this is the finite volume method's two-point flux, with the harmonic mean of two constant kappas.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ..model.functions import Array
from .coefficient import Coefficient, EvaluationContext
from .duals import Dual, chain_rule
from .faces import Faces
from .kirchhoff import KappaOfU, Kirchhoff
from .operators import DiscreteOperator

# The root is found to this fraction of the fluxes' size. One more Newton correction then squares the error.
_TOLERANCE = 1e-7
_MOST_ITERATIONS = 60  # Bisection alone reaches the last bit in as many.


class _Outflow(Protocol):
    """The flux from one side of the faces into them, at the points that are being solved for."""

    def __call__(self, v: Array) -> tuple[Array, Array]:
        """Return q(v), and the conductance -dq/dv."""

    def with_slopes(self, v: Array) -> Dual:
        """Return q(v) at all the faces' points, with its derivatives with respect to the states at a fixed v."""


class Condition(NamedTuple):
    """A boundary's condition, under which g - r u flows in at the masked points."""

    points: Array
    value: Coefficient
    robin: float


class _Side(NamedTuple):
    """One side of the faces."""

    trace: DiscreteOperator
    points: dict[str, Array]
    flux: Array  # These are the values of `Faces.one_sided_fluxes`.


class FaceValues:
    """The faces, among one set, on which one species is solved for."""

    def __init__(
        self, kirchhoff: Kirchhoff, faces: Faces, points: Sequence[dict[str, Array]], conditions: Sequence[Condition]
    ) -> None:
        """`points` holds the coordinates on the inner side and on the outer."""
        self._kirchhoff = kirchhoff
        self._conditions = conditions
        self._mask = np.any([faces.between_materials, *(condition.points for condition in conditions)], axis=0)
        self._is_wall = faces.is_on_boundary[self._mask]
        self._last = np.full(len(self._is_wall), np.nan)  # The last roots are the first guesses.
        fluxes = faces.one_sided_fluxes() if self._mask.any() else ()
        self._sides = list(map(_Side, (faces.inner, faces.outer), points, fluxes))

    def flux(
        self, context: EvaluationContext, w: Array, traces: Sequence[Mapping[str, Dual]], with_slopes: bool
    ) -> Dual:
        """Return the flux along the normal for each unit of area, which is zero on all other faces.

        w is `Potential.w`, and `traces` holds the species on each side.
        """
        mask = self._mask
        is_wall = self._is_wall
        if not len(is_wall):
            return Dual(np.zeros(len(mask)), {})
        cells = [_Cell(self._kirchhoff, side, mask, context, w, own) for side, own in zip(self._sides, traces)]
        wall = _Wall(self._kirchhoff.name, self._conditions, self._sides[1].points, mask, context, traces[1])
        outflows: list[list[_Outflow]] = [[cells[0]], []]
        if not is_wall.all():
            outflows[1].append(cells[1])
        if is_wall.any():
            outflows[1].append(wall)

        def evaluate(v: Array) -> Array:
            """Return [side, (q, conductance), point]."""
            return np.array([np.sum([outflow(v) for outflow in own], axis=0) for own in outflows])

        # The root lies within the range of a polynomial through the nodal values, or where the condition pulls it.
        lower = np.minimum(cells[0].lower, cells[1].lower)
        upper = np.maximum(cells[0].upper, cells[1].upper)
        if is_wall.any():
            middle = (lower + upper) / 2
            inflow, conductance = wall(middle)
            target = middle + 2 * np.divide(inflow, conductance, out=np.zeros(len(middle)), where=conductance > 0)
            lower = np.fmin(lower, target)
            upper = np.fmax(upper, target)
        v, found, is_root, is_bracketed = _root(evaluate, self._last, lower, upper, cells[0].size + cells[1].size)
        self._last = v

        flux = Dual(np.zeros(len(mask)), {})
        for i, weight in enumerate(_weights(found, is_root, is_bracketed, is_wall) * [[1], [-1]]):
            side = Dual(_scattered(found[i, 0], mask), {})
            if with_slopes or not np.isfinite(side.value).all():  # This evaluation also notes any fault.
                side = sum((outflow.with_slopes(v) for outflow in outflows[i]), side * 0.0)
            flux += side * _scattered(weight, mask)
        return flux


def _scattered(values: Array, mask: Array) -> Array:
    """Return an array with the values at the masked points, and zero elsewhere."""
    whole = np.zeros((len(mask), *values.shape[1:]))
    whole[mask] = values
    return whole


def _root(
    evaluate: Callable[[Array], Array], guess: Array, lower: Array, upper: Array, size: Array
) -> tuple[Array, Array, Array, Array]:
    """Find where the two sides' fluxes add up to zero, by Newton's method with bisection as a safeguard.

    Return v, what `evaluate` gives there, whether it is a root, and whether the sum was seen to change sign. Where it
    does neither, v is one of the limits.
    """
    v = np.where(np.isnan(guess), (lower + upper) / 2, guess.clip(lower, upper))
    has_tried_lower = np.zeros(len(v), bool)
    has_tried_upper = np.zeros(len(v), bool)
    trial = evaluate(v)
    found = trial
    tried = v
    for iteration in range(_MOST_ITERATIONS):
        is_usable = np.isfinite(trial).all(axis=(0, 1))
        # The sum falls as v rises. A value that a function cannot take counts as lying beyond the root.
        is_low = np.where(is_usable, trial[:, 0].sum(axis=0) > 0, tried < v)
        lower = np.where(is_low, tried, lower)
        upper = np.where(is_low, upper, tried)
        has_tried_lower |= is_low
        has_tried_upper |= ~is_low
        v = np.where(is_usable, tried, v)
        found = np.where(is_usable, trial, found)

        excess, conductance = found.sum(axis=0)
        resolution = 4 * np.spacing(np.abs(v))
        allowed = _TOLERANCE * (size + np.abs(found[:, 0]).sum(axis=0)) + resolution * np.abs(conductance)
        is_solved = ~(np.abs(excess) > allowed)
        is_done = is_solved | ~(upper - lower > resolution)
        if is_done.all() or iteration == _MOST_ITERATIONS - 1:
            break
        newton = v + excess / np.where(conductance > 0, conductance, np.nan)
        limit = np.where(excess > 0, upper, lower)
        tried = np.where(has_tried_lower & has_tried_upper, (lower + upper) / 2, limit)
        tried = np.where(is_done, v, np.where((lower < newton) & (newton < upper), newton, tried))
        trial = evaluate(tried)
    return v, found, is_solved, has_tried_lower & has_tried_upper


def _weights(found: Array, is_root: Array, is_bracketed: Array, is_wall: Array) -> Array:
    """Return the weights of q_inner and of -q_outer in the flux.

    At a root the two are equal. Weighting each by the other side's conductance makes the flux stationary in v, so that
    its derivatives can be taken at a fixed v. There may be no root ahead of a front, where a polynomial undershoots.
    The flux is then the boundary's, or the smaller of the two if they agree in sign, or else zero. If the sum changes
    sign without a root, the boundary's value jumps at v, as a thermostat's does, and the flux is the cell's.
    """
    fluxes = found[:, 0] * [[1], [-1]]
    conductances = found[:, 1]
    total = conductances.sum(axis=0)
    inner_is_smaller = np.abs(fluxes[0]) <= np.abs(fluxes[1])
    smaller = np.array([inner_is_smaller, ~inner_is_smaller]) & (np.sign(fluxes[0]) == np.sign(fluxes[1]))
    otherwise = np.where(is_wall, np.array([[False], [True]]) ^ (is_bracketed & ~is_root), smaller)
    has_root = is_root | (is_bracketed & ~is_wall)
    return np.asarray(np.where(has_root & (total > 0), conductances[::-1] / np.where(total > 0, total, 1), otherwise))


class _Cell:
    """The flux out of the cells on one side. It is zero where that side lies beyond a boundary."""

    def __init__(
        self,
        kirchhoff: Kirchhoff,
        side: _Side,
        mask: Array,
        context: EvaluationContext,
        w: Array,
        traces: Mapping[str, Dual],
    ) -> None:
        self._kirchhoff = kirchhoff
        self._side = side
        self._mask = mask
        self._context = context
        self._frozen = kirchhoff.frozen(side.points, traces)
        self._arguments = {name: argument.value[mask] for name, argument in self._frozen.items()}

        columns = side.trace.ungrouped.columns[mask]
        u, one = kirchhoff.at_columns(w, columns)
        self._weights = side.flux[mask] * one * (columns >= 0)
        self._sigma = self._weights.sum(axis=1)
        is_read = self._weights != 0
        self._base = u[np.arange(len(u)), self._weights.argmax(axis=1)]
        self._u = np.where(is_read, u, self._base[:, None])
        self._at_base, self.size = self._flux_at_base(self._arguments)

        has_cell = is_read.any(axis=1)
        margin = np.ptp(self._u, axis=1) * np.abs(self._weights).sum(axis=1) / np.where(has_cell, self._sigma, 1)
        self.lower = np.where(has_cell, self._u.min(axis=1) - margin, np.inf)
        self.upper = np.where(has_cell, self._u.max(axis=1) + margin, -np.inf)

    def _flux_at_base(self, arguments: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return q for v = the base, which is one of the nodal values, and the sum of its terms' magnitudes."""
        width = self._u.shape[1]
        kappa = self._kappa(self._context, {name: np.repeat(x, width) for name, x in arguments.items()})
        potentials = self._kirchhoff.quadrature.integrals(kappa, np.repeat(self._base, width), self._u.ravel())
        terms = self._weights * potentials.reshape(-1, width)
        return terms.sum(axis=1), np.abs(terms).sum(axis=1)

    def _kappa(self, context: EvaluationContext, arguments: Mapping[str, Array]) -> KappaOfU:
        return KappaOfU(self._kirchhoff.kappa, context, self._kirchhoff.name, arguments)

    def _potential(self, kappa: KappaOfU, v: Array) -> Array:
        return self._kirchhoff.quadrature.integrals(kappa, self._base, np.where(self._sigma > 0, v, self._base))

    def __call__(self, v: Array) -> tuple[Array, Array]:
        kappa = self._kappa(replace(self._context), self._arguments)  # An error at a trial value is no fault.
        at_v = kappa(np.arange(len(v)), np.where(self._sigma > 0, v, self._base)[:, None])[:, 0]
        return self._at_base - self._sigma * self._potential(kappa, v), self._sigma * at_v

    def with_slopes(self, v: Array) -> Dual:
        mask = self._mask
        kappa = self._kappa(self._context, self._arguments)
        q = self._at_base - self._sigma * self._potential(kappa, v)
        partials = []
        for name, argument in self._frozen.items():
            if argument.slopes:  # This is another species, and its derivative is a difference quotient.
                moved = self._arguments | {name: self._context.perturbed(name, self._arguments[name])}
                beside = self._flux_at_base(moved)[0] - self._sigma * self._potential(
                    self._kappa(self._context, moved), v
                )
                partials.append((_scattered((beside - q) / (moved[name] - self._arguments[name]), mask), argument))
        slopes = chain_rule(partials)
        at_nodes = kappa(np.arange(len(v)), self._u)
        trace = self._side.trace
        entries = DiscreteOperator(trace.columns, self._side.flux * _scattered(at_nodes, mask), trace.group)
        slopes[entries, self._kirchhoff.index] = 1.0
        return Dual(_scattered(q, mask), slopes)


class _Wall:
    """What the boundaries let in, g - r v. It is zero at other points."""

    def __init__(
        self,
        name: str,
        conditions: Sequence[Condition],
        points: dict[str, Array],
        mask: Array,
        context: EvaluationContext,
        traces: Mapping[str, Dual],
    ) -> None:
        self._name = name
        self._conditions = conditions
        self._points = points
        self._mask = mask
        self._context = context
        self._traces = traces

    def _inflow(self, context: EvaluationContext, traces: Mapping[str, Dual]) -> Dual:
        v = traces[self._name]
        inflow = v * 0.0
        for points, value, robin in self._conditions:
            inflow += value(context, self._points, traces, points) - v * (robin * points)
        return inflow

    def __call__(self, v: Array) -> tuple[Array, Array]:
        traces = {name: Dual(trace.value, {}) for name, trace in self._traces.items()}
        traces[self._name] = Dual(_scattered(v, self._mask), {_BY_V: 1.0})
        inflow = self._inflow(replace(self._context), traces)  # A trial value that g cannot take is no fault.
        return inflow.value[self._mask], -np.broadcast_to(inflow.slopes[_BY_V], len(self._mask))[self._mask]

    def with_slopes(self, v: Array) -> Dual:
        return self._inflow(self._context, {**self._traces, self._name: Dual(_scattered(v, self._mask), {})})


# This is the key, among a Dual's slopes, of the derivative with respect to v.
_BY_V = DiscreteOperator(np.zeros((0, 0)), np.zeros((0, 0))), -1
