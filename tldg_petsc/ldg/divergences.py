"""The LDG form of the divergence of a flux F within a formula, which is -D^T F with some terms on the faces.

On each face, the discrete gradient D takes the jump [u] into the inner cell, and D^T takes F from that cell. Terms
<c [u], [v]> on the faces then give the usual numerical fluxes:

- Diffusion gets the penalty of the weak form, for the diffusivity -dF_a / d(du/dx_a).
- Advection is upwinded. With the speed a = d(F.n)/du, c = (max |a| - mean a) / 2 over the two sides gives the local
  Lax-Friedrichs flux.
- A flux in another species has no upwind side. It gets the central flux, which leaves out |a|.

The Jacobian takes c for a constant. That omits a term of the size of the jump, which hardly slows Newton's method.
"""

from collections.abc import Iterator

import numpy as np

from ..model.functions import Array
from ..model.terms import Divergence, Formula, Gradient, Term
from .duals import ZERO, Dual
from .faces import Faces
from .field_operators import Fields, Jumps

# For each species, this lists pairs of arrays: the numbers of some points' boundaries, and the fluxes through them.
Outflows = dict[str, list[tuple[Array, Array]]]


class Divergences:
    """The divergences within one evaluation of the formulas. Their fluxes through the boundary go into `outflows`."""

    def __init__(self, fields: Fields, final_time: float, outflows: Outflows) -> None:
        self._fields = fields
        self._operators = fields.operators
        self._final_time = final_time
        self._outflows = outflows

    def of(self, divergence: Divergence) -> Dual:
        """Return -D^T F, with the flux through the boundary and the terms on the faces."""
        operators = self._operators.species[divergence.species].operators
        total = ZERO
        for a, component in divergence.flux.items():
            flux = self._fields.of(component)
            total -= self._operators.through(flux, test=operators.gradient[a])[0]
            for faces in (faces for faces in operators.faces if a in faces.normal):
                is_open = np.isin(faces.boundary, list(divergence.open_boundaries))
                if faces.problem_has_boundaries:  # D^T lets the flux through Dirichlet boundaries, and no others.
                    weights = faces.areas * faces.normal[a]
                    changes = weights * (1.0 * is_open - faces.is_dirichlet)
                    term, traces = self._operators.through(flux, faces.inner, changes, faces.inner)
                    total += term
                    self._record(divergence, faces, weights * is_open * traces)
                    if divergence.given_boundaries and divergence.species not in self._operators.uniform:
                        total += self._with_given_gradient(divergence, component, weights * is_open, faces)
                for jumps, factors in self._face_factors(divergence, a, faces):
                    factors = factors * (is_open | ~faces.is_on_boundary)
                    term, fluxes = self._operators.on_jumps(jumps, factors, faces)
                    total += term
                    self._record(divergence, faces, fluxes)
        return total

    def _with_given_gradient(self, divergence: Divergence, component: Formula, weights: Array, faces: Faces) -> Dual:
        """Return the change of a flux through the boundary if du/dn is taken from the natural conditions of u.

        With the condition kappa du/dn + r u = g, that change is d(F.n)/d(du/dn) ((g - r u) / kappa - n.Du).
        Next to such a boundary, the trace of the discrete gradient may be one order less accurate.
        """
        species = self._operators.species[divergence.species]
        operators = species.operators
        slope = np.zeros(len(weights))  # This is the derivative of the flux with respect to du/dn.
        for name, own in component.arguments.items():
            if isinstance(own, Gradient) and own.operand.species == divergence.species and own.axis in faces.normal:
                slope += (
                    faces.normal[own.axis] * self._operators.traces(self._fields.partials[component][name], faces)[0]
                )
        is_given = np.isin(faces.boundary, list(divergence.given_boundaries & species.gradient_boundaries))
        weights = weights * slope * is_given
        kappa = sum(n**2 * self._operators.traces(operators.kappa[a, a], faces)[0] for a, n in faces.normal.items())
        per_kappa = np.divide(weights, kappa, out=np.zeros(len(weights)), where=kappa != 0)
        g = np.zeros(len(weights))
        g[faces.boundary_points] = species.natural_values(self._operators.context)[faces.places_in_g]
        u, dirichlet_values, _ = self._operators.jumps_of_species(divergence.species)
        fluxes = per_kappa * g
        total = Dual(self._operators.matrices[faces.inner].apply_transpose(fluxes) / self._operators.one, {})
        fields = [(u, per_kappa * faces.robin)]
        for a, n in faces.normal.items():
            fields.append((self._operators.through(u, operators.gradient[a], g=dirichlet_values)[0], weights * n))
        for field, factors in fields:
            term, traces = self._operators.through(field, faces.inner, factors, faces.inner)
            total -= term
            fluxes = fluxes - factors * traces
        self._record(divergence, faces, fluxes)
        return total

    def _face_factors(self, divergence: Divergence, a: int, faces: Faces) -> list[tuple[Jumps, Array]]:
        """Return the fields whose jumps one component of a flux must add on some faces, each with its factor c."""
        component = divergence.flux[a]
        kappa = self._operators.species[divergence.species].operators.kappa[a, a]
        inner = [own for formula in component.walk() for own in formula.arguments.values()]
        differentiated = {own.species for own in inner if isinstance(own, Gradient)}
        factors = []
        for gradient, slope in self._slopes_by_gradients(component):
            if gradient.axis == a and gradient.species == divergence.species:
                relative = np.divide(-slope, kappa, out=np.zeros(len(kappa)), where=kappa > 0)
                # The trace of a rough diffusivity may have the wrong sign, so the sign is taken from the nodes.
                size, sign = (self._operators.traces(own, faces)[0] for own in (relative, np.sign(relative)))
                penalty = faces.penalty[a] * np.abs(size) * np.sign(sign)
                factors.append((self._fields.jumps_of(gradient.operand), penalty))
        for name, partial in self._fields.partials[component].items():
            argument = component.arguments.get(name)
            if isinstance(argument, Gradient):
                continue
            carried = self._carried_species(component, name)
            is_upwinded = carried == divergence.transports and carried not in differentiated
            if is_upwinded or not differentiated:
                jumps = (
                    self._operators.jumps_of_species(name)
                    if argument is None
                    else Jumps(self._fields.variable(component, name))
                )
                factors.append((jumps, self._jump_coefficient(-partial, a, faces, is_upwinded)))
        return factors

    def _slopes_by_gradients(self, formula: Formula) -> Iterator[tuple[Gradient, Array]]:
        """Yield each gradient in a flux, with the derivative of the flux with respect to it.

        A kernel on the way counts with its symbol on the time scale of the run, so that no penalty depends on the step.
        """
        for name, argument in formula.arguments.items():
            if isinstance(argument, Gradient):
                yield argument, self._fields.partials[formula][name]
            elif isinstance(argument, Term):
                symbol = argument.fixed_kernel.symbol(1 / self._final_time + argument.tempering)
                for gradient, slope in self._slopes_by_gradients(argument.formula):
                    yield gradient, self._fields.partials[formula][name] * symbol * slope

    @staticmethod
    def _carried_species(component: Formula, name: str) -> str:
        """Return the species that a variable of a flux is, or is a kernel's image of, or else ""."""
        argument = component.arguments.get(name)
        if argument is None:
            return name
        return argument.formula.species if isinstance(argument, Term) else ""

    def _jump_coefficient(self, speed: Array, a: int, faces: Faces, is_upwinded: bool) -> Array:
        """Return half the mean of the normal speed on the two sides. For upwinding, add half its largest magnitude."""
        inner, outer = (faces.normal[a] * own for own in self._operators.traces(speed, faces))
        return np.asarray((inner + outer) / 4 + is_upwinded * np.maximum(np.abs(inner), np.abs(outer)) / 2)

    def _record(self, divergence: Divergence, faces: Faces, fluxes: Array) -> None:
        if divergence.is_recorded:
            points = faces.boundary_points
            self._outflows.setdefault(divergence.transports, []).append((faces.boundary[points], fluxes[points]))
