"""Starting MPI and PETSc for a command that solves. PETSc must start last, because it takes its options then."""

import ctypes
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from ..config.reader import Entries, gather
from ..config.values import as_text
from ..errors import InputError
from ..startup import check_launcher, start_mpi, start_petsc

T = TypeVar("T")
_READ_AT_EXIT = ("log_", "options_", "malloc", "memory_", "citations", "objects_dump", "get_total_flops")


def wants_help(arguments: Sequence[str]) -> bool:
    return not arguments or any(word.lower() in ("-h", "-help", "--help") for word in arguments)


def world() -> Any:
    comm = start_mpi().COMM_WORLD
    check_launcher(comm.size)
    return comm


def read_once(task: Callable[[], T]) -> T:
    """Do some reading on rank 0, and share what it found or why it failed."""
    comm = world()
    try:
        found: T | InputError | None = task() if comm.rank == 0 else None
    except InputError as error:
        found = error
    shared = comm.bcast(found)
    if isinstance(shared, InputError):
        raise shared
    return shared


def read_options(arguments: Sequence[str]) -> Entries:
    environment = os.environ.pop("PETSC_OPTIONS", "")  # PETSc would stumble over our expressions
    return read_once(lambda: gather(arguments, environment))


def start(options: Mapping[str, Any], quiet: bool = False) -> None:
    start_petsc([word for name, value in options.items() for word in (f"-{name}", as_text(value)) if word])
    if quiet:
        logging.getLogger("tldg_petsc").setLevel(logging.WARNING)


def warn_of_unused(options: Mapping[str, str]) -> None:
    from ..parallel import MPI, PETSc, warn

    for name in options:
        if not name.startswith(_READ_AT_EXIT) and not _used(PETSc, name):
            warn(MPI.COMM_WORLD, f"the PETSc option -{name} was never used. Check its spelling, and the solver in use.")


def _used(petsc: Any, name: str) -> bool:
    if hasattr(petsc.Options, "used"):
        return bool(petsc.Options().used(name))
    used = ctypes.c_int(0)  # older petsc4py does not wrap this call
    ctypes.CDLL(petsc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
