"""The terms of one species whose coefficients depend on t or on the unknowns.

This module supplies those coefficients to the weak form, and adds the pointwise terms. Coefficients are evaluated at
the nodes and at the faces' points, and the directions of the fluxes are chosen once. A kappa that depends on the
species itself acts through Kirchhoff's potential, which `potential_diffusivity.py` supplies.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ..model.functions import AXES, Array, Function
from ..model.splitting import VaryingPart
from ..runtime.parallel import MPI
from .boundary_values import BoundaryValues
from .coefficient import Coefficient, EvaluationContext
from .definiteness import SINGULAR, complaint, least_minors
from .duals import ZERO, Dual
from .evaluation import Evaluation, Matrices
from .faces import Faces
from .interface import FrozenCoefficients, Space
from .lateral_inflow import VaryingLateralInflow
from .materials import Materials
from .operators import DiscreteOperator
from .weak_form import Diffusivity, Term, ldg_terms

Points = dict[str, Array]
FacePoints = Mapping[Faces, tuple[Points, Points]]


class VaryingTerms:
    """The varying part of one species' operator A(u)."""

    def __init__(self, space: Space, names: tuple[str, ...], nodes: Points, cleanup: ExitStack) -> None:
        """`names` are those of all the species, and `nodes` holds the coordinates of the nodes."""
        problem = space.problem
        assert problem.varying is not None
        varying = problem.varying
        self._problem = problem
        self._comm = space.comm
        self._names = names
        self._nodes = nodes
        self.volumes = space.one**2
        self._porosity = space.medium.porosity
        self.matrices = Matrices(space.comm, space.size, cleanup)
        self.operators = space.operators(
            varying.steady_kappa, _axes_crossed(space, varying), _materials(space, varying, names), varying.velocity
        )
        self._face_points = {faces: faces.points() for faces in self.operators.faces}

        self._source = varying.source and Coefficient(varying.source, names)
        self._reaction = varying.reaction and Coefficient(varying.reaction, names)
        off_diagonal = [entry for (a, b), entry in varying.kappa.items() if a != b]
        kappas = {entry: Coefficient(entry, names, entry not in off_diagonal) for entry in varying.kappa.values()}
        self._kappa = {key: kappas[entry] for key, entry in varying.kappa.items()}
        self._is_full_tensor = bool(off_diagonal)
        self._diffusivities = list(self._diffusivities_of(space, cleanup))
        self._velocity = VaryingVelocity(varying.velocity, names, nodes, self._face_points)
        self._lateral_inflow = varying.lateral_inflow and VaryingLateralInflow(
            varying.lateral_inflow, varying.velocity, self.operators, self.matrices, nodes, self._face_points, space.one
        )
        self._inflows = {i: Coefficient(inflow, names) for i, inflow in varying.inflows.items()}
        self._dirichlet_values = BoundaryValues(problem, self._face_points)
        self._boundary_of_g = self._dirichlet_values.boundaries
        # These are the terms of the last residual, with the context and the states that it was evaluated for.
        self._last: tuple[EvaluationContext, Array, list[Term]] | None = None

        variables = {problem.name}.union(*(function.variables for function in varying.flux_functions))
        self.species_in_fluxes = [name for name in names if name in variables]
        solved_values = [boundary.value for boundary in varying.solved_boundaries.values()]
        # A boundary value that depends on the unknowns could make them grow.
        self.has_boundary_source = bool(varying.inflows) or any(g.variables & set(names) for g in solved_values)

    def _diffusivities_of(self, space: Space, cleanup: ExitStack) -> Iterator[Diffusivity[Evaluation]]:
        """Yield one diffusivity for each function that multiplies some entries of kappa."""
        for kappa in dict.fromkeys(self._kappa.values()):
            entries = [key for key, own in self._kappa.items() if own is kappa]
            if self._problem.name not in kappa.unknowns:
                yield VaryingDiffusivity(kappa, entries, self._nodes, self.operators.values, self._face_points)
                continue
            # This needs SciPy's sparse matrices, which are slow to import and which most runs have no use for.
            from .potential_diffusivity import PotentialDiffusivity

            yield PotentialDiffusivity(
                kappa, entries, space, self._names, self._nodes, self.operators, self._face_points, cleanup
            )

    def terms(self, context: EvaluationContext, states: Array, with_slopes: bool) -> list[Term]:
        """Return the terms that add to A(u), given a row of `states` for each species."""
        u = self._evaluation(context, states, with_slopes, self._dirichlet_values(context))
        terms = [(self.operators.values, self.volumes * loss) for loss in self._losses(u)]
        velocity = self._velocity if self._velocity.axes else None
        terms += ldg_terms(u, self.operators, self._diffusivities, velocity, self._inflow if self._inflows else None)
        if self._lateral_inflow:
            terms += self._lateral_inflow.terms(u)
        if self._is_full_tensor and not with_slopes:
            terms.append((self.operators.values, Dual(self._definiteness(u), {})))
        if not with_slopes and len(self._problem.outlets):
            self._last = context, states, terms
        return terms

    def _definiteness(self, u: Evaluation) -> Array:
        """Return 0 at each node, or NaN where the tensor kappa is indefinite, which makes the step fail."""
        species = u.species(self.operators.values, self.species_in_fluxes)
        factors = {kappa: kappa(u.context, self._nodes, species).value for kappa in dict.fromkeys(self._kappa.values())}
        entries = {key: factors[kappa] * self.operators.kappa[key] for key, kappa in self._kappa.items()}
        is_indefinite = least_minors(entries, self._problem.dimension) < -SINGULAR
        for node in np.flatnonzero(is_indefinite)[:1]:
            place = ", ".join(f"{name} = {self._nodes[name][node]:.4g}" for name in AXES[: self._problem.dimension])
            u.context.fault = u.context.fault or complaint(self._problem, place)
        return np.where(is_indefinite, np.nan, 0.0)

    def outflows(self, context: EvaluationContext, states: Array) -> Array:
        """Return this rank's part of the flux that the varying terms carry out through each outlet.

        That flux is -a(u, v), where the test function v is 0 in the domain and has the outer trace 1 on the outlet.
        """
        outlets = self._problem.outlets.values()
        if not (outlets and self.operators.faces):
            return np.zeros(len(outlets))
        # The last residual of a step was usually evaluated at its solution, and then its terms serve again.
        last = self._last
        is_same = last is not None and last[0] is context and np.array_equal(last[1], states)
        terms = last[2] if self._comm.allreduce(is_same, MPI.LAND) and last else self.terms(context, states, False)
        at_points = np.zeros(len(self._boundary_of_g))
        for operator, values in terms:
            if len(operator.boundary.rows):
                at_points -= operator.boundary.apply_transpose(values.value, len(at_points))
        by_boundary = np.bincount(self._boundary_of_g, at_points, len(self._problem.boundaries))
        return np.array([by_boundary[list(boundaries)].sum() for boundaries in outlets])

    def loss(self, context: EvaluationContext, states: Array) -> Array:
        """Return what the source and the reaction take away at the nodes, for each unit of volume."""
        losses = self._losses(self._evaluation(context, states))
        return sum((loss.value for loss in losses), np.zeros(len(self.volumes)))

    def frozen(self, context: EvaluationContext, states: Array) -> list[FrozenCoefficients]:
        """Return, for each axis, the speed of waves and the kappa that these terms add at the nodes."""
        u = self._evaluation(context, states)
        species = u.species(self.operators.values, self.species_in_fluxes)
        zero = np.zeros(len(self.volumes))
        frozen = []
        for a in range(self._problem.dimension):
            speed = self._velocity.flux(u, a, self._nodes, species)[1] if a in self._velocity.axes else zero
            kappa: Array = zero
            if (a, a) in self._kappa:
                kappa = self._kappa[a, a](context, self._nodes, species).value * self.operators.kappa[a, a]
            frozen.append(FrozenCoefficients(np.nan_to_num(speed), np.nan_to_num(kappa)))
        return frozen

    def _evaluation(
        self, context: EvaluationContext, states: Array, with_slopes: bool = False, g: Array | None = None
    ) -> Evaluation:
        g = np.zeros(len(self._boundary_of_g)) if g is None else g
        return Evaluation(context, dict(zip(self._names, states)), self._problem.name, g, self.matrices, with_slopes)

    def _losses(self, u: Evaluation) -> Iterator[Dual]:
        values = self.operators.values
        if self._source:
            yield self._source(u.context, self._nodes, u.species(values, self._source.unknowns)) * -self._porosity
        if self._reaction:
            rate = self._reaction(u.context, self._nodes, u.species(values, self._reaction.unknowns))
            yield rate * u(values) * self._porosity

    def _inflow(self, u: Evaluation, faces: Faces) -> Dual:
        """Return the parts of the natural boundaries' values that depend on the unknowns."""
        points, _ = self._face_points[faces]
        total = ZERO
        for i, inflow in self._inflows.items():
            total += inflow(u.context, points, u.species(faces.inner, inflow.unknowns), faces.boundary == i)
        return total


