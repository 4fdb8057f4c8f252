"""How far an initial state that is a function is from satisfying the boundary conditions at t = 0."""

import numpy as np

from ..model.functions import AXES, Array, Function
from .coefficient import Coefficient, EvaluationContext
from .evaluation import Matrices
from .field_operators import SpeciesOperators
from .interface import Space


def initial_misfits(space: Space, species: SpeciesOperators, matrices: Matrices, context: EvaluationContext) -> Array:
    """Return this rank's largest |u0 - g| on Dirichlet boundaries, and |du0/dn - (g - r u0) / kappa| on the others.

    The second is found only where the condition gives du/dn, and the initial state has a known derivative.
    """
    problem = space.problem
    assert isinstance(problem.initial, Function)
    slopes = [problem.initial.derivative(name) for name in AXES[: problem.dimension]]
    has_slopes = all(slopes) and not (problem.has_kernel_in_flux or problem.linear.cross_entries)
    carried = {i for i, own in enumerate(problem.boundaries) if own.kind == "flux" and problem.has_flow}
    natural = species.gradient_boundaries - species.dirichlet_boundaries - carried if has_slopes else set()
    data = species.dirichlet_values(context) + species.natural_values(context)
    misfits = np.zeros(2)
    for faces, (points, _) in species.points.items():
        g = np.zeros(len(faces.boundary))
        g[faces.boundary_points] = data[faces.places_in_g]
        u = Coefficient(problem.initial, ())(context, points, {}, faces.is_on_boundary).value
        kappa = np.zeros(len(g))
        derivative = np.zeros(len(g))
        for a, n in faces.normal.items():
            kappa += n**2 * matrices[faces.inner].apply(species.operators.kappa[a, a] * space.one)
            if slope := slopes[a]:
                derivative += n * Coefficient(slope, ())(context, points, {}, faces.is_on_boundary).value
        of_values = np.where(faces.is_dirichlet, u - g, 0.0)
        of_slopes = np.where(np.isin(faces.boundary, list(natural)), derivative - (g - faces.robin * u) / kappa, 0.0)
        misfits = np.maximum(misfits, np.abs(np.nan_to_num([of_values, of_slopes])).max(axis=1, initial=0))
    return misfits
