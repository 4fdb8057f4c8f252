"""The lock that lets only one job at a time write a result. This module does not need MPI.

A cluster's file system may have no locks, or locks that hold only within one machine. So the lock file also names its
owner, who touches it every second as a heartbeat, and who checks before replacing any file that it is still the owner.
"""

import errno
import fcntl
import json
import os
import socket
import struct
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from ..errors import InputError, RunError
from .disk import LOCK_IS_HELD
from .paths import check_name, lock_path

# The owner touches the lock file at intervals of this many seconds. It must be well below the timeout.
_HEARTBEAT_INTERVAL = 1.0
# An owner on another machine is presumed dead after this many seconds without a heartbeat. A shorter timeout would
# displace owners that are only busy, and a longer one would delay the restart of a killed job.
_HEARTBEAT_TIMEOUT = 4.0
# A lock file that seems this many seconds old is not watched for a heartbeat at all. The age compares two machines'
# clocks, so this must exceed any likely difference between them.
_ABANDONED_AGE = 600.0
# The ranks of a killed job take a moment to die, so a lock that is held is tried this many times before it is refused.
_LOCK_ATTEMPTS = 20
# This many seconds pass between two attempts, so that a second job on the same result is refused after about a second.
_RETRY_INTERVAL = 0.05


@dataclass(frozen=True)
class _Owner:
    """The process that holds a lock. The names of these fields are the keys of the JSON in the lock file."""

    host: str
    machine: str  # Processes that agree in this can see each other in /proc.
    process: int
    started: str  # The start time tells the process from a later one with the same number. It is "" if unknown.
    token: str  # This is random, and new each time that a lock is taken.

    @classmethod
    def current(cls) -> "_Owner":
        return cls(socket.gethostname(), _machine_id(), os.getpid(), _start_time(os.getpid()) or "", uuid.uuid4().hex)

    @classmethod
    def read(cls, lock: Path) -> "_Owner | None":
        """Return the owner that a lock file names, or None if the file is missing or names none."""
        try:
            return cls(**json.loads(lock.read_text()))
        except (OSError, ValueError, TypeError):
            return None

    def is_alive(self) -> bool | None:
        """Return whether the process is still running, or None if that cannot be seen from this machine."""
        if not self.started or self.machine != _machine_id():
            return None
        return _start_time(self.process) == self.started


