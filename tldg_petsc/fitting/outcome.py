"""The results of a fit."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..model.functions import Array
from .account import Account

Interval = tuple[float | None, float | None]


class Table(NamedTuple):
    """Parameters by name, with their 95% confidence intervals."""

    parameters: dict[str, float]
    intervals: dict[str, Interval]

    def to_dict(self) -> dict[str, Any]:
        return {"parameters": self.parameters, "intervals": {name: list(own) for name, own in self.intervals.items()}}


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
        reports: If another program's terms were asked for, this has their `parameters` and `intervals` under its name.
    """

    parameters: dict[str, float]
    intervals: dict[str, Interval]
    rms: float
    aic: float
    fitted: Array = field(repr=False)
    reports: dict[str, Table] = field(default_factory=dict)


@dataclass(frozen=True)
class Fit:
    """What `fit` returns.

    Attributes:
        models: The fit of each model by name, with the best first.
        times: The times of the observations, counted from the start.
        observed: The observations minus the background, with a column for each curve.
        remarks: Sentences on what the fit shows and what it does not.
        justified: For a reach, the simplest model that no richer one beats by more than chance. It is None if the fit
            has failed a check, or if no models were compared.
        warnings: The warnings about the data and the fit. They are also logged.
    """

    models: dict[str, ModelFit]
    times: Array = field(repr=False)
    observed: Array = field(repr=False)
    remarks: tuple[str, ...]
    justified: str | None = None
    warnings: tuple[str, ...] = ()
    _account: Account = field(default_factory=Account, repr=False)

    @property
    def best(self) -> str:
        """Return the name of the model with the lowest AIC."""
        return next(iter(self.models))

    @property
    def data_used(self) -> tuple[str, ...]:
        """Return sentences on the rows and the times that were used, and on backgrounds and censored readings."""
        return self._account.sentences

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as `tldg fit --json` writes it."""
        models = {}
        reports: dict[str, Any] = {}
        for name, model in self.models.items():
            own = {program: table.to_dict() for program, table in model.reports.items()}
            models[name] = (
                Table(model.parameters, model.intervals).to_dict() | {"rms": model.rms, "aic": model.aic} | own
            )
            # The other programs have no power law, so they are given the best other model, if one was fitted.
            if not reports or next(iter(reports.values()))["model"] == "power_law":
                reports = {program: {"model": name} | table for program, table in own.items()}
        return {
            "best": self.best,
            "justified": self.justified,
            "models": models,
            **reports,
            "data": self._account.facts,
            "remarks": list(self.remarks),
            "warnings": list(self.warnings),
        }


def model_fit(
    table: Table,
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
    return ModelFit(table.parameters, table.intervals, math.sqrt(squares / count), aic, fitted)


def undetermined(name: str, model: ModelFit) -> list[str]:
    """Return one sentence if the data leave some of a model's parameters open, and otherwise none."""
    kinds = {(True, True): "", (True, False): " from below", (False, True): " from above"}
    found = [
        parameter + kinds[low is None, high is None]
        for parameter, (low, high) in model.intervals.items()
        if low is None or high is None
    ]
    return [f"In {name}, the data do not determine {', '.join(found)}."] if found else []
