"""Fits the three models of a reach, checks the best, and says which of them the data support.

The models are nested: advection-dispersion (ade), one immobile zone (one_rate), and a tempered power law of zones
(power_law).
"""

import math
from dataclasses import replace

import numpy as np

from ..errors import InputError
from .account import account_of
from .checks import Doubt
from .curve import Curve
from .estimate import Estimate
from .outcome import Fit, Interval, ModelFit, Table, model_fit, undetermined
from .parameters import ALPHA, CAPACITY, MODELS, Quantity
from .reach_checks import check_reach
from .request import Request
from .search import Search

# A longer record is thinned to this many rows for the search, and is used whole only for the last descent.
_SEARCHED = 2000


def fit_reach(curve: Curve, request: Request, residuals: str) -> Fit:
    """Return the fit of the requested models. `residuals` is "linear", "sqrt" or "log"."""
    with np.errstate(all="ignore"):  # The search passes through wild values.
        estimates = _estimates(curve, request, residuals)
        fits = {model: _model_fit(model, estimates, request) for model in request.models}
        ranked = dict(sorted(fits.items(), key=lambda item: item[1].aic))
        best = estimates[next(iter(ranked))]
        justified, verdict = _verdict(estimates, request)
        simplest = min(best, estimates[justified] if justified else best, key=lambda own: len(own.constraints.entries))
        doubts = check_reach(best, simplest, "power_law" in request.models)
    if doubts:
        justified = None
        verdict = [_doubted(doubts, request)]
    remarks = [*verdict, *(sentence for name, model in ranked.items() for sentence in undetermined(name, model))]
    account = account_of(curve.observations, best.search.residuals, best.curve, curve.upstream)
    warnings = (*curve.warnings, *(doubt.warning for doubt in doubts))
    return Fit(ranked, curve.times, account.observed, tuple(remarks), justified, warnings, account)


def _estimates(curve: Curve, request: Request, residuals: str) -> dict[str, Estimate]:
    """Return the estimate of each model from the simplest to the richest one that was asked for."""
    stride = 1 + (len(curve.times) - 1) // _SEARCHED
    whole = Search(curve, residuals)
    search = whole if stride == 1 else Search(curve, residuals, stride)
    count = int(np.sum(curve.readings.values > curve.readings.limits))
    found = None
    estimates: dict[str, Estimate] = {}
    for model in list(MODELS)[: 1 + list(MODELS).index(request.models[-1])]:
        constraints = request.constraints(model)
        if count <= len(constraints.free) + 1:
            above = " above the detection limit" if count < len(curve.times) else ""
            raise InputError(f"{count} values{above} are too few for {model}. Measure more, or give --model ade.")
        found = search.best(constraints, found)
        final = found if stride == 1 else whole.descend(found.point, constraints)
        ade = None if request.restricts("ade") else estimates.get("ade")
        estimates[model] = Estimate(whole, constraints, final, [*request.ours(model), *request.theirs(model)], ade)
    return estimates


def _model_fit(model: str, estimates: dict[str, Estimate], request: Request) -> ModelFit:
    """Return the fit of one model. The estimates of the simpler models may widen its intervals."""
    estimate = estimates[model]
    simpler = list(estimates)[: list(estimates).index(model)]
    # A simpler model that fits as well is a case of this one, and so is all that its intervals hold.
    cases = [estimates[name] for name in simpler if not estimate.beats(estimates[name]) and not request.restricts(name)]

    def table(quantities: list[Quantity]) -> Table:
        values = {own: request.fixed.get(own, own.to_value(own.coordinate(estimate.point))) for own in quantities}
        intervals = {own.name: _interval(own, values[own], estimate, cases) for own in quantities}
        return Table({own.name: value for own, value in values.items()}, intervals)

    # All models use the same inflation, which is that of the one with the least systematic misfit.
    inflation = list(estimates.values())[-1].inflation
    free = len(estimate.constraints.free)
    fit = model_fit(
        table(request.ours(model)), estimate.residuals, free, estimate.curve, estimate.squares_of_accuracy, inflation
    )
    return replace(fit, reports={request.program: table(request.theirs(model))}) if request.program else fit


def _interval(quantity: Quantity, value: float, estimate: Estimate, cases: list[Estimate]) -> Interval:
    """Return the interval of a quantity that has this value, widened by those of the simpler `cases` of its model."""
    if quantity not in estimate.gradients:
        return value, value
    ends = [*estimate.ends(quantity)]
    for case in cases:
        if quantity.belongs_to(case.constraints.entries):
            ends += case.ends(quantity)
        else:  # Exchange at one rate is the power law with alpha = -1. Without exchange, nothing of it is known.
            is_one_rate = quantity.entry == ALPHA and CAPACITY in case.constraints.entries
            ends += [-math.inf, -1.0 if is_one_rate else math.inf]
    low, high = (quantity.to_value(end) if math.isfinite(end) else None for end in (min(ends), max(ends)))
    return low, high


def _doubted(doubts: list[Doubt], request: Request) -> str:
    """Return the verdict on a fit that has failed a check."""
    if doubts[0].is_about_tail:
        narrow = "The intervals, that of alpha above all," if "power_law" in request.models else "The intervals"
        return (
            f"The best model misses the tail, so this fit justifies no model, and does not rule out a power law. "
            f"{narrow} are too narrow, since they do not allow for that. The warning says what to try."
        )
    reasons = "; ".join(doubt.summary for doubt in doubts)
    return f"This fit justifies no model, and its intervals mean little: {reasons}. See the warnings."


def _verdict(estimates: dict[str, Estimate], request: Request) -> tuple[str | None, list[str]]:
    """Return the simplest model that no richer one beats, with a sentence on it, if models have been compared."""
    if len(estimates) == 1 or request.restricts("ade"):
        return None, []
    chance = "by more than chance, allowing for correlated residuals"
    if not any(estimates[name].beats(estimates["ade"]) for name in list(estimates)[1:]):
        return "ade", [f"No tail is justified: no model with exchange beats ade {chance}."]
    if "power_law" not in estimates:
        return "one_rate", [f"Exchange is justified: one_rate beats ade {chance}."]
    if estimates["power_law"].beats(estimates["one_rate"]):
        return "power_law", [f"A power-law tail is justified: power_law beats one_rate {chance}."]
    return "one_rate", [
        f"A power-law tail is not justified: exchange is, but power_law does not beat one_rate {chance}."
    ]
