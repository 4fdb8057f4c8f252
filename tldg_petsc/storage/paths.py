"""The files that belong to one result, and the lock that keeps a second job off them. No MPI."""

import errno
import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError

_SUFFIXES = (".h5", ".hdf5", ".hdf")


def history_path(result: Path) -> Path:
    return result.with_name(_stem(result) + ".history.h5")


def _stem(result: Path) -> str:
    return result.stem if result.suffix.lower() in _SUFFIXES else result.name


def _lock_path(result: Path) -> Path:
    return result.with_name(_stem(result) + ".h5.lock")


def _try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:  # some cluster file systems have no locks at all; that must not stop a run
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def is_being_written(result: Path) -> bool:
    try:
        with _lock_path(result.resolve()).open() as file:
            return not _try_lock(file.fileno(), fcntl.LOCK_SH)
    except OSError:
        return False


@contextmanager
def claim(result: Path, may_replace: bool) -> Iterator[None]:
    """Hold the sole right to write `result`. The kernel takes it back however the process ends."""
    label, lock = f"-tldg_output {result}", _lock_path(result)
    if result.name.endswith(".history.h5") or (os.path.exists(result) and not result.is_file()):
        raise InputError(f"{label}: that is not a name a result can have. Give one like run.h5.")
    for suffix in ("", *_SUFFIXES):
        twin = result.with_name(_stem(result) + suffix)
        if twin != result and os.path.isfile(twin) and history_path(result).exists() and not result.exists():
            raise InputError(f"{label}: it would share its history file with {twin.name}. Choose another name.")
    for _ in range(20):  # the ranks of a killed job take a moment to die
        try:
            file = lock.open("a")
        except OSError as error:
            raise InputError(
                f"{label}: cannot write there: {error.strerror}. Choose a folder that exists and is writable."
            ) from error
        with file:
            if (
                _try_lock(file.fileno(), fcntl.LOCK_EX)
                and lock.exists()
                and lock.stat().st_ino == os.fstat(file.fileno()).st_ino
            ):
                try:
                    if result.exists() and not may_replace:
                        raise InputError(f"{label}: the file exists. Choose another name, or add -tldg_overwrite.")
                    if result.exists() and not os.access(result, os.W_OK):
                        raise InputError(f"{label}: the file is read-only. Choose another name, or make it writable.")
                    yield
                finally:
                    lock.unlink(missing_ok=True)
                return
        time.sleep(0.05)
    raise InputError(f"{label}: another job is writing it. Wait for that job, or choose another name.")
