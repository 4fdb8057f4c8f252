"""The front end of the named models, which turns their options into the terms of the equation that act in time.

With G(s) = (s + lambda)^alpha - lambda^alpha, the models' Laplace symbols are:

    tempered          (s + lambda)^alpha      a power law, on which the term's tempering acts
    conservative      G(s)                    a power law with a cutoff
    mobile_immobile   s + beta G(s)           a derivative, and the exchange with an immobile zone

Several orders, a density of orders, an order that varies, or a list of exchange rates can each take the place of alpha.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..expressions.algebra import node_of
from ..expressions.parser import Expression
from ..model.functions import Field
from ..model.kernels import Derivative, FirstOrderExchange, Kernel, PowerLaw, VaryingPowerLaw
from ..model.order_density import order_rule
from ..model.terms import Storage, Term
from .values import Values

# Each of these options gives the kernel. Some have a partner, which lists a number for each of their own.
_KERNEL_OPTIONS = {"alpha": (), "alphas": ("weights",), "alpha_density": (), "rates": ("capacities",)}
_EXCHANGE_OPTIONS = ("capacity", "rates", "capacities", "immobile_decay", "immobile_source")


class TimeTerms(NamedTuple):
    """The terms that a named model stands for."""

    terms: tuple[Term, ...]
    # This names what rules out uniform steps. It is empty for the three plain models, with a single order up to 1.
    needs_adaptive: str


def read_model(values: Values, cells: tuple[int, ...]) -> TimeTerms:
    """Return the model's terms. This also lets the expressions that are read later use alpha, lambda and beta."""
    model = values.get("model")
    has_immobile_zone = model == "mobile_immobile"
    for name in _EXCHANGE_OPTIONS:
        if name in values.given and not has_immobile_zone:
            raise values.error(name, "it describes an immobile zone. Add -tldg_model mobile_immobile, or remove it.")
    kernel_option = _kernel_option(values)
    if kernel_option == "rates":
        values.parameters["lambda"] = 0.0
    lambda_ = 0.0 if kernel_option == "rates" else _lambda(values, cells, has_immobile_zone)
    tempering = lambda_ if model == "tempered" and isinstance(lambda_, float) else 0.0
    cutoff = 0.0 if model == "tempered" else lambda_
    strength_option = exclusive_option(values, ("beta", "capacity"), "each set the strength of the exchange")
    by_capacity = strength_option == "capacity"
    kernel = _kernel(values, kernel_option, cells, cutoff, by_capacity)
    if by_capacity:
        _check_capacity(values, kernel_option, lambda_)
    strength = _strength(values, kernel_option, strength_option, cells, has_immobile_zone)
    starts_empty = has_immobile_zone and values.get("immobile_start") == "empty"
    if starts_empty:
        values.discard("immobile_start")  # Earlier releases, which lack this option, can then read the stored ones.
    initial_rate = _initial_rate(values, kernel, model, lambda_, cells)

    terms: tuple[Term, ...] = (Term(Storage(), kernel, tempering, initial_rate=initial_rate),)
    if has_immobile_zone:
        immobile = Term(Storage(strength, is_immobile=True), kernel, starts_empty=starts_empty)
        terms = (Term(Storage(), Derivative()), immobile)
    return TimeTerms(terms, "" if is_plain_model(terms) and not by_capacity else "this memory")


def is_plain_model(terms: Sequence[Term]) -> bool:
    """Return whether the terms in time have a single order up to 1, and any immobile zone is uniform and empty."""
    last = terms[-1]
    kernel = last.kernel
    is_single_order = isinstance(kernel, PowerLaw) and len(kernel.orders) == 1 and kernel.strengths == kernel.orders
    is_plain_zone = last.starts_empty and isinstance(last.storage.capacity, float)
    return bool(is_single_order) and last.initial_rate is None and (len(terms) == 1 or is_plain_zone)


def exclusive_option(values: Values, names: tuple[str, ...], clash: str) -> str | None:
    """Return which of some mutually exclusive options is given, or None.

    The one in the highest layer displaces the others. If two share that layer, the message says that they `clash`.
    """
    given = sorted((name for name in names if name in values.given), key=lambda name: -values.given[name].layer)
    for name in given[1:]:
        if values.given[name].layer == values.given[given[0]].layer:
            raise InputError(f"{values.label(given[0])} and {values.label(name)} {clash}. Give only one of them.")
        for displaced in (name, *_KERNEL_OPTIONS.get(name, ())):
            values.discard(displaced)
    return given[0] if given else None


def _kernel_option(values: Values) -> str:
    """Return the name of the option that gives the kernel."""
    for name, partners in _KERNEL_OPTIONS.items():
        for partner in partners:
            if partner in values.given and name not in values.given:
                raise values.error(partner, f"it goes with -tldg_{name}. Give that too, with as many numbers.")
    if "rates" in values.given and "alpha" in values.given and not values.given.keys() & {"beta", "capacity"}:
        values.warnings.append(f"{values.label('alpha')} has no effect beside -tldg_rates.")
        values.discard("alpha")
    option = exclusive_option(values, tuple(_KERNEL_OPTIONS), "each describe the memory")
    if option is None:
        raise InputError("-tldg_alpha is required (the fractional order). Add -tldg_alpha 0.5, say.")
    return option


