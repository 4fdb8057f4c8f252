"""The LDG form of a `Formula`. Each part of its tree becomes a field of values at the nodes, as a dual number.

A gradient is the discrete gradient D of `weak_form.py`, and the divergence of a flux F is -D^T F. On each face, both
take their values from one side: D takes the jump [u] into the inner cell, and D^T takes F from that cell. Terms
<c [u], [v]> on the faces then give the usual numerical fluxes:

- Diffusion gets the penalty of the weak form, for the diffusivity -dF_a / d(du/dx_a).
- Advection is upwinded. With the speed a = d(F.n)/du, c = (max |a| - mean a) / 2 over the two sides gives the local
  Lax-Friedrichs flux.
- A flux in another species has no upwind side. It gets the central flux, which leaves out |a|.

A term H(grad u) that is no divergence gets the numerical Hamiltonian of Lax and Friedrichs at each node. With the two
one-sided derivatives p- and p+, that is H((p- + p+) / 2) - |dH/dp| (p+ - p-) / 2. The derivative of another species
that does not diffuse is only centred.

The Jacobian takes c for a constant. That omits a term of the size of the jump, which hardly slows Newton's method.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.functions import Array, Constant
from ..model.terms import Argument, Divergence, Formula, Gradient, OwnDivergence, Term
from .boundary_values import BoundaryValues
from .chain_rule import ChainRule
from .coefficient import Coefficient, EvaluationContext
from .duals import ZERO, Dual, chain_rule
from .evaluation import Matrices
from .faces import INTERIOR, Faces
from .interface import Space
from .operators import DiscreteOperator

# The stepper supplies this function. Given a term and the values of its operand, it returns the values of the term, and
# their derivative with respect to those of the operand, which is called the gain.
KernelAction = Callable[[Term, Array], tuple[Array, Array | float]]
# This is the constant C of the entropy fix. A much smaller one rounds a kink off too slowly.
_ENTROPY_FIX = 0.25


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


class DiscreteFormulas:
    """All that the formulas of a system need of its spaces."""

    def __init__(self, spaces: Sequence[Space], nodes: dict[str, Array], final_time: float, cleanup: ExitStack) -> None:
        first = spaces[0]
        self.final_time = final_time
        self.names = tuple(space.problem.name for space in spaces)
        self.nodes = nodes
        self.one = first.one
        self.degree = first.problem.degree
        self.matrices = Matrices(first.comm, first.size, cleanup)
        self.coefficients = {
            formula: Coefficient(formula.function, (*self.names, *formula.arguments))
            for space in spaces
            for formula in space.problem.formulas
        }
        self.nonlinear_variables = {formula: _nonlinear_variables(formula) for formula in self.coefficients}
        # While this is set, each function is replaced by its tangent at t = 0. The `rates` are the tangents' slopes.
        self.is_linearised_in_time = False
        self.rates = {
            formula: Coefficient(rate, tuple(own.unknowns))
            for formula, own in self.coefficients.items()
            if "t" in formula.function.variables and (rate := formula.function.derivative("t"))
        }
        arguments = [argument for space in spaces for argument in space.problem.arguments]
        has_derivatives = any(isinstance(own, Gradient | Divergence) for own in arguments)
        self.species = {space.problem.name: SpeciesOperators(space) for space in spaces if has_derivatives}


def _nonlinear_variables(formula: Formula) -> set[str]:
    """Return the gradients in a formula in which it is not known to be linear."""
    gradients = [name for name, argument in formula.arguments.items() if isinstance(argument, Gradient)]
    return {
        name for name in gradients if (slope := formula.function.derivative(name)) is None or name in slope.variables
    }


class _Jumps(NamedTuple):
    """A field whose jumps enter the terms on the faces. On a boundary, only a species' Dirichlet value makes one."""

    field: Dual
    g: Array | None = None
    boundaries: Collection[int] = ()


