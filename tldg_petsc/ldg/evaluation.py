"""The species' values at one time, as the weak form and the users' functions ask for them."""

from collections.abc import Collection
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..model.functions import Array
from ..runtime.parallel import Comm
from .coefficient import EvaluationContext
from .duals import Dual, where
from .faces import Faces
from .operators import DiscreteOperator
from .weak_form import Solution


class Matrices(dict[DiscreteOperator, Any]):
    """The matrix of each discrete operator, which is made when it is first needed. All ranks must ask alike."""

    def __init__(self, comm: Comm, size: int, cleanup: ExitStack) -> None:
        self._arguments = comm, size, cleanup

    def __missing__(self, operator: DiscreteOperator) -> Any:
        self[operator] = operator.matrix(*self._arguments)
        return self[operator]


class Evaluation(Solution):
    """One species u, together with the others on which its coefficients may depend.

    Applying an operator is collective. Each result is kept, so that no operator is applied twice to one species.
    """

    def __init__(
        self,
        context: EvaluationContext,
        states: dict[str, Array],
        name: str,
        g: Array,
        matrices: Matrices,
        with_slopes: bool,
    ) -> None:
        """`name` is that of u among the `states`, and g holds its Dirichlet values, with zero on other boundaries."""
        self.context = context
        self.states = states
        self.name = name
        self.g = g
        self.with_slopes = with_slopes
        self._matrices = matrices
        self._applied: dict[tuple[DiscreteOperator, str], Dual] = {}
        self._traces: dict[Faces, tuple[Dual, Dual]] = {}

    def __call__(self, operator: DiscreteOperator) -> Dual:
        return self._apply(operator, self.name)

    def _apply(self, operator: DiscreteOperator, name: str) -> Dual:
        if (operator, name) not in self._applied:
            values = self._matrices[operator].apply(self.states[name], self.g if name == self.name else None)
            slopes = {(operator, list(self.states).index(name)): 1.0} if self.with_slopes else {}
            self._applied[operator, name] = Dual(np.asarray(values), slopes)
        return self._applied[operator, name]

    def traces(self, faces: Faces) -> tuple[Dual, Dual]:
        if faces not in self._traces:
            self._traces[faces] = super().traces(faces)
        return self._traces[faces]

    def species(self, operator: DiscreteOperator, names: Collection[str]) -> dict[str, Dual]:
        """Return the operator applied to each of these species."""
        return {name: self._apply(operator, name) for name in names}

    def species_traces(self, faces: Faces, names: Collection[str]) -> tuple[dict[str, Dual], dict[str, Dual]]:
        """Return u and these species on the inner and the outer side. Other species continue beyond any boundary."""
        others = [name for name in names if name != self.name]
        inner = self.species(faces.inner, others)
        outer = {name: where(faces.is_on_boundary, inner[name], self._apply(faces.outer, name)) for name in others}
        inner[self.name], outer[self.name] = self.traces(faces)
        return inner, outer
