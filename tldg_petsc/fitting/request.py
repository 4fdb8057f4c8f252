"""What the user asks of the fit of a reach: the models, the values to fix, and another program's terms to report."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from .parameters import ALPHA, CAPACITY, DECAY, GAIN, KAPPA, LAMBDA, MODELS, OURS, VELOCITY, Constraints, Quantity

# For each value of --report, this names the flag that gives the one measurement which the conversion needs.
PROGRAMS = {"otis": "discharge", "cxtfit": "velocity"}


def _otis(discharge: float) -> tuple[Quantity, ...]:
    """Return the parameters of OTIS. Its tracer decays at one rate in the channel and in the storage zone."""
    return (
        Quantity("AREA", ((VELOCITY, -1),), discharge),
        Quantity("DISP", ((KAPPA, 1),)),
        Quantity("AREA2", ((CAPACITY, 1), (VELOCITY, -1)), discharge),
        Quantity("ALPHA", ((LAMBDA, 1), (CAPACITY, 1))),
        Quantity("LAMBDA", ((DECAY, 1),)),
        Quantity("LAMBDA2", ((DECAY, 1), (CAPACITY, 0))),
    )


def _cxtfit(velocity: float, length: float) -> tuple[Quantity, ...]:
    """Return the parameters of CXTFIT, given the velocity v of the pore water and the column's length L.

    Its equations, divided by beta R, are ours with velocity_x = v / (beta R), kappa = D / (beta R),
    capacity = (1 - beta) / beta and lambda = omega v / (L (1 - beta) R).
    """
    return (
        Quantity("D", ((KAPPA, 1), (VELOCITY, -1)), velocity),
        Quantity("R", ((VELOCITY, -1),), velocity, retardation=1),
        Quantity("beta", ((CAPACITY, -1),), link="logit"),
        Quantity("omega", ((LAMBDA, 1), (CAPACITY, 1), (VELOCITY, -1)), length),
        Quantity("mu", ((DECAY, 1), (VELOCITY, -1)), velocity, retardation=1),
        Quantity("mu1", ((DECAY, 1), (VELOCITY, -1), (CAPACITY, 0)), length),
        Quantity("mu2", ((DECAY, 1), (VELOCITY, -1), (CAPACITY, 1)), length),
    )


@dataclass(frozen=True)
class Request:
    """The models to report, from the simplest on, and the quantities that go with them."""

    models: tuple[str, ...]
    fixed: Mapping[Quantity, float]  # These are values, not coordinates.
    has_decay: bool
    program: str  # This is a key of `PROGRAMS`, or "".
    reported: tuple[Quantity, ...]  # These are that program's parameters.

    def constraints(self, model: str) -> Constraints:
        """Return the constraints on a model, which hold each fixed quantity that is defined for it."""
        entries = (*MODELS[model], DECAY) if self.has_decay else MODELS[model]
        held = {own: own.to_coordinate(value) for own, value in self.fixed.items() if own.belongs_to(entries)}
        return Constraints(entries, held)

    def restricts(self, model: str) -> bool:
        """Return whether something is fixed that this model lacks, so that it is no special case of richer ones."""
        return len(self.constraints(model).targets) < len(self.fixed)

    def ours(self, model: str) -> list[Quantity]:
        """Return a model's parameters under this program's names, such as velocity_x and kappa."""
        return [own for own in OURS if own.belongs_to(self.constraints(model).entries)]

    def theirs(self, model: str) -> list[Quantity]:
        """Return those parameters of OTIS or CXTFIT that are defined for a model.

        OTIS's ALPHA and CXTFIT's omega describe exchange at one rate, so they are left out for a power law.
        """
        entries = self.constraints(model).entries
        theirs = [own for own in self.reported if own.belongs_to(entries)]
        return [own for own in theirs if not (ALPHA in entries and own.entry == LAMBDA)]


def read_request(
    models: Sequence[str],
    fix: Mapping[str, Any],
    decay: Any,
    report: str | None,
    known: Mapping[str, float | None],
    distance: float,
) -> Request:
    """Return the checked request. The arguments are flags of `tldg fit`, and `known` has the discharge and velocity."""
    named = [name.strip().lower().replace("-", "_") for word in models for name in word.split(",")]
    if unknown := set(named) - MODELS.keys():
        raise InputError(f"--model: '{unknown.pop()}' is not one of {', '.join(MODELS)}.")
    program = (report or "").lower()
    reported = _reported(program, known, distance)
    fixed: dict[Quantity, float] = {}
    for name, value in fix.items():
        fixed = _joined(fixed, *_fixed(name, value, reported, "power_law" in named))
    is_free = str(decay).strip().lower() == "free"
    if decay is not None and not is_free and _number(decay, "--decay", "a rate that is not negative, or free"):
        fixed = _joined(fixed, *_fixed("decay", decay, (), False))
    if is_free:
        _require_identifiable_decay(fixed)
    has_decay = is_free or any(quantity.entry == DECAY for quantity in fixed)
    chosen = [name for name in MODELS if name in (named or MODELS)]
    if rate := next((own.name for own in fixed if own.entry == LAMBDA and own in reported), None):
        if "power_law" in named:
            raise InputError(f"--fix: {rate} is one rate of exchange, which power_law lacks. Give --model one_rate.")
        chosen = [name for name in chosen if name != "power_law"]
    # LAMBDA2, mu1 and mu2 are not defined for ade. If one of them fixes the decay, ade would be left with a free rate
    # that it cannot determine, so it is not reported.
    if any(own.entry == DECAY and not own.belongs_to((*MODELS["ade"], DECAY)) for own in fixed):
        chosen = [name for name in chosen if name != "ade"] or chosen
    request = Request(tuple(chosen), fixed, has_decay, program, reported)
    if lacking := fixed.keys() - request.constraints(chosen[-1]).targets.keys():
        names = ", ".join(own.name for own in (*request.ours(chosen[-1]), *request.theirs(chosen[-1])))
        raise InputError(f"--fix: these models have no {lacking.pop().name}. Choose among {names}.")
    return request


def _reported(program: str, known: Mapping[str, float | None], distance: float) -> tuple[Quantity, ...]:
    """Return the parameters of the program that --report names, after checking the measurement that it needs."""
    if program and program not in PROGRAMS:
        raise InputError(f"--report: '{program}' is not one of {', '.join(PROGRAMS)}.")
    for name, flag in PROGRAMS.items():
        if name != program and known[flag] is not None:
            raise InputError(f"--{flag} serves --report {name}. Add that, or leave it out.")
    if not program:
        return ()
    flag = PROGRAMS[program]
    if known[flag] is None or not (value := _number(known[flag], f"--{flag}", "a positive number")):
        raise InputError(f"--report {program}: give a positive --{flag} too, in the units of --distance and the times.")
    return _otis(value) if program == "otis" else _cxtfit(value, distance)


def _number(given: Any, label: str, wanted: str) -> float:
    """Return a finite number that is not negative."""
    try:
        if 0 <= float(given) < math.inf:
            return float(given)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{label}: '{given}' is out of range. Give {wanted}.")


def _fixed(name: str, given: Any, reported: tuple[Quantity, ...], prefers_ours: bool) -> tuple[Quantity, float]:
    """Return the quantity that --fix names, and its checked value.

    OTIS has an ALPHA and a LAMBDA too. In lower case they are ours only if the user has asked for a power law by name.
    """
    name = name.strip().rstrip("_")
    exact = [own for own in (*reported, *(OURS if prefers_ours else ())) if own.name == name]
    matches = exact or [own for own in (*reported, *OURS) if own.name.lower() == name.lower()]
    if not matches:
        names = ", ".join(own.name for own in (*OURS, *reported))
        others = "" if reported else " For the names of OTIS or CXTFIT, give --report."
        raise InputError(f"--fix: these models have no {name}. Choose among {names}.{others}")
    quantity = matches[0]
    try:
        value = float(given)
    except (TypeError, ValueError):
        raise InputError(f"--fix: '{name}={given}' is not NAME=VALUE. Write one like gain=0.9, with a point.") from None
    is_allowed, allowed = {
        "identity": (-1 <= value <= 1, "in [-1, 1]"),
        "logit": (0 < value < 1, "in (0, 1)"),
        "log": (0 < value < math.inf, "that is positive"),
    }[quantity.link]
    if not is_allowed:
        none = {CAPACITY: " For no exchange, use --model ade.", DECAY: " For no decay, leave it out."}
        hint = none.get(CAPACITY if quantity.entry == LAMBDA else quantity.entry, "")
        raise InputError(f"--fix: {quantity.name} = {value:g} is out of range. Choose a value {allowed}.{hint}")
    return quantity, value


def _joined(fixed: dict[Quantity, float], quantity: Quantity, value: float) -> dict[Quantity, float]:
    """Return the fixed quantities with one more, unless another already determines the same parameter."""
    for other in fixed:
        if other.entry == quantity.entry:
            raise InputError(
                f"--fix: {other.name} and {quantity.name} both set {OURS[other.entry].name}. Give only one of them."
            )
    return fixed | {quantity: value}


def _require_identifiable_decay(fixed: Mapping[Quantity, float]) -> None:
    """Refuse a free rate of decay unless the data can tell it apart.

    The response to a slug, times exp(-k t), is exactly that of the same model without decay, but with another
    gain and velocity.
    """
    entries = {quantity.entry: quantity.name for quantity in fixed}
    if DECAY in entries:
        raise InputError(f"--decay free: {entries[DECAY]} is fixed as well. Give only one of the two.")
    if not entries.keys() & {GAIN, VELOCITY}:
        raise InputError(
            "--decay free: one curve cannot tell decay from a smaller gain. Add --fix gain=VALUE, with the gain that "
            "there would be without decay. That is 1 with --inlet, unless other water comes in."
        )
