"""The recognition of the terms in time that a named model has too.

Such terms act on what is stored, and are the same everywhere but for a factor. They allow uniform steps, the fast
solvers and the reduced basis. They are recognised only if all the kernels of an equation are among them:

    c caputo(m(u), a, lambda)                 one derivative of any order below 2, which may vary
    the sum of c_k caputo(m(u), a_k, lambda)  orders up to 1, or a density of orders, or power laws with one cutoff
    c dt(m(u)) + beta S[u]                    a mobile and an immobile zone, where S is a power law or a sum of zones
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..expressions.algebra import plus
from ..expressions.parser import Expression
from ..expressions.structure import substituted
from ..expressions.tree import Node, variables_of
from ..model.kernels import Derivative, FirstOrderExchange, Integral, Kernel, PowerLaw, VaryingPowerLaw
from ..model.terms import Storage, Term
from .domain import Domain
from .operators import InTime, all_leaves, leaves
from .sums import linear_form, number_and_factors, product


class _KernelTerm(NamedTuple):
    """The term weight * factor * S[amount], where the weight is a number and the factor depends on the place."""

    weight: float
    factor: Node
    kernel: Kernel | VaryingPowerLaw
    tempering: float
    starts_empty: bool
    amount: Node


class Recognised(NamedTuple):
    """The terms in time, and the rest of the equation."""

    terms: tuple[Term, ...]
    rest: Node


def recognise(tree: Node, name: str, domain: Domain, label: str) -> Recognised | None:
    """Return the terms in time of the equation of the species `name`, if a named model has them too."""
    coefficients, rest = linear_form(tree, leaves(tree, InTime))
    if all_leaves(rest, InTime) or not coefficients:
        return None
    found = []
    for leaf, coefficient in coefficients.items():
        assert isinstance(leaf, InTime)
        if not (variables_of(coefficient) <= domain.of_place and _is_stored(leaf.operand, name, domain)):
            return None
        number, others = number_and_factors(coefficient)
        operator = leaf.operator
        found.append(
            _KernelTerm(
                number, product(*others), operator.kernel, operator.tempering, operator.starts_empty, leaf.operand
            )
        )
    builder = _Builder(name, domain, label)
    if terms := builder.of_one_zone(found):
        return Recognised(terms, rest)
    return builder.of_two_zones(found, rest)


def _is_stored(amount: Node, name: str, domain: Domain) -> bool:
    """Return whether an operand can be an amount that is stored: it rises from 0 with the species."""
    variables = variables_of(amount)
    if name not in variables or not variables <= domain.of_place | {name}:
        return False
    at_zero, at_small = (domain.sample(substituted(amount, {name: value})) for value in (0.0, 1e-9))
    return at_zero == 0 and at_small > 0


class _Builder:
    """The builder of the terms in time of one species, for each of the forms above."""

    def __init__(self, name: str, domain: Domain, label: str) -> None:
        self._name = name
        self._domain = domain
        self._label = label

    def _storage(self, factor: Node, amount: Node) -> Storage | None:
        """Return the storage factor * amount, or None unless the factor is positive."""
        if self._domain.sign_of(factor) < 0:
            return None
        label = f"the amount that is stored in {self._label}"
        coefficients, rest = linear_form(amount, {self._name})
        if rest != 0.0:
            return Storage(isotherm=Expression(product(factor, amount), label))
        capacity = product(factor, coefficients[self._name])
        return Storage(capacity if isinstance(capacity, float) else Expression(capacity, label))

    def of_one_zone(self, found: Sequence[_KernelTerm]) -> tuple[Term, ...]:
        """Return the one term of a sum of Caputo derivatives of one amount, or no term if that is not what is found."""
        first = found[0]
        shared = {(own.factor, own.tempering, own.amount) for own in found}
        alike = len(shared) == 1 and not any(own.starts_empty for own in found)
        kernel = _sum_of_power_laws(found)
        factor = first.factor
        if len(found) == 1 and isinstance(first.kernel, VaryingPowerLaw):
            kernel = first.kernel
            factor = product(first.weight, factor)
        storage = self._storage(factor, first.amount)
        if not (alike and kernel and storage):
            return ()
        if isinstance(kernel, PowerLaw) and kernel.order > 1 and (len(found) > 1 or kernel.order == 2):
            return ()
        return (Term(storage, kernel, first.tempering),)

    def of_two_zones(self, found: Sequence[_KernelTerm], rest: Node) -> Recognised | None:
        """Return the terms of the mobile-immobile model, if that is what is found."""
        mobile = [own for own in found if isinstance(own.kernel, Derivative)]
        others = [own for own in found if not isinstance(own.kernel, Derivative)]
        if len(mobile) != 1 or not others:
            return None
        first = others[0]
        if {(own.amount, own.starts_empty, own.factor) for own in others} != {
            (self._name, first.starts_empty, first.factor)
        }:
            return None
        exchanges = [_as_exchange(own) for own in others]
        kernels = [own for own, _ in exchanges]
        kernel = _sum_of_power_laws(kernels) or _sum_of_zones(kernels)
        strength = first.factor
        if len(others) == 1 and isinstance(first.kernel, VaryingPowerLaw) and not first.tempering:
            kernel = first.kernel
            strength = product(first.weight, strength)
        elif isinstance(kernel, PowerLaw) and len(kernel.orders) == 1 and kernel.orders[0] > 0:
            strength = product(float(kernel.strengths[0] / kernel.orders[0]), strength)
            kernel = replace(kernel, strengths=kernel.orders)
        storage = self._storage(product(mobile[0].weight, mobile[0].factor), mobile[0].amount)
        zones = self._storage(strength, self._name)
        if not (kernel and storage and zones) or any(own.tempering for own in kernels):
            return None
        if isinstance(kernel, PowerLaw) and kernel.order > 1:
            return None
        loss = product(sum(rate for _, rate in exchanges), first.factor, self._name)
        exchange = Term(replace(zones, is_immobile=True), kernel, starts_empty=first.starts_empty)
        return Recognised((Term(storage, Derivative()), exchange), plus(rest, loss))


def _as_exchange(found: _KernelTerm) -> tuple[_KernelTerm, float]:
    """Return a term as an exchange, whose symbol is 0 at s = 0, and the rate of the loss that makes up the difference.

    For rl and integral, the symbol (s + lambda)^a is split into (s + lambda)^a - lambda^a and lambda^a.
    """
    rate = found.tempering
    if not (found.starts_empty and rate and isinstance(found.kernel, PowerLaw | Integral)):
        return found, 0.0
    order = found.kernel.order
    sign = float(np.sign(order))
    kernel: Kernel = PowerLaw.caputo([order], sign, rate)
    if order == -1:
        kernel = FirstOrderExchange(np.array([rate]), np.array([rate**-2]))
    return found._replace(weight=sign * found.weight, kernel=kernel, tempering=0.0), found.weight * rate**order


def _sum_of_power_laws(found: Sequence[_KernelTerm]) -> Kernel | VaryingPowerLaw | None:
    """Return one kernel for some power laws that have positive weights and the same cutoff."""
    ordinary = PowerLaw.caputo([1.0], 1.0, 0.0)
    kernels = [ordinary if isinstance(own.kernel, Derivative) else own.kernel for own in found]
    laws = [law for law, own in zip(kernels, found) if isinstance(law, PowerLaw) and own.weight > 0]
    if len(laws) < len(found) or len({law.cutoff for law in laws}) > 1:
        return None
    strengths = [own.weight * law.strengths for law, own in zip(laws, found)]
    return PowerLaw(np.concatenate([law.orders for law in laws]), np.concatenate(strengths), laws[0].cutoff)


def _sum_of_zones(found: Sequence[_KernelTerm]) -> FirstOrderExchange | None:
    """Return one kernel for some zones of first-order exchange that have positive weights."""
    zones = [(own.weight, own.kernel) for own in found if isinstance(own.kernel, FirstOrderExchange) and own.weight > 0]
    if len(zones) < len(found):
        return None
    capacities = [weight * zone.capacities for weight, zone in zones]
    return FirstOrderExchange(np.concatenate([zone.rates for _, zone in zones]), np.concatenate(capacities))
