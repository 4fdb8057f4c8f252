"""The fluxes within the divergences of a system, and the choice of each species' own flux.

A species' own flux is the one to which its natural boundary conditions refer. The part of it that has the form
-kappa grad u + b u becomes the `Diffusion` and the `Advection` of a named model, with all their fast paths. It is

1. in the outermost divergence of the species' equation that has the species' gradient; or else
2. in such a divergence of another equation that has no gradient of its own species, as with Cahn-Hilliard; or else
3. in the outermost divergence of the species' equation.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..expressions.algebra import plus
from ..expressions.tree import Node, variables_of
from ..model.boundaries import Boundary
from .domain import Domain
from .operators import Div, Flux, Operator, Partial, all_leaves, leaves, order_in_space
from .sums import multiple_of, number_and_factors, power_of, product, raised, summands


@dataclass(frozen=True)
class Species:
    """What the front end knows of one species. The `tree` of its equation is None if it has a named model."""

    name: str
    tree: Node | None
    label: str
    boundaries: tuple[Boundary, ...]
    periodic: tuple[bool, ...]  # This has an entry for each axis of a box.
    is_manufactured: bool = False  # If so, the values of the boundary conditions are yet to be derived.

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
            for of_operators in summands(component, leaves(component, Operator)):
                operands = [own.operand for own in all_leaves(of_operators, Partial) if own.operand in domain.species]
                owner = name if name in operands else next(iter(operands), "")
                trees = [of_operators] if owner else summands(of_operators, domain.species)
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
    """Return whether the entries are symmetric, with a diagonal of one sign. Only a box may lack some of that."""
    signs = [domain.sign_of(entry) for (a, b), entry in kappa.items() if a == b]
    is_diagonal = len(signs) == len(kappa)
    is_complete = len(signs) == domain.dimension or (is_diagonal and domain.is_box)
    return is_complete and len(set(signs)) == 1 and all(entry == kappa.get((b, a)) for (a, b), entry in kappa.items())


class OwnFlux(NamedTuple):
    """A species' own flux, which is in the divergence `div` of the equation of the species `home`.

    That divergence has `sign` times the `standard` flux in it, whose kappa is positive.
    """

    home: str
    div: Div
    sign: float
    standard: StandardFlux


def own_flux(species: Species, system: Sequence[Species], domain: Domain) -> OwnFlux | None:
    """Return the own flux of a species with a typed equation, or None if it has none."""
    name = species.name
    assert species.tree is not None
    if order_in_space(species.tree) > 2:  # The domain is periodic, and no part of the flux is the leading one.
        return None
    lenders = [other for other in system if other.tree is not None and not _with_gradient(other, other, domain)]
    candidates = [(name, div) for div in _with_gradient(species, species, domain)]
    candidates += [(other.name, div) for other in lenders for div in _with_gradient(other, species, domain)]
    candidates += [(name, div) for div in all_leaves(species.tree, Div)]
    if not candidates:
        return None
    home, div = candidates[0]
    terms = [own for own in flux_terms(div, home, domain) if _may_be_own(own, species)]
    standard = standard_flux([own for own in terms if own.flux.role != "moved"], name, home == name, domain)
    sign = next((domain.sign_of(entry) for (a, b), entry in standard.kappa.items() if a == b), 1.0)
    return OwnFlux(home, div, sign, standard.times(sign))


def _may_be_own(term: FluxTerm, species: Species) -> bool:
    """Return whether the conditions may refer to a term. With a kernel on it, only homogeneous ones mean the same."""
    return term.flux.role != ("under a kernel" if species.has_natural_data else "moved")


def _with_gradient(home: Species, species: Species, domain: Domain) -> list[Div]:
    """Return the divergences in the equation of `home` whose flux has the gradient of a species."""
    assert home.tree is not None
    if order_in_space(home.tree) > 2:
        return []
    return [
        div
        for div in all_leaves(home.tree, Div)
        if any(
            own.gradient_of == species.name and _may_be_own(own, species) for own in flux_terms(div, home.name, domain)
        )
    ]


def is_advective(term: FluxTerm, name: str) -> bool:
    """Return whether a term carries the species `name` along, so that a neumann or a robin condition leaves it out."""
    if not term.gradient_of:
        return name in all_leaves(term.tree, str)
    return term.gradient_of != name and name in variables_of(term.tree) and power_of(term.tree, name)[0] >= 1


def prescribed_terms(own: OwnFlux, name: str, kind: str, domain: Domain) -> list[FluxTerm]:
    """Return the terms of the own flux whose normal component a natural condition of this kind prescribes."""
    terms = flux_terms(own.div, own.home, domain)
    if own.home != name:
        return [term for term in terms if term.gradient_of == name]
    # A divergence of its own, as in laplacian(u) + laplacian(v), follows the conditions of its own species.
    places = {term.flux.place for term in terms if term.gradient_of == name}
    is_apart = {term.flux.place: bool(places) and term.flux.place not in places for term in terms}
    if kind == "flux":
        return terms
    return [term for term in terms if not (is_advective(term, name) or is_apart[term.flux.place])]


def prescribed_flux(own: OwnFlux, name: str, kind: str, domain: Domain) -> list[Node]:
    """Return the vector, such as kappa grad u, whose outward normal component a natural condition gives."""
    terms = prescribed_terms(own, name, kind, domain)
    return [plus(*(product(-own.sign, term.tree) for term in terms if term.axis == a)) for a in range(domain.dimension)]
