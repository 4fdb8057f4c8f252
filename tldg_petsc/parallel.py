"""MPI and PETSc, started on import, and the means by which ranks speak once and fail together."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from .errors import InputError, RunError
from .startup import start_mpi, start_petsc

MPI = start_mpi()
PETSc = start_petsc()
Comm = Any
T = TypeVar("T")

log = logging.getLogger("tldg_petsc")


def notice(comm: Comm, message: str) -> None:
    if comm.rank == 0:
        log.info(message)


def warn(comm: Comm, message: str) -> None:
    if comm.rank == 0:
        log.warning(message)


def raise_if_any(comm: Comm, error: Exception | None) -> None:
    """Raise the first failing rank's error on every rank."""
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    ours = isinstance(error, InputError | RunError)
    raise comm.bcast(error if ours else RunError(f"{type(error).__name__}: {error}"), first) from error


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Make an error in the block every rank's error. The block itself must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    raise_if_any(comm, error)


def on_root(comm: Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give every rank its result or its error."""
    with together(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)


def total(comm: Comm, values: Any, op: Any = MPI.SUM) -> Any:
    """Reduce an array over the ranks, element by element."""
    values = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, values, op)
    return values


@contextmanager
def petsc_errors(comm: Comm, translate: Callable[[str], Exception]) -> Iterator[None]:
    """Turn a PETSc error that all ranks met into one of ours. If some did not, it passes on unchanged."""
    try:
        yield
    except PETSc.Error as error:
        arrived, deadline = comm.Ibarrier(), time.monotonic() + 10
        while not arrived.Test():
            if time.monotonic() > deadline:
                raise
            time.sleep(0.01)
        lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
        said = [line for line in lines[1:] if "() at " not in line and "http" not in line]
        raise translate(comm.bcast(" ".join(said or lines[:1]))) from error
