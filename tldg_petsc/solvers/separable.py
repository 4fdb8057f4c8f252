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
    skew: float  # the advection left out, relative to the rest of the operator on the waves where it is largest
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
    means, skews, misfit = [], [], 0.0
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
        skews.append(0.0 if grid.axes[a].velocity.is_zero else _skew(operator.blocks, shift, grid.axes[a].cells))
    misfit = max(misfit, np.abs(remainder).max() / abs(shift))
    ratio = np.abs(true / separable)
    misfit, high, low = total(comm, [misfit, ratio.max(), -ratio.min()], MPI.MAX)

    skews = total(comm, skews, MPI.MAX)
    banded = max(range(d), key=lambda a: (skews[a], grid.global_shape[a]))
    skew = math.fsum(skews[a] for a in range(d) if a != banded or misfit >= 1e-13)
    long = skews[banded] > 0 or grid.global_shape[banded] > LONG_AXIS
    return KroneckerSum(means, shift, banded if long else None, skew, misfit < 1e-13 and skew == 0, -high / low)


def _skew(blocks: Array, shift: float, cells: int) -> float:
    """Advection's largest share on any wave, |b| / sqrt(kappa shift) in effect, from the cells' own blocks."""
    own = blocks[..., REACH, :]
    odd = np.abs(own - own.swapaxes(-1, -2)).max(axis=(-1, -2))
    if own.shape[-1] == 1:  # at degree 0, advection shows only between cells
        odd = np.abs(blocks[..., 0, REACH + 1, 0] - blocks[..., 0, REACH - 1, 0])
    stiffness = np.abs(own).max(axis=(-1, -2)) + 1e-300
    return float((odd / np.sqrt(stiffness * (abs(shift) + stiffness / cells**2))).max()) + 1e-300
