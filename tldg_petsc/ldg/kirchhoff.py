"""Diffusion with a kappa that depends on u, by Kirchhoff's transformation.

Let Phi(u) be the integral of kappa over u, so that kappa(u) grad u = grad Phi(u). The LDG gradient D and the penalty
on jumps act on the nodal values of Phi, with Phi(g) as the value on a Dirichlet boundary. Call a cell dry if kappa is
nearly zero at its nodes. The flux into such a cell then depends on kappa over the whole range of u across the front.
With the dry cell's own kappa, a front would stall.

If kappa also depends on the place or on other species, those are frozen at the point where the flux is wanted:

    flux_i = sum over j of D_ij Phi_i(u_j),      Phi_i(w) = the integral of kappa(x_i, w) over w.

The constant of integration does not matter, because D annihilates constants. D does not reach across a face between
two materials: `face_values.py` gives the flux there.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..model.functions import Array
from .coefficient import Coefficient, EvaluationContext
from .duals import Dual, chain_rule
from .evaluation import Evaluation
from .interface import Space
from .operators import DiscreteOperator, OperatorMatrix
from .quadrature import Quadrature

_AT_A_TIME = 2**13  # This many integrals are taken together, which keeps their samples in the cache.
_MOST_MATERIALS = 12  # Each takes a pass over all the entries. Beyond this many, an integral for each is as cheap.


@dataclass(frozen=True)
class KappaOfU:
    """kappa as a function of u alone. Each other argument is frozen, at one value or at one for each interval."""

    kappa: Coefficient
    context: EvaluationContext
    name: str  # This is the name of u.
    frozen: Mapping[str, Array]

    def __call__(self, intervals: Array, w: Array) -> Array:
        return self.kappa.extended(self.context, self._frozen_on(intervals[:, None]) | {self.name: w}, w.shape)

    def bounds(self, intervals: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        box = {name: (values, values) for name, values in self._frozen_on(intervals).items()}
        return self.kappa.function.bounds(t=(self.context.t,) * 2, **box, **{self.name: (lower, upper)})

    def _frozen_on(self, intervals: Array) -> dict[str, Array]:
        return {name: values[intervals] if values.ndim else values for name, values in self.frozen.items()}


class Kirchhoff:
    """The transformation for one species and one function kappa, and the difference operators that act on Phi.

    A difference operator annihilates constants, as the gradient and the jump do. It is held as a SciPy matrix that acts
    on the vector w. That holds u at all the nodes that this rank's rows read, followed by the Dirichlet values.
    """

    def __init__(
        self,
        space: Space,
        kappa: Coefficient,
        index: int,
        differences: Mapping[DiscreteOperator, Array | float],
        given: Array,
        cleanup: ExitStack,
    ) -> None:
        """Take the species' `index`, the operators with a factor for each row, and the Dirichlet part of g."""
        self.kappa = kappa
        self.name = space.problem.name
        self.index = index
        self.given = given
        self.factors = differences
        self.parameters = kappa.function.parameters(self.name)
        self.quadrature = Quadrature()
        self._one = space.one  # Dividing a state by this, the state of the function 1, gives its nodal values.

        columns = np.concatenate([operator.columns.ravel() for operator in differences])
        self._nodes = np.unique(columns[columns >= 0])  # These global numbers include nodes of other ranks.
        gather = DiscreteOperator(self._nodes[:, None], np.ones((len(self._nodes), 1)))
        self._gather = OperatorMatrix(gather, space.comm, space.size, cleanup)
        self._gathered_one = self._gather.apply(space.one)
        self.matrices = {operator: self._matrix(operator, factors) for operator, factors in differences.items()}

    def places(self, columns: Array) -> Array:
        """Return where the nodes with these global numbers stand in w."""
        return np.searchsorted(self._nodes, columns)

    def _matrix(self, operator: DiscreteOperator, factors: Array | float) -> Any:
        """Return the operator, with each row times its factor, as a matrix that acts on w."""
        count = len(operator.values)
        columns = operator.ungrouped.columns
        i, j = np.nonzero((columns >= 0) & (operator.values != 0))
        places = self.places(columns[i, j])
        of_nodes = operator.values[i, j] * self._gathered_one[places]
        boundary = operator.boundary
        is_given = np.isin(boundary.columns, self.given)
        rows = np.concatenate([i, boundary.rows[is_given]])
        places = np.concatenate([places, len(self._nodes) + np.searchsorted(self.given, boundary.columns[is_given])])
        values = np.concatenate([of_nodes, boundary.values[is_given]]) * np.broadcast_to(factors, count)[rows]
        matrix = scipy.sparse.csr_matrix((values, (rows, places)), shape=(count, len(self._nodes) + len(self.given)))
        matrix.eliminate_zeros()
        return matrix

    def at_columns(self, w: Array, columns: Array) -> tuple[Array, Array]:
        """Return u, and the state of the function 1, at the nodes with these global numbers."""
        places = self.places(columns)
        return w[places], self._gathered_one[places]

    def frozen(self, points: Mapping[str, Array], species: Mapping[str, Dual]) -> dict[str, Dual]:
        """Return the arguments of kappa other than u and t, from the points' coordinates and the species there."""
        others = self.kappa.function.variables - {self.name, "t"}
        return {name: species[name] if name in self.kappa.unknowns else Dual(points[name], {}) for name in others}

    def potential(self, u: Evaluation) -> "Potential":
        """Return Phi for this solution. It is collective."""
        w = np.concatenate([self._gather.apply(u.states[self.name] / self._one), u.g[self.given]])
        return Potential(self, u.context, w, u.with_slopes)


