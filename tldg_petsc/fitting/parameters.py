"""The parameters of a reach, and the quantities derived from them that a user may fix or have reported.

The search moves a point, whose entries are the seven `Parameters`: alpha as it is, and the others as logarithms. An
entry that a model lacks is constant. Each quantity has a coordinate that is nearly linear in the point.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from ..model.functions import Array
from .transform import Parameters

VELOCITY, KAPPA, CAPACITY, LAMBDA, ALPHA, GAIN, DECAY = range(7)
# These are the entries of each model. Any model may also have DECAY.
MODELS = {
    "ade": (VELOCITY, KAPPA, GAIN),
    "one_rate": (VELOCITY, KAPPA, CAPACITY, LAMBDA, GAIN),
    "power_law": (VELOCITY, KAPPA, CAPACITY, LAMBDA, ALPHA, GAIN),
}
# The coordinate of a quantity is one of these functions of its value. Each is given with its inverse.
_LINKS = {"log": (np.log, np.exp), "identity": (float, float), "logit": (logit, expit)}


def parameters(point: Array) -> Parameters:
    """Return the parameters at a point."""
    return Parameters(*np.where(np.arange(len(point)) == ALPHA, point, np.exp(point)).tolist())


@dataclass(frozen=True)
class Quantity:
    """A function of the parameters, whose coordinate is

        log(factor) + sum of power * point[entry] over the `powers` + retardation * log(1 + capacity).

    Fixing the quantity determines the first entry among the `powers`, whose own power is 1 or -1. An entry
    with the power 0 has no effect, but keeps the quantity out of the models that lack it.
    """

    name: str
    powers: tuple[tuple[int, int], ...]
    factor: float = 1.0
    retardation: int = 0
    link: str = "log"

    @property
    def entry(self) -> int:
        return self.powers[0][0]

    @property
    def is_parameter(self) -> bool:
        """Return whether the quantity is a function of one entry alone."""
        return len(self.powers) == 1 and not self.retardation

    def belongs_to(self, entries: tuple[int, ...]) -> bool:
        """Return whether the quantity is defined in a model that has only these `entries` of the point."""
        return all(entry in entries for entry, _ in self.powers)

    def coordinate(self, point: Array) -> float:
        linear = sum(power * point[entry] for entry, power in self.powers)
        return float(math.log(self.factor) + linear + self.retardation * np.logaddexp(0, point[CAPACITY]))

    def gradient(self, point: Array) -> Array:
        """Return the derivatives of the coordinate with respect to the entries."""
        gradient = np.zeros(len(point))
        gradient[CAPACITY] = self.retardation * expit(point[CAPACITY])
        for entry, power in self.powers:
            gradient[entry] += power
        return gradient

    def to_coordinate(self, value: float) -> float:
        return float(_LINKS[self.link][0](value))

    def to_value(self, coordinate: float) -> float:
        return float(_LINKS[self.link][1](coordinate))


OURS = tuple(
    Quantity(name, ((entry, 1),), link="identity" if entry == ALPHA else "log")
    for entry, name in enumerate(("velocity_x", "kappa", "capacity", "lambda", "alpha", "gain", "decay"))
)


@dataclass(frozen=True)
class Constraints:
    """A model's entries, and the coordinates at which some of its quantities are held."""

    entries: tuple[int, ...]
    targets: Mapping[Quantity, float]

    @cached_property
    def free(self) -> list[int]:
        """Return the entries that no fixed quantity determines."""
        return [entry for entry in self.entries if all(entry != quantity.entry for quantity in self.targets)]

    def holding(self, quantity: Quantity, coordinate: float) -> "Constraints":
        """Return the constraints with one more."""
        return Constraints(self.entries, {**self.targets, quantity: coordinate})

    def completed(self, point: Array) -> Array:
        """Return the point with the entries that are not free set so as to meet the constraints."""
        point = point.copy()
        point[[quantity.entry for quantity in self.targets]] = 0
        # No two quantities each depend on the other's entry, so each sweep settles at least one more.
        for _ in self.targets:
            for quantity, target in self.targets.items():
                point[quantity.entry] += (target - quantity.coordinate(point)) / quantity.powers[0][1]
        return point

    def tangents(self, point: Array) -> Array:
        """Return the derivatives of the whole point with respect to its free entries, as [entry, free entry]."""
        tangents = np.eye(len(point))[:, self.free]
        if self.targets:
            gradients = np.array([quantity.gradient(point) for quantity in self.targets])
            dependent = [quantity.entry for quantity in self.targets]
            tangents[dependent] = -np.linalg.solve(gradients[:, dependent], gradients[:, self.free])
        return tangents
