"""A search for small disturbances of a nonlinear solution that would grow, by shift-and-invert Arnoldi iteration.

The iteration runs on shift (J + shift)^-1, where J is the Jacobian. A mode that decays has an eigenvalue of J in the
right half-plane, which that operator maps into the disc with the diameter [0, 1]. A growing mode lies outside the disc.
"""

from collections.abc import Callable

import numpy as np

from ...ldg.system import SystemOperator
from ...model.functions import AXES, Array
from ...runtime.parallel import allreduce

# The growing modes have the largest eigenvalues of the iteration, and so they appear within a few steps.
_STEPS = 6
# The solves are only this accurate, and so are the Ritz values.
_ROUGH = 1e-3
# The sine of a coordinate times a number this large looks random from node to node. Its digits do not matter.
_SCRAMBLE = 43758.5453


def fastest_growth(operator: SystemOperator, damped: Callable[[Array], Array]) -> float:
    """Return the largest magnitude of an eigenvalue whose mode grows, as a fraction of the shift, or 0 if none grows.

    The function `damped` applies shift (J + shift)^-1.
    """

    def dot(vectors: Array, vector: Array) -> Array:
        return np.asarray(allreduce(operator.comm, np.tensordot(vectors, vector, 2)))

    vector = _disturbance(operator)
    basis = [vector / np.sqrt(dot(vector, vector))]
    hessenberg = np.zeros((_STEPS + 1, _STEPS))
    for j in range(_STEPS):
        vector = damped(basis[-1])
        known = np.array(basis)
        for _ in range(2):
            overlaps = dot(known, vector)
            hessenberg[: j + 1, j] += overlaps
            vector -= np.tensordot(overlaps, known, 1)
        hessenberg[j + 1, j] = np.sqrt(dot(vector, vector))
        if not hessenberg[j + 1, j] > _ROUGH:  # The Krylov space is invariant, so there are no more modes.
            break
        basis.append(vector / hessenberg[j + 1, j])
    ritz_values, modes = np.linalg.eig(np.nan_to_num(hessenberg[: j + 1, : j + 1]))
    # A Ritz value counts only if it lies outside the disc by more than its residual.
    residuals = _ROUGH + np.abs(hessenberg[j + 1, j] * modes[-1])
    growing = ritz_values[np.abs(ritz_values - 0.5) - 0.5 > residuals]
    return float(np.abs(1 / growing - 1).max(initial=0))


def _disturbance(operator: SystemOperator) -> Array:
    """Return a starting vector, which is a constant plus noise that is the same on any number of ranks."""
    return np.asarray(0.3 * operator.one + noise_pattern(operator))


def noise_pattern(operator: SystemOperator) -> Array:
    """Return a state for each species, whose values lie between -1 and 1 and look random."""
    space = operator.spaces[0]
    spread = space.sample_points(8)
    names = [name for name in AXES if name in spread]
    phase = sum((a + 1) ** 0.5 * operator.nodes[name] / np.ptp(spread[name]) for a, name in enumerate(names))
    return np.array([space.one * np.sin(_SCRAMBLE * (phase + i)) for i in range(len(operator.spaces))])
