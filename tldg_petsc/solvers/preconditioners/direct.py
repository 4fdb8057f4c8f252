"""Factorisation: banded on a line, and otherwise by the quickest sparse package at hand."""

import math
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from ...runtime.parallel import PETSc
from ..interface import ANY_PIVOT, Setup, System
from .banded import PartitionedLU

_LARGEST_FACTOR = 4e10  # bytes; beyond that, 32-bit indices overflow
_ORDERING = 3000  # ns for an unknown: once, and in each factorisation
_SMALL_FRONTS = 2000


class _Package(NamedTuple):
    time: float
    memory: float  # bytes on each rank
    name: str


class Direct:
    needs_entries = True

    def __init__(self, system: System) -> None:
        self.system = system
        self.space = system.space

    def applies(self) -> bool:
        return True

    def cost(self) -> float:
        package = min(self._packages())
        return package.time if package.memory < min(self.system.memory, _LARGEST_FACTOR) else math.inf

    def set_up(self, pc: Any, cleanup: ExitStack) -> Setup:
        comm = self.space.comm
        bandwidth = self.space.bandwidth
        if not bandwidth:
            return self._sparse()
        if comm.size == 1:
            return Setup(
                "direct (banded LU)", True, ANY_PIVOT | {"pc_type": "lu", "pc_factor_mat_ordering_type": "natural"}
            )
        pc.setType("python")
        pc.setPythonContext(PartitionedLU(comm, self.system.matrix, 1, bandwidth, cleanup))
        return Setup("direct (partitioned banded LU)", True)

    def follow(self, system: System) -> bool:
        """PETSc's factorisations keep their ordering, and repeat only their arithmetic."""
        if self.space.bandwidth:
            return bool(self.space.comm.size == 1)
        return min(Direct(system)._packages()).name == min(self._packages()).name

    def _sparse(self) -> Setup:
        package = min(self._packages()).name
        factorisation = "cholesky" if self.space.symmetric else "lu"
        if package != "petsc":
            options = {"pc_type": factorisation, "pc_factor_mat_solver_type": package}
            if package == "mumps" and len(self.space.extents) == 2:  # approximate minimum fill is quickest there
                options["mat_mumps_icntl_7"] = "2"
            return Setup(f"direct ({package.upper()} {factorisation})", True, options)
        if self.space.comm.size > 1:
            options = {f"redundant_{name}": value for name, value in ANY_PIVOT.items()}
            return Setup("direct (sparse LU on every rank)", True, options | {"pc_type": "redundant"})
        return Setup("direct (sparse LU)", True, ANY_PIVOT | {"pc_type": "lu"})

    def _factor(self) -> tuple[float, float]:
        """The entries of a Cholesky factor by nested dissection in 2D or 3D, and the time of all factorisations."""
        *across, longest = sorted(self.space.extents)
        m = self.space.degree + 1
        n = self.space.global_size
        count = len(self.space.species) or 1
        separator = count * m * math.prod(across)
        pieces = longest / across[-1]
        entries = 8 * n * count * m * math.log2(1 + across[0] / m)
        shifts = self.system.workload.shifts
        sparse = (_ORDERING + shifts * _SMALL_FRONTS) * n
        dense = shifts * pieces * separator**3
        if len(across) == 1:
            return entries, sparse + 0.5 * dense
        return 1.5 * entries + 2 * pieces * separator**2, sparse + 0.14 * dense

    def _packages(self) -> list[_Package]:
        space = self.space
        system = self.system
        entries, factoring = self._factor()
        solving = system.solves * (200 * space.global_size + 2 * entries)
        memory = 24 * entries
        if not space.symmetric:
            factoring = 1.7 * factoring
            memory = 40 * entries
        # PETSc's own LU is always there, but it is slow to factor, and every rank repeats it.
        packages = [_Package(20 * factoring + 0.8 * solving, 48 * entries, "petsc")]
        if PETSc.Sys.hasExternalPackage("mumps"):
            sharing = math.sqrt(space.comm.size)
            packages.append(_Package((factoring + solving) / sharing, memory / sharing, "mumps"))
        if PETSc.Sys.hasExternalPackage("suitesparse") and space.comm.size == 1 and self._is_definite():
            packages.append(_Package(2 * factoring + 0.7 * solving, memory, "cholmod"))
        return packages

    def _is_definite(self) -> bool:
        """Even with rounding, since CHOLMOD gives up otherwise."""
        least = np.min(self.system.shift) + self.space.reaction.min()
        return bool(self.space.symmetric and np.finfo(float).eps * self.system.norm < 0.1 * least)
