"""The checks of a problem that was fitted through the solver."""

from collections.abc import Sequence

import numpy as np

from ..model.functions import Array
from ..model.kernels import Derivative, Integral
from ..model.problem import Problem
from ..model.settings import Settings
from .checks import Doubt, Fitted, check_curve, check_variance
from .free import Free
from .observations import Observations
from .residuals import Residuals

# A parameter is at its bound if the optimiser's variable, which is about its relative change, lies this close to it.
_NEAR_BOUND = 5e-3
# A step removes most of the misfit if it leaves less than this fraction of the sum of squares.
_MISFIT_LEFT = 0.5


def check_problem(data: Observations, scale: Residuals, model: Array, changes: Array) -> list[Doubt]:
    """Return the doubts about the best curves of a problem, which are indexed by [time, curve].

    `changes` is the field of that name in the fit's `Uncertainty`, from which the errors of the curves follow.
    """
    cure = "Try --residuals log, or sqrt" if scale.kind == "linear" else "Try another memory"
    errors = scale.in_model(model, changes)
    curves = [
        Fitted(readings, model[data.used[:, i], i], errors[scale.rows[i]]) for i, readings in enumerate(data.curves)
    ]
    doubts = []
    for i, curve in enumerate(curves):
        readings = curve.readings
        name = data.record.name_of(i)
        # The problem's initial state may account for the first readings, and then they are no background.
        offset = readings.offset
        if offset and readings.matters_to_area(offset) and abs(curve.model[0]) < abs(offset) / 2:
            warning = (
                f"{name} has a baseline of {readings.background.anchors[0].level + offset:.5g} before the arrival, "
                "which the problem does not explain. Give it with --background, or give --background auto."
            )
            doubts.append(Doubt("the data have another background", warning))
        doubts += check_curve(curve, name, data.describe_time, f"{cure}, and check --background.")
    return doubts + check_variance(curves, "try other starting values, since it may be a false minimum.")


def remarks_on_series(settings: Settings, series: Sequence[str]) -> list[str]:
    """Return a remark if a cumulative flux is compared with data under a model in which it is no amount of matter."""
    return [
        f"In this model {name} is not the amount that has left, because the flux drives a fractional derivative. For a "
        f"release, compare the data with {prefix}mass_lost, or use -tldg_model mobile_immobile."
        for prefix, problem in zip(settings.prefixes, settings.problems)
        for name in dict.fromkeys(series)
        if name.startswith(f"{prefix}cumulative_flux_")
        and not problem.has_immobile_zone
        and problem.fractional_order != 1
        and not _has_ordinary_balance(problem)
    ]


def _has_ordinary_balance(problem: Problem) -> bool:
    """Return whether the flux of a typed equation drives an ordinary derivative, and only that."""
    derivatives = [term.kernel for term in problem.kernel_terms if not isinstance(term.kernel, Integral)]
    return derivatives == [Derivative()] and not problem.coupling.is_flux_in_formula


def check_bounds(
    free: Sequence[Free], x: Array, jacobian: Array, residuals: Array, widths: Array
) -> tuple[list[Doubt], list[str]]:
    """Return a doubt for each parameter that a bound holds back, and a remark for each that merely rests on one.

    A bound holds a parameter back if the step of Gauss and Newton would take it beyond by more than the half-width of
    its interval. A systematic misfit widens that interval, so a step that would remove most of the misfit counts too.
    """
    steps = -np.linalg.lstsq(jacobian, residuals, rcond=None)[0]
    removes_most = np.sum((residuals + jacobian @ steps) ** 2) < _MISFIT_LEFT * np.sum(residuals**2)
    doubts = []
    remarks = []
    for own, entry, step, width in zip(free, x.tolist(), steps.tolist(), widths.tolist()):
        for bound, sign in ((own.low, -1), (own.high, 1)):
            if abs(entry - own.x(bound)) > _NEAR_BOUND:
                continue
            if sign * step > (_NEAR_BOUND if removes_most else max(width, _NEAR_BOUND)):
                warning = (
                    f"{own.name} has run to its bound of {bound:g}, and the data ask for a value beyond it. Widen its "
                    "range in --free if you can, or change the model."
                )
                doubts.append(Doubt(f"{own.name} is at its bound", warning))
            else:
                remarks.append(f"{own.name} is at its bound of {bound:g}, and the data ask for no value beyond it.")
    return doubts, remarks
