"""The solution of the small system, by inverting its Laplace transform along a contour.

The coordinates y of u in the basis have the transform

    y^(s) = the sum over j of  f_j(s) g_j^(s) (S(s) + V' A V)^-1 V' b_j.

One Schur decomposition of the small matrix serves all the nodes s of the contour.

Rounding leaves an error of a few machine epsilons times the terms of the quadrature. That would swamp a solution which
has decayed exponentially. Such levels take a second contour, which is moved to the left as far as the singularities
allow, so that its terms decay with the solution.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.functions import Array
from ...model.settings import DEFAULT_ATOL, AdaptiveSteps
from ...solvers.precision import EPS
from .contour import Contour, Singularities
from .failure import NotReducible
from .time_factors import TimeFactors
from .transform import Role, Transform

# The quadrature's error is held to this fraction of the tolerance, unless rounding is larger.
_QUADRATURE_SHARE = 0.01


class Projection(NamedTuple):
    """The problem in the coordinates of an orthonormal basis."""

    matrix: Array
    is_symmetric: bool  # If it is, only the upper triangle of the matrix is read.
    data: Array  # This has a row for each of the vectors b_j.
    roles: Sequence[Role]
    initial_norm: float
    norm_of_one: float

    def leading(self, size: int) -> "Projection":
        """Return the projection on the first vectors of the basis."""
        return self._replace(matrix=self.matrix[:size, :size], data=self.data[:, :size])


class Coordinates(NamedTuple):
    """The solution at some times, with a row for each time.

    Each array has a column for each vector of the basis. The last two also have a column for each datum after those.
    """

    u: Array
    integrals: Array  # These are the integrals over time of the coordinates of u, and of the g_j.
    immobile: Array  # What the zones hold is this combination of the basis and of the b_j, times the capacity.


def reference_sizes(sizes: Array, initial_size: float, atol: float | None) -> Array:
    """Return the sizes that the errors of successive levels are relative to, given the solution's own sizes."""
    floor = DEFAULT_ATOL * np.maximum.accumulate(sizes).clip(min=initial_size) if atol is None else atol
    return np.asarray(np.maximum(sizes, floor).clip(min=1e-280))


def norms(rows: Array) -> Array:
    """Return the 2-norm of each row, even where its square would underflow or overflow."""
    moduli = np.abs(rows)
    scales = moduli.max(axis=1, initial=1e-300)
    return np.asarray(scales * np.linalg.norm(moduli / scales[:, None], axis=1))


class SmallSolution:
    """The solution of one projection, at the levels. At a time closer to a jump than any level is, it is only rough.

    Attributes:
        eigenvalues: those of the small matrix.
        tested: the coordinates of u at the time factors' `test_times`.
        noise: an estimate of their errors from rounding and quadrature.
        references: the norms that their errors are relative to.
    """

    def __init__(self, projection: Projection, transform: Transform, factors: TimeFactors) -> None:
        self._projection = projection
        self._transform = transform
        self._factors = factors
        self._schur = _Schur(projection)
        self.eigenvalues = self._schur.eigenvalues
        stepping = factors.stepping
        singularities = Singularities(transform, self.eigenvalues, stepping.final_time)
        self._rules: list[_Rule] = []
        self._add_rule(singularities, singularities.least_offset(at_least=0.0), stepping)
        if np.any(self.noise > stepping.tol * self.references) and (offset := singularities.least_offset()) < 0:
            self._add_rule(singularities, offset, stepping)

    def _add_rule(self, singularities: Singularities, offset: float, stepping: AdaptiveSteps) -> None:
        """Add the quadrature on the contour with this offset, and evaluate the tested levels again."""
        times = self._factors.test_times
        projection = self._projection
        contour = self._factors.cheapest_for(singularities.contour(offset, self._factors.reach_for(offset)))
        while len(contour.nodes) <= self._factors.max_nodes:
            rule = _Rule(contour, self._schur, projection.roles, self._transform, self._factors)
            self.tested, rounding, quadrature = _best([own.inverted(times) for own in (*self._rules, rule)])[1]
            atol = None if stepping.atol is None else stepping.atol * projection.norm_of_one
            self.references = reference_sizes(norms(self.tested), projection.initial_norm, atol)
            self.noise = rounding + quadrature
            if not np.isfinite(self.noise).all():
                raise NotReducible("the solution is not finite")
            # Near a matrix that is far from normal, the integrand is larger than the eigenvalues suggest.
            if np.all(quadrature <= np.maximum(rounding, _QUADRATURE_SHARE * stepping.tol * self.references)):
                self._rules.append(rule)
                return
            contour = contour.refined()
        raise NotReducible("inverting the transform would take too many nodes")

    def at(self, times: Array, with_immobile: bool) -> Coordinates:
        """Return the solution at some increasing times after 0."""
        choices, inverted = _best([rule.inverted(times) for rule in self._rules])
        immobile = np.zeros((len(times), 0))
        if with_immobile:
            immobile = np.array([rule.immobile(times) for rule in self._rules])[choices, np.arange(len(times))]
        # An integral has a pole at s = 0, which only the first contour passes on the right.
        return Coordinates(inverted.u, self._rules[0].integrals(times), immobile)


