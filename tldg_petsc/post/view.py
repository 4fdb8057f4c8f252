"""What the user asked to see, and the words on a picture."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..io.result import Result
from ..model.functions import AXES, Array
from .canvas import plain
from .colours import Scale
from .describe import memory_facts


@dataclass(frozen=True)
class View:
    """Empty means that the picture decides."""

    labels: Sequence[str]
    times: Sequence[float] = ()
    at: Sequence[float] = ()
    log: str = ""
    observed: Mapping[tuple[str, int | None], tuple[Array, Array]] = field(default_factory=dict)  # by series and probe
    slices: Sequence[tuple[int, float]] = ()  # each is an axis, and a place on it
    scales: Mapping[str, Scale] = field(default_factory=dict)  # by species


def nearest(result: Result, times: Sequence[float]) -> list[int]:
    return list(dict.fromkeys(int(np.abs(result.times - t).argmin()) for t in times))


def spread(result: Result, count: int, first: int = 0) -> list[int]:
    last = len(result.times) - 1
    return np.unique(np.linspace(min(first, last), last, count).round().astype(int)).tolist()


def spans_decades(times: Array) -> bool:
    """Whether times from 0 on are spaced so unevenly that only a log axis shows the early ones."""
    return len(times) > 3 and times[-1] > 30 * len(times) * times[1]


def pixels(edges: Array, count: int) -> tuple[Array, Array]:
    """Edges and centres of about `count` pixels that follow the grading and, if they can, the cell faces."""
    cells = len(edges) - 1
    fine = np.interp(np.linspace(0, cells, (count // cells * cells or count) + 1), np.arange(cells + 1), edges)
    return fine, (fine[1:] + fine[:-1]) / 2


def is_one_run(results: Sequence[Result]) -> bool:
    """Each of its species is a result here."""
    return all(result._source is results[0]._source for result in results)


def axis_names(result: Result) -> tuple[str, ...]:
    return ("r", "z") if "tldg_coordinates" in result.options else AXES


def quantity(result: Result) -> str:
    """A species' name is the user's text."""
    return "$u$" if result._name == "u" else plain(result._name)


def equation(name: str, value: float, precision: int = 4) -> str:
    digits, _, power = f"{value:.{precision}g}".partition("e")
    if power:
        digits = f"10^{{{int(power)}}}" if digits == "1" else rf"{digits} \times 10^{{{int(power)}}}"
    return f"${name} = {digits}$"


def caption(result: Result) -> str:
    facts = [result.options["tldg_model"].replace("_", "-")]
    for name, value in memory_facts(result.options):
        symbol = rf"\{name}" if name in ("alpha", "lambda", "beta") else "R" if name == "capacity" else ""
        try:
            facts.append(equation(symbol or rf"\mathrm{{{name.replace('_', '~')}}}", float(value)))
        except ValueError:
            facts.append(f"{f'${symbol}$' if symbol else name} = {plain(value)}")
    return ", ".join(facts)


def shared_caption(results: Sequence[Result]) -> str:
    """Several runs or species may differ in their models, and then get none."""
    captions = {caption(result) for result in results}
    return captions.pop() if is_one_run(results) and len(captions) == 1 else ""


def named(text: str, label: str, results: Sequence[Result], joint: str = ", ") -> str:
    # A legend would leave out a label that begins with an underscore.
    own = text if is_one_run(results) else f"{plain(label)}{joint}{text}"
    return f" {own}" if own.startswith("_") else own