def _axes_crossed(space: Space, varying: VaryingPart) -> set[int]:
    """Return the axes along which the varying terms have a flux. Any face of a mesh may lie across every axis."""
    problem = space.problem
    if problem.mesh:
        return set(range(problem.dimension)) if varying.flux_functions else set()
    of_boundaries = (problem.boundary_axes[i] for i in (*varying.inflows, *varying.solved_boundaries))
    return {*(a for entry in varying.kappa for a in entry), *varying.velocity, *of_boundaries}


def _materials(space: Space, varying: VaryingPart, names: Collection[str]) -> dict[int, Function]:
    """Return a function that tells materials apart, for each axis whose kappa(u) also depends on the place."""
    kappas = {a: varying.kappa[a, a] for a in varying.potential_axes}
    name = space.problem.name
    return {a: Materials(kappa, name, names) for a, kappa in kappas.items() if kappa.variables - {"t", *names}}


class VaryingDiffusivity:
    """A factor of kappa that depends on t or on other species, but not on u itself."""

    def __init__(
        self,
        kappa: Coefficient,
        entries: Sequence[tuple[int, int]],
        nodes: Points,
        at_nodes: DiscreteOperator,
        face_points: FacePoints,
    ) -> None:
        self.entries: Collection[tuple[int, int]] = entries
        self._kappa = kappa
        self._nodes = nodes
        self._at_nodes = at_nodes
        self._face_points = face_points

    def times_gradient(self, u: Evaluation, gradient: DiscreteOperator) -> Dual:
        return self._kappa(u.context, self._nodes, u.species(self._at_nodes, self._kappa.unknowns)) * u(gradient)

    def penalty(self, u: Evaluation, faces: Faces) -> Dual:
        """Return the penalty on the jump of u.

        The flux uses kappa on the inner side. If another species makes that the smaller, as it does ahead of a swelling
        front, the difference is added to the penalty. No potential exists that could carry the flux instead.
        """
        axes = [a for a, b in self.entries if a == b and a in faces.penalty]
        if not axes:
            return ZERO
        inner, outer = (self._on_face(u, faces, species) for species in u.species_traces(faces, self._kappa.unknowns))
        shortfall = (outer - inner) * (outer.value > inner.value)
        tau = sum((inner * faces.penalty[a] + shortfall * faces.full_penalty[a] for a in axes), ZERO)
        inner_u, outer_u = u.traces(faces)
        return tau * (inner_u - outer_u)

    def _on_face(self, u: Evaluation, faces: Faces, species: dict[str, Dual]) -> Dual:
        """Return kappa for one side's traces. A trace overshoots more than any node, so a bad value is taken as 0."""
        aside = replace(u.context, fault="", error=None)
        kappa = self._kappa(aside, self._face_points[faces][0], species)
        return Dual(np.nan_to_num(kappa.value), kappa.slopes) if aside.fault else kappa


