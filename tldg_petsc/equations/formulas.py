"""The conversion of a tree, with its operators, into a `Formula`.

Each divergence is split as div F = sum of c_j div(own flux j) + sum of div(other terms). The other terms are grouped by
the species whose gradient they have, and by what `boundaries.py` makes them do at the boundaries.
"""

from collections.abc import Iterator, Mapping, Sequence

from ..expressions.algebra import plus
from ..expressions.parser import Expression
from ..expressions.structure import substituted
from ..expressions.tree import Node
from ..model.terms import Argument, Divergence, Formula, Gradient, OwnDivergence, Term
from .boundaries import BoundaryRules, Passage
from .domain import Domain
from .fluxes import FluxTerm, OwnFlux, Species, flux_terms, prescribed_terms, standard_flux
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
        self._rules = BoundaryRules(species, system, own_fluxes, domain)
        self._arguments: dict[str, Argument] = {}
        self._trees: dict[tuple[Operator, bool], Node] = {}

    def with_arguments(self, tree: Node, is_in_flux: bool = False) -> Node:
        """Return the tree with the names of arguments in place of its operators."""
        operators = leaves(tree, Operator)
        for leaf in operators:
            if (leaf, is_in_flux) not in self._trees:
                self._trees[leaf, is_in_flux] = self._converted(leaf, is_in_flux)
        return substituted(tree, {leaf: self._trees[leaf, is_in_flux] for leaf in operators})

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
        """Return a name for a new argument. Primes set it apart from any other with the same notation."""
        name = str(name)
        while name in self._arguments:
            name += "'"
        self._arguments[name] = argument
        return name

    def _converted(self, leaf: Operator, is_in_flux: bool) -> Node:
        if isinstance(leaf, InTime):
            operator = leaf.operator
            operand = self._inner(leaf.operand, leaf.location, is_in_flux)
            return self._new(leaf, Term(operand, operator.kernel, operator.tempering, operator.starts_empty))
        if isinstance(leaf, Partial):
            owner = leaf.operand if leaf.operand in self._system else self._species.name
            return self._new(leaf, Gradient(self._inner(leaf.operand, leaf.location, True), leaf.axis, owner))
        assert isinstance(leaf, Div)
        return self._divergence(leaf)

    def _divergence(self, div: Div) -> Node:
        """Return a divergence as a sum of arguments: multiples of the species' own fluxes, and then all other terms."""
        name = self._species.name
        # A divergence that repeats that of an own flux, at another location in the text, is treated just as that is.
        div = next((flux.div for flux in self._own_fluxes.values() if (flux.equation_of, flux.div) == (name, div)), div)
        terms = [term for term in flux_terms(div, name, self._domain) if term.flux.role != "for boundaries"]
        multiples = []
        for owner in self._own_fluxes:
            factor, used = self._multiple_of_own_flux(owner, div, terms)
            if factor:
                self._arguments.setdefault(own_divergence(owner), OwnDivergence(owner, div.location))
                multiples.append(product(factor, own_divergence(owner)))
                terms = [term for term in terms if term not in used]
        return plus(*multiples, *self._other_divergences(div, terms))

    def _multiple_of_own_flux(
        self, owner: str, div: Div, terms: Sequence[FluxTerm]
    ) -> tuple[float, Sequence[FluxTerm]]:
        """Return the multiple of a species' own flux that a divergence has in it, and the terms that make that up."""
        name = self._species.name
        own_flux = self._own_fluxes[owner]
        standard = own_flux.standard
        species = self._system[owner]
        if (own_flux.equation_of, own_flux.div) == (name, div):
            return (own_flux.sign if standard.terms or species.has_natural_data else 0.0), standard.terms
        if owner != name:
            return 0.0, ()
        if species.has_natural_data:  # The data belong to all that they prescribe, so that must be the standard flux.
            kinds = {boundary.kind for boundary in species.boundaries} - {"dirichlet"}
            prescribed = [term for kind in kinds for term in prescribed_terms(own_flux, name, kind, self._domain)]
            if any(term not in standard.terms for term in prescribed):
                return 0.0, ()
            terms = [term for term in terms if not own_flux.has_had_factored_out(term)]
        found = standard_flux(terms, owner, bool(standard.velocity), self._domain)
        return found.ratio_to(standard) or 0.0, found.terms

    def _other_divergences(self, div: Div, terms: Sequence[FluxTerm]) -> Iterator[str]:
        """Yield the name of a `Divergence` for each group of terms."""
        name = self._species.name
        groups: dict[tuple[str, tuple[Passage, ...]], list[FluxTerm]] = {}
        for term in terms:
            groups.setdefault((term.gradient_of or name, self._rules.passages(term, div)), []).append(term)
        own_flux = self._own_fluxes.get(name)
        for (owner, passages), group in groups.items():
            components = [plus(*(term.tree for term in group if term.axis == a)) for a in range(self._domain.dimension)]
            location = group[0].flux.location
            divergence = Divergence(
                flux={a: self._inner(tree, location, True) for a, tree in enumerate(components) if tree != 0.0},
                species=owner,
                open_boundaries=frozenset(i for i, passage in enumerate(passages) if passage != Passage.ZERO),
                given_boundaries=frozenset(
                    i for i, passage in enumerate(passages) if passage == Passage.TRACE_WITH_GIVEN_GRADIENT
                ),
                transports=name,
                is_recorded=bool(own_flux and (own_flux.equation_of, own_flux.div, own_flux.sign) == (name, div, 1)),
                label=location,
            )
            yield self._new(f"div({printed_vector(components)})", divergence)


def own_divergence(name: str) -> str:
    """Return the name of the argument that is the divergence of a species' own flux."""
    return f"div(the flux of {name})"
