"""The name under which MPI-IO opens a file.

ROMIO takes what comes before a colon for a file system's name. Open MPI makes a semaphore of the name, which a killed
job can leave locked; or, across nodes, scratch files beside it. A link with a fresh name avoids most of that.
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
    """The block must end only when every rank has opened the file."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    one_node = node.size == comm.size
    node.Free()
    token = comm.bcast(f"tldg-{uuid.uuid4().hex}")
    link = _link(path, token) if one_node or ":" in str(path) else None
    name = link if comm.allreduce(link is not None, MPI.LAND) and link else path
    try:
        yield name
    finally:
        if link:
            shutil.rmtree(link.parent, ignore_errors=True)
        for kind in ("data", "metadata"):  # they serve shared file pointers, which are not used
            with suppress(OSError):
                Path(f"{name}.{kind}.{comm.rank}").unlink()


def _link(path: Path, token: str) -> Path | None:
    try:
        link = Path(tempfile.gettempdir(), token, f"{token}.h5")
        link.parent.mkdir(0o700, exist_ok=True)
        with suppress(FileExistsError):  # another rank was first
            link.symlink_to(path.absolute())
    except OSError:
        return None
    return link
