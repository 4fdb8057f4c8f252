"""Low-level file operations that let no failure pass unseen. This module does not need MPI.

They also work on file systems that cannot lock, sync or reserve space.
"""

import ctypes
import errno
import fcntl
import io
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

_UNSUPPORTED = (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL)  # These mean that the system lacks an operation.
LOCK_IS_HELD = (errno.EAGAIN, errno.EACCES)  # Systems give either of these errors when another process has the lock.
# At most this many bytes are written in one call, which bounds the RAM that reading them back takes.
_BYTES_AT_A_TIME = 2**22


def not_read_back() -> OSError:
    """Return the error for a write that reported success but left other bytes in the file."""
    return OSError("what was written does not read back, as when a quota is reached")


def write_at(descriptor: int, offset: int, data: Any) -> None:
    """Write all of a buffer at an offset, and check it by reading it back."""
    view = memoryview(data).cast("B")
    done = 0
    while done < len(view):
        part = view[done : done + _BYTES_AT_A_TIME]
        count = os.pwrite(descriptor, part, offset + done)
        if not count or os.pread(descriptor, count, offset + done) != part[:count].tobytes():
            raise not_read_back()
        done += count


def require_room(folder: Path, size: int) -> None:
    """Raise an error if the folder's file system is known to have fewer than `size` bytes free."""
    try:
        status = os.statvfs(folder)
    except OSError:
        return
    free_blocks = status.f_bavail if os.geteuid() else status.f_bfree  # Root may also use the reserved blocks.
    # A file system that does not know its size reports no blocks at all.
    if status.f_blocks and size > status.f_frsize * free_blocks:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def reserve_space(descriptor: int) -> None:
    """Have the file system allocate all the file's blocks at once, if it can.

    This avoids posix_fallocate, which writes to every block wherever the system call is missing.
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
    others = []
    with suppress(OSError):
        for other in map(int, os.listdir("/dev/fd")):
            with suppress(OSError):  # The listing's own descriptor is closed by now.
                if other != descriptor and os.path.sameopenfile(other, descriptor):
                    others.append(other)
    return others


def sync(descriptor: int) -> None:
    """Wait until this machine's writes to the file are on the disk. Some file systems report failures only now."""
    try:
        getattr(os, "fdatasync", os.fsync)(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def rename(source: Path, target: Path) -> None:
    """Replace `target` by `source` atomically, and sync the folder so that the new name survives a crash."""
    os.replace(source, target)
    with suppress(OSError):  # Not every file system can sync a folder.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class DeferredErrorFile(io.RawIOBase):
    """A file object for HDF5 to write to, whose writes always appear to succeed.

    HDF5 cannot recover from a failed write. So the first failure is kept in `error`, later writes are skipped, and the
    caller raises the error once HDF5 has closed the file.
    """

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
            # The traceback's frames hold views of HDF5's buffer, and must not outlive it.
            self.error = error.with_traceback(None)
        self.position += size
        return size

    def truncate(self, size: int | None = None) -> int:
        size = self.position if size is None else size
        try:
            os.ftruncate(self.descriptor, size)
        except OSError as error:
            self.error = self.error or error
        return size