class Potential:
    """Kirchhoff's potential of the values w, at one time."""

    def __init__(self, kirchhoff: Kirchhoff, context: EvaluationContext, w: Array, with_slopes: bool) -> None:
        self.w = w
        self._kirchhoff = kirchhoff
        self._quadrature = kirchhoff.quadrature
        self._context = context
        self._with_slopes = with_slopes
        self._uniform = None  # If kappa depends on u and t alone, this one Phi serves every row.
        if kirchhoff.kappa.function.variables <= {kirchhoff.name, "t"}:
            self._uniform = self._quadrature.antiderivative(self._kappa({}), w)

    def difference(self, operator: DiscreteOperator, frozen: Mapping[str, Dual]) -> Dual:
        """Return one of the difference operators applied to Phi, given kappa's `frozen` arguments for each row."""
        matrix = self._kirchhoff.matrices[operator]
        values = {name: argument.value for name, argument in frozen.items()}
        image = self._apply(matrix, values) if self._uniform is None else matrix @ self._uniform
        if not self._with_slopes:
            return Dual(image, {})
        # The derivatives with respect to other species are difference quotients.
        partials = []
        for name, argument in frozen.items():
            if argument.slopes:
                moved = self._context.perturbed(name, argument.value)
                beside = self._apply(matrix, values | {name: moved})
                partials.append(((beside - image) / (moved - argument.value), argument))
        slopes = chain_rule(partials)
        # The derivatives with respect to u are D_ij kappa(x_i, u_j).
        u = self.w[self._kirchhoff.places(operator.ungrouped.columns)]
        derivative = operator.values * self._kappa(values)(np.arange(len(u)), u)
        key = DiscreteOperator(operator.columns, derivative, operator.group), self._kirchhoff.index
        slopes[key] = self._kirchhoff.factors[operator]
        return Dual(image, slopes)

    def _kappa(self, frozen: Mapping[str, Array]) -> KappaOfU:
        return KappaOfU(self._kirchhoff.kappa, self._context, self._kirchhoff.name, frozen)

    def _apply(self, matrix: Any, frozen: Mapping[str, Array]) -> Array:
        """Return the sum over j of D_ij Phi_i(w_j). The rows of one material share an antiderivative."""
        w = self.w
        materials = self._materials(frozen, matrix.shape[0])
        if materials is None:
            return self._entry_by_entry(matrix, frozen)
        image = np.zeros(matrix.shape[0])
        for rows in materials:
            is_read = np.zeros(len(w), bool)
            is_read[matrix.indices[np.repeat(rows, np.diff(matrix.indptr))]] = True
            if is_read.any():
                first = rows.argmax()
                kappa = self._kappa({name: x[first] for name, x in frozen.items()})
                potential = np.zeros(len(w))
                potential[is_read] = self._quadrature.antiderivative(kappa, w[is_read])
                image[rows] = (matrix @ potential)[rows]
        return image

    def _entry_by_entry(self, matrix: Any, frozen: Mapping[str, Array]) -> Array:
        """Return the sum over j of D_ij Phi_i(w_j), integrating kappa from the row's first w to each other w."""
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        lower = self.w[matrix.indices[matrix.indptr[rows]]]
        upper = self.w[matrix.indices]
        potentials = np.empty(len(rows))
        for first in range(0, len(rows), _AT_A_TIME):
            part = slice(first, first + _AT_A_TIME)
            kappa = self._kappa({name: x[rows[part]] for name, x in frozen.items()})
            potentials[part] = self._quadrature.integrals(kappa, lower[part], upper[part])
        return np.bincount(rows, matrix.data * potentials, matrix.shape[0])

    def _materials(self, frozen: Mapping[str, Array], count: int) -> list[Array] | None:
        """Return a mask for each set of rows in which kappa is one function of u, or None if there are many sets."""
        keys = list(frozen.values())
        parameters = self._kirchhoff.parameters
        if parameters is not None:
            keys = [np.broadcast_to(parameter(t=self._context.t, **frozen), count) for parameter in parameters]
        materials: list[Array] = []
        is_left = np.ones(count, bool)
        while is_left.any():
            if len(materials) == _MOST_MATERIALS:
                return None
            first = is_left.argmax()
            materials.append(np.all([is_left, *(key == key[first] for key in keys)], axis=0))
            is_left &= ~materials[-1]
        return materials