class VaryingVelocity:
    """The components of a velocity that depend on t or on the unknowns."""

    def __init__(
        self, components: Mapping[int, Function], names: tuple[str, ...], nodes: Points, face_points: FacePoints
    ) -> None:
        self.axes: Collection[int] = list(components)
        self._components = {a: Coefficient(component, names) for a, component in components.items()}
        self._nodes = nodes
        self._face_points = face_points

    def times_u(self, u: Evaluation, values: DiscreteOperator, a: int) -> Dual:
        component = self._components[a]
        return component(u.context, self._nodes, u.species(values, component.unknowns)) * u(values)

    def normal_fluxes(self, u: Evaluation, faces: Faces) -> tuple[Dual, Dual, Array | float]:
        """Return the two fluxes, and the sum over the axes of |n_a| times the speed along each.

        On a slanted face of a mesh, that sum exceeds the normal speed, and so damps jumps more than upwinding would.
        The speed has no slopes, so the Jacobian lacks a term of the size of the jump, which only slows Newton's method
        a little.
        """
        inner_points, outer_points = self._face_points[faces]
        inner_flux = ZERO
        outer_flux = ZERO
        speed: Array | float = 0.0
        for a in [a for a in self.axes if a in faces.normal]:
            inner, outer = u.species_traces(faces, self._components[a].unknowns)
            from_inner, inner_speed = self.flux(u, a, inner_points, inner)
            from_outer, outer_speed = self.flux(u, a, outer_points, outer)
            fastest = np.maximum(np.abs(inner_speed), np.abs(outer_speed))
            # If b depends on u, the wave speed may peak between the two traces. So it is also taken at their mean.
            if u.name in self._components[a].unknowns:
                middle = inner | {u.name: Dual((inner[u.name].value + outer[u.name].value) / 2, {})}
                fastest = np.maximum(fastest, np.abs(self.flux(u, a, inner_points, middle)[1]))
            inner_flux += faces.normal[a] * from_inner
            outer_flux += faces.normal[a] * from_outer
            speed = speed + np.abs(faces.normal[a]) * fastest
        return inner_flux, outer_flux, speed

    def flux(self, u: Evaluation, a: int, points: Points, species: Mapping[str, Dual]) -> tuple[Dual, Array]:
        """Return b_a u for these values of the species, and its derivative in u, which is the speed of waves."""
        component = self._components[a]
        b = component(u.context, points, species)
        speed = b.value
        if u.name in component.unknowns:
            values = {name: species[name].value for name in component.unknowns}
            speed = speed + component.slope(u.context, points, values, u.name, b.value) * values[u.name]
        return b * species[u.name], speed
