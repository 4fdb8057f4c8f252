"""Whether some small disturbance of a nonlinear solution would grow, by a few steps of Arnoldi's process."""

from collections.abc import Callable

import numpy as np

from ...ldg.system import SystemOperator
from ...model.functions import AXES, Array
from ...runtime.parallel import allreduce

_STEPS = 6
_ROUGH = 1e-3  # as the solves are
_SCRAMBLE = 43758.5453


def fastest_growth(operator: SystemOperator, damped: Callable[[Array], Array]) -> float:
    """The size of the largest eigenvalue that makes a mode grow, as a share of the shift; 0 if there is none.

    `damped` applies shift (Jacobian + shift)^-1, which leaves the most of just such modes.
    """

    def dot(vectors: Array, vector: Array) -> Array:
        return np.asarray(allreduce(operator.comm, np.tensordot(vectors, vector, 2)))

    vector = _disturbance(operator)
    basis = [vector / np.sqrt(dot(vector, vector))]
    reduced = np.zeros((_STEPS + 1, _STEPS))
    for j in range(_STEPS):
        vector = damped(basis[-1])
        known = np.array(basis)
        for _ in range(2):
            overlaps = dot(known, vector)
            reduced[: j + 1, j] += overlaps
            vector -= np.tensordot(overlaps, known, 1)
        reduced[j + 1, j] = np.sqrt(dot(vector, vector))
        if not reduced[j + 1, j] > _ROUGH:  # there are no more modes
            break
        basis.append(vector / reduced[j + 1, j])
    kept, modes = np.linalg.eig(np.nan_to_num(reduced[: j + 1, : j + 1]))
    # What is kept of a mode that decays lies in the disc over [0, 1]. Trust only what is clearly outside.
    doubt = _ROUGH + np.abs(reduced[j + 1, j] * modes[-1])
    growing = kept[np.abs(kept - 0.5) - 0.5 > doubt]
    return float(np.abs(1 / growing - 1).max(initial=0))


def _disturbance(operator: SystemOperator) -> Array:
    """Flat, plus noise that is the same on any number of ranks."""
    space = operator.spaces[0]
    spread = space.sample_points(8)
    names = [name for name in AXES if name in spread]
    phase = sum((a + 1) ** 0.5 * operator.nodes[name] / np.ptp(spread[name]) for a, name in enumerate(names))
    return np.array([space.one * (0.3 + np.sin(_SCRAMBLE * (phase + i))) for i in range(len(operator.spaces))])
