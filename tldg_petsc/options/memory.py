"""The options of the time operator: the model, and its orders or rates."""

import re
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..expressions.parser import Expression
from ..model.functions import Field, Function
from ..model.order_density import order_rule
from ..model.problem import Orders, TimeOperator, Zones
from .values import Values

_KERNELS = {"alpha": (), "alphas": ("weights",), "alpha_density": (), "rates": ("capacities",)}  # and their partners
_EXCHANGE_ONLY = ("capacity", "rates", "capacities")


def read_memory(values: Values, cells: tuple[int, ...]) -> TimeOperator:
    """Also lets later expressions use alpha, lambda and beta."""
    model = values.get("model")
    exchanges = model == "mobile_immobile"
    for name in _EXCHANGE_ONLY:
        if name in values.given and not exchanges:
            raise values.error(name, "it describes an immobile zone. Add -tldg_model mobile_immobile, or remove it.")
    kind = _kind(values)
    tempering = 0.0 if kind == "rates" else values.get("lambda")
    values.parameters["lambda"] = tempering
    scale = _one_of(values, ("beta", "capacity"), "each set the strength of the exchange")
    kernel = _kernel(values, kind, cells, by_capacity=scale == "capacity")
    if scale == "capacity":
        _check_capacity(values, kind, tempering)
    strength = _strength(values, kind, scale, cells, exchanges)
    memory = TimeOperator(
        model=model,
        kernel=kernel,
        tempering=tempering,
        strength=strength if exchanges else 1.0,
        by_capacity=scale == "capacity",
        starts_empty=exchanges and values.get("immobile_start") == "empty",
        initial_rate=_initial_rate(values, kernel, model, tempering, cells),
    )
    if memory.starts_empty:
        values.discard("immobile_start")  # so that earlier releases can read the options
    return memory


def _one_of(values: Values, names: tuple[str, ...], clash: str) -> str | None:
    """The one that is given. An override on the command line displaces what a file said."""
    given = sorted((name for name in names if name in values.given), key=lambda name: -values.given[name].layer)
    for name in given[1:]:
        if values.given[name].layer == values.given[given[0]].layer:
            raise InputError(f"{values.label(given[0])} and {values.label(name)} {clash}. Give only one of them.")
        for displaced in (name, *_KERNELS.get(name, ())):
            values.discard(displaced)
    return given[0] if given else None


def _kind(values: Values) -> str:
    for name, partners in _KERNELS.items():
        for partner in partners:
            if partner in values.given and name not in values.given:
                raise values.error(partner, f"it goes with -tldg_{name}. Give that too, with as many numbers.")
    if "rates" in values.given and "alpha" in values.given and not values.given.keys() & {"beta", "capacity"}:
        values.warnings.append(f"{values.label('alpha')} has no effect beside -tldg_rates.")
        values.discard("alpha")
    kind = _one_of(values, tuple(_KERNELS), "each describe the memory")
    if kind is None:
        raise InputError("-tldg_alpha is required (the fractional order). Add -tldg_alpha 0.5, say.")
    return kind


def _kernel(values: Values, kind: str, cells: tuple[int, ...], by_capacity: bool) -> Orders | Zones | Field:
    if kind == "alphas":
        return Orders(*_paired(values, "alphas", "weights"))
    if kind == "rates":
        values.require("capacities", "0.2,1")
        return Zones(*_paired(values, "rates", "capacities"))
    if kind == "alpha_density":
        alphas, weights = order_rule(values.function(kind, ("alpha",)))
        return Orders(tuple(alphas.tolist()), tuple(weights.tolist()))
    alpha = _number_or_field(values, "alpha", cells, timed=True)
    if not isinstance(alpha, float):
        return alpha
    if by_capacity and not -1 <= alpha <= 1:
        raise values.error("alpha", f"{alpha:g} is out of range. With -tldg_capacity, choose a value in [-1, 1].")
    if not by_capacity and not 0 < alpha < 2:
        below = " Orders down to -1 go with -tldg_capacity." if -1 <= alpha <= 0 else ""
        raise values.error(
            "alpha", f"{alpha:g} is out of range. Choose a value in (0, 1], or in (1, 2) for a wave.{below}"
        )
    return Orders((alpha,), (1.0,))


