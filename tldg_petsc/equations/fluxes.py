"""The fluxes within the divergences of a system, and the choice of each species' own flux.

A species' own flux is the one to which its natural boundary conditions refer. The part of it that has the form
-kappa grad u + b u becomes the `Diffusion` and the `Advection` of a named model, with all their fast paths. It is

1. in the outermost divergence of the species' equation that has the species' gradient, if possible along all axes;
   or else
2. in such a divergence of another equation that has no gradient of its own species, as with Cahn-Hilliard; or else
3. in the outermost divergence of the species' equation.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..expressions.algebra import plus
from ..expressions.structure import substituted
from ..expressions.tree import Node
from ..model.boundaries import Boundary
from .domain import Domain
from .operators import Div, Flux, InTime, Operator, Partial, all_leaves, leaves, order_in_space
from .sums import expanded_terms, multiple_of, number_and_factors, power_of, product, raised, simplified


@dataclass(frozen=True)
class Species:
    """What the front end knows of one species. The `tree` of its equation is None if it has a named model."""

    name: str
    tree: Node | None
    label: str
    boundaries: tuple[Boundary, ...]
    periodic: tuple[bool, ...]  # This has an entry for each axis of a box.
    is_manufactured: bool = False  # If so, the values of the boundary conditions are yet to be derived.
    has_point_source: bool = False
    # For a named model, these kinds of natural condition determine the normal derivative of the species.
    kinds_that_give_gradient: tuple[str, ...] = ()

    def has_data_at(self, i: int) -> bool:
        """Return whether a boundary has a natural condition that lets some diffusive flux through."""
        own = self.boundaries[i]
        return own.kind != "dirichlet" and (self.is_manufactured or bool(own.robin) or not own.value.is_zero)

    @property
    def has_natural_data(self) -> bool:
        return any(map(self.has_data_at, range(len(self.boundaries))))


class FluxTerm(NamedTuple):
    """One term of one component of a flux. `gradient_of` names the species whose gradient it has, if there is one."""

    axis: int
    tree: Node
    gradient_of: str
    flux: Flux


def flux_terms(div: Div, name: str, domain: Domain) -> list[FluxTerm]:
    """Return the terms of the fluxes in a divergence, which stands in the equation of the species `name`."""
    terms = []
    for flux in div.fluxes:
        for a, component in enumerate(flux.components):
            for of_operators in expanded_terms(component, leaves(component, Operator)):
                operands = [own.operand for own in all_leaves(of_operators, Partial) if own.operand in domain.species]
                owner = name if name in operands else next(iter(operands), "")
                trees = [of_operators] if owner else expanded_terms(of_operators, domain.species)
                terms += [FluxTerm(a, tree, owner, flux) for tree in trees]
    return terms


class StandardFlux(NamedTuple):
    """The flux -kappa grad u + b u that some `terms` add up to. Entries that are zero are left out."""

    kappa: Mapping[tuple[int, int], Node]
    velocity: Mapping[int, Node]
    terms: Sequence[FluxTerm]

    def times(self, sign: float) -> "StandardFlux":
        kappa = {key: product(sign, entry) for key, entry in self.kappa.items()}
        return StandardFlux(kappa, {a: product(sign, own) for a, own in self.velocity.items()}, self.terms)

    def ratio_to(self, other: "StandardFlux") -> float | None:
        """Return the number by which the other flux must be multiplied to give this one, if there plainly is one."""
        if self.kappa.keys() != other.kappa.keys() or self.velocity.keys() != other.velocity.keys():
            return None
        pairs = [(entry, other.kappa[key]) for key, entry in self.kappa.items()]
        pairs += [(entry, other.velocity[a]) for a, entry in self.velocity.items()]
        ratios = []
        for (number, factors), (other_number, other_factors) in (map(number_and_factors, pair) for pair in pairs):
            if factors != other_factors:
                return None
            ratios.append(number / other_number)
        return ratios[0] if ratios and all(math.isclose(own, ratios[0], rel_tol=1e-14) for own in ratios) else None


def standard_flux(terms: Sequence[FluxTerm], name: str, with_velocity: bool, domain: Domain) -> StandardFlux:
    """Return the part of a flux that diffuses the species `name` and, if that is wanted, that carries it."""
    kappa: dict[tuple[int, int], Node] = {}
    velocity: dict[int, Node] = {}
    diffusive = []
    advective = []
    for term in terms:
        operators = leaves(term.tree, Operator)
        gradient, coefficient = multiple_of(term.tree, operators) or ("", 0.0)
        power, factor = power_of(term.tree, name)
        if isinstance(gradient, Partial) and gradient.operand == name:
            key = term.axis, gradient.axis
            kappa[key] = plus(kappa.get(key, 0.0), product(-1.0, coefficient))
            diffusive.append(term)
        elif with_velocity and not operators and power >= 1:
            velocity[term.axis] = plus(velocity.get(term.axis, 0.0), product(factor, raised(name, power - 1)))
            advective.append(term)
    kappa = {key: entry for key, entry in kappa.items() if entry != 0.0}
    if not _is_tensor_of_diffusion(kappa, domain):
        kappa = {}
        diffusive = []
    return StandardFlux(kappa, {a: own for a, own in velocity.items() if own != 0.0}, diffusive + advective)


def _is_tensor_of_diffusion(kappa: Mapping[tuple[int, int], Node], domain: Domain) -> bool:
    """Return whether kappa is symmetric, with a full diagonal of one sign. A diagonal one on a box may have gaps."""
    signs = [domain.sign_of(entry) for (a, b), entry in kappa.items() if a == b]
    is_diagonal = len(signs) == len(kappa)
    is_complete = len(signs) == domain.dimension or (is_diagonal and domain.is_box)
    return is_complete and len(set(signs)) == 1 and all(entry == kappa.get((b, a)) for (a, b), entry in kappa.items())


class OwnFlux(NamedTuple):
    """A species' own flux, which is in the divergence `div`, in the equation of the species `equation_of`.

    That divergence has `sign` times the `standard` flux in it, whose kappa is positive. The flux `is_partial` if it
    leaves some axes to other divergences, as that of a u_xx does in a u_xx + b u_yy.
    """

    equation_of: str
    div: Div
    sign: float
    standard: StandardFlux
    is_partial: bool

    def has_had_factored_out(self, term: FluxTerm) -> bool:
        """Return whether a term was written within this flux, and has left it together with a kernel."""
        locations = {flux.location for flux in self.div.fluxes if flux.role == "for boundaries"}
        return term.flux.role == "under a kernel" and term.flux.location in locations


def own_flux(species: Species, system: Sequence[Species], domain: Domain) -> OwnFlux | None:
    """Return the own flux of a species with a typed equation, or None if it has none."""
    name = species.name
    assert species.tree is not None
    if order_in_space(species.tree) > 2:  # The domain is periodic, and no part of the flux is the leading one.
        return None
    first = [(name, div) for div in _divergences_with_gradient(species, species, domain)]
    first.sort(key=lambda candidate: not _spans_all_axes(candidate[1], name, domain))
    others = [
        other for other in system if other.tree is not None and not _divergences_with_gradient(other, other, domain)
    ]
    second = [(other.name, div) for other in others for div in _divergences_with_gradient(other, species, domain)]
    third = [(name, div) for div in all_leaves(species.tree, Div)]
    if not (candidates := first or second or third):
        return None
    equation_of, div = candidates[0]
    terms = [term for term in flux_terms(div, equation_of, domain) if _may_be_own(term, species)]
    terms = [term for term in terms if term.flux.role != "for boundaries"]
    standard = standard_flux(terms, name, equation_of == name, domain)
    sign = next((domain.sign_of(entry) for (a, b), entry in standard.kappa.items() if a == b), 1.0)
    is_partial = len(first) > 1 and not _spans_all_axes(div, name, domain)
    return OwnFlux(equation_of, div, sign, standard.times(sign), is_partial)


def _may_be_own(term: FluxTerm, species: Species) -> bool:
    """Return whether the conditions may refer to a term that has the flux F of div(K[F]), or that has K[F].

    With boundary data, they refer to K[F]. Without data, K[F].n = 0 is the same as F.n = 0, so F is used.
    """
    return term.flux.role != ("under a kernel" if species.has_natural_data else "for boundaries")


def _divergences_with_gradient(equation_of: Species, species: Species, domain: Domain) -> list[Div]:
    """Return the divergences in one species' equation whose flux has the gradient of a species."""
    assert equation_of.tree is not None
    if order_in_space(equation_of.tree) > 2:
        return []
    return [
        div
        for div in all_leaves(equation_of.tree, Div)
        if any(
            term.gradient_of == species.name and _may_be_own(term, species)
            for term in flux_terms(div, equation_of.name, domain)
        )
    ]