class FormulaFields:
    """The fields of the formulas for one state of the species. Each is computed once. All ranks must ask alike.

    Attributes:
        partials: the derivatives of each formula with respect to its variables. They are all there if a `ChainRule`
            has been given, and otherwise only where the terms on the faces need them.
        gains: the gain of each kernel, by its operand.
        outflows: this rank's part of the recorded fluxes, by species, as pairs of boundaries' numbers and amounts.
    """

    def __init__(
        self,
        discrete: DiscreteFormulas,
        context: EvaluationContext,
        species: Mapping[str, Dual],
        own_divergences: Mapping[str, Dual],
        apply_kernel: KernelAction,
        chain: ChainRule | None,
        at_rest: Collection[str],
    ) -> None:
        self._discrete = discrete
        self._context = context
        self._species = species
        self._own_divergences = own_divergences
        self._apply_kernel = apply_kernel
        self._chain = chain
        self._at_rest = at_rest
        self._formulas: dict[Formula, Dual] = {}
        self._arguments: dict[int, Dual] = {}
        self._dirichlet_values: dict[str, Array] = {}
        self.partials: dict[Formula, dict[str, Array]] = {}
        self.gains: dict[Formula, Array | float] = {}
        self.outflows: dict[str, list[tuple[Array, Array]]] = {}

    def of(self, formula: Formula) -> Dual:
        """Return the field of a formula."""
        if formula not in self._formulas:
            self._formulas[formula] = self._field(formula)
        return self._formulas[formula]

    def _field(self, formula: Formula) -> Dual:
        if formula.species:
            self.partials[formula] = {formula.species: np.ones(len(self._discrete.one))}
            return self._species[formula.species]
        fields = {name: self._variable(formula, name) for name in self._discrete.coefficients[formula].unknowns}
        gradients = self._upwinded_gradients(formula)
        for name, gradient in gradients.items():
            fields[name] = fields[name] + self._lifted_jumps(gradient, lambda n: n / 2)
        field = self._pointwise(formula, fields, bool(gradients or self._chain) or not formula.transports)
        for name, gradient in gradients.items():
            if gradient.operand.species == formula.transports:
                speed = self.partials[formula][name]
                field += self._lifted_jumps(gradient, lambda n: np.abs(n) / 2) * np.abs(speed)
                if name in self._discrete.nonlinear_variables[formula]:
                    field += self._entropy_fix(gradient, fields[name], speed)
        return field

    def _pointwise(self, formula: Formula, fields: Mapping[str, Dual], with_partials: bool) -> Dual:
        """Return a formula's function of these fields, and note its `partials` if they are wanted."""
        discrete = self._discrete
        variables = {name: Dual(own.value, {name: 1.0} if with_partials else {}) for name, own in fields.items()}
        rate = discrete.rates.get(formula) if discrete.is_linearised_in_time else None
        context = replace(self._context, t=0.0) if rate else self._context
        result = discrete.coefficients[formula](context, discrete.nodes, variables)
        if rate:
            result += rate(context, discrete.nodes, variables) * self._context.t
        self.partials[formula] = result.slopes
        return Dual(result.value, chain_rule((partial, fields[name]) for name, partial in result.slopes.items()))

    def _variable(self, formula: Formula, name: str) -> Dual:
        if name not in formula.arguments:
            return self._species[name]
        argument = formula.arguments[name]
        if id(argument) not in self._arguments:
            self._arguments[id(argument)] = self._argument(argument)
        return self._arguments[id(argument)]

    def _argument(self, argument: Argument) -> Dual:
        match argument:
            case Term():
                operand = self.of(argument.formula)
                values, gain = self._apply_kernel(argument, operand.value)
                self.gains[argument.formula] = gain
                return Dual(values, chain_rule([(gain, operand)]))
            case OwnDivergence():
                return self._own_divergences[argument.species]
            case Gradient():
                gradient = self._discrete.species[argument.species].operators.gradient[argument.axis]
                field, g, _ = self._jumps_of(argument.operand)
                return self._through(field, trial=gradient, g=g)[0]
        return self._divergence(argument)

    def _divergence(self, divergence: Divergence) -> Dual:
        """Return -D^T F, with the flux through the boundary and the terms on the faces."""
        operators = self._discrete.species[divergence.species].operators
        total = ZERO
        for a, component in divergence.flux.items():
            flux = self.of(component)
            total -= self._through(flux, test=operators.gradient[a])[0]
            for faces in (faces for faces in operators.faces if a in faces.normal):
                is_open = np.isin(faces.boundary, list(divergence.open_boundaries))
                if faces.problem_has_boundaries:  # D^T lets the flux through Dirichlet boundaries, and no others.
                    weights = faces.areas * faces.normal[a]
                    changes = weights * (1.0 * is_open - faces.is_dirichlet)
                    term, traces = self._through(flux, faces.inner, changes, faces.inner)
                    total += term
                    self._record(divergence, faces, weights * is_open * traces)
                    if divergence.given_boundaries and divergence.species not in self._at_rest:
                        total += self._with_given_gradient(divergence, component, weights * is_open, faces)
                for jumps, factors in self._face_factors(divergence, a, faces):
                    factors = factors * (is_open | ~faces.is_on_boundary)
                    term, fluxes = self._on_jumps(jumps, factors, faces)
                    total += term
                    self._record(divergence, faces, fluxes)
        return total

    def _with_given_gradient(self, divergence: Divergence, component: Formula, weights: Array, faces: Faces) -> Dual:
        """Return the change of a flux through the boundary if du/dn is taken from the natural conditions of u.

        With the condition kappa du/dn + r u = g, that change is d(F.n)/d(du/dn) ((g - r u) / kappa - n.Du).
        Next to such a boundary, the trace of the discrete gradient may be one order less accurate.
        """
        species = self._discrete.species[divergence.species]
        operators = species.operators
        slope = np.zeros(len(weights))  # This is the derivative of the flux with respect to du/dn.
        for name, own in component.arguments.items():
            if isinstance(own, Gradient) and own.operand.species == divergence.species and own.axis in faces.normal:
                slope += faces.normal[own.axis] * self._traces(self.partials[component][name], faces)[0]
        weights = (
            weights * slope * np.isin(faces.boundary, list(divergence.given_boundaries & species.gradient_boundaries))
        )
        kappa = sum(n**2 * self._traces(operators.kappa[a, a], faces)[0] for a, n in faces.normal.items())
        per_kappa = np.divide(weights, kappa, out=np.zeros(len(weights)), where=kappa != 0)
        g = np.zeros(len(weights))
        g[faces.boundary_points] = species.natural_values(self._context)[faces.places_in_g]
        u, dirichlet_values, _ = self._jumps_of_species(divergence.species)
        fluxes = per_kappa * g
        total = Dual(self._discrete.matrices[faces.inner].apply_transpose(fluxes) / self._discrete.one, {})
        fields = [(u, per_kappa * faces.robin)]
        for a, n in faces.normal.items():
            fields.append((self._through(u, operators.gradient[a], g=dirichlet_values)[0], weights * n))
        for field, factors in fields:
            term, traces = self._through(field, faces.inner, factors, faces.inner)
            total -= term
            fluxes = fluxes - factors * traces
        self._record(divergence, faces, fluxes)
        return total

    def _face_factors(self, divergence: Divergence, a: int, faces: Faces) -> list[tuple[_Jumps, Array]]:
        """Return the fields whose jumps one component of a flux must add on some faces, each with its factor c."""
        component = divergence.flux[a]
        kappa = self._discrete.species[divergence.species].operators.kappa[a, a]
        inner = [own for formula in component.walk() for own in formula.arguments.values()]
        differentiated = {own.species for own in inner if isinstance(own, Gradient)}
        factors = []
        for gradient, slope in self._slopes_by_gradients(component):
            if gradient.axis == a and gradient.species == divergence.species:
                relative = np.divide(-slope, kappa, out=np.zeros(len(kappa)), where=kappa > 0)
                factors.append(
                    (self._jumps_of(gradient.operand), faces.penalty[a] * np.abs(self._traces(relative, faces)[0]))
                )
        for name, partial in self.partials[component].items():
            argument = component.arguments.get(name)
            if isinstance(argument, Gradient):
                continue
            carried = self._carried_species(component, name)
            is_upwinded = carried == divergence.transports and carried not in differentiated
            if is_upwinded or not differentiated:
                jumps = self._jumps_of_species(name) if argument is None else _Jumps(self._variable(component, name))
                factors.append((jumps, self._jump_coefficient(-partial, a, faces, is_upwinded)))
        return factors

    def _slopes_by_gradients(self, formula: Formula) -> Iterator[tuple[Gradient, Array]]:
        """Yield each gradient in a flux, with the derivative of the flux with respect to it.

        A kernel on the way counts with its symbol on the time scale of the run, so that no penalty depends on the step.
        """
        for name, argument in formula.arguments.items():
            if isinstance(argument, Gradient):
                yield argument, self.partials[formula][name]
            elif isinstance(argument, Term):
                symbol = argument.fixed_kernel.symbol(1 / self._discrete.final_time + argument.tempering)
                for gradient, slope in self._slopes_by_gradients(argument.formula):
                    yield gradient, self.partials[formula][name] * symbol * slope

    @staticmethod
    def _carried_species(component: Formula, name: str) -> str:
        """Return the species that a variable of a flux is, or is a kernel's image of, or else ""."""
        argument = component.arguments.get(name)
        if argument is None:
            return name
        return argument.formula.species if isinstance(argument, Term) else ""

    def _upwinded_gradients(self, formula: Formula) -> dict[str, Gradient]:
        """Return the arguments that are first derivatives, other than those of another species that diffuses.

        The gradient of such a species is a coefficient, such as a velocity. It is most accurate as D gives it.
        """
        if not formula.transports:
            return {}
        return {
            name: own
            for name, own in formula.arguments.items()
            if isinstance(own, Gradient)
            and (own.species == formula.transports or not self._discrete.species[own.species].diffuses)
        }

    def _faces_across(self, gradient: Gradient) -> list[Faces]:
        every = self._discrete.species[gradient.species].operators.faces
        return [faces for faces in every if gradient.axis in faces.normal]

    def _lifted_jumps(self, gradient: Gradient, factor: Callable[[Array], Array]) -> Dual:
        """Return the field of <c [u], [v]>, where c is a `factor` of the normal's component along a gradient's axis."""
        jumps = self._jumps_of(gradient.operand)
        total = ZERO
        for faces in self._faces_across(gradient):
            total += self._on_jumps(jumps, factor(faces.normal[gradient.axis]), faces)[0]
        return total

    def _entropy_fix(self, gradient: Gradient, derivative: Dual, speed: Array) -> Dual:
        """Return a term, like Cheng and Wang's, that rounds off a kink on a face from which the characteristics spread.

        It is <C h w n [p], v> on both sides, where p is the derivative, and w is the lesser of the two speeds.
        """
        a = gradient.axis
        kappa = self._discrete.species[gradient.species].operators.kappa[a, a]
        total = ZERO
        for faces in self._faces_across(gradient):
            inner, outer = (faces.normal[a] * own for own in self._traces(speed, faces))
            spreading = np.maximum(np.minimum(-inner, outer), 0.0)
            # The full penalty is (k + 1)^2 n^2 kappa / h, from which the width h of the cells follows.
            penalty = faces.full_penalty[a]
            scaled = (self._discrete.degree + 1) ** 2 * faces.normal[a] ** 2 * self._traces(kappa, faces)[0]
            widths = np.divide(scaled, penalty, out=np.zeros(len(scaled)), where=penalty > 0)
            weights = _ENTROPY_FIX * faces.areas * widths * spreading * faces.normal[a]
            for side in (faces.inner, faces.outer):
                total += self._through(derivative, faces.jump, weights, side)[0]
        return total

    def _jump_coefficient(self, speed: Array, a: int, faces: Faces, is_upwinded: bool) -> Array:
        """Return half the mean of the normal speed on the two sides. For upwinding, add half its largest magnitude."""
        inner, outer = (faces.normal[a] * own for own in self._traces(speed, faces))
        return np.asarray((inner + outer) / 4 + is_upwinded * np.maximum(np.abs(inner), np.abs(outer)) / 2)

    def _traces(self, values: Array, faces: Faces) -> tuple[Array, Array]:
        """Return a field on the inner and the outer side. Beyond a boundary, it is taken to continue."""
        matrices = self._discrete.matrices
        inner, outer = (matrices[side].apply(values * self._discrete.one) for side in (faces.inner, faces.outer))
        return inner, np.where(faces.is_on_boundary, inner, outer)

    def _jumps_of(self, formula: Formula) -> _Jumps:
        field = self.of(formula)
        return self._jumps_of_species(formula.species) if formula.species else _Jumps(field)

    def _jumps_of_species(self, name: str) -> _Jumps:
        species = self._discrete.species[name]
        if name not in self._dirichlet_values:
            self._dirichlet_values[name] = species.dirichlet_values(self._context) * (name not in self._at_rest)
        return _Jumps(self._species[name], self._dirichlet_values[name], species.dirichlet_boundaries)

    def _on_jumps(self, jumps: _Jumps, factors: Array, faces: Faces) -> tuple[Dual, Array]:
        """Return the field of the term <c [u], [v]>, and the flux that it stands for at each point of the faces."""
        weights = faces.areas * factors * np.isin(faces.boundary, [INTERIOR, *jumps.boundaries])
        term, values = self._through(jumps.field, faces.jump, weights, faces.jump, jumps.g)
        return term, weights * values

    def _through(
        self,
        field: Dual,
        trial: DiscreteOperator | None = None,
        weights: Array | None = None,
        test: DiscreteOperator | None = None,
        g: Array | None = None,
    ) -> tuple[Dual, Array]:
        """Return the field test^T diag(weights) trial f, and the values of trial f. None stands for the identity."""
        matrices = self._discrete.matrices
        one = self._discrete.one
        values = matrices[trial].apply(field.value * one, g) if trial else field.value * one
        state = values if weights is None else weights * values
        if test:
            state = matrices[test].apply_transpose(state)
        return Dual(state / one, self._chain.through(field.slopes, trial, weights, test) if self._chain else {}), values

    def _record(self, divergence: Divergence, faces: Faces, fluxes: Array) -> None:
        if divergence.is_recorded:
            points = faces.boundary_points
            self.outflows.setdefault(divergence.transports, []).append((faces.boundary[points], fluxes[points]))
