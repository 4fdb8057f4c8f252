"""The steps, tests and warnings that both spaces share when they sample and project a user's function."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from ..errors import InputError
from ..expressions.algebra import node_of, times
from ..expressions.frozen import in_space_alone
from ..expressions.parser import Expression
from ..model.functions import Array, Constant, Field, Function, inputs_of
from ..model.problem import Problem
from ..model.terms import Divergence, Gradient, Tensor
from ..runtime.parallel import Comm, allreduce, warn

T = TypeVar("T")

# A projection whose relative error is above this draws a warning. It is near the limit for the error in space.
_ROUGH = 0.02
# A coefficient stands out from its surroundings if it is this many times larger or smaller than they are. A smooth
# coefficient that the cells resolve varies by less than this between neighbours.
CONTRAST = 4.0
# A rate or a speed below this fraction of its largest magnitude never stands out, since it has little effect.
_SLIGHT = 0.01
# Up to this fraction of a function's integral may lie in pieces that adaptive projection has not resolved. Their errors
# are only a small part of their integrals, and mostly cancel.
_UNRESOLVED = 0.3
# A discharge is integrated by rules that are exact to this many degrees more than the scheme's own. On four cells to
# the half wave of a vortex, its discrete divergence is then near rounding.
EXTRA_FLOW_DEGREE = 8


def project_products(function: Function, project: Callable[[list[list[Function]]], T]) -> T:
    """Return the result of `project` for a function that is written as a sum of products, each a list of factors.

    A factor may overflow where its product does not. If `project` refuses a factor, it gets the function in one piece.
    """
    try:
        return project(function.products())
    except InputError:
        return project([[function]])


def factor_in_time(factors: Sequence[Function], label: str) -> Function:
    """Return the factor of a product that depends on t, or the constant 1 if none does."""
    return next((factor for factor in factors if "t" in factor.variables), Constant(1.0, label))


def require_finite(field: Field, values: Array) -> None:
    """Raise an `InputError` that names the field unless all these values of it are finite."""
    if not np.isfinite(values).all():
        raise InputError(
            f"{field.label}: it is not finite somewhere in the domain. "
            "Look for NaN, masked or missing data, a division by zero, an overflow, or a root or logarithm of a "
            "negative number."
        )


def beyond_samples(bounds: tuple[Array, Array], least: Array, most: Array) -> Array:
    """Return how far interval bounds on a function reach beyond the range of its samples.

    The result is zero where the bounds are unknown. It is also zero where the excess is at most four times the range,
    because interval arithmetic alone can overstate a range by that much.
    """
    with np.errstate(invalid="ignore"):
        excess = np.maximum(least - bounds[0], bounds[1] - most)
        return np.where(np.isfinite(excess) & (excess > 4 * (most - least)), excess, 0.0)


def possible_error(roughness: Array, unseen: Array, peak: float) -> Array:
    """Return how far a function may differ from the polynomial through its samples, on each piece of a cell.

    `roughness` is the misfit that the samples show, and `unseen` is the result of `beyond_samples`. The latter counts
    only if it exceeds 1% of the function's `peak` over the whole domain.
    """
    return np.asarray(np.maximum(roughness, np.where(unseen > 0.01 * peak, unseen, 0.0)))


def usual_range(low: Array, high: Array, is_positive: bool) -> tuple[Array, Array]:
    """Return the range of the values that do not stand out from those between `low` and `high`.

    A coefficient that `is_positive`, such as kappa, also stands out by being small.
    """
    if is_positive:
        return low / CONTRAST, high * CONTRAST
    slight = _SLIGHT * max(np.abs(low).max(), np.abs(high).max())
    return low - (CONTRAST - 1) * np.abs(low) - slight, high + (CONTRAST - 1) * np.abs(high) + slight


def diffusivities_in(kappa: Tensor, problem: Problem) -> list[Field]:
    """Return the user's fields that enter the diagonal of kappa, other than the flow, which enters by dispersion."""
    of_flow = inputs_of(problem.advection.velocity)
    return [own for own in inputs_of(entry for (a, b), entry in kappa.items() if a == b) if own not in of_flow]


def _diffusivities_in_formulas(problem: Problem) -> list[Function]:
    """Return the magnitudes of the functions of place that stand in a flux with a gradient, and plainly keep a sign."""
    fluxes = [flux for own in problem.arguments if isinstance(own, Divergence) for flux in own.flux.values()]
    diffusive = [flux for flux in fluxes if any(isinstance(own, Gradient) for own in flux.arguments.values())]
    box = {own.name: (own.start, own.end) for own in problem.coordinates}
    magnitudes: list[Function] = []
    for part in (part for flux in diffusive for part in flux.function.free_of(flux.arguments.keys())):
        if part.variables <= box.keys() and (ends := part.bounds(**box)) and ends[0] * ends[1] > 0:
            magnitudes.append(Expression(times(float(np.sign(ends[0])), node_of(part)), part.label))
    return magnitudes


def frozen_terms(problem: Problem, final_time: float) -> list[tuple[Function, bool]]:
    """Return each varying term as a function of place alone, if it can be had so, and whether it is a kappa."""
    varying = problem.varying
    terms = []
    kappas = diffusivities_in(varying.kappa, problem) if varying else []
    kappas += _diffusivities_in_formulas(problem)
    fields = [*kappas, *((varying.reaction, varying.source) if varying else ()), *problem.formula_functions]
    functions = [own for own in dict.fromkeys(fields) if isinstance(own, Function)]
    for function in functions:
        for frozen in in_space_alone(function, problem.coupling.unknowns, final_time)[-1:]:
            with suppress(InputError):  # A Python function may refuse the value at which the unknowns are frozen.
                middle = {axis.name: np.array([(axis.start + axis.end) / 2]) for axis in problem.coordinates}
                if np.isfinite(frozen(**dict.fromkeys(frozen.variables, np.zeros(1)) | middle)).all():
                    terms.append((frozen, function in kappas))
    return terms


def warn_of_zero(comm: Comm, label: str, point_option: str) -> None:
    """Warn that a function has vanished at every sample, although it is not plainly zero."""
    cure = f"If it is a tiny patch, refine the cells there, or use {point_option}."
    warn(comm, f"{label} is zero wherever it was sampled. {cure}")


def warn_if_unresolved(comm: Comm, label: str, unresolved: float, integral: float) -> None:
    """Warn if adaptive projection has left too much of a function's integral unresolved. Give this rank's parts."""
    unresolved, integral = allreduce(comm, [unresolved, integral])
    if unresolved > _UNRESOLVED * integral:
        warn(
            comm,
            f"{label} has detail too fine to integrate, so part of it may be missed. Widen that detail, keeping its "
            "integral, or align it with the cells.",
        )


def warn_if_rough(
    comm: Comm, label: str, times: Sequence[float], squared_norms: Callable[[float], Sequence[float]]
) -> None:
    """Warn if projection by a fixed quadrature rule differs much from adaptive projection at any of the times.

    `squared_norms(t)` returns this rank's parts of the squared L2 norms of that difference and of the adaptive result.
    """
    for t in times:
        try:
            squares = squared_norms(t)
        except InputError:
            if t == times[0]:
                raise
            return  # The run will keep its levels up to that time, and then say what is wrong.
        error, size = np.sqrt(allreduce(comm, squares))
        if error > _ROUGH * size:
            warn(
                comm,
                f"{label} is too rough for these cells: its projection at t = {t:g} is off by "
                f"{error / (size or error):.0%}. Give finer cells, or write it as an expression g(t)*h(x).",
            )
            return
