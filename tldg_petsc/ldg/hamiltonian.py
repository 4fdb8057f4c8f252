"""The numerical Hamiltonian of Lax and Friedrichs, for a term H(grad u) that is no divergence.

With the two one-sided derivatives p- and p+ at a node, it is H((p- + p+) / 2) - |dH/dp| (p+ - p-) / 2. Both differ from
the discrete gradient only by lifted jumps. The derivative of another species has no upwind side, and is only centred.
If that species diffuses, its gradient is a coefficient such as a velocity, and is most accurate as it is.
"""

from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np

from ..model.functions import Array
from ..model.terms import Formula, Gradient
from .duals import ZERO, Dual
from .faces import Faces
from .field_operators import Fields

# This is the constant C of the entropy fix. A much smaller one rounds a kink off too slowly.
_ENTROPY_FIX = 0.25


def nonlinear_gradients(formula: Formula) -> set[str]:
    """Return the gradients in a formula in which it is not known to be linear."""
    gradients = [name for name, argument in formula.arguments.items() if isinstance(argument, Gradient)]
    return {
        name for name in gradients if (slope := formula.function.derivative(name)) is None or name in slope.variables
    }


class Hamiltonian:
    """The terms that the first derivatives in one formula need.

    Attributes:
        gradients: the arguments of the formula that are to be centred.
    """

    def __init__(self, formula: Formula, fields: Fields) -> None:
        self._formula = formula
        self._fields = fields
        self._operators = fields.operators
        self.gradients = {
            name: own
            for name, own in (formula.arguments if formula.transports else {}).items()
            if isinstance(own, Gradient)
            and (own.species == formula.transports or not self._operators.species[own.species].diffuses)
        }

    def centred(self, variables: Mapping[str, Dual]) -> dict[str, Dual]:
        """Return the fields of the formula's variables, with (p- + p+) / 2 for each of its `gradients`."""
        changes = {name: self._lifted_jumps(gradient, lambda n: n / 2) for name, gradient in self.gradients.items()}
        return {name: field + changes[name] if name in changes else field for name, field in variables.items()}

    def dissipation(self, centred: Mapping[str, Dual], nonlinear: Collection[str]) -> Iterator[Dual]:
        """Yield the terms that are to be added to H, once that has been evaluated for the `centred` variables."""
        for name, gradient in self.gradients.items():
            if gradient.operand.species == self._formula.transports:
                speed = self._fields.partials[self._formula][name]
                yield self._lifted_jumps(gradient, lambda n: np.abs(n) / 2) * np.abs(speed)
                if name in nonlinear:
                    yield self._entropy_fix(gradient, centred[name], speed)

    def _faces_across(self, gradient: Gradient) -> list[Faces]:
        every = self._operators.species[gradient.species].operators.faces
        return [faces for faces in every if gradient.axis in faces.normal]

    def _lifted_jumps(self, gradient: Gradient, factor: Callable[[Array], Array]) -> Dual:
        """Return the field of <c [u], [v]>, where c is a `factor` of the normal's component along a gradient's axis."""
        jumps = self._fields.jumps_of(gradient.operand)
        total = ZERO
        for faces in self._faces_across(gradient):
            total += self._operators.on_jumps(jumps, factor(faces.normal[gradient.axis]), faces)[0]
        return total

    def _entropy_fix(self, gradient: Gradient, derivative: Dual, speed: Array) -> Dual:
        """Return a term, like Cheng and Wang's, that rounds off a kink on a face from which the characteristics spread.

        It is <C h w n [p], v> on both sides, where p is the derivative, and w is the lesser of the two speeds.
        """
        a = gradient.axis
        species = self._operators.species[gradient.species]
        kappa = species.operators.kappa[a, a]
        total = ZERO
        for faces in self._faces_across(gradient):
            inner, outer = (faces.normal[a] * own for own in self._operators.traces(speed, faces))
            spreading = np.maximum(np.minimum(-inner, outer), 0.0)
            # The full penalty is (k + 1)^2 n^2 kappa / h, from which the width h of the cells follows.
            penalty = faces.full_penalty[a]
            scaled = (species.degree + 1) ** 2 * faces.normal[a] ** 2 * self._operators.traces(kappa, faces)[0]
            widths = np.divide(scaled, penalty, out=np.zeros(len(scaled)), where=penalty > 0)
            weights = _ENTROPY_FIX * faces.areas * widths * spreading * faces.normal[a]
            for side in (faces.inner, faces.outer):
                total += self._operators.through(derivative, faces.jump, weights, side)[0]
        return total