def _kernel(
    values: Values, option: str, cells: tuple[int, ...], cutoff: float | Field, by_capacity: bool
) -> Kernel | VaryingPowerLaw:
    """Return the kernel that this option gives. With `by_capacity`, a power law is scaled to have unit capacity."""
    if option == "rates":
        values.require("capacities", "0.2,1")
        return FirstOrderExchange(*map(np.array, _paired_lists(values, "rates", "capacities")))
    if option == "alpha":
        law = VaryingPowerLaw(_order(values, cells, by_capacity), cutoff, has_unit_capacity=by_capacity)
        return law.frozen_at(law.order, cutoff) if isinstance(law.order, float) and isinstance(cutoff, float) else law
    if not isinstance(cutoff, float):
        raise values.error("lambda", f"a field goes with -tldg_alpha, not with -tldg_{option}. Give one number.")
    if option == "alphas":
        return PowerLaw.caputo(*_paired_lists(values, "alphas", "weights"), cutoff)
    return PowerLaw.caputo(*order_rule(values.function(option, ("alpha",))), cutoff)


def _order(values: Values, cells: tuple[int, ...], by_capacity: bool) -> float | Field:
    """Return alpha. A number is checked here, and a field once it has been sampled."""
    alpha = _parameter(values, "alpha", cells, also="t")
    if not isinstance(alpha, float):
        return alpha
    if by_capacity and not -1 <= alpha <= 1:
        raise values.error("alpha", f"{alpha:g} is out of range. With -tldg_capacity, choose a value in [-1, 1].")
    if not by_capacity and not 0 < alpha < 2:
        below = " Orders down to -1 go with -tldg_capacity." if -1 <= alpha <= 0 else ""
        raise values.error(
            "alpha", f"{alpha:g} is out of range. Choose a value in (0, 1], or in (1, 2) for a wave.{below}"
        )
    return alpha


def _paired_lists(values: Values, name: str, partner: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return a list and its partner, such as the orders and their weights. The partner's numbers are 1 by default."""
    numbers = values.get(name)
    if not numbers:
        raise values.error(name, "the list is empty. Give at least one number.")
    partner_numbers = values.get_or(partner, (1.0,) * len(numbers)) or ()
    if len(partner_numbers) != len(numbers):
        raise values.error(
            partner, f"it has {len(partner_numbers)} numbers. Give one for each of the {len(numbers)} -tldg_{name}."
        )
    if not any(partner_numbers) and partner == "weights":
        raise values.error(partner, "they are all zero. Make at least one positive.")
    return numbers, partner_numbers


def _parameter(values: Values, name: str, cells: tuple[int, ...], also: str = "") -> float | Field:
    """Return a parameter of the model. If it is a number or a formula, later expressions may use its name."""
    parameter = values.number_or_field(name, cells, also)
    if isinstance(parameter, float | Expression):
        values.parameters[name] = node_of(parameter)
    return parameter


def _lambda(values: Values, cells: tuple[int, ...], has_immobile_zone: bool) -> float | Field:
    """Return lambda. Only as a rate of exchange may it vary in space."""
    if not has_immobile_zone:
        values.parameters["lambda"] = number = float(values.get("lambda"))
        return number
    lambda_ = _parameter(values, "lambda", cells)
    if isinstance(lambda_, float) and lambda_ < 0:
        raise values.error("lambda", f"{lambda_:g} is out of range. Choose a value in [0, inf).")
    return lambda_


def _check_capacity(values: Values, kernel_option: str, cutoff: float | Field) -> None:
    """Refuse -tldg_capacity unless the kernel is a single power law with a cutoff, which keeps its capacity finite."""
    if kernel_option != "alpha":
        has_rates = kernel_option == "rates"
        cure = "Each zone has its own in -tldg_capacities" if has_rates else "Scale these orders with -tldg_beta"
        raise values.error("capacity", f"it goes with -tldg_alpha, not with -tldg_{kernel_option}. {cure}.")
    if cutoff == 0.0:
        raise values.error("capacity", "it is finite only with a slowest rate. Give a positive -tldg_lambda.")


def _strength(
    values: Values, kernel_option: str, strength_option: str | None, cells: tuple[int, ...], has_immobile_zone: bool
) -> float | Field:
    """Return the factor on the immobile zone's term, which is beta or the capacity, or 1 if neither is given."""
    if strength_option is None:
        if has_immobile_zone and kernel_option == "alpha":
            raise InputError(
                "-tldg_beta is required (the strength of the exchange). Add -tldg_beta 0.5, or -tldg_capacity."
            )
        return 1.0
    if kernel_option == "rates":
        raise values.error(
            strength_option, "-tldg_capacities already sets the strength of each zone. Remove one of them."
        )
    strength = _parameter(values, strength_option, cells)
    values.parameters.pop("capacity", None)  # Expressions may use beta, but not the capacity.
    if isinstance(strength, float) and strength < 0:
        raise values.error(strength_option, f"{strength:g} is out of range. Choose a value in [0, inf).")
    if not has_immobile_zone:
        values.warnings.append(f"{values.label('beta')} acts only with -tldg_model mobile_immobile.")
    return strength


def _initial_rate(
    values: Values, kernel: Kernel | VaryingPowerLaw, model: str, lambda_: float | Field, cells: tuple[int, ...]
) -> Field | None:
    """Return du/dt at t = 0 for a diffusion-wave equation, or None for an order up to 1."""
    order = kernel.orders[0] if isinstance(kernel, PowerLaw) else getattr(kernel, "order", None)
    if not (isinstance(order, float) and order > 1):
        if "initial_rate" in values.given and not values.field("initial_rate", cells).is_zero:
            raise values.error("initial_rate", "only a wave has one. Remove it, or give an -tldg_alpha in (1, 2).")
        values.discard("initial_rate")
        return None
    if model == "mobile_immobile" or (model == "conservative" and lambda_):
        raise values.error("alpha", f"{order:g} makes a wave, which the {model} model lacks. Use -tldg_model tempered.")
    return values.field("initial_rate", cells)
