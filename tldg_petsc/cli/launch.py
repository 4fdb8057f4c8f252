"""Starting MPI and PETSc for a subcommand that solves.

The order matters. MPI starts first, so that rank 0 can read the options and share them. PETSc starts last, because it
takes its options as it starts. Importing `runtime.parallel` would start PETSc, so the subcommands import that module,
and all that depend on it, only after they have called `start`.
"""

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

# PETSc may not read the options that begin in these ways until it exits, so they are never reported as unused.
_READ_AT_EXIT = ("log_", "options_", "malloc", "memory_", "citations", "objects_dump", "get_total_flops")


def wants_help(arguments: Sequence[str]) -> bool:
    return not arguments or any(word.lower() in ("-h", "-help", "--help") for word in arguments)


def world() -> Any:
    """Start MPI if need be, and return the communicator of all the ranks."""
    comm = start_mpi().COMM_WORLD
    check_launcher(comm.size)
    return comm


def read_once(task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give every rank its result or raise its InputError on every rank.

    Unlike `runtime.parallel.on_root`, this does not start PETSc.
    """
    comm = world()
    try:
        outcome: T | InputError | None = task() if comm.rank == 0 else None
    except InputError as error:
        outcome = error
    shared = comm.bcast(outcome)
    if isinstance(shared, InputError):
        raise shared
    return shared


def read_options(arguments: Sequence[str]) -> Entries:
    """Return the options from the command line, options files and the environment, as rank 0 reads them."""
    environment = dict(os.environ)
    # PETSc must not read these variables itself, because `start` passes on whatever they hold that is meant for PETSc.
    for name in ("PETSC_OPTIONS", "PETSC_OPTIONS_YAML"):
        os.environ.pop(name, None)
    return read_once(lambda: gather(arguments, environment))


def start(settings: Settings | None, quiet: bool = False) -> None:
    """Start PETSc on all the ranks, with the options that the settings hold for it."""
    options = settings.petsc if settings else {}
    if settings:
        read_once(lambda: check_viewers(settings))
    words = [word for name, value in options.items() for word in (f"-{name}", value) if word]
    start_petsc(words, world(), read_rc=False)
    np.seterr(all="ignore")  # A value that is not finite gets one message of ours, in place of NumPy's warnings.
    if quiet:
        logging.getLogger("tldg_petsc").setLevel(logging.WARNING)


def warn_of_unused(settings: Settings) -> None:
    """Warn of each option that was given for PETSc but that it never read."""
    from ..runtime.parallel import PETSc
    from ..solvers import options as database

    unused = database.unused([name for name in settings.petsc if not name.startswith(_READ_AT_EXIT)])
    database.warn_of(world(), [name for name in unused if name not in settings.may_go_unused])
    if "options_left" not in settings.petsc:
        # Newer releases of PETSc would repeat the warning at exit for any unused option left in the database.
        for name in unused:
            PETSc.Options().delValue(name)
