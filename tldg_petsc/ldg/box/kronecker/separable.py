"""The Kronecker sum that is nearest to the matrix. It has each axis's operator averaged over the grid lines."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....model.functions import Array
from ....runtime.parallel import MPI, allreduce
from ....runtime.partition import Partition, partitions
from ..grid import Grid
from ..lines import REACH, LineOperator
from ..tensors import along

# Past this many nodes, a banded solve along an axis is cheaper than a product with its eigenvectors.
LONG_AXIS = 300
# If the busiest rank would have this many times the mean work, cutting the lines repays its extra cost.
_UNEVEN = 1.3


@dataclass(frozen=True)
class KroneckerSum:
    """The operator A_x + A_y + A_z + shift, in which each A acts along one axis, and how well it fits the matrix."""

    blocks: list[Array]  # For each axis, these are the blocks of a `LineOperator` for one line.
    firsts: list[int]  # The blocks begin at this cell, which is 0 unless a rank needs only its own.
    shift: float  # This is the mean of the diagonal.
    reaction: float  # This is the reaction's part of that mean.
    banded: int | None  # This axis is solved by banded LU, and not diagonalised.
    skew: float  # This is the advection that the sum leaves out, as `_skew` measures it.
    exact: bool
    contrast: float  # This is the largest ratio of the true diagonal to the sum's, over the smallest.

    def rows(self, a: int, cells: Array) -> Array:
        """Return the blocks of these cells along axis a."""
        return np.asarray(self.blocks[a][cells - self.firsts[a]])


def cuts_lines(cells: Partition, m: int, a: int) -> bool:
    """Return whether the lines along an axis had better be cut among all the ranks than be dealt out whole."""
    ranks = math.prod(cells.pieces)
    shape = cells.scaled(m).shape
    if ranks == 1 or cells.shape[a] < ranks:
        return False
    whole = [option for option in partitions(shape, ranks) if option.pieces[a] == 1]
    busiest = min(option.largest for option in whole)
    idle = all(np.any(np.greater(option.pieces, shape)) for option in whole if option.largest == busiest)
    return idle or busiest * ranks > _UNEVEN * math.prod(shape)


def nearest_sum(grid: Grid, operators: Sequence[LineOperator], diagonal: Array, reaction: Array) -> KroneckerSum:
    """Return the nearest sum to the operators plus `diagonal`, which is the shift plus the `reaction`."""
    comm = grid.comm
    d = grid.dimension
    m = grid.basis.size

    shift, mean_reaction = allreduce(comm, np.array([diagonal.mean(), reaction.mean()]) * grid.size) / grid.global_size
    skews = [
        0.0 if axis.velocity.is_zero else _skew(op.blocks, shift, axis.cells) for axis, op in zip(grid.axes, operators)
    ]
    skews = allreduce(comm, skews, MPI.MAX)
    banded = max(range(d), key=lambda a: (skews[a], grid.global_shape[a]))
    # Banded factors take half as much memory again, and save little time unless that axis dwarfs the other two.
    length = grid.global_shape[banded]
    long = skews[banded] > 0 or (length > LONG_AXIS and (d < 3 or 2 * length > sum(grid.global_shape)))
    # On a long thin grid, no rank should hold the whole of the long axis.
    local_only = long and grid.partition.pieces[banded] == comm.size and cuts_lines(grid.partition, m, banded)
    firsts = [int(grid.cells[a][0]) if local_only and a == banded else 0 for a in range(d)]

    def line_mean(a: int, local: Array) -> Array:
        """Return the mean over all lines along axis a. The first d - 1 axes of `local` run over this rank's lines."""
        if local_only and a == banded:
            return np.array(local.mean(axis=tuple(range(d - 1))))
        whole = np.zeros((grid.axes[a].cells, *local.shape[d:]))
        fraction = grid.size / grid.shape[a] / (grid.global_size / grid.global_shape[a])
        whole[grid.cells[a]] = local.mean(axis=tuple(range(d - 1))) * fraction
        return allreduce(comm, whole)

    def own_diagonal(blocks: Array) -> Array:
        return np.einsum("...ii->...i", blocks[..., REACH, :])

    means = []
    misfit = 0.0
    true = diagonal
    separable = np.full((1,) * d, shift)
    remainder = diagonal - shift
    for a, operator in enumerate(operators):
        mean = line_mean(a, operator.blocks)
        own = grid.cells[a] - firsts[a]
        local = mean[own]
        size = np.abs(local).max(axis=(1, 2, 3), keepdims=True).clip(min=1e-300)
        misfit = max(misfit, (np.abs(operator.blocks - local) / size).max())
        # A reaction that is a sum of functions of one coordinate separates too.
        rate = np.moveaxis(diagonal - shift, a, -1)
        rate = line_mean(a, np.broadcast_to(rate, (*rate.shape[:-1], grid.shape[a])).reshape(*rate.shape[:-1], -1, m))
        own_diagonal(mean)[...] += rate
        remainder = remainder - along(rate[own], a, d)
        true = true + np.moveaxis(own_diagonal(operator.blocks).reshape(*operator.blocks.shape[: d - 1], -1), -1, a)
        separable = separable + along(own_diagonal(mean)[own], a, d)
        means.append(mean)
    misfit = max(misfit, np.abs(remainder).max() / abs(shift))
    ratio = np.abs(true / separable)
    misfit, high, low = allreduce(comm, [misfit, ratio.max(), -ratio.min()], MPI.MAX)

    skew = math.fsum(skews[a] for a in range(d) if a != banded or misfit >= 1e-13)
    return KroneckerSum(
        blocks=means,
        firsts=firsts,
        shift=float(shift),
        reaction=float(mean_reaction),
        banded=banded if long else None,
        skew=skew,
        exact=misfit < 1e-13 and skew == 0,
        contrast=-high / low,
    )


def _skew(blocks: Array, shift: float, cells: int) -> float:
    """Return the largest ratio of advection to the rest on any Fourier mode, about |b| / sqrt(kappa shift)."""
    own = blocks[..., REACH, :]
    odd = np.abs(own - own.swapaxes(-1, -2)).max(axis=(-1, -2))
    if own.shape[-1] == 1:  # At degree 0, advection shows only between cells.
        odd = np.abs(blocks[..., 0, REACH + 1, 0] - blocks[..., 0, REACH - 1, 0])
    stiffness = np.abs(own).max(axis=(-1, -2)) + 1e-300
    return float((odd / np.sqrt(stiffness * (abs(shift) + stiffness / cells**2))).max()) + 1e-300
