"""An orthonormal basis that is distributed over the ranks, and the projection of the problem on it.

The basis spans a rational Krylov space and the function 1, with which Galerkin's method balances the mass exactly. Its
inner product is weighted by the capacity C, so that the small system has a unit capacity.

A new vector is (A + shift C)^-1 r, where r is the residual of Galerkin's solution of (A + z C) u = b in the Krylov
space so far. With exact solves and one datum, that gives the space of Ruhe's rational Arnoldi recurrence. But here the
error of an inexact solve stays in the residual, so later vectors remove it, and the test of the basis sees it. This
adapts the residual Arnoldi method of Lee and Stewart, by taking a random combination of several z and b.
"""

from collections.abc import Sequence

import numpy as np

from ...ldg.interface import Space
from ...model.functions import Array
from ...runtime.norms import norm
from ...runtime.parallel import allreduce
from .failure import NotReducible
from .operator import ShiftedOperator

# A vector lies in the span of the basis if orthogonalisation leaves less than this fraction of it.
_DEPENDENT = 1e-13


class Basis:
    """The vectors V, with V' C V = I.

    Attributes:
        size: the number of vectors so far.
        max_size: the number of vectors that there is room for.
        normal: the coordinates of the unit vector in the span of V that is orthogonal to the Krylov space. They are
            zero if that space contains the function 1.
    """

    def __init__(self, space: Space, operator: ShiftedOperator, data: Sequence[Array], max_size: int) -> None:
        """The `data` are the vectors b_j. A shift must have been set, and there is room for `max_size` vectors."""
        self._space = space
        self._operator = operator
        self._data = np.reshape(data, (-1, space.size))
        self._root_of_capacity = np.sqrt(operator.capacity)
        self._data_norms = np.array([self.norm(b / operator.capacity) for b in data])
        self.max_size = max_size
        self.size = 0
        # The operating system gives these rows RAM only once they are written to. The images are the products A v.
        self._vectors = np.empty((max_size, space.size))
        self._images = np.empty((max_size, space.size))
        self._matrix = np.zeros((max_size, max_size))
        self._projected_data = np.zeros((len(data), max_size))
        self.normal = np.ones(1)
        self._append(space.one / self.norm(space.one))

    @property
    def vectors(self) -> Array:
        """Return this rank's part of V, with a row for each vector."""
        return self._vectors[: self.size]

    @property
    def matrix(self) -> Array:
        """Return V' A V."""
        return self._matrix[: self.size, : self.size]

    @property
    def projected_data(self) -> Array:
        """Return V' b_j, with a row for each datum."""
        return self._projected_data[:, : self.size]

    def norm(self, v: Array) -> float:
        return norm(self._space.comm, self._root_of_capacity * v)

    def extend(self, v: Array) -> bool:
        """Add v to the Krylov space, by classical Gram-Schmidt done twice. Return whether that space has grown."""
        length = self.norm(v)
        if not np.isfinite(length):
            raise NotReducible("a solve has given values that are not finite")
        v = v / (length or 1.0)
        coordinates = np.zeros(self.size)
        for _ in range(2):
            part = allreduce(self._space.comm, self.vectors @ (self._operator.capacity * v))
            v -= part @ self.vectors
            coordinates += part
        remainder = self.norm(v)
        if remainder < _DEPENDENT:  # Then v lies in the span of V, which becomes the Krylov space if it is not already.
            has_grown = bool(self.normal.any())
            self.normal[:] = 0.0
            return has_grown
        # The Krylov space is the hyperplane normal . y = 0. It must now hold the point (coordinates, remainder) too.
        self.normal = np.append(remainder * self.normal, -coordinates @ self.normal)
        self.normal /= np.linalg.norm(self.normal) or 1.0
        self._append(v / remainder)
        return True

    def _append(self, v: Array) -> None:
        self._vectors[self.size] = v
        self._project(self.size)
        self.size += 1

    def room_for(self, size: int) -> Array:
        """Return the rows of a basis of this size, for the caller to fill before it calls `project_all`."""
        self.size = size
        return self.vectors

    def project_all(self) -> None:
        """Compute the projection anew, after the vectors or the operator's product have changed."""
        for i in range(self.size):
            self._project(i)

    def _project(self, i: int) -> None:
        """Compute the row and the column i of the projection, up to the diagonal."""
        v = self._vectors[i]
        self._images[i] = self._operator.product(v)
        column = self._vectors[: i + 1] @ self._images[i]
        row = column if self._space.symmetric else self._images[: i + 1] @ v
        sums = allreduce(self._space.comm, np.concatenate([column, row, self._data @ v]))
        self._matrix[: i + 1, i], self._matrix[i, : i + 1], self._projected_data[:, i] = np.split(
            sums, [i + 1, 2 * i + 2]
        )
        if self._operator.is_closed:  # The first row is the loss of mass, in which any rounding would add up over time.
            self._matrix[0, i] = 0.0

    def residual(self, z: Array) -> Array:
        """Return a random combination of the residuals for all the data at these complex z, each relative to its u.

        The largest residuals dominate it. The random numbers depend only on the size of the basis.
        """
        # A Lagrange multiplier keeps the solution in the Krylov space. The function 1 has a residual of its own, and
        # would make that space grow from two vectors in place of one.
        m = self.size
        bordered = np.zeros((len(z), m + 1, m + 1), complex)
        bordered[:, :m, :m] = self.matrix + z[:, None, None] * np.eye(m)
        bordered[:, :m, m] = bordered[:, m, :m] = np.abs(z)[:, None] * self.normal
        bordered[:, m, m] = not self.normal.any()
        data = np.pad(self.projected_data, [(0, 0), (0, 1)]).T
        y = np.linalg.solve(bordered, np.broadcast_to(data, (len(z), *data.shape)))[:, :m]  # It is y[z, vector, datum].
        # A datum may be orthogonal to the Krylov space so far. The second term bounds its true u from below:
        # |u| >= |b| / (|A| + |z|).
        sizes = np.abs(y).max(axis=1) + self._data_norms / (self._operator.norm + np.abs(z[:, None]))
        phases = np.exp(2j * np.pi * np.random.default_rng(self.size).random(sizes.shape))
        weights = phases / sizes.clip(min=1e-300)
        of_images = np.einsum("kij,kj->i", y, weights).real
        of_vectors = np.einsum("kij,kj,k->i", y, weights, z).real
        residual = weights.sum(axis=0).real @ self._data - of_images @ self._images[: self.size]
        return np.asarray(residual - self._operator.capacity * (of_vectors @ self.vectors))
