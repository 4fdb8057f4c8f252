"""What a term of a flux does at a boundary, unless it is part of the `Diffusion` or the `Advection` of an own flux.

The first of these rules that applies decides. The equation is that of u, and v is any species, which may be u itself.

    The term                                                          Its flux through the boundary
    is among those that a natural condition of u prescribes           is zero, since the data stand for it
    carries u, at a flux boundary of u                                is zero, and no data may be given there
    has no gradient, or that of v at a dirichlet boundary of v        is its trace
    has the gradient of v, whose condition gives dv/dn                is its trace, with that dv/dn
    has the gradient of u, at a flux boundary of u without data       is zero
    has the gradient of another species                               is its trace

Any other term leaves the problem undetermined, and is refused. A trace that is a multiple of dv/dn = 0 is set to zero,
so that a closed boundary conserves mass exactly.
"""

from collections.abc import Mapping, Sequence
from enum import Enum

from ..errors import InputError
from ..expressions.tree import Node, variables_of
from .domain import Domain
from .fluxes import FluxTerm, OwnFlux, Species, flux_terms, is_advective, prescribed_terms, vanishes_with
from .operators import Div, Partial
from .sums import power_of


class Passage(Enum):
    """The flux of a term through a boundary."""

    ZERO = 0
    TRACE = 1
    TRACE_WITH_GIVEN_GRADIENT = 2


class BoundaryRules:
    """The rules for the terms in the equation of one species."""

    def __init__(
        self, species: Species, system: Mapping[str, Species], own_fluxes: Mapping[str, OwnFlux], domain: Domain
    ) -> None:
        self._species = species
        self._system = system
        self._own_fluxes = own_fluxes
        self._domain = domain

    def passages(self, term: FluxTerm, div: Div) -> tuple[Passage, ...]:
        """Return what a term of a divergence does at each boundary."""
        return tuple(self._passage(term, div, i) for i in range(len(self._species.boundaries)))

    def _passage(self, term: FluxTerm, div: Div, i: int) -> Passage:
        species = self._species
        kind = species.boundaries[i].kind
        if kind != "dirichlet" and self._is_prescribed(term, div, i):
            return Passage.ZERO
        if kind == "flux" and is_advective(term, species.name):
            return self._shut(term, i)
        owner = self._system.get(term.gradient_of)
        if owner is None or owner.boundaries[i].kind == "dirichlet":
            return Passage.TRACE
        if self._gives_gradient(owner, i):
            is_zero = not owner.has_data_at(i) and self._is_normal(self._siblings(term, div))
            return Passage.ZERO if is_zero else Passage.TRACE_WITH_GIVEN_GRADIENT
        return self._shut(term, i) if owner is species else Passage.TRACE

    def _shut(self, term: FluxTerm, i: int) -> Passage:
        """Return a flux of zero at a wall for a term that the condition does not mention. Refuse other boundaries."""
        kind = self._species.boundaries[i].kind
        if kind != "flux" or self._species.has_data_at(i):
            raise InputError(
                f"{term.flux.location}: the {kind} condition gives the flux in another divergence, and leaves this one "
                "undetermined. Put both into one div, or use a dirichlet condition."
            )
        return Passage.ZERO

    def _is_prescribed(self, term: FluxTerm, div: Div, i: int) -> bool:
        species = self._species
        kind = species.boundaries[i].kind
        own_flux = self._own_fluxes.get(species.name)
        if own_flux is None or own_flux.equation_of != species.name:
            return False
        if own_flux.has_had_factored_out(term):
            return kind == "flux" or not is_advective(term, species.name)
        if own_flux.is_partial and term.gradient_of == species.name and not species.has_data_at(i):
            return False  # The condition is du/dn = 0, which serves all the divergences alike.
        return div == own_flux.div and term in prescribed_terms(own_flux, species.name, kind, self._domain)

    def _gives_gradient(self, species: Species, i: int) -> bool:
        """Return whether a natural condition determines the normal derivative of its species."""
        own_flux = self._own_fluxes.get(species.name)
        boundary = species.boundaries[i]
        if own_flux is None:
            return boundary.kind in species.kinds_that_give_gradient
        terms = prescribed_terms(own_flux, species.name, boundary.kind, self._domain)
        terms = [term for term in terms if term.flux.role != "for boundaries" or species.has_data_at(i)]
        if any(term.gradient_of != species.name for term in terms):
            return False
        if not species.has_data_at(i):
            return own_flux.is_partial or self._is_normal(terms)
        # The data are divided by kappa, which must therefore be known beforehand.
        is_steady = all(variables_of(entry) <= self._domain.of_place for entry in own_flux.standard.kappa.values())
        is_known = is_steady and boundary.value.variables.isdisjoint(self._domain.species) and not own_flux.is_partial
        return is_known and self._is_normal(terms) and all(term in own_flux.standard.terms for term in terms)

    def _siblings(self, term: FluxTerm, div: Div) -> list[FluxTerm]:
        """Return the terms of a divergence that have the same species' gradient as this one."""
        if self._domain.is_box:  # Each face lies across one axis, so each term can be judged by itself.
            return [term]
        terms = flux_terms(div, self._species.name, self._domain)
        return [
            other for other in terms if other.gradient_of == term.gradient_of and other.flux.role != "for boundaries"
        ]

    def _is_normal(self, terms: Sequence[FluxTerm]) -> bool:
        """Return whether the normal component of a flux vanishes with the normal derivative of its species."""
        gradients = [Partial.of(term.gradient_of, term.axis, "") for term in terms]
        if self._domain.is_box:
            return all(vanishes_with(term.tree, gradient) for term, gradient in zip(terms, gradients))
        # A face of a mesh may have any direction, so the flux must be one factor times the gradient.
        along_axes: list[list[tuple[float, Node]]] = [[] for _ in self._domain.axes]
        for term, gradient in zip(terms, gradients):
            along_axes[term.axis].append(power_of(term.tree, gradient))
        first = along_axes[0]
        return all(of_axis == first for of_axis in along_axes) and all(power == 1 for power, _ in first)
