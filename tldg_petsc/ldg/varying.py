"""The terms of one species that depend on t or the unknowns, by the LDG scheme, on any space.

Each is a sum of (a reading's transpose) times (values at points). Coefficients are taken at the nodes and on the
faces, and the fluxes' directions are chosen once. A kappa that depends on the species itself acts through Kirchhoff's
potential, which `kirchhoff.py` describes.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..model.functions import Array
from ..model.problem import Problem
from ..model.splitting import VaryingPart
from ..runtime.parallel import MPI
from .coefficient import Coefficient, EvaluationContext
from .duals import Dual, where
from .interface import FrozenCoefficients, Patch, Space
from .materials import Materials
from .operators import DiagonalOperator, DiscreteOperator

if TYPE_CHECKING:
    from .face_values import FaceValues
    from .kirchhoff import Kirchhoff

Term = tuple[DiscreteOperator, Dual]


class VaryingAlong:
    """The varying terms along one axis."""

    def __init__(self, problem: Problem, varying: VaryingPart, a: int) -> None:
        def is_crossed(i: int) -> bool:
            return bool(problem.mesh) or problem.boundary_axes[i] == a

        self.kappa = varying.kappa.get((a, a))
        self.velocity = varying.velocity.get(a)
        self.inflows = {i: inflow for i, inflow in varying.inflows.items() if is_crossed(i)}
        self.has_one_potential = a in varying.potential_axes
        self.conditions = {i: (own.value, own.robin) for i, own in varying.solved_boundaries.items() if is_crossed(i)}
        values = [value for value, _ in self.conditions.values()]
        self.functions = [own for own in (self.kappa, self.velocity, *self.inflows.values(), *values) if own]


class Readings(dict[str, Dual]):
    """One reading of every species, taken when it is first asked for."""

    def __init__(self, rows: DiscreteOperator, names: tuple[str, ...], states: Array, with_slopes: bool) -> None:
        self.rows = rows
        self.names = names
        self.states = states
        self.with_slopes = with_slopes

    def __missing__(self, name: str) -> Dual:
        index = self.names.index(name)
        self[name] = Dual(self.rows.apply(self.states[index]), {(self.rows, index): 1.0} if self.with_slopes else {})
        return self[name]

    def of(self, rows: DiscreteOperator) -> "Readings":
        return Readings(rows, self.names, self.states, self.with_slopes)


class VaryingTerms:
    def __init__(self, space: Space, names: tuple[str, ...], points: dict[str, Array], cleanup: ExitStack) -> None:
        """`names` are those of all the species, and `points` are the nodes."""
        problem = space.problem
        assert problem.varying is not None
        varying = problem.varying
        self.name = problem.name
        self.names = names
        self.nodes = DiagonalOperator(space.comm, 1 / space.one)
        self.volumes = space.one**2
        self.points = points
        self.dimension = problem.dimension
        self.source = varying.source and Coefficient(varying.source, names)
        self.reaction = varying.reaction and Coefficient(varying.reaction, names)
        self.axes = {
            a: _Along(self, space, a, along, cleanup)
            for a, along in enumerate(VaryingAlong(problem, varying, a) for a in range(problem.dimension))
            if along.functions
        }

    def terms(self, context: EvaluationContext, states: Array, with_slopes: bool) -> Iterator[Term]:
        """They add to A u."""
        u = Readings(self.nodes, self.names, states, with_slopes)
        for loss in self._losses(context, u):
            yield self.nodes, loss * self.volumes
        for along in self.axes.values():
            yield from along.terms(context, u)

    def add_outflows(self, context: EvaluationContext, states: Array, out: Array) -> None:
        u = Readings(self.nodes, self.names, states, False)
        for along in self.axes.values():
            along.add_outflows(context, u, out)

    def _losses(self, context: EvaluationContext, u: Readings) -> Iterator[Dual]:
        if self.source:
            yield self.source(context, self.points, u) * -1.0
        if self.reaction:
            yield self.reaction(context, self.points, u) * u[self.name]

    def loss(self, context: EvaluationContext, states: Array) -> Array:
        """What the source and the reaction take away at the nodes."""
        losses = self._losses(context, Readings(self.nodes, self.names, states, False))
        return sum((loss.value for loss in losses), np.zeros(len(self.volumes)))

    def frozen(self, context: EvaluationContext, states: Array) -> list[FrozenCoefficients]:
        """For each axis, the speed of waves and kappa that these terms add at the nodes."""
        u = Readings(self.nodes, self.names, states, False)
        zero = np.zeros(len(self.volumes))
        return [
            self.axes[a].frozen(context, u) if a in self.axes else FrozenCoefficients(zero, zero)
            for a in range(self.dimension)
        ]


class _Along:
    def __init__(self, whole: VaryingTerms, space: Space, a: int, varying: VaryingAlong, cleanup: ExitStack) -> None:
        self.points = whole.points
        self.volumes = whole.volumes
        self.name = whole.name
        names = whole.names
        materials = None
        if varying.kappa and varying.has_one_potential and varying.kappa.variables - {"t", *names}:
            materials = Materials(varying.kappa, self.name, names)
        self.direction = direction = space.direction(a, materials)
        self.comm = space.comm
        self._last: tuple[EvaluationContext, Array, Dual | None, Dual] | None = (
            None  # the last fluxes, and what they belong to
        )
        self.sides = direction.below, direction.above
        self.kappa = varying.kappa and Coefficient(varying.kappa, names, non_negative=True)
        self.velocity = varying.velocity and Coefficient(varying.velocity, names)
        self.inflows = [
            (patch, Coefficient(varying.inflows[patch.boundary], names))
            for patch in direction.patches
            if patch.boundary in varying.inflows
        ]
        self.given: list[tuple[Patch, Coefficient]] = []
        self.is_given = np.zeros((2, len(direction.areas)), bool)
        self.is_open = np.ones(len(direction.areas), bool)
        for patch in direction.patches:
            boundary = space.problem.linear.boundaries[patch.boundary]
            if boundary.kind == "dirichlet":
                self.given.append((patch, Coefficient(boundary.value, ())))
                self.is_given[patch.side] |= patch.points
            elif boundary.kind == "flux":
                self.is_open &= ~patch.points
        self.given_sides = sorted({patch.side for patch, _ in self.given})
        needed = {self.name}.union(*(function.variables for function in varying.functions))
        self.needed = [name for name in names if name in needed]
        # Whether a boundary's value depends on the unknowns, so that it could make them grow.
        self.feeds = bool(self.inflows) or any(g.variables & set(names) for g, _ in varying.conditions.values())
        self.potential: tuple[Kirchhoff, FaceValues] | None = None
        if self.kappa and self.name in self.kappa.unknowns:
            self.potential = self._potential(space, self.kappa, names, varying, cleanup)
        # On a face, kappa is taken on the side whose gradient the jump enters, or else on the only side that there is.
        self.takes_above = direction.lifts_up | direction.below.missing
        self.face_points = {
            name: np.where(self.takes_above, x, direction.below.points[name])
            for name, x in direction.above.points.items()
        }

    def _potential(
        self, space: Space, kappa: Coefficient, names: tuple[str, ...], varying: VaryingAlong, cleanup: ExitStack
    ) -> "tuple[Kirchhoff, FaceValues]":
        # They need SciPy's sparse matrices, which are slow to import and which most runs have no use for.
        from .face_values import Condition, FaceValues
        from .kirchhoff import Kirchhoff

        direction = self.direction
        kirchhoff = Kirchhoff(space, direction, kappa, names.index(self.name), self.is_given, cleanup)
        conditions = [
            Condition(patch.side, patch.points, Coefficient(value, names), robin)
            for patch in direction.patches
            for place, (value, robin) in varying.conditions.items()
            if place == patch.boundary
        ]
        return kirchhoff, FaceValues(kirchhoff, self.sides, direction.between_materials, conditions)

    def terms(self, context: EvaluationContext, u: Readings) -> Iterator[Term]:
        diffusion, flux = self._fluxes(context, u)
        if not u.with_slopes:
            self._last = context, u.states, diffusion, flux
        if diffusion:
            yield self.direction.gradient, diffusion
        if self.velocity:
            carried = self.velocity(context, self.points, u) * u[self.name]
            yield self.direction.derivative, carried * -np.sqrt(self.volumes)
        yield self.direction.below.trace, flux * self.direction.areas
        yield self.direction.above.trace, flux * -self.direction.areas

    def add_outflows(self, context: EvaluationContext, u: Readings, out: Array) -> None:
        """What the terms make of the function 1, face by face."""
        if not self.direction.patches:
            return
        # The last residual of a step was usually taken at its solution, and then its fluxes serve again.
        last = self._last
        is_same = last is not None and last[0] is context and np.array_equal(last[1], u.states)
        if self.comm.allreduce(is_same, MPI.LAND) and last:
            diffusion, across = last[2:]
        else:
            diffusion, across = self._fluxes(context, u)
        flux = across.value
        if diffusion:
            for side in self.given_sides:
                flux = flux - self.is_given[side] * self.sides[1 - side].lift.apply(diffusion.value)
        for patch in self.direction.patches:
            out[list(patch.outlets)] += (2 * patch.side - 1) * (flux[patch.points] @ self.direction.areas[patch.points])

    def _given(self, context: EvaluationContext) -> list[Dual]:
        """The Dirichlet values on each side, and zero elsewhere."""
        values = np.zeros(self.is_given.shape)
        for patch, given in self.given:
            values[patch.side] += given(context, self.sides[patch.side].points, {}, patch.points).value
        return [Dual(own, {}) for own in values]

    def _fluxes(self, context: EvaluationContext, u: Readings) -> tuple[Dual | None, Dual]:
        """Return kappa times the gradient, as a state, and the rest of the flux along the axis across each face."""
        values = self._given(context)
        below, above = self._traces(u, values)
        diffusion = None
        flux = below[self.name] * 0.0
        if self.potential:
            diffusion, flux = self._by_potential(context, *self.potential, u, values, (below, above))
        elif self.kappa:
            diffusion = self._diffusion(context, self.kappa, u, values)
            flux = self._penalty(context, self.kappa, below, above)
        if self.velocity:
            flux += self._lax_friedrichs(context, self.velocity, below, above) * self.is_open
        for patch, inflow in self.inflows:
            along = (1 - 2 * patch.side) * self.direction.cosines
            flux += inflow(context, self.sides[patch.side].points, below, patch.points) * along
        return diffusion, flux

    def _by_potential(
        self,
        context: EvaluationContext,
        kirchhoff: "Kirchhoff",
        face_values: "FaceValues",
        u: Readings,
        values: list[Dual],
        traces: tuple[dict[str, Dual], dict[str, Dual]],
    ) -> tuple[Dual, Dual]:
        """Return the two parts of the diffusive flux, by Kirchhoff's transformation."""
        kappa = kirchhoff.kappa
        lifted = {name: where(self.takes_above, traces[1][name], traces[0][name]) for name in kappa.unknowns}
        at_nodes = kirchhoff.frozen(self.points, u)
        at_faces = kirchhoff.frozen(self.face_points, lifted)
        given = values[0].value + values[1].value
        # The potential exists for any u. Where kappa is unusable at a node or at a Dirichlet value, a NaN in the flux
        # makes the step fail all the same.
        unusable = 0 * kappa(context, self.points, {name: Dual(u[name].value, {}) for name in kappa.unknowns}).value
        if (used := self.is_given.any(axis=0)).any() and kappa.unknowns == [self.name]:
            arguments = {name: x[used] for name, x in (self.face_points | {self.name: given}).items()}
            if not kappa.allows_given(context, arguments, self.name):
                unusable = unusable + np.nan

        w = kirchhoff.values(u.states[u.names.index(self.name)], given)
        gradient, flux = kirchhoff.fluxes(context, w, at_nodes, at_faces, u.with_slopes)
        flux += face_values.flux(context, w, traces, u.with_slopes) * self.direction.cosines
        return gradient * self.direction.kappa + unusable, flux

    def _traces(self, u: Readings, values: list[Dual]) -> tuple[dict[str, Dual], dict[str, Dual]]:
        """Beyond a boundary stands the value that is given there, or else that inside."""
        lower, upper = (u.of(side.trace) for side in self.sides)
        below = {name: where(self.sides[0].missing, upper[name], lower[name]) for name in self.needed}
        above = {name: where(self.sides[1].missing, lower[name], upper[name]) for name in self.needed}
        for traces, is_given, value in zip((below, above), self.is_given, values):
            traces[self.name] = where(is_given, value, traces[self.name])
        return below, above

    def _diffusion(self, context: EvaluationContext, kappa: Coefficient, u: Readings, values: list[Dual]) -> Dual:
        direction = self.direction
        gradient = u.of(direction.gradient)[self.name]
        for side in self.given_sides:
            gradient += self.sides[1 - side].lift.apply_transpose((2 * side - 1) * direction.areas * values[side].value)
        return kappa(context, self.points, u) * direction.kappa * gradient

    def _penalty(
        self, context: EvaluationContext, kappa: Coefficient, below: dict[str, Dual], above: dict[str, Dual]
    ) -> Dual:
        """Return the penalty on the jump of u, for a kappa that does not depend on u itself.

        The flux uses kappa on one side of a face. If another species makes that the smaller, as it does ahead of a
        swelling front, the difference is added to the penalty. No potential exists that could carry the flux instead.
        """
        direction = self.direction
        lower, upper = (self._at_face(context, kappa, traces) for traces in (below, above))
        used = where(direction.lifts_up, upper, lower)
        other = where(direction.lifts_up, lower, upper)
        lacking = (other - used) * (other.value > used.value)
        return (used * direction.penalty + lacking * direction.stiffness) * (below[self.name] - above[self.name])

    def _at_face(self, context: EvaluationContext, kappa: Coefficient, traces: dict[str, Dual]) -> Dual:
        """A trace overshoots more than any node. If that takes it out of kappa's domain, it is no fault."""
        aside = replace(context, fault="", error=None)
        found = kappa(aside, self.face_points, traces)
        return Dual(np.nan_to_num(found.value), found.slopes) if aside.fault else found

    def _lax_friedrichs(
        self, context: EvaluationContext, velocity: Coefficient, below: dict[str, Dual], above: dict[str, Dual]
    ) -> Dual:
        (lower, from_below), (upper, from_above) = (
            self._carried(context, velocity, side.points, traces) for side, traces in zip(self.sides, (below, above))
        )
        jump = below[self.name] - above[self.name]
        speed = np.maximum(np.abs(from_below), np.abs(from_above))
        if self.name in velocity.unknowns:  # between the two values the waves may be faster than at either
            middle = below | {self.name: Dual((below[self.name].value + above[self.name].value) / 2, {})}
            speed = np.maximum(speed, np.abs(self._carried(context, velocity, self.sides[0].points, middle)[1]))
        return (lower + upper + jump * speed) * 0.5

    def _carried(
        self, context: EvaluationContext, velocity: Coefficient, points: dict[str, Array], u: dict[str, Dual]
    ) -> tuple[Dual, Array]:
        """The flux b u, and its slope: the speed of waves."""
        b = velocity(context, points, u)
        speed = b.value
        if self.name in velocity.unknowns:
            values = {name: u[name].value for name in velocity.unknowns}
            speed = speed + velocity.slope(context, points, values, self.name, b.value) * values[self.name]
        return b * u[self.name], speed

    def frozen(self, context: EvaluationContext, u: Readings) -> FrozenCoefficients:
        points = self.points
        zero = np.zeros(len(self.volumes))
        speed = self._carried(context, self.velocity, points, u)[1] if self.velocity else zero
        kappa = self.kappa(context, points, u).value * self.direction.kappa if self.kappa else zero
        return FrozenCoefficients(np.nan_to_num(speed), np.nan_to_num(kappa))
