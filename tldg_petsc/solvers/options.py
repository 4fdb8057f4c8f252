"""PETSc's global options database: borrowing it, and finding what it never used."""

import ctypes
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ..parallel import Comm, PETSc, warn


@contextmanager
def lent(values: dict[str, str], override: bool) -> Iterator[list[str]]:
    """Put entries in the database for a while, and leave it as it was. Gives the names that were put in."""
    database = PETSc.Options()
    before = database.getAll()
    changed = [name for name in values if name not in before or (override and (before[name] or "") != values[name])]
    try:
        for name in changed:
            database.setValue(name, values[name] or None)
        yield changed
    finally:
        for name in changed:
            if name in before:
                database.setValue(name, before[name] or None)
            else:
                database.delValue(name)


def warn_of_unused(comm: Comm, names: Iterable[str]) -> list[str]:
    unused = [name for name in names if not _used(name)]
    for name in unused:
        warn(comm, f"the PETSc option -{name} was never used. Check its spelling, and the solver in use.")
    return unused


def _used(name: str) -> bool:
    if hasattr(PETSc.Options, "used"):
        return bool(PETSc.Options().used(name))
    used = ctypes.c_int(0)  # older petsc4py does not wrap this call
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
