"""The equation of a named model in the notation of -tldg_equation, from the options that a result stores."""

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

from ..errors import InputError
from ..expressions.parser import SYNTAX_ERRORS, python_syntax
from ..model.functions import AXES

# The notation has no words for what these options add to an equation.
_LEFT_OUT = ("dispersivity_l", "dispersivity_t", "dispersivity_v", "immobile_source", "parent", "source_point")
_LOOSER_THAN_A_SUM = re.compile(r"[<>=?&|]|\b(if|and|or|not|lt|le|gt|ge|eq|ne)\b", re.IGNORECASE)


class PrintedEquation(NamedTuple):
    """The `text` of an equation, and the options whose terms it leaves out or only names."""

    text: str
    omitted: tuple[str, ...]

    def __str__(self) -> str:
        options = ", ".join(f"-tldg_{name}" for name in self.omitted)
        return f"{self.text}, with {options}" if options else self.text


def printed_equation(options: Mapping[str, str], name: str, dimension: int) -> PrintedEquation:
    """Return the equation of one species, typed or named. The names of its `options` have no prefix."""
    if "equation" in options:
        return PrintedEquation(options["equation"], ("source_point",) * ("source_point" in options))
    printer = _Printer(options, name, dimension)
    text = printer.equation()
    return PrintedEquation(text, tuple(dict.fromkeys(printer.omitted)))


def _bracketed(text: str) -> str:
    """Return a text as a factor: in brackets, unless it is a product of names, numbers and calls."""
    outermost = text
    while (shorter := re.sub(r"\([^()\[\]]*\)|\[[^()\[\]]*\]", "", outermost)) != outermost:
        outermost = shorter
    return text if re.fullmatch(r"(\de[-+]\d|[\w.*/^])*", outermost) else f"({text})"


def _product(*factors: str) -> str:
    kept = [factor for factor in factors if factor != "1"] or ["1"]
    if "0" in kept:
        return "0"
    return kept[0] if len(kept) == 1 else "*".join(map(_bracketed, kept))


def _sum(added: Sequence[str], subtracted: Sequence[str] = ()) -> str:
    terms = [_bracketed(own) if _LOOSER_THAN_A_SUM.search(own) else own for own in added if own != "0"]
    text = " + ".join(terms).replace(" + -", " - ")
    return (text + "".join(f" - {_bracketed(own)}" for own in subtracted if own != "0")).strip() or "0"


def _is_formula(text: str) -> bool:
    """Return whether the value of an option is an expression, and not a file or something that Python gave."""
    try:
        _, syntax = python_syntax(text, (), re.findall(r"\w+", text))
    except (InputError, *SYNTAX_ERRORS):
        return False
    return not any(isinstance(part, ast.Attribute) for part in ast.walk(syntax))


