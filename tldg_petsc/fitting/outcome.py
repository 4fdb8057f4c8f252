"""The results of a fit."""

import math
from dataclasses import dataclass, field
from typing import Any

from ..model.functions import Array

Interval = tuple[float | None, float | None]


@dataclass(frozen=True)
class ModelFit:
    """The fit of one model.

    Attributes:
        parameters: The values by name, including those that were fixed.
        intervals: The 95% confidence interval of each. An end that the data do not determine is None.
        rms: The root mean square of the residuals, on the scale that was chosen for them.
        aic: Akaike's criterion n log(rms^2) + 2 p, for n observations and p free parameters. For a reach, n is the
            number of independent observations that the data are worth.
        fitted: The model's values at the observations.
    """

    parameters: dict[str, float]
    intervals: dict[str, Interval]
    rms: float
    aic: float
    fitted: Array = field(repr=False)


@dataclass(frozen=True)
class Fit:
    """What `fit` returns.

    Attributes:
        models: The fit of each model by name, with the best first.
        times: The times of the observations, counted from the start.
        observed: The observations minus the background, with a column for each curve.
        remarks: Sentences on what the fit shows and what it does not.
    """

    models: dict[str, ModelFit]
    times: Array = field(repr=False)
    observed: Array = field(repr=False)
    remarks: tuple[str, ...]

    @property
    def best(self) -> str:
        """Return the name of the model with the lowest AIC."""
        return next(iter(self.models))

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as `tldg fit --json` writes it."""
        models = {
            name: {
                "parameters": model.parameters,
                "intervals": {parameter: list(ends) for parameter, ends in model.intervals.items()},
                "rms": model.rms,
                "aic": model.aic,
            }
            for name, model in self.models.items()
        }
        return {"best": self.best, "models": models}


def model_fit(
    parameters: dict[str, float],
    intervals: dict[str, Interval],
    residuals: Array,
    free: int,
    fitted: Array,
    floor: float = 1e-300,
    inflation: float = 1.0,
) -> ModelFit:
    """Return a model's fit. A sum of squares below the `floor` earns no better AIC.

    For the AIC, every `inflation` observations count as one, since their errors are correlated.
    """
    squares = float(residuals @ residuals)
    count = len(residuals)
    aic = count / inflation * math.log(max(squares, floor) / count) + 2 * free
    return ModelFit(parameters, intervals, math.sqrt(squares / count), aic, fitted)


def undetermined(name: str, model: ModelFit) -> list[str]:
    """Return one sentence if the data leave some of a model's parameters open, and otherwise none."""
    kinds = {(True, True): "", (True, False): " from below", (False, True): " from above"}
    found = [
        parameter + kinds[low is None, high is None]
        for parameter, (low, high) in model.intervals.items()
        if low is None or high is None
    ]
    return [f"In {name}, the data do not determine {', '.join(found)}."] if found else []
