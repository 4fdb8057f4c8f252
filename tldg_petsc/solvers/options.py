"""Temporary changes to PETSc's global database of options, and the search for options that it never used."""

import ctypes
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from ..model.settings import SOLVER_PREFIXES
from ..runtime.parallel import Comm, PETSc, warn


@contextmanager
def temporary_options(values: Mapping[str, str | None], override: bool) -> Iterator[list[str]]:
    """Put entries into the database for the duration of the block, and yield the names that were put in.

    A value of None takes an entry out. Unless they `override` them, the values leave existing entries alone.
    """
    database = PETSc.Options()
    before = {name: value or "" for name, value in database.getAll().items()}
    changed = [name for name, value in values.items() if value != before.get(name) and (override or name not in before)]
    were_used = [name for name in changed if name in before and _used(name)]

    def put(name: str, value: str | None) -> None:
        if value is None:
            database.delValue(name)
        else:
            database.setValue(name, value or None)

    try:
        for name in changed:
            put(name, values[name])
        yield [name for name in changed if values[name] is not None]
    finally:
        for name in changed:
            put(name, before.get(name))
        for name in were_used:  # An entry that has been put back counts as unused until it is looked up.
            database.hasName(name)


def only(options: Mapping[str, str]) -> dict[str, str | None]:
    """Return the temporary options that make these the solver's only ones, so that a restart can repeat them."""
    others = [name for name in PETSc.Options().getAll() if name.lower().startswith(SOLVER_PREFIXES)]
    return {**{name: None for name in others if name.lower() not in options}, **options}


def unused(names: Iterable[str]) -> list[str]:
    """Return those of the options that PETSc has not read."""
    return [name for name in names if not _used(name)]


def warn_of(comm: Comm, names: Iterable[str]) -> None:
    """Warn that each of these options was never used."""
    for name in names:
        warn(comm, f"the PETSc option -{name} was never used. Check its spelling, and the solver in use.")


def _used(name: str) -> bool:
    if hasattr(PETSc.Options, "used"):
        return bool(PETSc.Options().used(name))
    used = ctypes.c_int(0)  # Older versions of petsc4py do not wrap this call.
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
