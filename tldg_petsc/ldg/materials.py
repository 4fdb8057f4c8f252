"""Finding the faces across which kappa becomes another function of the unknowns."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.functions import Array, Function

_SPREAD = np.geomspace(1e-9, 1e9, 181)  # Two materials' Python functions are compared at these values of u.
_ARBITRARY = 0.7  # It stands for the time and for other species, since any ordinary value serves.
_DISTINCT = 1e-3  # A smaller relative change in kappa across a face is treated like a smooth one.


class Materials(Function):
    """A function of place that jumps by more than 1 wherever kappa becomes another function of the unknowns.

    It is a weighted sum of logarithms: of the parts of kappa that are free of u, or, for a Python function, of kappa
    at a spread of values. The weights all differ, so that two opposite changes do not cancel.
    """

    def __init__(self, kappa: Function, name: str, unknowns: Collection[str]) -> None:
        """`name` is that of u among the `unknowns`."""
        self.label = kappa.label
        self.variables = kappa.variables - {"t", *unknowns}
        self._unknowns = unknowns
        parameters = kappa.parameters(name)
        self._samples = (
            [(kappa, u) for u in _SPREAD] if parameters is None else [(own, _ARBITRARY) for own in parameters]
        )

    def __call__(self, **coordinates: Any) -> Array:
        total = np.zeros(())
        for i, (function, u) in enumerate(self._samples):
            try:
                values = function(**coordinates, **dict.fromkeys(self._unknowns, np.float64(u)), t=_ARBITRARY)
            except InputError:  # A Python function need not take every value, as when it interpolates a table.
                continue
            values = np.nan_to_num(values).clip(-1e300, 1e300)
            total = total + np.sqrt(2 + i) * (np.log(np.abs(values) + 1e-300) + np.sign(values))
        return np.asarray(total / _DISTINCT)
