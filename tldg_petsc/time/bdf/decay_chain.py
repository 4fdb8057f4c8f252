"""The decay of one species and of its descendants in the immobile zones, as a triangular matrix K.

If M holds the amounts of the chain's members in a zone, then decay alone makes M' = -K M. The diagonal of K has the
rates of decay. Below it, each member gains its parent's rate times the yield.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...ldg.interface import Space
from ...ldg.medium import sampled
from ...model.functions import Array
from ...model.talbot import talbot_rule

# Talbot's rule has this many points, half of which are conjugates of the others. It then gives the first moment
# to 3e-13. Each further moment loses a digit, but multiplies a far smaller coefficient of a step's polynomial.
_TALBOT_POINTS = 32
_AT_A_TIME = 2**12  # The resolvents of this many matrices are formed together, which keeps them in the cache.


@dataclass(frozen=True)
class DecayChain:
    """A species, followed by each descendant that is born in its zones. A parent comes before its daughters."""

    species: tuple[int, ...]  # These are the members' numbers among all the species.
    # This is K, as [member, member, node]. Its last axis has length 1 if no rate varies in space.
    matrix: Array
    is_uniform: bool

    @classmethod
    def of(cls, spaces: Sequence[Space], first: int) -> "DecayChain":
        """Return the chain that begins with one of the species, which must have immobile zones."""
        members = [first]
        entries: dict[tuple[int, int], Array | float] = {}
        for i, species in enumerate(members):  # The list grows as daughters are found.
            problem = spaces[species].problem
            assert problem.exchange is not None
            entries[i, i] = sampled(spaces[species], problem.exchange.storage.decay)
            for daughter, space in enumerate(spaces):
                parent = space.problem.parent
                if parent and parent.name == problem.name and problem.exchange.storage.decay != 0.0:
                    entries[len(members), i] = -parent.fraction * entries[i, i]
                    members.append(daughter)
        matrix = np.zeros((len(members), len(members), max(map(np.size, entries.values()))))
        for place, entry in entries.items():
            matrix[place] = entry
        return cls(tuple(members), matrix, not any(map(np.ndim, entries.values())))


@cache
def _talbot() -> tuple[Array, Array]:
    """Return points z and weights w for which the real part of sum(w F(z)) is the inverse transform of F at t = 1."""
    points, weights = (own[_TALBOT_POINTS // 2 :] for own in talbot_rule(_TALBOT_POINTS))
    return points, 2 * np.exp(points) * weights


def matrix_moments(x: Array, count: int) -> Array:
    """Return the integrals of exp(-X (1 - theta)) theta^m over [0, 1] for m < `count`, as [m, row, column, matrix].

    The matrices X[row, column, matrix] are lower triangular, with a diagonal that is not negative. Each integral is the
    inverse Laplace transform of m! z^-(m+1) (z + X)^-1. Unlike Bateman's sum of exponentials, that formula does not
    cancel if two rates are equal or nearly so.
    """
    points, weights = _talbot()
    factors = np.array([math.factorial(m) * weights / points ** (m + 1) for m in range(count)])
    size = len(x)
    moments = np.zeros((count, *x.shape))
    for first in range(0, x.shape[-1], _AT_A_TIME):
        part = slice(first, first + _AT_A_TIME)
        resolvent = np.zeros((size, size, len(points), x[..., part].shape[-1]), complex)
        for i in range(size):  # This is forward substitution.
            resolvent[i, i] = 1.0
            for j in range(i):
                resolvent[i] -= x[i, j, part] * resolvent[j]
            resolvent[i] /= points[:, None] + x[i, i, part]
        moments[..., part] = np.moveaxis((factors @ resolvent).real, 2, 0)
    return moments
