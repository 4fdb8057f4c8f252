"""A + shift as a PETSc Mat, whose entries are assembled only when something asks for them."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.functions import Array
from ..runtime.budget import BYTES_PER_ENTRY
from ..runtime.machine import free_ram
from ..runtime.parallel import PETSc
from .operators import Product, SteadyOperator


class _Action:
    """The matrix-free product, as the context of a PETSc Mat of the type python."""

    def __init__(self, product: Product) -> None:
        self.product = product
        self.shift: float | Array = 0.0

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        self.product.apply(x, self.shift, y.array_w)

    def view(self, matrix: Any, viewer: Any) -> None:
        viewer.printfASCII("  applied axis by axis; -mat_type aij would assemble it\n")


class ShiftedMatrix:
    """The matrix A + shift of the linear system at each time level.

    A Krylov method needs only products with the matrix, which a box can often form without storing it. The entries are
    assembled when a preconditioner asks for them. This class implements the `Matrices` protocol of `interface.py`.
    """

    def __init__(self, space: SteadyOperator, at_once: bool, cleanup: ExitStack) -> None:
        """Assemble the entries `at_once` if that is asked for, or if the space has no matrix-free product."""
        self.space = space
        self._cleanup = cleanup
        self._entries: Any = None
        self._shell: Any = None
        self._action: _Action | None = None
        self._shift: float | Array | None = None
        product = None if at_once else space.product()
        if product is None:
            self.norm_of_a = float(self.entries.norm(PETSc.NormType.INFINITY))
            return
        self.norm_of_a = product.norm
        self._action = _Action(product)
        self._shell = PETSc.Mat().createPython([(space.size, space.global_size)] * 2, self._action, space.comm)
        self._shell.setUp()
        cleanup.callback(self._shell.destroy)

    @property
    def action(self) -> Any:
        """Return a Mat that may serve only for products."""
        return self._shell if self._entries is None else self._entries

    @property
    def entries(self) -> Any:
        """Return the Mat in the AIJ format. It is collective."""
        if self._entries is None:
            if self._shell is not None:
                self._require_room()
            self._entries = self.space.matrix(0.0)
            self._diagonal = self._entries.getDiagonal()
            for item in (self._entries, self._diagonal):
                self._cleanup.callback(item.destroy)
            if self._shift is not None:
                self.set_shift(self._shift)
        return self._entries

    def _require_room(self) -> None:
        space = self.space
        needed = BYTES_PER_ENTRY * space.row_length * space.global_size / space.comm.size
        free = free_ram(space.comm)
        if needed > free or needed / BYTES_PER_ENTRY > np.iinfo(PETSc.IntType).max:
            raise InputError(
                f"-tldg_cells: this solver needs the matrix's entries, which take {needed / 1e9:.3g} GB on each rank "
                f"beside the rest, and {free / 1e9:.3g} GB is free. Use fewer cells, or more nodes."
            )

    def set_shift(self, shift: float | Array) -> None:
        """Replace the shift, which changes only the diagonal."""
        self._shift = shift
        if self._action:
            self._action.shift = shift
        if self._entries is not None:
            diagonal = self._diagonal.copy()
            diagonal.array_w[:] += shift
            self._entries.setDiagonal(diagonal)
            diagonal.destroy()
            self._entries.setOption(PETSc.Mat.Option.SYMMETRIC, self.space.symmetric)
