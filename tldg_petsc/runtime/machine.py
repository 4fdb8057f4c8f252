"""How much RAM a rank may use."""

import itertools
import os
import re
import resource
import time
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from .parallel import MPI, Comm


def _number(path: str, pattern: str = r"^(\d+)") -> float | None:
    """Return the number that a pattern finds in a file, or None if there is no such file or number."""
    try:
        match = re.search(pattern, Path(path).read_text(), re.MULTILINE)
    except OSError:
        return None
    return float(match[1]) if match else None


def _free_on_node() -> float:
    kilobytes = _number("/proc/meminfo", r"^MemAvailable:\s*(\d+)")
    free = 1024 * kilobytes if kilobytes else float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min([free, *room_in_groups(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def room_in_groups(membership: Path, mounts: Path) -> Iterator[float]:
    """Yield the free bytes in each control group of this process, in which containers and schedulers set limits."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, own = line.split(":", 2)
        if not controllers:  # This is version 2 of cgroups, alone or in the hybrid layout.
            roots = [mounts, mounts / "unified"]
            limit_file = "memory.max"
            in_use = "anon"
        elif "memory" in controllers.split(","):
            roots = [mounts / controllers]
            limit_file = "memory.limit_in_bytes"
            in_use = "total_rss"
        else:
            continue
        for root, group in itertools.product(roots, (Path(own), *Path(own).parents)):
            if limit := _number(f"{root}{group}/{limit_file}"):
                yield limit - (_number(f"{root}{group}/memory.stat", rf"^{in_use} (\d+)") or 0)


@lru_cache(maxsize=1)
def _free_about(second: int) -> float:
    """Return the free bytes, measured once in each second. Measuring takes longer than a small solve's steps."""
    return _free_on_node()


def free_ram(comm: Comm, lately: bool = False) -> float:
    """Return the free bytes for each rank, on the node that has fewest. If `lately`, they may be a second old."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    free = (_free_about(int(time.monotonic())) if lately else _free_on_node()) / node.size
    node.Free()
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        free = min(free, address_space - 1024 * (_number("/proc/self/status", r"^VmSize:\s*(\d+)") or 0))
    return float(comm.allreduce(free, MPI.MIN))
