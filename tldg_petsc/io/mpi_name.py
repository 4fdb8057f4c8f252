"""The name under which MPI-IO opens a file.

A file's own name can cause trouble. ROMIO takes whatever comes before a colon for the name of a file system. On one
machine, Open MPI names a semaphore after the file, and a killed job can leave that semaphore locked. Across machines,
it makes scratch files beside the file instead. A symbolic link with a fresh name avoids the first two problems, and the
scratch files are removed.
"""

import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..runtime.parallel import MPI, Comm


@contextmanager
def mpi_name(comm: Comm, path: Path) -> Iterator[Path]:
    """Yield the name by which all ranks should open `path`. The block must not end until all have opened the file."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    on_one_machine = machine.size == comm.size
    machine.Free()
    token = comm.bcast(f"tldg-{uuid.uuid4().hex}")
    link = _link(path, token) if on_one_machine or ":" in str(path) else None
    all_have_links = comm.allreduce(link is not None, MPI.LAND)
    name = link if all_have_links and link else path
    try:
        yield name
    finally:
        if link:
            shutil.rmtree(link.parent, ignore_errors=True)
        # Open MPI's scratch files serve only shared file pointers, which no writer uses.
        for kind in ("data", "metadata"):
            with suppress(OSError):
                Path(f"{name}.{kind}.{comm.rank}").unlink()


def _link(path: Path, token: str) -> Path | None:
    """Return a symbolic link to `path` in a temporary folder named by `token`, or None if none can be made."""
    try:
        link = Path(tempfile.gettempdir(), token, f"{token}.h5")
        link.parent.mkdir(0o700, exist_ok=True)
        with suppress(FileExistsError):  # Another rank on this machine may have made it already.
            link.symlink_to(path.absolute())
    except OSError:
        return None
    return link
