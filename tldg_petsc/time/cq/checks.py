"""What is checked of uniform steps before a run: whether they can follow the growth and the data."""

import numpy as np

from ...errors import InputError
from ...runtime.parallel import MPI, allreduce, collective_errors, warn
from ...solvers.operators import SteadyOperator
from .sampled_load import Term
from .stepper import UniformStepper
from .weights import bdf

_GROWTH = 0.3  # the growing mode's rate, as a share of the step's, above which its error is some percent a step
_LASTING_ERROR = 0.005  # of the weights on lasting data; a profile's tail errs by several times as much
_MISSTATED = 0.02  # of what a function of time delivers
_SAMPLES = 32  # of the run, and of the switches, in the search for lasting data


def check_steps(stepper: UniformStepper, space: SteadyOperator, reaction_label: str) -> None:
    _check_growth(stepper, space, reaction_label)
    _warn_if_lasting(stepper)
    for term in stepper.forcing.separable:
        if term.function.variables and not term.table:  # no step can miss a constant, or part of a table
            _warn_if_missed(term)


def _check_growth(stepper: UniformStepper, space: SteadyOperator, label: str) -> None:
    growth = -allreduce(space.comm, space.reaction.min(), MPI.MIN)
    complaint = f"{label}: a growth rate of {growth:g} needs a smaller -tldg_dt"
    if growth >= stepper.shift:
        raise InputError(f"{complaint}.")
    if growth > _GROWTH**stepper.quadrature.alpha * stepper.shift:
        warn(space.comm, f"{complaint} to be followed accurately.")


def _warn_if_lasting(stepper: UniformStepper) -> None:
    alpha = stepper.quadrature.alpha
    rate = stepper.quadrature.tempering
    order = stepper.stepping.order
    mu = rate * stepper.stepping.dt
    error = _lasting_error(alpha, order, mu)
    if error <= _LASTING_ERROR:
        return
    lasting = next((term for term in stepper.forcing.terms if _outlasts(term, rate)), None)
    if lasting is None:
        return
    enough = min(mu, 1.0)
    while _lasting_error(alpha, order, enough) > 0.9 * _LASTING_ERROR:
        enough *= 0.9
    warn(
        stepper.space.comm,
        f"{lasting.function.label} outlasts the tempering, and at lambda*dt = {mu:.3g} the tempered weights of order "
        f"{order} are {error:.1%} off for it. Use -tldg_dt {enough / rate:.2g} or less.",
    )


def _lasting_error(alpha: float, order: int, mu: float) -> float:
    """The tempered weights' relative error on a constant, where mu is lambda dt."""
    if mu < 1e-6:  # the formula would be all rounding
        return 0.0
    return float(abs((np.polyval(bdf(order)[::-1], np.exp(-mu)) / mu) ** alpha - 1))


def _outlasts(term: Term, rate: float) -> bool:
    """Whether a load falls at under half the tempering's rate, over some step in the run or after a switch."""
    dt = term.stepping.dt
    end = term.stepping.final_time
    afters = [after for _, after in term.sampling.switches]
    times = [*np.linspace(0, end - dt, _SAMPLES + 1), *afters[:: 1 + len(afters) // _SAMPLES]]
    return any(term.size(min(t + dt, end)) > np.exp(-rate * dt / 2) * term.size(t) for t in times)


def _warn_if_missed(term: Term) -> None:
    with collective_errors(term.space.comm):
        is_expression = term.function.conditions() is not None
        misfit = term.sampling.misfit(term.factor, term.stepping.steps, cheap=is_expression)
    if misfit > _MISSTATED:
        warn(
            term.space.comm,
            f"{term.function.label} changes too fast for the steps, which misstate what it delivers by {misfit:.0%}. "
            "Use a smaller -tldg_dt.",
        )