class _Printer:
    """The printer of one model. `omitted` collects the options that the text cannot state."""

    def __init__(self, options: Mapping[str, str], name: str, dimension: int) -> None:
        self._options = options
        self._u = name
        self._axes = AXES[:dimension]
        self.omitted = [option for option in _LEFT_OUT if option in options]
        self._theta = self._value("area" if "area" in options else "porosity", "1")

    def _value(self, option: str, default: str = "0") -> str:
        """Return an option's expression, with the model's parameters written out, or else the option's name."""
        text = self._options.get(option, default)
        if not _is_formula(text):
            self.omitted.append(option)
            return option
        if option in ("alpha", "alpha_density"):
            return text
        parameters = [own for own in ("alpha", "lambda", "beta") if own in self._options and own != option]
        pattern = rf"(?<![\w.])({'|'.join(parameters)})\b" if parameters else "$^"
        return re.sub(pattern, lambda found: _grouped(self._value(found[0].lower())), text, flags=re.IGNORECASE)

    def _list(self, option: str) -> list[str]:
        return self._options[option].split(",")

    def equation(self) -> str:
        u = self._u
        amount = re.sub(r"\bu\b", u, self._value("storage", u))
        if self._options["model"] == "mobile_immobile":
            in_time = _sum([f"{u}_t" if amount == u else f"dt({amount})", self._exchange()])
        else:
            in_time = self._derivative(amount)
        losses = [
            _product(self._theta, self._value("reaction"), u),
            _product(self._theta, self._value("decay"), amount),
        ]
        flow = self._flow()
        gains = [self._divergence(flow), _product(self._theta, self._value("source"))]
        if flow and "inflow_value" in self._options:
            gains.append(_product(f"max(div({flow}), 0)", self._value("inflow_value")))
            losses.append(f"max(-div({flow}), 0)*{u}")
        return f"{_product(self._theta, in_time)} = {_sum(gains, losses)}"

    def _orders(self) -> list[tuple[str, str]]:
        """Return the weight and the order of each power law."""
        if "alphas" in self._options:
            return list(zip(self._list("weights"), self._list("alphas")))
        return [("1", self._value("alpha"))]

    def _derivative(self, amount: str) -> str:
        """Return the terms in time of the tempered or the conservative model."""
        rate = self._value("lambda")
        tempering = "" if rate == "0" else f", {rate}"
        if tempering and self._options["model"] == "conservative":
            return self._with_cutoff(amount, rate)
        if "alpha_density" in self._options:
            return f"distributed({amount}, {self._value('alpha_density')}{tempering})"
        return _sum([_product(weight, f"caputo({amount}, {order}{tempering})") for weight, order in self._orders()])

    def _with_cutoff(self, amount: str, rate: str) -> str:
        """Return the term with the symbol (s + lambda)^alpha - lambda^alpha, or with a sum of such."""
        if "alpha_density" in self._options:
            self.omitted.append("alpha_density")
            return f"memory({amount}, G(s))"
        powers = [(weight, _grouped(order)) for weight, order in self._orders()]
        symbol = _sum([_product(weight, f"(s + {rate})^{a} - {_grouped(rate)}^{a}") for weight, a in powers])
        return f"memory({amount}, {symbol})"

    def _exchange(self) -> str:
        """Return the exchange with the immobile zones. Decay in them replaces s by s + k."""
        decay = self._value("immobile_decay" if "immobile_decay" in self._options else "decay")
        is_empty = self._options.get("immobile_start", "empty") == "empty"
        if not is_empty and decay != "0":
            self.omitted.append("immobile_decay" if "immobile_decay" in self._options else "decay")
        if "rates" in self._options:
            zones = zip(self._list("capacities"), self._list("rates"))
            return _sum([self._zone(capacity, rate, decay, is_empty) for capacity, rate in zones])
        rate = self._value("lambda")
        strength = self._value("beta", "1")
        if "capacity" in self._options:
            order = self._value("alpha")
            if order == "-1":
                return self._zone(self._value("capacity"), rate, decay, is_empty)
            if order == "0":  # The power law has a logarithm as its limit.
                self.omitted += ["immobile_start"] * is_empty
                return _product(self._value("capacity"), rate, f"memory({self._u}, log(1 + s/{_grouped(rate)}))")
            strength = _product(self._value("capacity"), f"{_grouped(rate)}^(1 - {_grouped(order)})/{_grouped(order)}")
        if is_empty and "alpha_density" not in self._options:
            laws = [_product(weight, self._empty_power_law(order, rate, decay)) for weight, order in self._orders()]
            return _product(strength, _sum(laws))
        self.omitted += ["immobile_start"] * is_empty
        return _product(strength, self._derivative(self._u) if rate == "0" else self._with_cutoff(self._u, rate))

    def _zone(self, capacity: str, rate: str, decay: str, is_empty: bool) -> str:
        u = self._u
        if not is_empty:
            return _product(capacity, rate, f"memory({u}, s/(s + {rate}))")
        return _product(capacity, rate, f"{u} - {_product(rate, f'integral({u}, 1, {_sum([rate, decay])})')}")

    def _empty_power_law(self, order: str, rate: str, decay: str) -> str:
        u = self._u
        if order == "1":  # The zones are in equilibrium at once.
            self.omitted.append("immobile_start")
            return _sum([f"{u}_t", _product(decay, u)])
        shift = _sum([rate, decay])
        parameters = order.removeprefix("-") + ("" if shift == "0" else f", {shift}")
        operator = f"integral({u}, {parameters})" if re.fullmatch(r"-[\d.e-]+", order) else f"rl({u}, {parameters})"
        return operator if rate == "0" else f"{operator} - {_grouped(rate)}^{_grouped(order)}*{u}"

    def _flow(self) -> str:
        """Return the discharge as a vector, or "" if nothing flows."""
        for option, weight in (("discharge", "1"), ("velocity", self._theta)):
            components = [self._value(f"{option}_{axis}") for axis in self._axes]
            if set(components) != {"0"}:
                return _product(weight, f"[{', '.join(components)}]")
        return ""

    def _divergence(self, flow: str) -> str:
        u = self._u
        axes = self._axes
        kappa = {(a, a): self._value(f"kappa_{a}" if f"kappa_{a}" in self._options else "kappa", "1") for a in axes}
        for a, b in combinations(axes, 2):
            kappa[a, b] = kappa[b, a] = self._value(f"kappa_{a}{b}")
        rows = ", ".join(f"[{', '.join(kappa[a, b] for b in axes)}]" for a in axes)
        diffusive = _product(self._theta, f"dot([{rows}], grad({u}))")
        if all(entry == (kappa["x", "x"] if a == b else "0") for (a, b), entry in kappa.items()):
            factor = _product(self._theta, kappa["x", "x"])
            diffusive = _product(factor, f"grad({u})")
            if not flow and re.fullmatch(r"[\d.e+-]+", factor):
                return _product(factor, f"laplacian({u})")
        return f"div({_sum([diffusive], [_product(flow, u)] if flow else [])})"


def _grouped(text: str) -> str:
    """Return a text as a base, an exponent or a divisor: in brackets, unless it is one name or one positive number."""
    return text if re.fullmatch(r"[\w.]+", text) else f"({text})"


def is_typed(options: Collection[str], species: str) -> bool:
    """Return whether a species has a typed equation, given the names of all the options without their prefix.

    An equation that all the species share does not hold for one that has a model of its own.
    """
    own = f"{species.lower()}_"
    return f"{own}equation" in options or ("equation" in options and f"{own}model" not in options)
