"""One of PETSc's own preconditioners, named by -pc_type."""

import math
from contextlib import ExitStack
from typing import Any

from ...errors import InputError
from ...runtime.parallel import PETSc
from ..interface import ANY_PIVOT, Setup, System

# These types of PC are exact inverses.
_EXACT = ("lu", "cholesky", "redundant", "svd")
# These types are symmetric if the matrix is.
_SYMMETRIC = ("none", "jacobi", "pbjacobi", "sor", "icc", "hypre", "gamg")
# These types need a symmetric matrix.
_NEED_SYMMETRY = ("icc", "cholesky")


class Builtin:
    """The `Preconditioner` that the user names with -pc_type. PETSc does all the work."""

    needs_entries = True

    def __init__(self, system: System) -> None:
        self.system = system
        self.type = PETSc.Options().getString("pc_type", "")

    def applies(self) -> bool:
        return self.system.space.symmetric or self.type not in _NEED_SYMMETRY

    def cost(self) -> float:
        return math.inf  # The cost is unknown, so this is used only when it is asked for.

    def set_up(self, pc: Any, cleanup: ExitStack) -> Setup:
        if not self.applies():
            raise InputError(
                f"-pc_type {self.type} needs a symmetric matrix, and advection spoils that. Use lu or ilu."
            )
        if self.type == "fieldsplit":
            self._split(pc, cleanup)
        defaults = dict(ANY_PIVOT)
        if self.type not in (*_EXACT, *_SYMMETRIC):
            defaults["ksp_type"] = "gmres"
        return Setup(f"PETSc's {self.type}", exact=self.type in _EXACT, defaults=defaults)

    def _split(self, pc: Any, cleanup: ExitStack) -> None:
        """Give -pc_type fieldsplit one field for each species."""
        names = self.system.space.species
        first, stop = self.system.matrix.getOwnershipRange()
        if len(names) < 2:
            raise InputError("-pc_type fieldsplit parts the unknowns by species. Give two or more in -tldg_species.")
        pc.setType("fieldsplit")
        for i, name in enumerate(names):
            rows = PETSc.IS().createStride((stop - first) // len(names), first + i, len(names), comm=pc.getComm())
            cleanup.callback(rows.destroy)
            pc.setFieldSplitIS((name.lower(), rows))

    def update(self, system: System) -> bool:
        return True  # PETSc sees by itself that the matrix has changed.
