"""Rates that characterise a problem on a space: that of its storage, and that of its reaction."""

from ..model.functions import Field, depends_on
from ..model.kernels import VaryingPowerLaw
from ..runtime.parallel import MPI, allreduce
from .interface import Space


def growth_rate(space: Space) -> float:
    """Return the fastest growth that the steady reaction can cause, over the capacity. It is negative for a loss."""
    medium = space.medium
    rates = space.at_nodes(space.problem.linear.reaction) * (medium.porosity / medium.capacity)
    return -float(allreduce(space.comm, rates.min(), MPI.MIN))


def storage_rate(space: Space, duration: float) -> float:
    """Return the flux into a unit volume that changes u by 1 in this time.

    It is the sum of the kernels' symbols at 1 / time, each with the largest value of its coefficient.
    """

    def largest(field: float | Field) -> float:
        if isinstance(field, float):
            return field
        return space.range_of(field, **({"t": duration} if depends_on(field, "t") else {}))[1]

    rate = 0.0
    for term in space.problem.time_terms:
        kernel = term.kernel
        if isinstance(kernel, VaryingPowerLaw):
            kernel = kernel.frozen_at(largest(kernel.order), largest(kernel.cutoff))
        rate += largest(term.storage.capacity) * float(kernel.symbol(1 / duration + term.tempering))
    # The rate is zero if all the kernels are within a formula. That of an ordinary derivative then takes its place.
    return space.medium.mean_porosity * rate or 1 / duration
