"""The L2 projection onto the cells of a mesh, or onto some faces, by adaptive quadrature.

A simplex is halved across its longest edge until a polynomial fits its samples. Interval bounds reveal features that
lie between the samples.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...mesh import bernstein
from ...mesh.reference_simplex import Simplex, quadrature
from ...mesh.shapes import edges_of
from ...model.functions import AXES, Array, Function
from ...runtime.parallel import MPI, allreduce, collective_errors
from ..sampling import beyond_samples, possible_error, require_finite, warn_if_unresolved
from .cells import Cells, batches, just_inside

# A piece is resolved if a polynomial fits its samples to this fraction of their peak. The rule is exact to twice that
# polynomial's degree, and so errs by far less.
_SMOOTH = 1e-4
# Refinement stops after this many evaluations over all the ranks, which take a few seconds.
_BUDGET = 4_000_000
# A piece is halved at most this often. That shortens each edge of a tetrahedron by 2^40, which is near rounding.
_DEEPEST = 120


class Product(Function):
    """The product of some functions."""

    def __init__(self, factors: Sequence[Function], label: str) -> None:
        self._factors = factors
        self.label = label
        self.variables = frozenset().union(*(factor.variables for factor in factors))

    def __call__(self, **coordinates: Array) -> Array:
        product: Array = np.ones(())
        for factor in self._factors:
            product = product * factor(**coordinates)
        return product

    def bounds(self, **box: tuple[Array, Array]) -> tuple[Array, Array] | None:
        low: Array = np.ones(())
        high: Array = np.ones(())
        for factor in self._factors:
            own = factor.bounds(**box)
            if own is None:
                return None
            with np.errstate(invalid="ignore"):
                ends = np.broadcast_arrays(low * own[0], low * own[1], high * own[0], high * own[1])
            low = np.min(ends, axis=0)
            high = np.max(ends, axis=0)
        return low, high


class _Pieces(NamedTuple):
    """Simplices, each of which is part of an item. An item is one of the cells or faces that are projected on."""

    item: Array
    corners: Array  # These are in the item's barycentric coordinates.
    fraction: Array  # This is the piece's fraction of the item's volume.

    def select(self, rows: Array) -> "_Pieces":
        return _Pieces(self.item[rows], self.corners[rows], self.fraction[rows])


class _Estimates(NamedTuple):
    """What the samples of some pieces show. Each array has a row for each piece."""

    moments: Array  # These are the integrals of the function times each of Bernstein's polynomials.
    volume: Array
    mean: Array  # This is the mean of |f| on each piece.
    peak: Array  # This is the largest sample of |f| on each piece.
    roughness: Array
    unseen: Array  # The function may stray this far from the range of its samples.
    edge: Array  # This is the longest edge.


class Projection:
    """The projection onto some `cells`, or onto one face of each."""

    def __init__(self, own: Cells, cells: Array, faces: Array | None = None) -> None:
        self.own = own
        self.cells = cells
        self.on_faces = faces is not None
        d = own.dimension
        self.basis = Simplex(d - 1, own.basis.degree) if self.on_faces else own.basis
        # These map an item's barycentric coordinates to those of its cell.
        self.frames = np.eye(d + 1)[None] if faces is None else own.basis.on_faces(np.eye(d))[faces]
        fitted = min(own.basis.degree + 3, 7 if self.basis.dimension == 3 else 99)
        self.points, self.weights = quadrature(self.basis.dimension, 2 * fitted + 1)
        self.samples = np.vstack([self.points, just_inside(np.eye(self.basis.dimension + 1))])
        polynomials = bernstein.values(self.samples, fitted)
        self._residual = np.eye(len(self.samples)) - polynomials @ np.linalg.pinv(polynomials)

    def __call__(self, function: Function, **time: float) -> Array:
        """Return the projection's values at the nodes of `basis`, as [item, node]. It is collective."""
        comm = self.own.comm
        count = len(self.cells)
        corners = self.basis.dimension + 1
        if not function.variables & set(AXES):
            with collective_errors(comm):
                values = self.own.sample(function, self.cells, self.own.centre, **time)
            return np.repeat(values, self.basis.size, axis=1)
        pieces = _Pieces(np.arange(count), np.broadcast_to(np.eye(corners), (count, corners, corners)), np.ones(count))
        moments = np.zeros((count, self.basis.size))
        budget = _BUDGET // len(self.samples)
        scale = 0.0
        amount = 0.0
        for depth in range(_DEEPEST):
            estimates = self._estimate_all(function, pieces, time)
            is_own = self.cells[pieces.item] < len(self.own.own)
            scale = max(scale, float(allreduce(comm, estimates.peak.max(initial=0), MPI.MAX)))
            error = possible_error(estimates.roughness, estimates.unseen, scale)
            rough = error * pieces.fraction > 1e-15 * scale
            left = int(allreduce(comm, np.sum(rough & is_own)))
            budget -= 2 * left
            is_last = budget < 0 or not left or depth == _DEEPEST - 1
            done = ~rough | is_last
            np.add.at(moments, pieces.item[done], estimates.moments[done])
            amount += estimates.mean[done & is_own] @ estimates.volume[done & is_own]
            if is_last:
                break
            pieces = _halved(pieces.select(rough), estimates.edge[rough])
        if left:
            warn_if_unresolved(comm, function.label, error[is_own] @ estimates.volume[is_own], amount)
        return self.from_moments(moments @ self.basis.to_bernstein)

    def from_moments(self, moments: Array) -> Array:
        """Return the nodal values, given the integrals against the basis.

        The caller has already divided each integral over a face by that face's area.
        """
        if self.on_faces or self.own.shapes.bulges is None:
            values = moments @ np.linalg.inv(self.basis.mass)
            return np.asarray(values if self.on_faces else values / self.own.volumes[self.cells, None])
        values = np.empty_like(moments)
        for rows in batches(np.arange(len(moments)), self.basis.size**2):
            values[rows] = np.linalg.solve(self.own.mass(self.cells[rows]), moments[rows, :, None])[..., 0]
        return values

    def _estimate_all(self, function: Function, pieces: _Pieces, time: dict[str, float]) -> _Estimates:
        with collective_errors(self.own.comm):
            rows = batches(np.arange(len(pieces.item)), len(self.samples) * 4)
            parts = [self._estimate(function, pieces.select(own), time) for own in rows]
        if not parts:
            return _Estimates._make([np.zeros((0, self.basis.size)), *np.zeros((5, 0)), np.zeros(0, int)])
        return _Estimates(*map(np.concatenate, zip(*parts)))

    def _estimate(self, function: Function, pieces: _Pieces, time: dict[str, float]) -> _Estimates:
        """Integrate the function over each piece, and estimate how well the quadrature rule resolves it there."""
        cells = self.cells[pieces.item]
        count = len(self.weights)
        shapes = self.own.shapes[cells]
        is_whole = pieces.fraction[0] == 1
        places = self.samples if is_whole else self.samples @ pieces.corners
        in_cell = places @ self.frames[pieces.item] if self.on_faces else places
        x = shapes.place(in_cell)
        variables = self.own.variables(x, self.own.part.zones[cells], function.variables)
        values = np.array(np.broadcast_to(function(**variables, **time), x.shape[:2]))
        inner = values[:, :count]
        at_corners = values[:, count:]
        require_finite(function, inner)
        np.copyto(at_corners, inner[:, :1], where=~np.isfinite(at_corners))
        weights = pieces.fraction[:, None] * self.weights
        if not self.on_faces:
            weights = weights * shapes.metric(places[..., :count, :])[1]
        polynomials = bernstein.values(places[..., :count, :], self.basis.degree)
        least = values.min(axis=1)
        most = values.max(axis=1)
        misfit = np.abs(values @ self._residual).max(axis=1)
        peak = np.abs(inner).max(axis=1)
        box = {name: (own.min(axis=1), own.max(axis=1)) for name, own in variables.items()}
        bounds = function.bounds(**box, **{name: (t, t) for name, t in time.items()})
        first, second = edges_of(self.basis.dimension).T
        lengths = np.linalg.norm(x[:, count + first] - x[:, count + second], axis=-1)
        return _Estimates(
            moments=((weights * inner)[:, None] @ polynomials)[:, 0],
            volume=weights.sum(axis=1),
            mean=np.abs(inner).mean(axis=1),
            peak=peak,
            roughness=np.where(misfit > _SMOOTH * peak, misfit, 0.0),
            unseen=np.zeros(len(peak)) if bounds is None else beyond_samples(bounds, least, most),
            # The margin keeps rounding from deciding between equal edges.
            edge=(lengths > 0.999 * lengths.max(axis=1, keepdims=True)).argmax(axis=1),
        )