def _machine_id() -> str:
    """Return a text that identifies this host and, on Linux, its boot, the namespace of process ids and the user."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        return socket.gethostname()


def _start_time(process: int) -> str | None:
    """Return when a process started, in clock ticks since the boot, or None if it is dead or /proc does not list it."""
    try:
        state, *fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    # Z and X mark a zombie and a dead process. The state is the line's third field, and the start time its 22nd.
    return None if state in "ZX" else fields[18]


def _is_held(error: OSError) -> bool:
    return error.errno in LOCK_IS_HELD


def _try_lock(descriptor: int, exclusive: bool) -> bool:
    """Try to lock a file without waiting, and return False only if somebody else holds the lock.

    Any other failure counts as success, because a file system without locks must not stop a run.
    """
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except OSError as error:
        if _is_held(error):
            return False
    if not hasattr(fcntl, "F_OFD_SETLK"):
        return True
    # On some file systems, such as GPFS, a record lock holds across machines although flock does not. An "open file
    # description" lock is used because an ordinary one is dropped when the process closes any descriptor of the file.
    # The request is C's struct flock, in which a length of 0 stands for the whole file.
    request = struct.pack("hhqqi", fcntl.F_WRLCK if exclusive else fcntl.F_RDLCK, os.SEEK_SET, 0, 0, 0)
    try:
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, request.ljust(32, b"\0"))
    except OSError as error:
        return not _is_held(error)
    return True


def writer(result: Path) -> str | None:
    """Return None if no job is writing `result`, and "" if one is.

    If the lock's owner cannot be seen from here and its heartbeat has stopped, return a phrase that says so.
    """
    lock = lock_path(result.resolve())
    try:
        with lock.open() as file:
            if not _try_lock(file.fileno(), exclusive=False):
                return ""
            silence = max(0.0, time.time() - os.fstat(file.fileno()).st_mtime)
    except OSError:
        return None
    owner = _Owner.read(lock)
    if owner is None or owner.is_alive() is False:
        return None
    if owner.is_alive() or silence < _HEARTBEAT_TIMEOUT:
        return ""
    return f"its job on {owner.host} last showed life {silence:.0f} s ago"


def _has_heartbeat(lock: Path) -> bool:
    """Watch the lock file until the timeout, and return whether its owner touched it."""

    def modification_time() -> float:
        with lock.open() as file:  # Opening the file makes NFS ask the server instead of its cache.
            return os.fstat(file.fileno()).st_mtime

    try:
        first = modification_time()
        deadline = time.monotonic() + _HEARTBEAT_TIMEOUT
        while time.time() - first < _ABANDONED_AGE and time.monotonic() < deadline:
            time.sleep(0.1)
            if modification_time() != first:
                return True
    except OSError:
        return False
    return False


class OutputLock:
    """A lock that this process holds on a result. A thread keeps up its heartbeat until it is released."""

    def __init__(self, result: Path, lock: Path, descriptor: int) -> None:
        self.result = result
        self.lock = lock
        self.descriptor = descriptor
        self.owner = _Owner.current()
        self.released = threading.Event()
        self.heartbeat = threading.Thread(target=self._touch_until_released, daemon=True)
        os.ftruncate(descriptor, 0)
        os.write(descriptor, json.dumps(asdict(self.owner)).encode())
        os.fsync(descriptor)
        self.heartbeat.start()

    def _touch_until_released(self) -> None:
        while not self.released.wait(_HEARTBEAT_INTERVAL):
            with suppress(OSError):
                os.utime(self.descriptor)

    def _is_lost(self) -> bool:
        """Return whether another job has taken the lock over."""
        # The file is read through the descriptor, since the other job may already have finished and removed it.
        try:
            return self.owner.token.encode() not in os.pread(self.descriptor, 4096, 0)
        except OSError as error:
            return error.errno == errno.ESTALE

    def verify(self, result_replaced: bool) -> None:
        """Raise an error if another job has taken the lock over, or if the caller found the result replaced."""
        if result_replaced or self._is_lost():
            raise RunError(
                f"-tldg_output {self.result}: another job has taken it over, for want of a lock that could "
                "prevent it. This job stops, and leaves the files to that one. Choose another name for it."
            )

    def release(self) -> None:
        """Stop the heartbeat, and remove the lock file unless it has passed to another job."""
        self.released.set()
        self.heartbeat.join()
        if _Owner.read(self.lock) == self.owner:
            self.lock.unlink(missing_ok=True)


@contextmanager
def lock(result: Path, may_replace: bool) -> Iterator[OutputLock]:
    """Hold the sole right to write `result`, until the block or the process ends."""
    label = f"-tldg_output {result}"
    lock = lock_path(result)
    check_name(result, label)
    descriptor = _acquire(lock, label)
    try:
        try:
            held = OutputLock(result, lock, descriptor)
        except OSError as error:
            lock.unlink(missing_ok=True)
            raise _unwritable(label, error) from error
        try:
            if result.exists() and not may_replace:
                raise InputError(f"{label}: the file exists. Choose another name, or add -tldg_overwrite.")
            if result.exists() and not os.access(result, os.W_OK):
                raise InputError(f"{label}: the file is read-only. Choose another name, or make it writable.")
            yield held
        finally:
            held.release()
    finally:
        os.close(descriptor)


def _unwritable(label: str, error: OSError) -> InputError:
    return InputError(f"{label}: cannot write there: {error.strerror}. Choose a folder that exists and is writable.")


def _is_same_file(path: Path, descriptor: int) -> bool:
    return path.exists() and path.stat().st_ino == os.fstat(descriptor).st_ino


def _acquire(lock: Path, label: str) -> int:
    """Open and lock the lock file, and return its descriptor. Raise an error if another job is alive and owns it."""
    for _ in range(_LOCK_ATTEMPTS):
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise _unwritable(label, error) from error
        # The last owner may have removed the file since it was opened here, and a lock on a removed file is worthless.
        if _try_lock(descriptor, exclusive=True) and _is_same_file(lock, descriptor):
            owner = _Owner.read(lock)
            alive = owner.is_alive() if owner else False
            if alive is False or (alive is None and not _has_heartbeat(lock)):
                return descriptor
            if alive is None:  # The owner is elsewhere and has a heartbeat, so there is no point in trying again.
                os.close(descriptor)
                break
        os.close(descriptor)
        time.sleep(_RETRY_INTERVAL)
    raise InputError(f"{label}: another job is writing it. Wait for that job, or choose another name.")
