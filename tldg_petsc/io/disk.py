"""Writing bytes so that a failure cannot pass unseen, on file systems with or without the usual comforts. No MPI."""

import ctypes
import errno
import fcntl
import io
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

_UNSUPPORTED = (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL)
LOCK_IS_HELD = (errno.EAGAIN, errno.EACCES)  # Systems give either of these errors when another process has the lock.


def not_read_back() -> OSError:
    return OSError("what was written does not read back, as when a quota is reached")


def write_at(descriptor: int, offset: int, data: Any) -> None:
    """Write all of a buffer, and check that it is there."""
    view = memoryview(data).cast("B")
    done = 0
    while done < len(view):
        part = view[done : done + 2**22]
        count = os.pwrite(descriptor, part, offset + done)
        if not count or os.pread(descriptor, count, offset + done) != part[:count].tobytes():
            raise not_read_back()
        done += count


def require_room(folder: Path, size: int) -> None:
    try:
        status = os.statvfs(folder)
    except OSError:
        return
    if status.f_blocks and size > status.f_frsize * (status.f_bavail if os.geteuid() else status.f_bfree):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def reserve_space(descriptor: int) -> None:
    """Have the file's blocks allotted now, if the file system can.

    Not through posix_fallocate: where the system call is missing, the C library writes to every block instead.
    """
    library = ctypes.CDLL(None, use_errno=True)
    if not hasattr(library, "fallocate"):
        return
    if library.fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(os.fstat(descriptor).st_size)):
        number = ctypes.get_errno()
        if number not in _UNSUPPORTED:
            raise OSError(number, os.strerror(number))


def try_lock(descriptor: int, operation: int, length: int = 1) -> int:
    """Lock or unlock the file's first bytes without waiting. Return 0, or else the number of the error."""
    try:
        fcntl.lockf(descriptor, operation if operation == fcntl.LOCK_UN else operation | fcntl.LOCK_NB, length)
    except OSError as error:
        return error.errno or errno.ENOLCK
    return 0


def other_descriptors(descriptor: int) -> list[int]:
    """Return the other descriptors by which this process has the same file open, as far as the system lists them."""
    found = []
    with suppress(OSError):
        for other in map(int, os.listdir("/dev/fd")):
            with suppress(OSError):  # The listing's own descriptor is closed by now.
                if other != descriptor and os.path.sameopenfile(other, descriptor):
                    found.append(other)
    return found


def sync(descriptor: int) -> None:
    """Wait until this machine's writes to the file are on the disk. Some file systems report failures only now."""
    try:
        getattr(os, "fdatasync", os.fsync)(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def rename(source: Path, target: Path) -> None:
    os.replace(source, target)
    with suppress(OSError):  # not every file system can sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class Forgiving(io.RawIOBase):
    """A file for HDF5 to write to. It keeps the first failure in `error`, since HDF5 cannot recover from one."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.position = 0
        self.error: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self.position}
        self.position = offset + (origins[whence] if whence in origins else os.fstat(self.descriptor).st_size)
        return self.position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        view[:] = os.pread(self.descriptor, len(view), self.position).ljust(len(view), b"\0")
        self.position += len(view)
        return len(view)

    def write(self, data: Any) -> int:
        size = memoryview(data).nbytes
        try:
            if not self.error:
                write_at(self.descriptor, self.position, data)
        except OSError as error:
            self.error = error.with_traceback(None)  # its frames would outlive HDF5's buffer
        self.position += size
        return size

    def truncate(self, size: int | None = None) -> int:
        size = self.position if size is None else size
        try:
            os.ftruncate(self.descriptor, size)
        except OSError as error:
            self.error = self.error or error
        return size
