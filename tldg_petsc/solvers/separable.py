"""The Kronecker sum nearest to the matrix: each axis's operator, averaged over its grid lines."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..parallel import MPI, total
from ..problem import Array
from ..space.basis import along
from ..space.grid import Grid
from ..space.ldg import REACH, LineOperator

# Past this many nodes, a banded solve along an axis is cheaper than a product with its eigenvectors.
LONG_AXIS = 300


@dataclass(frozen=True)
class KroneckerSum:
    blocks: list[Array]  # for each whole axis: (cells, k+1, 2 REACH + 1, k+1)
    shift: float
    banded: int | None  # the axis that is solved directly instead of diagonalised
    skew: float  # the advection left out, relative to the diagonal
    exact: bool
    contrast: float  # the range of the true diagonal over this one's


def nearest_sum(grid: Grid, operators: Sequence[LineOperator], diagonal: Array) -> KroneckerSum:
    comm, d, m = grid.comm, grid.dimension, grid.basis.size

    def line_mean(a: int, local: Array) -> Array:
        """Average over all lines along axis `a`; the first d - 1 axes of `local` run over this rank's."""
        whole = np.zeros((grid.axes[a].cells, *local.shape[d:]))
        share = grid.size / grid.shape[a] / (grid.global_size / grid.global_shape[a])
        whole[grid.cells[a]] = local.mean(axis=tuple(range(d - 1))) * share
        return total(comm, whole)

    def own_diagonal(blocks: Array) -> Array:
        return np.einsum("...ii->...i", blocks[..., REACH, :])

    shift = float(total(comm, diagonal.mean() * grid.size)) / grid.global_size
    means, misfit = [], 0.0
    true, separable, remainder = diagonal, np.full((1,) * d, shift), diagonal - shift
    for a, operator in enumerate(operators):
        mean = line_mean(a, operator.blocks)
        local = mean[grid.cells[a]]
        size = np.abs(local).max(axis=(1, 2, 3), keepdims=True).clip(min=1e-300)
        misfit = max(misfit, (np.abs(operator.blocks - local) / size).max())
        # A reaction that is a sum of functions of one coordinate separates too.
        rate = np.moveaxis(diagonal - shift, a, -1)
        rate = line_mean(a, np.broadcast_to(rate, (*rate.shape[:-1], grid.shape[a])).reshape(*rate.shape[:-1], -1, m))
        own_diagonal(mean)[...] += rate
        remainder = remainder - along(rate[grid.cells[a]], a, d)
        true = true + np.moveaxis(own_diagonal(operator.blocks).reshape(*operator.blocks.shape[: d - 1], -1), -1, a)
        separable = separable + along(own_diagonal(mean)[grid.cells[a]], a, d)
        means.append(mean)
    misfit = max(misfit, np.abs(remainder).max() / abs(shift))
    ratio = np.abs(true / separable)
    misfit, high, low = total(comm, [misfit, ratio.max(), -ratio.min()], MPI.MAX)

    skews = [0.0 if axis.velocity.is_zero else _skew(mean, shift) for axis, mean in zip(grid.axes, means)]
    banded = max(range(d), key=lambda a: (skews[a], grid.global_shape[a]))
    skew = math.fsum(skews) - skews[banded]
    long = skews[banded] > 0 or grid.global_shape[banded] > LONG_AXIS
    return KroneckerSum(means, shift, banded if long else None, skew, misfit < 1e-13 and skew == 0, -high / low)


def _skew(blocks: Array, shift: float) -> float:
    """How unsymmetric the coupling between neighbouring cells is."""
    forward, backward = blocks[:, :, REACH + 1], np.roll(blocks[:, :, REACH - 1], -1, 0).swapaxes(1, 2)
    within = blocks[:, :, REACH]
    odd = np.abs(forward - backward).max(axis=(1, 2)) + np.abs(within - within.swapaxes(1, 2)).max(axis=(1, 2))
    return float((odd / (np.abs(within).max(axis=(1, 2)) + abs(shift))).max())
