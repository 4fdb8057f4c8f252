"""Short descriptions of a run's memory and cells, from its resolved options."""

from collections.abc import Mapping

from ..io.result import options_of

_NAMES = ("alpha", "alphas", "weights", "alpha_density", "rates", "capacities", "lambda", "beta", "capacity")
# A longer value is cut to this many characters, so that it fits in a title.
_LONGEST = 40


def memory_facts(options: Mapping[str, str]) -> list[tuple[str, str]]:
    """Return the name and the value of each parameter of the memory."""
    return [(name, _short(options[f"tldg_{name}"])) for name in _NAMES if f"tldg_{name}" in options]


def describe_memories(options: Mapping[str, str]) -> str:
    """Return the model and the parameters of u, or of each species."""
    species = options.get("tldg_species")
    if not species:
        return _described(options)
    return "; ".join(f"{name}: {_described(options_of(name, options))}" for name in species.split(","))


def describe_cells(counts: tuple[int, ...], dimension: int, options: Mapping[str, str]) -> str:
    """Return the number and the kind of the cells."""
    if "tldg_mesh" in options:
        return f"{counts[0]:,} {'triangles' if dimension == 2 else 'tetrahedra'}"
    return " ".join([" x ".join(map(str, counts)), *options.get("tldg_coordinates", "").split(), "cells"])


def _described(options: Mapping[str, str]) -> str:
    return ", ".join([options["tldg_model"], *(f"{name} = {value}" for name, value in memory_facts(options))])


def _short(value: str) -> str:
    try:
        return f"{float(value):g}"
    except ValueError:
        return value if len(value) <= _LONGEST else value[: _LONGEST - 3] + "..."