def _spans_all_axes(div: Div, name: str, domain: Domain) -> bool:
    """Return whether the flux along each axis has the species' derivative along that axis."""
    terms = flux_terms(div, name, domain)
    axes = {term.axis for term in terms if Partial.of(name, term.axis, "") in all_leaves(term.tree, Partial)}
    return len(axes) == domain.dimension


def vanishes_with(tree: Node, variable: str) -> bool:
    """Return whether a tree is plainly zero if a variable is zero at all times."""
    kernels = [leaf for leaf in leaves(tree, InTime) if vanishes_with(leaf.operand, variable)]
    return simplified(substituted(tree, dict.fromkeys([variable, *kernels], 0.0))) == 0.0


def is_advective(term: FluxTerm, name: str) -> bool:
    """Return whether a term carries the species `name` along, so that a neumann or a robin condition leaves it out."""
    if not term.gradient_of:
        return name in all_leaves(term.tree, str)
    return term.gradient_of != name and vanishes_with(term.tree, name)


def prescribed_terms(own: OwnFlux, name: str, kind: str, domain: Domain) -> list[FluxTerm]:
    """Return the terms of the own flux whose normal component a natural condition of this kind prescribes."""
    terms = flux_terms(own.div, own.equation_of, domain)
    if own.equation_of != name:
        return [term for term in terms if term.gradient_of == name]
    if kind == "flux":
        return terms
    # A divergence that is written apart, as in laplacian(u) + laplacian(v), follows the conditions of its own species.
    locations = {term.flux.location for term in terms if term.gradient_of == name}
    written_together = [term for term in terms if term.flux.location in locations or not locations]
    return [term for term in written_together if not is_advective(term, name)]


def prescribed_flux(own: OwnFlux, name: str, kind: str, domain: Domain) -> list[Node]:
    """Return the vector, such as kappa grad u, whose outward normal component a natural condition gives."""
    terms = prescribed_terms(own, name, kind, domain)
    return [plus(*(product(-own.sign, term.tree) for term in terms if term.axis == a)) for a in range(domain.dimension)]