class _Inverted(NamedTuple):
    """The coordinates of u at some times, and estimates of the norms of their two errors."""

    u: Array
    rounding: Array
    quadrature: Array


def _best(candidates: Sequence[_Inverted]) -> tuple[Array, _Inverted]:
    """Return the number of the most accurate candidate at each time, and the values that those give."""
    choices = np.argmin([np.nan_to_num(own.rounding + own.quadrature, nan=np.inf) for own in candidates], axis=0)
    return choices, _Inverted(*(np.array(field)[choices, np.arange(len(choices))] for field in zip(*candidates)))


class _Schur:
    """The decomposition V' A V = Q R Q* with a unitary Q and a triangular R, and the vectors Q* V' b_j."""

    def __init__(self, projection: Projection) -> None:
        self._triangle = None
        if projection.is_symmetric:
            self.eigenvalues, self.vectors = np.linalg.eigh(projection.matrix, "U")
        else:
            from scipy.linalg import rsf2csf, schur  # A symmetric problem is spared this import.

            # The real form comes first, so that a real eigenvalue is exactly real.
            self._triangle, self.vectors = rsf2csf(*schur(projection.matrix))
            self.eigenvalues = np.diag(self._triangle)
        self.data = projection.data @ self.vectors.conj()

    def solve(self, symbols: Array, b: Array) -> Array:
        """Return (symbol + R)^-1 b, with a column for each of the symbols."""
        if self._triangle is None:
            return np.asarray(b[:, None] / (self.eigenvalues[:, None] + symbols))
        x = np.repeat(b[:, None], len(symbols), axis=1).astype(complex)
        _back_substitute(self._triangle, symbols, x)
        return x


def _back_substitute(triangle: Array, symbols: Array, x: Array) -> None:
    """Replace each column of x by (symbol + R)^-1 times it. The recursion turns the work into matrix products."""
    half = len(x) // 2
    if not half:
        x /= triangle[0, 0] + symbols
        return
    _back_substitute(triangle[half:, half:], symbols, x[half:])
    x[:half] -= triangle[:half, half:] @ x[half:]
    _back_substitute(triangle[:half, :half], symbols, x[:half])


class _Rule:
    """The quadrature on one contour."""

    def __init__(
        self, contour: Contour, schur: _Schur, roles: Sequence[Role], transform: Transform, factors: TimeFactors
    ) -> None:
        self._contour = contour
        self._schur = schur
        self._roles = roles
        self._transform = transform
        self._factors = factors
        s = contour.nodes
        symbols = transform.symbol(s)
        # For each datum, this is the weighted transform of its impulse response, as [node, Schur vector].
        self._responses = [
            (schur.solve(symbols, b) * (contour.weights * transform.factor(role, s))).T
            for b, role in zip(schur.data, roles)
        ]

    @cached_property
    def _response_norms(self) -> list[Array]:
        return [norms(response) for response in self._responses]

    def inverted(self, times: Array) -> _Inverted:
        """Return u, with its errors.

        The even and the odd nodes each make a rule with twice the step. The trapezoidal rule converges geometrically,
        so its relative error is the square of theirs.
        """
        convolved = self._factors.convolved(self._contour, times)
        even, odd = (self._sum(convolved, nodes=slice(first, None, 2)) for first in (0, 1))
        magnitude = np.sum([np.abs(own) @ sizes for own, sizes in zip(convolved, self._response_norms)], axis=0)
        # The conjugate of an even node is an odd one, so the two rules differ by an imaginary amount.
        coarse_error = norms((even - odd).imag)
        return _Inverted((even + odd).real, EPS * magnitude, coarse_error * (coarse_error / magnitude.clip(1e-300)))

    def _sum(self, convolved: Sequence[Array], factor: Array | None = None, nodes: slice = slice(None)) -> Array:
        """Return the quadrature's terms for u on some of the nodes, times any factor, summed over the nodes."""
        total = 0
        for own, response in zip(convolved, self._responses):
            weighted = response if factor is None else response * factor[:, None]
            total += np.ascontiguousarray(own[:, nodes]) @ np.ascontiguousarray(weighted[nodes])
        return np.asarray(total @ self._schur.vectors.T)

    def integrals(self, times: Array) -> Array:
        s = self._contour.nodes
        return self._extended(times, 1 / s, [1 / s] * len(self._roles))

    def immobile(self, times: Array) -> Array:
        s = self._contour.nodes
        transform = self._transform
        return self._extended(
            times, transform.immobile_from_u(s), [transform.immobile_from(role, s) for role in self._roles]
        )

    def _extended(self, times: Array, of_u: Array, of_data: Sequence[Array]) -> Array:
        """Return the inverse transforms of `of_u` times the coordinates, and then of each datum times its factor."""
        convolved = self._factors.convolved(self._contour, times)
        data = [own @ (self._contour.weights * factor) for own, factor in zip(convolved, of_data)]
        return np.column_stack([self._sum(convolved, of_u), *data]).real
