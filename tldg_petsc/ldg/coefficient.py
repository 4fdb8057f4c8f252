"""A user's function of the unknowns, evaluated as a dual number, and checked for values that cannot be used.

An unusable value does not raise an error at once, because a shorter step may avoid it, and because the other ranks must
get through the step. It becomes NaN, which makes the step fail, and its cause is noted in the `EvaluationContext`.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..model.functions import Array, Function
from ..runtime.parallel import Comm, raise_if_any
from .duals import Dual, chain_rule

# A difference quotient takes this relative step. It is the root of the machine precision, which is the most accurate.
_STEP = 1.5e-8
# At a front, polynomials dip below zero. A dip counts as such an undershoot if it is within `_UNDERSHOOT` times the
# species' size, or within `_RINGING` times its range in the cell. Gibbs' overshoot is 9% of a jump.
_UNDERSHOOT = 0.05
_RINGING = 2.0
_ROUNDING = 1e-14  # An expression such as sin(2*pi*x) may miss zero by this much.


@dataclass
class EvaluationContext:
    """The time at which the terms are evaluated, and a record of what went wrong then on this rank."""

    t: float
    sizes: Mapping[str, float]  # Each species has about this largest magnitude.
    nodes: dict[str, Array]
    cell_ranges: Callable[[Array], Array]  # This is `Space.cell_ranges`.
    fault: str = ""  # This describes the first unusable value.
    error: Exception | None = None  # This is the first error that a Python function raised.

    def first_fault(self, comm: Comm) -> str:
        """Return the first `fault` on any rank, or raise on every rank the `error` that one of them met."""
        raise_if_any(comm, self.error)
        return next(filter(None, comm.allgather(self.fault)), "")

    def undershoot(self, name: str, values: Array, on_faces: bool) -> Array | float:
        """Return how far below zero a species may dip at a front. Faces have no limit, as faults show at the nodes."""
        if on_faces:
            return np.inf
        return np.maximum(_UNDERSHOOT * self.sizes.get(name, 0.0), _RINGING * self.cell_ranges(values))

    def perturbed(self, name: str, values: Array) -> Array:
        """Return a species' values, increased by the step of a difference quotient."""
        return np.asarray(values + _STEP * np.maximum(np.abs(values), 1e-3 * self.sizes.get(name, 0.0) or 1e-100))