def _paired(values: Values, name: str, partner: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    firsts = values.get(name)
    if not firsts:
        raise values.error(name, "the list is empty. Give at least one number.")
    seconds = values.get_or(partner, (1.0,) * len(firsts)) or ()
    if len(seconds) != len(firsts):
        raise values.error(
            partner, f"it has {len(seconds)} numbers. Give one for each of the {len(firsts)} -tldg_{name}."
        )
    if not any(seconds) and partner == "weights":
        raise values.error(partner, "they are all zero. Make at least one positive.")
    return firsts, seconds


def _number_or_field(values: Values, name: str, cells: tuple[int, ...], timed: bool = False) -> float | Field:
    entry = values.given[name]
    if isinstance(entry.value, list | tuple | np.ndarray) and np.size(entry.value) == 1:  # as an optimiser passes it
        values.given[name] = replace(entry, value=np.ravel(entry.value)[0])
    try:
        field = values.field(name, cells, also="t" if timed else "")
    except InputError:
        if (
            isinstance(text := values.given[name].value, str | float)
            and re.fullmatch(r"[\w,%]+", str(text))
            and text != "alpha"
        ):
            values.get(name)  # it was meant as a number, and that gives the apter message
        raise
    if isinstance(field, Function) and not field.variables:
        number = float(field())
        if not np.isfinite(number):
            raise values.error(name, f"'{values.resolved[name]}' is not finite. Give a finite number.")
        values.record(name, number)
        values.parameters[name] = number
        return number
    if isinstance(field, Expression):
        values.parameters[name] = field.tree
    return field


def _check_capacity(values: Values, kind: str, tempering: float) -> None:
    if kind != "alpha":
        cure = "Each zone has its own in -tldg_capacities" if kind == "rates" else "Scale these orders with -tldg_beta"
        raise values.error("capacity", f"it goes with -tldg_alpha, not with -tldg_{kind}. {cure}.")
    if not tempering:
        raise values.error("capacity", "it is finite only with a slowest rate. Give a positive -tldg_lambda.")


def _strength(values: Values, kind: str, scale: str | None, cells: tuple[int, ...], exchanges: bool) -> float | Field:
    if scale is None:
        if exchanges and kind == "alpha":
            raise InputError(
                "-tldg_beta is required (the strength of the exchange). Add -tldg_beta 0.5, or -tldg_capacity."
            )
        return 1.0
    if kind == "rates":
        raise values.error(scale, "-tldg_capacities already sets the strength of each zone. Remove one of them.")
    strength = _number_or_field(values, scale, cells)
    values.parameters.pop("capacity", None)
    if isinstance(strength, float) and strength < 0:
        raise values.error(scale, f"{strength:g} is out of range. Choose a value in [0, inf).")
    if not exchanges:
        values.warnings.append(f"{values.label('beta')} acts only with -tldg_model mobile_immobile.")
    return strength


def _initial_rate(
    values: Values, kernel: Orders | Zones | Field, model: str, tempering: float, cells: tuple[int, ...]
) -> Field | None:
    if not (isinstance(kernel, Orders) and kernel.alphas[0] > 1):
        if "initial_rate" in values.given and not values.field("initial_rate", cells).is_zero:
            raise values.error("initial_rate", "only a wave has one. Remove it, or give an -tldg_alpha in (1, 2).")
        values.discard("initial_rate")
        return None
    if model == "mobile_immobile" or (model == "conservative" and tempering):
        raise values.error(
            "alpha", f"{kernel.alphas[0]:g} makes a wave, which the {model} model lacks. Use -tldg_model tempered."
        )
    return values.field("initial_rate", cells)
