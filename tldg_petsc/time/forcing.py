"""The sources and the boundary values as a function of time."""

import numpy as np

from ..ldg.interface import Load


def with_steady_ones_summed(loads: list[Load]) -> list[Load]:
    steady = [load for load in loads if not load.function.variables]
    varying = [load for load in loads if load.function.variables]
    if not steady:
        return varying
    vector = np.sum([np.asarray(load.vector) for load in steady], axis=0)
    return [*varying, Load(steady[0].function, vector, outflow=sum(load.outflow for load in steady))]
