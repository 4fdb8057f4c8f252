"""A set of faces at their quadrature points, which is what a space tells the weak form about its faces."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..model.boundaries import Boundary
from ..model.functions import Array
from .operators import BoundaryEntries, DiscreteOperator

INTERIOR = -1  # This stands in place of a boundary's number at a point between two cells.
# kappa counts as jumping across a face if it changes by more than this factor. The fluxes then follow the jump.
# A smooth kappa that the cells resolve changes by far less.
KAPPA_JUMP = 2


class Faces(ABC):
    """Some faces. Every array here has one entry for each of their quadrature points.

    Each face has an inner and an outer side, and its unit normal n points from the inner to the outer. The inner side
    is the cell whose gradient takes the jump of u, so the alternating fluxes take u from outside, and the gradient from
    inside. On a boundary, the outer side holds the boundary value g.
    """

    # The next five are set by each space. A mapping by axis leaves out the axes along which n has no component.
    normal: Mapping[int, Array]
    areas: Array  # These are the quadrature weights.
    # The penalty on the jump of u is the sum of these over the axes. Each is a multiple of n_a^2 kappa_aa / h.
    penalty: Mapping[int, Array]
    full_penalty: Mapping[int, Array]  # These are the same with the full factor (k + 1)^2, which few faces need.
    # This marks the faces between two materials. They enter no gradient and have no penalty: see `face_values.py`.
    between_materials: Array

    def __init__(
        self,
        inner: DiscreteOperator,
        outer: DiscreteOperator,
        boundary: Array,
        conditions: Sequence[Boundary],
        first_in_g: int,
    ) -> None:
        """Take the traces of u on the two sides, and at each point the number of its boundary among the `conditions`.

        The values of g on these faces stand in the order of the points, from the index `first_in_g` on.
        """
        self.boundary = boundary
        self.is_on_boundary = boundary != INTERIOR
        self.problem_has_boundaries = bool(conditions)
        self.boundary_points = np.flatnonzero(self.is_on_boundary)
        self.places_in_g = first_in_g + np.arange(len(self.boundary_points))
        self.inner = inner
        self.outer = replace(
            outer, boundary=BoundaryEntries(self.boundary_points, self.places_in_g, np.ones(len(self.places_in_g)))
        )
        # The index -1 of an interior point picks the entry that is appended to each list.
        self.is_dirichlet = np.array([*(own.kind == "dirichlet" for own in conditions), False])[boundary]
        self.dirichlet_places = self.places_in_g[self.is_dirichlet[self.boundary_points]]
        self.is_natural = self.is_on_boundary & ~self.is_dirichlet
        # The condition of a "flux" boundary gives the whole flux, so the flow carries nothing else across it.
        self.is_open = np.array([*(own.kind != "flux" for own in conditions), True])[boundary]
        self._robin = np.array([*(own.robin for own in conditions), 0.0])

    @property
    def robin(self) -> Array:
        """Return the coefficient r of a Robin boundary, and zero at all other points."""
        return np.asarray(self._robin[self.boundary])

    @cached_property
    def jump(self) -> DiscreteOperator:
        """Return the operator [v], which is the inner trace minus the outer."""
        return self.inner - self.outer

    @abstractmethod
    def points(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the coordinates just within the inner side and the outer. On a boundary, both are the inner's."""

    @abstractmethod
    def one_sided_fluxes(self) -> tuple[Array, Array]:
        """Return, for each side, the values of the operator sigma u - kappa du/dn, with the columns of its trace.

        Here n points out of that side, and sigma is a penalty. They are needed only between materials and on
        boundaries, and may be zero elsewhere.
        """

    def lifted_boundary_values(self, a: int, rows: Array, basis: Array) -> BoundaryEntries:
        """Return the part <g, w n_a> of the gradient along axis a, which is due to the Dirichlet values.

        For each Dirichlet point, `basis` holds the values there of its cell's basis functions w, and `rows` holds their
        rows in the gradient.
        """
        places = np.repeat(self.dirichlet_places, rows.shape[1])
        weights = (self.normal[a] * self.areas)[self.is_dirichlet]
        return BoundaryEntries(rows.ravel(), places, (weights[:, None] * basis).ravel())
