"""The lists of terms for a system in which some species have typed equations.

Whatever a named model could state becomes the same term as there. So an equation that matches a named model has no
formula, and takes the same path through the solvers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..errors import InputError
from ..expressions.algebra import plus
from ..expressions.parser import Expression
from ..expressions.tree import Node, variables_of
from ..model.functions import Field
from ..model.terms import Advection, Diffusion, Reaction, Source, Term
from .checks import check_equation, is_linear_and_steady, needed_rates
from .domain import Domain
from .fluxes import OwnFlux, Species, own_flux
from .formulas import FormulaBuilder, own_divergence
from .normal_form import in_normal_form
from .sums import expanded_terms, linear_form, product, sum_of_like_terms
from .time_terms import recognise


class Equation(NamedTuple):
    """The equation of one species, which is that its `tree` is zero, and the terms that it stands for."""

    tree: Node
    terms: tuple[Term, ...]
    own_flux: OwnFlux | None
    is_flux_in_formula: bool
    is_linear: bool  # This says whether it is linear, with coefficients that do not depend on t.
    needs_rate: bool


def build_equations(given: Sequence[Species], rates: Mapping[str, Field], domain: Domain) -> dict[str, Equation]:
    """Return the equation of each species that has a typed one. `rates` has the initial rates that are given."""
    system = {own.name: in_normal_form(own, domain) for own in given}
    trees = {name: own.tree for name, own in system.items() if own.tree is not None}
    for name in trees:
        check_equation(system[name], system)
    needed = {name: location for tree in trees.values() for name, location in needed_rates(tree, domain).items()}
    _require_rates(needed, rates, system, domain)
    own_fluxes = {name: own for name in trees if (own := own_flux(system[name], list(system.values()), domain))}
    parts = {name: _Parts(system[name], system, own_fluxes, domain) for name in trees}
    in_formulas = {name for own in parts.values() for name in own.fluxes_in_formula()}
    return {
        name: Equation(
            tree=tree,
            terms=parts[name].terms(name in in_formulas, rates[name] if name in needed else None),
            own_flux=own_fluxes.get(name),
            is_flux_in_formula=name in in_formulas,
            is_linear=is_linear_and_steady(tree, domain),
            needs_rate=name in needed,
        )
        for name, tree in trees.items()
    }


def _require_rates(
    needed: Mapping[str, str], rates: Mapping[str, Field], system: Mapping[str, Species], domain: Domain
) -> None:
    for name, location in needed.items():
        tree = system[name].tree
        if tree is None or name not in needed_rates(tree, domain):
            raise InputError(
                f"{location}: this needs the rate of {name} at t = 0, which is given only for an equation of an order "
                f"above 1. Write the term with d{name}/dt taken from the equation of {name}."
            )
        if name not in rates:
            option = f"-tldg_{name.lower()}_initial_rate" if len(system) > 1 else "-tldg_initial_rate"
            raise InputError(
                f"{location}: an order above 1 needs the rate d{name}/dt at t = 0. Give it, as in {option} 0."
            )


class _Parts:
    """One equation, divided into the terms in time of a named model, its own flux, and the rest."""

    def __init__(
        self,
        species: Species,
        system: Mapping[str, Species],
        own_fluxes: Mapping[str, OwnFlux],
        domain: Domain,
    ) -> None:
        assert species.tree is not None
        self._name = species.name
        self._label = species.label
        self._domain = domain
        self._own_flux = own_fluxes.get(species.name)
        self._builder = FormulaBuilder(species, system, own_fluxes, domain)
        found = recognise(species.tree, species.name, domain, species.label)
        self._time_terms = found.terms if found else ()
        self._tree = self._builder.with_arguments(found.rest if found else species.tree)

    def _without_own_flux(self) -> Node:
        """Return the tree without the divergence of the own flux, if that is simply one of its terms."""
        coefficients, rest = linear_form(self._tree, {own_divergence(self._name)})
        return rest if list(coefficients.values()) == [1.0] else self._tree

    def fluxes_in_formula(self) -> set[str]:
        """Return the species whose own fluxes this equation needs as the arguments of formulas."""
        return self._builder.own_fluxes_in(self._without_own_flux())

    def terms(self, is_flux_in_formula: bool, rate: Field | None) -> tuple[Term, ...]:
        """Return all the terms.

        If a formula uses the own flux, the row that the space assembles must hold only that flux. Reactions then go
        into the formula, and only the sources in x and t stay outside.
        """
        domain = self._domain
        tree = self._tree if is_flux_in_formula else self._without_own_flux()
        allowed = domain.of_data if is_flux_in_formula else {*domain.of_data, *domain.species}
        terms = expanded_terms(tree, variables_of(tree) - domain.of_data)
        pointwise = [term for term in terms if variables_of(term) <= allowed]
        rest = plus(*(term for term in terms if not variables_of(term) <= allowed))
        time_terms = [replace(term, initial_rate=rate) for term in self._time_terms]
        formula = Term(self._builder.formula(rest, self._label), initial_rate=None if time_terms else rate)
        formulas = [formula] if rest != 0.0 or not time_terms else []
        return (*time_terms, *self._flux_terms(), *self._pointwise_terms(pointwise), *formulas)

    def _flux_terms(self) -> list[Term]:
        axes = range(self._domain.dimension)
        own = self._own_flux
        entries = {(a, a): 0.0 for a in axes} | dict(own.standard.kappa if own else {})
        # Equal entries are one function, which tells the spaces that the diffusion is isotropic.
        functions = {tree: Expression(tree, f"the diffusivity in {self._label}") for tree in entries.values()}
        velocity = own.standard.velocity if own else {}
        components = tuple(Expression(velocity.get(a, 0.0), f"the velocity in {self._label}") for a in axes)
        return [
            Term(Diffusion({key: functions[tree] for key, tree in entries.items()})),
            Term(Advection(components, may_diverge=True)),
        ]

    def _pointwise_terms(self, terms: Sequence[Node]) -> list[Term]:
        """Return the reaction and the source. If they are not linear in the species, all is in the source."""
        name = self._name
        forms = [linear_form(term, self._domain.species) for term in terms]
        rates = [coefficients[name] for coefficients, _ in forms if name in coefficients]
        others = [term for term, (coefficients, _) in zip(terms, forms) if name not in coefficients]
        if any(name in variables_of(term) for term in others):
            rates = []
            others = list(terms)
        return [
            Term(Reaction(Expression(sum_of_like_terms(*rates), f"the rate of loss in {self._label}"))),
            Term(Source(Expression(plus(*(product(-1.0, own) for own in others)), f"the source in {self._label}"))),
        ]