def _halved(pieces: _Pieces, edges: Array) -> _Pieces:
    """Bisect each piece at the midpoint of the edge that `edges` names for it, and return all the new pieces."""
    rows = np.arange(len(edges))
    ends = edges_of(pieces.corners.shape[-1] - 1)[edges]
    halves = np.array([pieces.corners, pieces.corners])
    for half, end in zip(halves, ends.T):
        half[rows, end] = pieces.corners[rows[:, None], ends].mean(axis=1)
    return _Pieces(np.tile(pieces.item, 2), np.concatenate(halves), np.tile(pieces.fraction / 2, 2))


class FixedRule:
    """Projection by one fixed quadrature rule, which is cheap enough for data that is projected at every step."""

    def __init__(self, projection: Projection, function: Function) -> None:
        own = projection.own
        basis = projection.basis
        self.projection = projection
        self.function = function
        points, weights = quadrature(basis.dimension, 2 * basis.degree + (6 if projection.on_faces else 2))
        shapes = own.shapes[projection.cells]
        x = shapes.place(points @ projection.frames)
        self.variables = own.variables(x, own.part.zones[projection.cells], function.variables)
        self.weights = np.broadcast_to(
            weights if projection.on_faces else weights * shapes.metric(points)[1], x.shape[:2]
        )
        self.values = basis.values(points)

    def __call__(self, t: float) -> Array:
        if not len(self.weights):
            return np.zeros((0, self.values.shape[1]))
        return self.projection.from_moments(self.weights * self.function(**self.variables, t=t) @ self.values)
