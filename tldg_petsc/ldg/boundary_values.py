"""The boundary values of one species, at the quadrature points of its boundary faces."""

from collections.abc import Collection, Mapping

import numpy as np

from ..model.functions import Array
from ..model.problem import Problem
from .coefficient import Coefficient, EvaluationContext
from .faces import Faces

Points = dict[str, Array]


class BoundaryValues:
    """The vector g on which discrete operators act. It is zero except on boundaries of the given `kinds`.

    Attributes:
        boundaries: the number of the boundary to which each entry of g belongs.
    """

    def __init__(
        self,
        problem: Problem,
        face_points: Mapping[Faces, tuple[Points, Points]],
        kinds: Collection[str] = ("dirichlet",),
    ) -> None:
        """`face_points` has the points on the inner and the outer side of each set of faces."""
        self._values = [
            (faces, points, faces.boundary == i, Coefficient(boundary.value, ()))
            for faces, (points, _) in face_points.items()
            for i, boundary in enumerate(problem.linear.boundaries)
            if boundary.kind in kinds and i in faces.boundary
        ]
        self.boundaries = np.concatenate(
            [np.zeros(0, int), *(faces.boundary[faces.boundary_points] for faces in face_points)]
        )

    def __call__(self, context: EvaluationContext) -> Array:
        """Return g at the context's time."""
        g = np.zeros(len(self.boundaries))
        for faces, points, mask, value in self._values:
            g[faces.places_in_g] += value(context, points, {}, mask).value[faces.boundary_points]
        return g
