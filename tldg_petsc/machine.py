"""How much memory a rank may use."""

import os
import re
import resource
from pathlib import Path

from .parallel import MPI, Comm


def _number(path: str, pattern: str = r"^(\d+)") -> float | None:
    try:
        match = re.search(pattern, Path(path).read_text(), re.MULTILINE)
    except OSError:
        return None
    return float(match[1]) if match else None


def _free_on_node() -> float:
    kilobytes = _number("/proc/meminfo", r"^MemAvailable:\s*(\d+)")
    free = 1024 * kilobytes if kilobytes else float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    # Containers and batch schedulers set their limit on a control group, or on one of its parents.
    groups = Path("/proc/self/cgroup")
    own = Path(groups.read_text().strip().rpartition(":")[2] if groups.exists() else "/")
    for group in (own, *own.parents):
        limit = _number(f"/sys/fs/cgroup{group}/memory.max") or _number(
            f"/sys/fs/cgroup/memory{group}/memory.limit_in_bytes"
        )
        if limit:
            free = min(free, limit - (_number(f"/sys/fs/cgroup{group}/memory.stat", r"^anon (\d+)") or 0))
    return free


def free_memory(comm: Comm) -> float:
    """Bytes for each rank, where they are scarcest."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    free = _free_on_node() / node.size
    node.Free()
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        free = min(free, address_space - 1024 * (_number("/proc/self/status", r"^VmSize:\s*(\d+)") or 0))
    return float(comm.allreduce(free, MPI.MIN))
