"""The conversion of a tree, with its operators, into a `Formula`.

Each divergence is split into a multiple of an own flux, and other terms. Such a term passes through a boundary
with the value that it has inside, unless the boundary conditions fix it:

- The species' own natural condition prescribes it, together with the rest of the own flux.
- It has the gradient of a species whose condition there lets no diffusive flux through.
"""

from collections.abc import Mapping, Sequence

from ..errors import InputError
from ..expressions.algebra import plus
from ..expressions.parser import Expression
from ..expressions.structure import substituted
from ..expressions.tree import Node
from ..model.terms import Argument, Divergence, Formula, Gradient, OwnDivergence, Term
from .domain import Domain
from .fluxes import FluxTerm, OwnFlux, Species, flux_terms, is_advective, prescribed_terms, standard_flux
from .notation import printed_vector
from .operators import Div, InTime, Operator, Partial, leaves
from .sums import product


class FormulaBuilder:
    """The builder of the formulas in the equation of one species."""

    def __init__(
        self, species: Species, system: Mapping[str, Species], own_fluxes: Mapping[str, OwnFlux], domain: Domain
    ) -> None:
        self._species = species
        self._system = system
        self._own_fluxes = own_fluxes
        self._domain = domain
        self._arguments: dict[str, Argument] = {}
        self._trees: dict[Operator, Node] = {}

    def with_arguments(self, tree: Node, is_in_flux: bool = False) -> Node:
        """Return the tree with the names of arguments in place of its operators."""
        for leaf in leaves(tree, Operator):
            if leaf not in self._trees:
                self._trees[leaf] = self._converted(leaf, is_in_flux)
        return substituted(tree, {leaf: self._trees[leaf] for leaf in leaves(tree, Operator)})

    def formula(self, tree: Node, label: str, is_in_flux: bool = False) -> Formula:
        """Return the formula for a tree that `with_arguments` has returned."""
        return Formula(
            Expression(tree, label),
            self._named(tree),
            transports="" if is_in_flux else self._species.name,
            species=tree if isinstance(tree, str) and tree in self._system else "",
        )

    def own_fluxes_in(self, tree: Node) -> set[str]:
        """Return the species whose own fluxes are anywhere within a tree that `with_arguments` has returned."""
        arguments = (own for formula in self.formula(tree, "").walk() for own in formula.arguments.values())
        return {own.species for own in arguments if isinstance(own, OwnDivergence)}

    def _named(self, tree: Node) -> dict[str, Argument]:
        return {name: self._arguments[name] for name in leaves(tree, str) if name in self._arguments}

    def _inner(self, tree: Node, label: str, is_in_flux: bool) -> Formula:
        return self.formula(self.with_arguments(tree, is_in_flux), label, is_in_flux)

    def _new(self, name: str, argument: Argument) -> str:
        self._arguments.setdefault(str(name), argument)
        return str(name)

    def _converted(self, leaf: Operator, is_in_flux: bool) -> Node:
        if isinstance(leaf, InTime):
            operator = leaf.operator
            operand = self._inner(leaf.operand, leaf.place, is_in_flux)
            return self._new(leaf, Term(operand, operator.kernel, operator.tempering, operator.starts_empty))
        if isinstance(leaf, Partial):
            owner = leaf.operand if leaf.operand in self._system else self._species.name
            return self._new(leaf, Gradient(self._inner(leaf.operand, leaf.place, True), leaf.axis, owner))
        assert isinstance(leaf, Div)
        return self._divergence(leaf)

    def _divergence(self, div: Div) -> Node:
        name = self._species.name
        # A divergence that repeats that of an own flux, at another place in the text, is treated just as that is.
        div = next((own.div for own in self._own_fluxes.values() if (own.home, own.div) == (name, div)), div)
        terms = [own for own in flux_terms(div, name, self._domain) if own.flux.role != "moved"]
        summands = []
        for owner in self._own_fluxes:
            factor, used = self._share_of_own_flux(owner, div, terms)
            if factor:
                summands.append(product(factor, self._new(own_divergence(owner), OwnDivergence(owner, div.place))))
                terms = [own for own in terms if own not in used]
        groups: dict[tuple[str, frozenset[int]], list[FluxTerm]] = {}
        for term in terms:
            groups.setdefault((term.gradient_of or name, self._open_boundaries(term, div)), []).append(term)
        own = self._own_fluxes.get(name)
        is_recorded = bool(own and (own.home, own.div, own.sign) == (name, div, 1))
        for (owner, open_boundaries), group in groups.items():
            components = [plus(*(own.tree for own in group if own.axis == a)) for a in range(self._domain.dimension)]
            place = group[0].flux.place
            flux = {a: self._inner(tree, place, True) for a, tree in enumerate(components) if tree != 0.0}
            key = f"div({printed_vector(components)})"
            while key in self._arguments:  # The same flux may pass through other boundaries in another divergence.
                key += "'"
            is_given = owner != name and self._is_standard(self._system[owner])
            divergence = Divergence(flux, owner, open_boundaries, name, is_recorded, is_given, place)
            summands.append(self._new(key, divergence))
        return plus(*summands)

    def _share_of_own_flux(self, owner: str, div: Div, terms: Sequence[FluxTerm]) -> tuple[float, Sequence[FluxTerm]]:
        """Return the multiple of a species' own flux that a divergence has in it, and the terms that make that up."""
        name = self._species.name
        own = self._own_fluxes[owner]
        species = self._system[owner]
        if (own.home, own.div) == (name, div):
            return (own.sign if own.standard.terms or species.has_natural_data else 0.0), own.standard.terms
        if owner != name:
            return 0.0, ()
        if species.has_natural_data:
            if not self._is_standard(species):  # The data belong to the whole own flux.
                return 0.0, ()
            terms = [term for term in terms if not self._is_part_of(own, term)]
        standard = standard_flux(terms, owner, bool(own.standard.velocity), self._domain)
        return standard.ratio_to(own.standard) or 0.0, standard.terms

    def _is_standard(self, species: Species) -> bool:
        """Return whether the boundary values of a species give just the flux -kappa grad u + b u."""
        own = self._own_fluxes.get(species.name)
        if own is None:
            return species.tree is None
        kinds = {boundary.kind for boundary in species.boundaries} - {"dirichlet"}
        prescribed = [term for kind in kinds for term in prescribed_terms(own, species.name, kind, self._domain)]
        return all(term in own.standard.terms for term in prescribed)

    def _is_part_of(self, own: OwnFlux, term: FluxTerm) -> bool:
        """Return whether a term has been moved out of the divergence of an own flux, together with a kernel."""
        moved = {flux.place for flux in own.div.fluxes if flux.role == "moved"}
        return term.flux.role == "under a kernel" and own.home == self._species.name and term.flux.place in moved

    def _open_boundaries(self, term: FluxTerm, div: Div) -> frozenset[int]:
        return frozenset(i for i in range(len(self._species.boundaries)) if self._is_open(term, div, i))

    def _is_open(self, term: FluxTerm, div: Div, i: int) -> bool:
        """Return whether a term that is in no own flux passes through boundary i with the value that it has inside."""
        species = self._species
        kind = species.boundaries[i].kind
        own = self._own_fluxes.get(species.name)
        if kind != "dirichlet" and own and own.home == species.name:
            prescribed = prescribed_terms(own, species.name, kind, self._domain)
            if (div == own.div and term in prescribed) or (
                self._is_part_of(own, term) and (kind == "flux" or not is_advective(term, species.name))
            ):
                return False
        # A term of the species' own that stands outside its own flux can be shut off, but no data are given for it.
        is_carried = kind == "flux" and is_advective(term, species.name)
        if kind != "dirichlet" and (is_carried or term.gradient_of == species.name):
            if species.has_data_at(i):
                raise InputError(
                    f"{term.flux.place}: the {kind} condition gives the flux in another divergence, and leaves this "
                    "one undetermined. Put both into one div, or use dirichlet or homogeneous conditions."
                )
            return False
        if not term.gradient_of:
            return True
        owner = self._system[term.gradient_of]
        of_owner = owner.boundaries[i].kind
        return of_owner == "dirichlet" or owner.has_data_at(i) or (of_owner == "flux" and self._has_velocity(owner))

    def _has_velocity(self, species: Species) -> bool:
        """Return whether a flux condition on a species may leave it a gradient at the boundary."""
        own = self._own_fluxes.get(species.name)
        return own is None or any(
            term.gradient_of != species.name for term in flux_terms(own.div, own.home, self._domain)
        )


def own_divergence(name: str) -> str:
    """Return the name of the argument that is the divergence of a species' own flux."""
    return f"div(the flux of {name})"
