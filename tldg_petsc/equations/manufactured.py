"""The method of manufactured solutions: the data with which given expressions solve a system exactly."""

from collections.abc import Mapping
from dataclasses import replace

from ..errors import InputError
from ..expressions.algebra import node_of, plus
from ..expressions.derivatives import NoDerivativeRule, derivative
from ..expressions.structure import substituted
from ..expressions.tree import Node, make, variables_of
from ..model.kernels import Integral, PowerLaw, VaryingPowerLaw
from .calculus import divergence_by_chain_rule, partial
from .domain import Domain
from .exponentials import KernelImage, NoExpansion, expansion, grouped, power_law_of
from .operators import Div, InTime, Partial, TimeOperator, leaves
from .sums import product


class ExactSolution:
    """The trees of the exact solutions of all the species. Messages begin with the `label`."""

    def __init__(self, trees: Mapping[str, Node], domain: Domain, label: str) -> None:
        self._trees = trees
        self._domain = domain
        self._label = label
        self._images: dict[str, KernelImage] = {}

    def value_of(self, tree: Node) -> Node:
        """Return the function of place and time that a tree with species and operators becomes."""
        return substituted(tree, {leaf: self._of_leaf(leaf) for leaf in leaves(tree, str)})

    def _of_leaf(self, leaf: str) -> Node:
        if isinstance(leaf, Partial):
            return partial(self.value_of(leaf.operand), leaf.axis, self._with_images(), self._label)
        if isinstance(leaf, Div):
            fluxes = [[*map(self.value_of, own.components)] for own in leaf.fluxes if own.role != "for boundaries"]
            return plus(*(divergence_by_chain_rule(own, self._with_images(), self._label) for own in fluxes))
        if isinstance(leaf, InTime):
            return self._in_time(leaf)
        return self._trees.get(leaf, leaf)

    def _with_images(self) -> Domain:
        """Return the domain, in which the images under kernels count as data."""
        return replace(self._domain, of_time=("t", *self._images))

    def rate_of(self, name: str) -> Node:
        """Return the derivative of a species in time at t = 0."""
        try:
            terms = grouped(expansion(self._trees[name]))
        except NoExpansion:
            return substituted(self._derivative(self._trees[name]), {"t": 0.0})
        if any(0 < power < 1 for own in terms.values() for power, _ in own):
            raise InputError(f"{self._label}: the exact solution has no finite rate at t = 0. Use powers from 1 on.")
        rates = {
            factor: sum(c * (rate if power == 0 else power == 1) for (power, rate), c in own.items())
            for factor, own in terms.items()
        }
        return plus(*(product(float(rate.real), factor) for factor, rate in rates.items()))

    def _derivative(self, tree: Node) -> Node:
        try:
            if variables_of(tree).isdisjoint(self._images):
                return derivative(tree, "t")
        except NoDerivativeRule:
            pass
        raise self._refusal("this derivative in time")

    def _refusal(self, what: str) -> InputError:
        return InputError(
            f"{self._label}: it cannot derive {what}. Write the exact solution as a sum of terms h(x) t^p exp(mu t), "
            "with sin or cos of t only if p is whole; or give the source yourself."
        )

    def _in_time(self, leaf: InTime) -> Node:
        operator = leaf.operator
        operand = self.value_of(leaf.operand)
        kernel = operator.kernel
        if operator.is_ordinary or (isinstance(kernel, PowerLaw) and kernel.orders.tolist() in ([1], [2])):
            for _ in range(round(operator.order)):
                operand = plus(self._derivative(operand), product(operator.tempering, operand))
            return operand
        try:
            if not variables_of(operand).isdisjoint(self._images):
                raise NoExpansion
            groups = grouped(expansion(operand))
            return plus(*(product(factor, self._image(operator, terms)) for factor, terms in groups.items()))
        except NoExpansion:
            raise self._refusal(f"the term at {leaf.location.partition(', at ')[2]}") from None

    def _image(self, operator: TimeOperator, terms: dict[tuple[float, complex], complex]) -> Node:
        """Return the result of an operator on a sum of terms c t^p exp(mu t)."""
        kernel = operator.kernel
        initial_values = 0 if operator.starts_empty else 2 if isinstance(kernel, PowerLaw) and kernel.order > 1 else 1
        for power, rate in terms:
            is_whole = float(power).is_integer()
            if power <= -1 or (power < initial_values - 1 and power != 0) or (rate.imag and not is_whole):
                raise NoExpansion
        order: Node | None = None
        if isinstance(kernel, VaryingPowerLaw):
            order = node_of(kernel.order)
        elif isinstance(kernel, Integral) or (isinstance(kernel, PowerLaw) and kernel.is_one_power):
            order = kernel.order
        if order is not None and all(rate == -operator.tempering for _, rate in terms):
            powers = [product(c.real, power_law_of(p, order, initial_values)) for (p, _), c in terms.items()]
            return product(plus(*powers), make("exp", product(-operator.tempering, "t")))
        if isinstance(kernel, VaryingPowerLaw):
            raise NoExpansion
        label = f"{self._label}, term {len(self._images) + 1}"
        self._images[label] = KernelImage(terms, kernel, operator.tempering, initial_values, label)
        return node_of(self._images[label])
