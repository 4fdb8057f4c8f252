"""The discrete operators of the species, applied to fields of nodal values that are dual numbers."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..model.functions import Array, Constant
from ..model.terms import Formula
from .boundary_values import BoundaryValues
from .chain_rule import ChainRule
from .coefficient import EvaluationContext
from .duals import Dual
from .evaluation import Matrices
from .faces import INTERIOR, Faces
from .interface import Space
from .operators import DiscreteOperator


class SpeciesOperators:
    """The discrete operators of one species along all axes, with its boundary conditions."""

    def __init__(self, space: Space) -> None:
        problem = space.problem
        axes = range(problem.dimension)
        # The fluxes take the directions that they have in the species' own flux. Without one, any direction serves.
        steady = problem.varying.steady_kappa if problem.varying else problem.linear.kappa
        kappa = {(a, a): Constant(1.0, "") if steady[a, a].is_zero else steady[a, a] for a in axes}
        self.operators = space.operators(kappa, axes, {}, ())
        self.points = {faces: faces.points() for faces in self.operators.faces}
        self.dirichlet_values = BoundaryValues(problem, self.points)
        self.natural_values = BoundaryValues(problem, self.points, ("neumann", "robin", "flux"))
        # On these boundaries du/dn can be found: either there are no data, or they and kappa are known beforehand.
        has_steady_kappa = not any(problem.linear.kappa[a, a].is_zero for a in axes)
        self.gradient_boundaries = {
            i
            for i, own in enumerate(problem.boundaries)
            if own.value.variables.isdisjoint(problem.coupling.unknowns)
            and (has_steady_kappa or (own.value.is_zero and not own.robin))
        }
        self.dirichlet_boundaries = {i for i, own in enumerate(problem.boundaries) if own.kind == "dirichlet"}
        self.diffuses = problem.diffuses
        self.degree = problem.degree


class Jumps(NamedTuple):
    """A field whose jumps enter the terms on the faces. On a boundary, only a species' Dirichlet value makes one."""

    field: Dual
    g: Array | None = None
    boundaries: Collection[int] = ()


@dataclass
class FieldOperators:
    """The operators for one state of the species at one time."""

    species: Mapping[str, SpeciesOperators]
    matrices: Matrices
    one: Array  # This is the state of the function 1. A state is a field times it.
    context: EvaluationContext
    fields: Mapping[str, Dual]  # These are the species themselves.
    chain: ChainRule | None  # Without this, only values are computed.
    uniform: Mapping[str, float]  # These species are taken to have one value everywhere, also on the boundary.

    def __post_init__(self) -> None:
        self._dirichlet_values: dict[str, Array] = {}

    def through(
        self,
        field: Dual,
        trial: DiscreteOperator | None = None,
        weights: Array | None = None,
        test: DiscreteOperator | None = None,
        g: Array | None = None,
    ) -> tuple[Dual, Array]:
        """Return the field test^T diag(weights) trial f, and the values of trial f. None stands for the identity."""
        matrices = self.matrices
        one = self.one
        values = matrices[trial].apply(field.value * one, g) if trial else field.value * one
        state = values if weights is None else weights * values
        if test:
            state = matrices[test].apply_transpose(state)
        return Dual(state / one, self.chain.through(field.slopes, trial, weights, test) if self.chain else {}), values

    def traces(self, values: Array, faces: Faces) -> tuple[Array, Array]:
        """Return a field on the inner and the outer side. Beyond a boundary, it is taken to continue."""
        matrices = self.matrices
        inner, outer = (matrices[side].apply(values * self.one) for side in (faces.inner, faces.outer))
        return inner, np.where(faces.is_on_boundary, inner, outer)

    def jumps_of_species(self, name: str) -> Jumps:
        """Return a species with its Dirichlet values."""
        species = self.species[name]
        if name not in self._dirichlet_values:
            g = species.dirichlet_values(self.context)
            self._dirichlet_values[name] = np.full_like(g, self.uniform[name]) if name in self.uniform else g
        return Jumps(self.fields[name], self._dirichlet_values[name], species.dirichlet_boundaries)

    def on_jumps(self, jumps: Jumps, factors: Array, faces: Faces) -> tuple[Dual, Array]:
        """Return the field of the term <c [u], [v]>, and the flux that it stands for at each point of the faces."""
        weights = faces.areas * factors * np.isin(faces.boundary, [INTERIOR, *jumps.boundaries])
        term, values = self.through(jumps.field, faces.jump, weights, faces.jump, jumps.g)
        return term, weights * values


class Fields(Protocol):
    """The evaluation of a tree of formulas, as its operators in space see it."""

    operators: FieldOperators
    partials: dict[Formula, dict[str, Array]]

    def of(self, formula: Formula) -> Dual:
        """Return the field of a formula, and note its `partials`."""

    def variable(self, formula: Formula, name: str) -> Dual:
        """Return the field of one of a formula's variables."""

    def jumps_of(self, formula: Formula) -> Jumps:
        """Return the field of a formula, with its Dirichlet values if it is a species."""