class Coefficient:
    """A function of t, the place and the species. If it is `non_negative`, a negative value is unusable too."""

    def __init__(self, function: Function, unknowns: tuple[str, ...], non_negative: bool = False) -> None:
        self.function = function
        self.non_negative = non_negative
        self.unknowns = [name for name in unknowns if name in function.variables]
        self._derivatives = {name: function.derivative(name) for name in self.unknowns}

    def __call__(
        self, context: EvaluationContext, points: dict[str, Array], u: Mapping[str, Dual], used: Array | None = None
    ) -> Dual:
        """Return the function at the points, for these values of the species. It is zero where it is not `used`."""
        values = {name: u[name].value for name in self.unknowns}
        shape = next(iter(points.values())).shape
        result = self._evaluate(context, self.function, points, values, shape, used)
        if (bad := self._unusable(result)) is not None:
            # A slight undershoot, as under a root, counts as zero.
            for name, value in values.items():
                slight = value > -context.undershoot(name, value, on_faces=points is not context.nodes)
                values[name] = np.where(bad & slight, np.maximum(value, 0), value)
            result = self._evaluate(context, self.function, points, values, shape, used)
            if (bad := self._unusable(result)) is not None:
                context.fault = context.fault or self._fault(result, int(bad.argmax()), points, values)
                result = np.where(bad, np.nan, result)
        partials = [
            (self.slope(context, points, values, name, result, used) * (values[name] == u[name].value), u[name])
            for name in self.unknowns
            if u[name].slopes
        ]
        return Dual(result, chain_rule(partials))

    def extended(self, context: EvaluationContext, arguments: dict[str, Array], shape: tuple[int, ...]) -> Array:
        """Return the values for arguments that may lie outside the function's domain, which is no fault here.

        As at the nodes, a negative unknown counts as zero there. A value that is still unusable is taken to be zero.
        But if a Python function raises an error, nothing is known of any value, and all of them are NaN.
        """
        flat = {name: (x if x.shape == shape else np.full(shape, x)).ravel() for name, x in arguments.items()}
        size = (math.prod(shape),)
        result = self._evaluate(replace(context), self.function, flat, {}, size, None)
        if (bad := self._unusable(result)) is not None:
            clipped = {name: np.where(bad, np.maximum(flat[name], 0), flat[name]) for name in self.unknowns}
            attempt = replace(context, error=None)
            result = self._evaluate(attempt, self.function, flat, clipped, size, None)
            if attempt.error:
                context.error = context.error or attempt.error
            elif (bad := self._unusable(result)) is not None:
                result[bad] = 0.0
        return result.reshape(shape)

    def allows_given(self, context: EvaluationContext, arguments: dict[str, Array], name: str) -> bool:
        """Return whether the Dirichlet values of the species `name` lie in or near the domain, or else note a fault.

        The function may be infinite at the very edge of its domain, as a soil's diffusivity is at saturation.
        """
        given = arguments[name]
        slack = _UNDERSHOOT * context.sizes[name] + _ROUNDING
        at_given = self._evaluate(context, self.function, arguments, {}, given.shape, None)
        bad = ~(at_given >= 0)
        for moved in (given - slack, given + slack):
            if bad.any():
                bad &= ~(self._evaluate(replace(context), self.function, arguments, {name: moved}, bad.shape, bad) >= 0)
        if bad.any():
            context.fault = context.fault or self._fault(at_given, int(bad.argmax()), arguments, {})
        return not bad.any()

    def slope(
        self,
        context: EvaluationContext,
        points: dict[str, Array],
        values: dict[str, Array],
        name: str,
        result: Array,
        used: Array | None = None,
    ) -> Array:
        """Return the derivative in one species, given the function's `result`. An infinite one is replaced by 0."""
        if derivative := self._derivatives[name]:
            slope = self._evaluate(context, derivative, points, values, result.shape, used)
        else:
            moved = context.perturbed(name, values[name])
            beside = self._evaluate(context, self.function, points, values | {name: moved}, result.shape, used)
            slope = (beside - result) / (moved - values[name])
        return np.where(np.isfinite(slope), slope, 0.0)

    def _evaluate(
        self,
        context: EvaluationContext,
        function: Function,
        points: dict[str, Array],
        values: dict[str, Array],
        shape: tuple[int, ...],
        used: Array | None,
    ) -> Array:
        arguments = points | values
        result = np.zeros(shape)
        try:
            if used is None and result.size:
                result[:] = function(t=context.t, **arguments)
            elif used is not None and used.any():
                result[used] = function(t=context.t, **{name: array[used] for name, array in arguments.items()})
        except InputError as error:  # The other ranks must still get through the step.
            context.error = context.error or error
            result[:] = np.nan
        return result

    def _unusable(self, result: Array) -> Array | None:
        """Return a mask of the values that cannot be used, or None if there are none."""
        if math.isfinite(result.sum()) and not (self.non_negative and result.min(initial=0) < 0):
            return None
        bad = ~np.isfinite(result) | (self.non_negative & (result < 0))
        return bad if bad.any() else None

    def _fault(self, result: Array, i: int, points: dict[str, Array], values: dict[str, Array]) -> str:
        place = ", ".join(f"{name} = {array[i]:.4g}" for name, array in (points | values).items())
        if np.isfinite(result[i]):
            return f"{self.function.label} turns negative at {place}. Keep it from that, as with max(..., 0)"
        return f"{self.function.label} is not finite at {place}. Keep its arguments within its functions' domains"
