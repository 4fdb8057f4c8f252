"""The ways in which a formula depends on the species, which are the terms of its linearisation.

With its coefficients frozen, a formula acts on a mode exp(s t + i k.x) of a species as a sum of terms

    coefficient * S_1(s) ... S_m(s) * (i k_a) ... (i k_b),

with one term for each route from the root of its tree to that species. The orders of those terms say what kind of
equation it is: which term leads in time, whether it carries waves, and whether it diffuses forwards.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from .kernels import Integral
from .problem import Problem
from .terms import Divergence, Formula, Gradient, OwnDivergence, Term


class Dependence(NamedTuple):
    """One term of the linearisation. Its coefficient is the product of the partial derivatives along its `route`."""

    species: str
    kernels: tuple[Term, ...] = ()
    axes: tuple[int, ...] = ()  # These are the axes of its derivatives in space.
    route: tuple[tuple[Formula, str], ...] = ()  # Each step is a formula and the name of one of its variables.
    is_own_flux: bool = False  # If so, the coefficient also has the factor -kappa of the species' own flux.
    label: str = ""  # This names the outermost divergence on the route, for messages.

    @property
    def order(self) -> float:
        """Return the order of the term in time."""
        return sum(term.fixed_kernel.order for term in self.kernels)

    @property
    def is_derivative(self) -> bool:
        """Return whether the term is a derivative in time. One with a bounded kernel is, although its order is 0."""
        return self.order >= 0 and any(not isinstance(term.kernel, Integral) for term in self.kernels)

    def symbol(self, s: Any) -> Any:
        """Return the product of the symbols of the kernels."""
        return math.prod(term.fixed_kernel.symbol(s + term.tempering) for term in self.kernels)


def dependences(problem: Problem) -> list[Dependence]:
    """Return the terms of the linearisation of a problem's formula."""
    return list(_routes(problem.formula, Dependence(""), problem)) if problem.formula else []


def _routes(formula: Formula, so_far: Dependence, problem: Problem) -> Iterator[Dependence]:
    for name in problem.coupling.unknowns:
        if name in formula.function.variables:
            yield so_far._replace(species=name, route=(*so_far.route, (formula, name)))
    for name, argument in formula.arguments.items():
        here = so_far._replace(route=(*so_far.route, (formula, name)))
        if isinstance(argument, Divergence | OwnDivergence):
            here = here._replace(label=here.label or argument.label)
        match argument:
            case Term():
                yield from _routes(argument.formula, here._replace(kernels=(*here.kernels, argument)), problem)
            case Gradient():
                yield from _routes(argument.operand, here._replace(axes=(*here.axes, argument.axis)), problem)
            case Divergence():
                for a, component in argument.flux.items():
                    yield from _routes(component, here._replace(axes=(*here.axes, a)), problem)
            case OwnDivergence():
                for a in range(problem.dimension):
                    yield here._replace(species=argument.species, axes=(*here.axes, a, a), is_own_flux=True)
