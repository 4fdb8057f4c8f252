"""The sole right to write a result, and whether anybody holds it. No MPI.

Cluster file systems may have no locks, or locks that hold only within a node. So the lock file also names its owner,
who touches it every second, and who checks before replacing any file that it is still the owner.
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

_BEAT = 1.0  # seconds between touches
_WATCH = 4.0  # seconds for which to watch another machine's lock file for one
_SILENT = 600.0  # seconds after which there is no point in that, even with clocks that differ


@dataclass(frozen=True)
class _Owner:
    host: str
    machine: str  # processes with the same one can see each other
    process: int
    started: str  # tells the process from a later one with its number
    token: str

    @classmethod
    def this(cls) -> "_Owner":
        return cls(socket.gethostname(), _machine(), os.getpid(), _started(os.getpid()) or "", uuid.uuid4().hex)

    @classmethod
    def of(cls, lock: Path) -> "_Owner | None":
        try:
            return cls(**json.loads(lock.read_text()))
        except (OSError, ValueError, TypeError):
            return None

    def is_alive(self) -> bool | None:
        """None if that cannot be seen from here."""
        return _started(self.process) == self.started if self.started and self.machine == _machine() else None


def _machine() -> str:
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        return socket.gethostname()


def _started(process: int) -> str | None:
    try:
        state, *fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return None
    return None if state in "ZX" else fields[18]


def _is_held(error: OSError) -> bool:
    return error.errno in LOCK_IS_HELD


def _try_lock(descriptor: int, exclusive: bool) -> bool:
    """False only if somebody holds the lock. A file system without locks must not stop a run."""
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except OSError as error:
        if _is_held(error):
            return False
    if not hasattr(fcntl, "F_OFD_SETLK"):
        return True
    # A record lock holds across nodes where flock does not, as on GPFS. This kind belongs to the descriptor.
    request = struct.pack("hhqqi", fcntl.F_WRLCK if exclusive else fcntl.F_RDLCK, os.SEEK_SET, 0, 0, 0)
    try:
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, request.ljust(32, b"\0"))
    except OSError as error:
        return not _is_held(error)
    return True


def writer(result: Path) -> str | None:
    """None if no job is writing `result`; "" if one is; otherwise, what little is known of the one that may be."""
    lock = lock_path(result.resolve())
    try:
        with lock.open() as file:
            if not _try_lock(file.fileno(), False):
                return ""
            silence = max(0.0, time.time() - os.fstat(file.fileno()).st_mtime)
    except OSError:
        return None
    owner = _Owner.of(lock)
    if owner is None or owner.is_alive() is False:
        return None
    if owner.is_alive() or silence < _WATCH:
        return ""
    return f"its job on {owner.host} last showed life {silence:.0f} s ago"


def _beats(lock: Path) -> bool:
    """Whether the lock file is still being touched."""

    def touched() -> float:
        with lock.open() as file:  # opening it makes NFS ask the server
            return os.fstat(file.fileno()).st_mtime

    try:
        first = touched()
        deadline = time.monotonic() + _WATCH
        while time.time() - first < _SILENT and time.monotonic() < deadline:
            time.sleep(0.1)
            if touched() != first:
                return True
    except OSError:
        return False
    return False


class OutputLock:
    def __init__(self, result: Path, lock: Path, descriptor: int) -> None:
        self.result = result
        self.lock = lock
        self.descriptor = descriptor
        self.owner = _Owner.this()
        self.released = threading.Event()
        self.heart = threading.Thread(target=self._beat, daemon=True)
        os.ftruncate(descriptor, 0)
        os.write(descriptor, json.dumps(asdict(self.owner)).encode())
        os.fsync(descriptor)
        self.heart.start()

    def _beat(self) -> None:
        while not self.released.wait(_BEAT):
            with suppress(OSError):
                os.utime(self.descriptor)

    def _is_lost(self) -> bool:
        try:  # through the descriptor, since the other job may have finished and removed the file
            return self.owner.token.encode() not in os.pread(self.descriptor, 4096, 0)
        except OSError as error:
            return error.errno == errno.ESTALE

    def verify(self, result_replaced: bool) -> None:
        if result_replaced or self._is_lost():
            raise RunError(
                f"-tldg_output {self.result}: another job has taken it over, for want of a lock that could "
                "prevent it. This job stops, and leaves the files to that one. Choose another name for it."
            )

    def release(self) -> None:
        self.released.set()
        self.heart.join()
        if _Owner.of(self.lock) == self.owner:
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


def _acquire(lock: Path, label: str) -> int:
    for _ in range(20):  # the ranks of a killed job take a moment to die
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise _unwritable(label, error) from error
        if _try_lock(descriptor, True) and lock.exists() and lock.stat().st_ino == os.fstat(descriptor).st_ino:
            owner = _Owner.of(lock)
            alive = owner.is_alive() if owner else False
            if alive is False or (alive is None and not _beats(lock)):
                return descriptor
            if alive is None:
                os.close(descriptor)
                break
        os.close(descriptor)
        time.sleep(0.05)
    raise InputError(f"{label}: another job is writing it. Wait for that job, or choose another name.")
