"""Starting MPI and PETSc for a command that solves. PETSc must start last, because it takes its options then."""

import logging
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from ..model.settings import Settings
from ..options.petsc import check_viewers
from ..options.reader import Entries, gather
from ..runtime.startup import check_launcher, start_mpi, start_petsc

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
    environment = dict(os.environ)
    for name in ("PETSC_OPTIONS", "PETSC_OPTIONS_YAML"):  # PETSc gets what they hold from `start`
        os.environ.pop(name, None)
    return read_once(lambda: gather(arguments, environment))


def start(settings: Settings | None, quiet: bool = False) -> None:
    options = settings.petsc if settings else {}
    if settings:
        read_once(lambda: check_viewers(settings))
    words = [word for name, value in options.items() for word in (f"-{name}", value) if word]
    start_petsc(words, world(), read_rc=False)
    np.seterr(all="ignore")  # what is not finite gets one message of ours
    if quiet:
        logging.getLogger("tldg_petsc").setLevel(logging.WARNING)


def warn_of_unused(settings: Settings) -> None:
    from ..runtime.parallel import PETSc
    from ..solvers import options as database

    unused = database.unused([name for name in settings.petsc if not name.startswith(_READ_AT_EXIT)])
    database.warn_of(world(), [name for name in unused if name not in settings.may_go_unused])
    for name in unused:
        if "options_left" not in settings.petsc:
            PETSc.Options().delValue(name)  # or a newer PETSc would say it again at exit
