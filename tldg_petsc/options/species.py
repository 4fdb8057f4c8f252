"""-tldg_species: the names, and each species' view of the options."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from ..errors import InputError
from ..expressions.spelling import SYNONYMS
from ..model.problem import Problem
from .constants import TAKEN
from .reader import Entry, meant
from .table import OF_SPECIES, OPTIONS, PREFIX, RESERVED, general_name, is_of_species, plain_name
from .values import Values, as_text

_MOST = 100
_OWN = 10**6  # a layer above all that are read
_OF_EXCHANGE = ("beta", "capacity", "rates", "capacities", "immobile_start")


def read_species(values: Values) -> tuple[str, ...]:
    """Their names, or () if there is only u."""
    names: tuple[str, ...] = ()
    if "species" in values.given:
        names = tuple(re.findall(r"""[^\s,;\[\](){}'"]+""", as_text(values.given["species"].value)))
        _check_names(values, names)
        values.record("species", names)
    return names


def require_known_options(values: Values, names: tuple[str, ...]) -> None:
    for name in sorted(values.given.keys() - OPTIONS.keys()):
        plain = plain_name(name) or ""
        species = name.removesuffix(plain).removesuffix("_")
        if (species and species not in map(str.lower, names)) or (plain not in OPTIONS and not values.mesh):
            cure = (
                f"The species are {', '.join(names)}." if names and species else f"Did you mean -{PREFIX}{meant(name)}?"
            )
            raise values.error(name, f"there is no such option. {cure}")


def _check_names(values: Values, names: tuple[str, ...]) -> None:
    if not 0 < len(names) <= _MOST:
        raise values.error("species", f"give from 1 to {_MOST} names, as in a,b.")
    options = set(OPTIONS)
    for name in names:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
            raise values.error(
                "species", f"'{name}' cannot stand in an expression. Use letters, digits and _, as in no3."
            )
        own = {f"{name.lower()}_{option}" for option in (*OF_SPECIES, "mass", "immobile_mass", "u", "p_x")}
        if name in {*TAKEN, *SYNONYMS, *values.constants} - {"u", "s"} or name.lower() in RESERVED:
            raise values.error("species", f"the name {name} is taken. Choose another, such as {name}1.")
        if own & options:
            raise values.error(
                "species", f"with {name}, the name {min(own & options)} could mean two things. Rename it."
            )
        options |= own


@contextmanager
def of_species(values: Values, species: str, names: tuple[str, ...]) -> Iterator[Values]:
    """The options as one species sees them. What it reads is then recorded under the names that gave it."""
    prefix = f"{species.lower()}_"
    plain = {name: entry for name, entry in values.given.items() if plain_name(name) == name}
    own = {
        name.removeprefix(prefix): entry
        for name, entry in values.given.items()
        if name == f"{prefix}{plain_name(name)}"
    }
    inherited = {name: entry for name, entry in plain.items() if not _displaced(name, own)}
    view = Values({})
    view.given = inherited | {name: replace(entry, layer=_OWN + entry.layer) for name, entry in own.items()}
    view.constants, view.unknowns, view.mesh = values.constants, names, values.mesh
    view.tables = {name: values.tables[name] for name in inherited.keys() & values.tables.keys() - own.keys()}
    yield view

    def stored(name: str) -> str:
        return name if not is_of_species(name) or (name in inherited and name not in own) else prefix + name

    values.resolved |= {stored(name): text for name, text in view.resolved.items()}
    values.cell_fields |= {stored(name): field for name, field in view.cell_fields.items()}
    values.tables |= {stored(name): table for name, table in view.tables.items()}
    values.warnings += [warning for warning in view.warnings if warning not in values.warnings]
    for name in own.keys() - view.given.keys():
        del values.given[prefix + name]
    values.waived |= values.given.keys() & plain.keys() - (view.given.keys() - own.keys())


def _displaced(name: str, own: dict[str, Entry]) -> bool:
    """Whether a species' more general option leaves no room for this plain one."""
    general = general_name(name)
    if general != name and general in own:
        return True
    return name in _OF_EXCHANGE and "model" in own and "mobile" not in as_text(own["model"].value).lower()


def warn_of_periodic_species(values: Values, problems: Sequence[Problem]) -> None:
    """Warn where a species that moves wraps round an axis at which another has boundaries, unless it asks to."""
    for a, axis in enumerate(problems[0].axes):
        moving = [problem for problem in problems if _moves_along(problem, a)]
        bounded = [problem.name for problem in moving if not problem.axes[a].periodic]
        for problem in moving:
            option = f"{problem.name.lower()}_bc"
            asks = values.given.keys() & {option, f"{option}_{axis.name}min", f"{option}_{axis.name}max"}
            if bounded and problem.axes[a].periodic and not asks:
                values.warnings.append(
                    f"the species' boundaries disagree: {problem.name} is periodic along {axis.name}, so what leaves "
                    f"at one end comes back at the other, but {bounded[0]} is not. Give -{PREFIX}{option}_"
                    f"{axis.name}min and -{PREFIX}{option}_{axis.name}max, or -{PREFIX}{option} periodic if that is "
                    "meant."
                )


def _moves_along(problem: Problem, a: int) -> bool:
    """Return whether the species diffuses or is carried along that axis."""
    is_steady_mover = not (problem.linear.kappa[a, a].is_zero and problem.linear.velocity[a].is_zero)
    varying = problem.varying
    return is_steady_mover or bool(varying and ((a, a) in varying.kappa or a in varying.velocity))


def require_known(name: str, species: str | None) -> None:
    """For an option that a restart is given. `species` is the stored list."""
    plain = plain_name(name)
    if name != plain and name.removesuffix(f"_{plain}") not in (species or "").lower().split(","):
        raise InputError(f"-{PREFIX}{name}: there is no such option. Did you mean -{PREFIX}{meant(name)}?")
