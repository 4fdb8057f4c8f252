"""What a fit gives."""

import math
from dataclasses import dataclass, field
from typing import Any

from ..model.functions import Array

Interval = tuple[float | None, float | None]


@dataclass(frozen=True)
class ModelFit:
    """One model's fit.

    Attributes:
        parameters: by name, also those that were fixed.
        intervals: 95% for each; None for an end that the data do not determine.
        rms: of the residuals, on the scale that was chosen for them.
        aic: n log(rms^2) + 2 (the number of free parameters), for n observations. In ranking a reach's models, n is
            the number of independent ones that they are worth.
        fitted: the model at the observations.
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
        models: by name, the best first.
        times, observed: the data, counted from the start and less the background, with a column for each curve.
        remarks: what the fit shows and what it does not, in words.
    """

    models: dict[str, ModelFit]
    times: Array = field(repr=False)
    observed: Array = field(repr=False)
    remarks: tuple[str, ...]

    @property
    def best(self) -> str:
        """The model with the lowest AIC."""
        return next(iter(self.models))

    def to_dict(self) -> dict[str, Any]:
        """As `tldg fit --json` writes it."""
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
    """A sum of squares below the `floor` earns no better AIC, and `inflation` observations count as one."""
    squares = float(residuals @ residuals)
    count = len(residuals)
    aic = count / inflation * math.log(max(squares, floor) / count) + 2 * free
    return ModelFit(parameters, intervals, math.sqrt(squares / count), aic, fitted)


def undetermined(name: str, model: ModelFit) -> list[str]:
    """A sentence, if the data leave some of a model's parameters open."""
    kinds = {(True, True): "", (True, False): " from below", (False, True): " from above"}
    found = [
        parameter + kinds[low is None, high is None]
        for parameter, (low, high) in model.intervals.items()
        if low is None or high is None
    ]
    return [f"In {name}, the data do not determine {', '.join(found)}."] if found else []
