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

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..model.functions import Array
from .coefficient import Coefficient, EvaluationContext
from .duals import Dual, chained
from .interface import Direction, Space
from .operators import Entries, FixedEntries, SparseOperator
from .quadrature import Quadrature

_AT_A_TIME = 2**13  # This many integrals are taken together, which keeps their samples in the cache.
_MOST_MATERIALS = 12  # Each takes a pass over all the entries. Beyond this many, an integral for each is as cheap.


@dataclass(frozen=True)
class Diffusivity:
    """kappa as a function of u alone. Each other argument is frozen, at one value or at one for each interval."""

    kappa: Coefficient
    context: EvaluationContext
    name: str  # of u
    frozen: Mapping[str, Array]

    def __call__(self, intervals: Array, w: Array) -> Array:
        return self.kappa.extended(self.context, self._frozen_on(intervals[:, None]) | {self.name: w}, w.shape)

    def bounds(self, intervals: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        box = {name: (values, values) for name, values in self._frozen_on(intervals).items()}
        return self.kappa.function.bounds(t=(self.context.t,) * 2, **box, **{self.name: (lower, upper)})

    def _frozen_on(self, intervals: Array) -> dict[str, Array]:
        return {name: values[intervals] if values.ndim else values for name, values in self.frozen.items()}


@dataclass(frozen=True)
class _Difference:
    """A linear operator that annihilates constants, such as the gradient or the jump across the faces."""

    matrix: Any  # This SciPy matrix acts on the nodal values and the Dirichlet values together.
    # These rows, each times its factors, add up to the matrix without its Dirichlet columns.
    parts: Sequence[tuple[Entries, Array | float]]


class Kirchhoff:
    """The diffusive flux of one species along one axis, and the penalty on its jumps."""

    def __init__(
        self, space: Space, direction: Direction, kappa: Coefficient, index: int, is_given: Array, cleanup: ExitStack
    ) -> None:
        """Build the difference operators for the species with this `index`.

        For each side of the faces, `is_given` marks the points at which that side is a Dirichlet boundary.
        """
        self.kappa = kappa
        self.name = space.problem.name
        self.index = index
        self._one = space.one  # Dividing a state by this, the state of the function 1, gives its nodal values.
        self._given = np.flatnonzero(is_given.any(axis=0))
        self._is_uniform = kappa.function.variables <= {self.name, "t"}  # Then one Phi serves all the nodes.
        self._parameters = kappa.function.parameters(self.name)
        self.quadrature = Quadrature()

        below = direction.below
        above = direction.above
        columns = np.concatenate([rows.columns.ravel() for rows in (direction.gradient, below.trace, above.trace)])
        self._nodes = np.unique(columns[columns >= 0])  # These global numbers include nodes of other ranks.
        self._gather = SparseOperator(
            space.comm, self._nodes[:, None], np.ones((len(self._nodes), 1)), space.size, cleanup
        )
        self._gathered_one = self._gather.apply(space.one)

        own = self._places((space.comm.exscan(space.size) or 0) + np.arange(space.size))
        lift_down = self._matrix(below.lift, is_given[1] * direction.areas)
        lift_up = self._matrix(above.lift, is_given[0] * direction.areas)
        self._gradient = self._difference([(direction.gradient, 1.0)], (lift_down - lift_up)[:, own].T)

        penalty = direction.penalty
        points = np.arange(len(penalty))
        signs = 1.0 * is_given[0] - is_given[1]
        dirichlet_columns = scipy.sparse.csr_matrix((penalty * signs, (points, points)), shape=(len(points),) * 2)
        self._jump = self._difference([(below.trace, penalty), (above.trace, -penalty)], dirichlet_columns)

    def _places(self, columns: Array) -> Array:
        """Return where the nodes with these global numbers stand among those that this rank gathers."""
        return np.searchsorted(self._nodes, columns)

    def _matrix(self, rows: Entries, factors: Array | float) -> Any:
        """Return the rows, each times its factor, as a SciPy matrix with a column for each gathered node."""
        values = rows.values * np.reshape(factors, (-1, 1))
        i, j = np.nonzero((rows.columns >= 0) & (values != 0))
        entries = values[i, j], (i, self._places(rows.columns[i, j]))
        return scipy.sparse.csr_matrix(entries, shape=(len(values), len(self._nodes)))

    def _difference(self, parts: Sequence[tuple[Entries, Array | float]], dirichlet_columns: Any) -> _Difference:
        """Return the sum of the `parts`, beside `dirichlet_columns`, which has one for each point of the faces."""
        of_nodes = sum(self._matrix(*part) for part in parts) @ scipy.sparse.diags(self._gathered_one)
        matrix = scipy.sparse.hstack([of_nodes, dirichlet_columns.tocsc()[:, self._given]], format="csr")
        matrix.eliminate_zeros()
        return _Difference(matrix, parts)

    def at_columns(self, w: Array, columns: Array) -> tuple[Array, Array]:
        """Return u, and the state of the function 1, at the nodes with these global numbers."""
        places = self._places(columns)
        return w[places], self._gathered_one[places]

    def frozen(self, points: Mapping[str, Array], species: Mapping[str, Dual]) -> dict[str, Dual]:
        """Return the arguments of kappa other than u and t, from the points' coordinates and the species there."""
        others = self.kappa.function.variables - {self.name, "t"}
        return {name: species[name] if name in self.kappa.unknowns else Dual(points[name], {}) for name in others}

    def values(self, state: Array, given: Array) -> Array:
        """Return what the operators act on: u at the gathered nodes, and the Dirichlet values among those `given`."""
        return np.concatenate([self._gather.apply(state / self._one), given[self._given]])

    def fluxes(
        self,
        context: EvaluationContext,
        w: Array,
        at_nodes: Mapping[str, Dual],
        at_faces: Mapping[str, Dual],
        with_slopes: bool,
    ) -> tuple[Dual, Dual]:
        """Return the gradient of Phi, as a state, and the penalty times the jump of Phi at the faces' points.

        w holds the `values`. `at_nodes` and `at_faces` hold the `frozen` arguments of kappa.
        """
        potential = None
        if self._is_uniform:
            potential = self.quadrature.antiderivative(Diffusivity(self.kappa, context, self.name, {}), w)
        fluxes = []
        for difference, frozen in ((self._gradient, at_nodes), (self._jump, at_faces)):
            if potential is None:
                flux = self._apply(difference, context, w, {name: argument.value for name, argument in frozen.items()})
            else:
                flux = difference.matrix @ potential
            fluxes.append(self._with_slopes(flux, difference, context, w, frozen) if with_slopes else Dual(flux, {}))
        return fluxes[0], fluxes[1]

    def _apply(
        self, difference: _Difference, context: EvaluationContext, w: Array, frozen: Mapping[str, Array]
    ) -> Array:
        """Return the sum over j of D_ij Phi_i(w_j). The rows of one material share an antiderivative."""
        matrix = difference.matrix
        materials = self._materials(context, frozen, matrix.shape[0])
        if materials is None:
            return self._entry_by_entry(difference, context, w, frozen)
        image = np.zeros(matrix.shape[0])
        for rows in materials:
            is_read = np.zeros(len(w), bool)
            is_read[matrix.indices[np.repeat(rows, np.diff(matrix.indptr))]] = True
            if is_read.any():
                first = rows.argmax()
                kappa = Diffusivity(self.kappa, context, self.name, {name: x[first] for name, x in frozen.items()})
                potential = np.zeros(len(w))
                potential[is_read] = self.quadrature.antiderivative(kappa, w[is_read])
                image[rows] = (matrix @ potential)[rows]
        return image

    def _entry_by_entry(
        self, difference: _Difference, context: EvaluationContext, w: Array, frozen: Mapping[str, Array]
    ) -> Array:
        """Return the same sum, with an integral for each entry that starts at the first value that its row reads."""
        matrix = difference.matrix
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        lower = w[matrix.indices[matrix.indptr[rows]]]
        upper = w[matrix.indices]
        potentials = np.empty(len(rows))
        for first in range(0, len(rows), _AT_A_TIME):
            part = slice(first, first + _AT_A_TIME)
            kappa = Diffusivity(self.kappa, context, self.name, {name: x[rows[part]] for name, x in frozen.items()})
            potentials[part] = self.quadrature.integrals(kappa, lower[part], upper[part])
        return np.bincount(rows, matrix.data * potentials, matrix.shape[0])

    def _materials(self, context: EvaluationContext, frozen: Mapping[str, Array], count: int) -> list[Array] | None:
        """Return a mask for each set of rows in which kappa is one function of u, or None if there are many sets."""
        keys = list(frozen.values())
        if self._parameters is not None:
            keys = [np.broadcast_to(parameter(t=context.t, **frozen), count) for parameter in self._parameters]
        materials: list[Array] = []
        is_left = np.ones(count, bool)
        while is_left.any():
            if len(materials) == _MOST_MATERIALS:
                return None
            first = is_left.argmax()
            materials.append(np.all([is_left, *(key == key[first] for key in keys)], axis=0))
            is_left &= ~materials[-1]
        return materials

    def _with_slopes(
        self, image: Array, difference: _Difference, context: EvaluationContext, w: Array, frozen: Mapping[str, Dual]
    ) -> Dual:
        """Return the operator's image of Phi together with its derivatives.

        Those with respect to u are D_ij kappa(x_i, u_j). Those with respect to other species are difference quotients.
        """
        values = {name: argument.value for name, argument in frozen.items()}
        partials = []
        for name, argument in frozen.items():
            if argument.slopes:
                moved = context.perturbed(name, argument.value)
                beside = self._apply(difference, context, w, values | {name: moved})
                partials.append(((beside - image) / (moved - argument.value), argument))
        slopes = chained(partials)
        kappa = Diffusivity(self.kappa, context, self.name, values)
        for rows, factors in difference.parts:
            at_columns = kappa(np.arange(len(rows.columns)), w[self._places(rows.columns)])
            slopes[FixedEntries(rows.columns, rows.values * at_columns, rows.group), self.index] = factors
        return Dual(image, slopes)
