"""The option -tldg_manufacture, which derives all the data of a problem from its exact solution."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..equations.domain import Domain
from ..equations.fluxes import prescribed_flux
from ..equations.manufactured import ExactSolution
from ..equations.named import printed_equation
from ..equations.operators import Partial
from ..equations.parser import parse_equation
from ..equations.sums import product, simplified
from ..equations.terms import Equation
from ..errors import InputError
from ..expressions.algebra import Combination, node_of, plus
from ..expressions.parser import Expression
from ..expressions.structure import conditions, substituted
from ..expressions.tree import Node, variables_of
from ..model.boundaries import Boundary
from ..model.functions import Function
from ..model.problem import Problem
from ..model.terms import Source, Term
from .values import Values

_LABEL = "-tldg_manufacture"
_DERIVED = ("initial", "initial_rate", "initial_point", "source_point")


def wants_manufacture(values: Values) -> bool:
    """Return whether the data are to be derived. The option is stored only if it is given."""
    return "manufacture" in values.given and values.get("manufacture")


def prepare_species(values: Values, problem: Problem, domain: Domain) -> Node | None:
    """Check the options of one species, once they have been read. Return the tree of its named model, if it has one."""
    if not isinstance(problem.exact, Expression):
        raise InputError(f'{_LABEL}: it needs the exact solution of {problem.name}, as in -tldg_exact "t^2*sin(x)".')
    if any("t" in variables_of(condition) for condition in conditions(problem.exact.tree)):
        raise values.error("exact", f"{_LABEL} cannot differentiate a jump or a kink in t. Give a smooth solution.")
    for name in [name for name in {**values.given, **values.resolved} if name in _DERIVED or _is_boundary_value(name)]:
        if name in values.given:
            raise values.error(name, f"{_LABEL} derives all the data from the exact solution. Remove one of the two.")
        values.discard(name)  # A default that was stored would count as given when the run is repeated.
    if problem.equation_label:
        return None
    equation = printed_equation(values.resolved, problem.name, problem.dimension)
    if equation.omitted:
        raise values.error(equation.omitted[0], f"{_LABEL} cannot derive a source with this. Remove one of the two.")
    return parse_equation(equation.text, _LABEL, problem.name, domain, values.names_in_expressions())


def _is_boundary_value(name: str) -> bool:
    return name.startswith("bc_") and name.endswith("_value")


def manufactured(
    problems: Sequence[Problem], named: Mapping[str, Node], equations: Mapping[str, Equation], domain: Domain
) -> list[Problem]:
    """Return the problems with the data for their exact solutions. `named` has the trees of the named models."""
    trees = {problem.name: node_of(problem.exact) for problem in problems if problem.exact}
    solution = ExactSolution(trees, domain, _LABEL)
    return [_Derivation(problem, equations.get(problem.name), solution, domain).problem(named) for problem in problems]


class _Derivation:
    """The derivation of the data of one species."""

    def __init__(self, problem: Problem, equation: Equation | None, solution: ExactSolution, domain: Domain) -> None:
        self._problem = problem
        self._equation = equation
        self._solution = solution
        self._domain = domain

    def problem(self, named: Mapping[str, Node]) -> Problem:
        problem = self._problem
        residual = self._solution.value_of(self._equation.tree if self._equation else named[problem.name])
        if not (self._equation or (isinstance(problem.porosity, float) and problem.porosity == 1)):
            residual = product(residual, ("/", 1.0, node_of(problem.porosity)))  # A source is for a volume of water.
        return replace(
            problem,
            terms=tuple(self._term(term, residual) for term in problem.terms),
            boundaries=tuple(self._boundary(i, boundary) for i, boundary in enumerate(problem.boundaries)),
            initial=self._function(substituted(self._solution.value_of(problem.name), {"t": 0.0}), "initial state"),
        )

    def _function(self, tree: Node, what: str) -> Function:
        label = f"the {what} in {_LABEL}"
        tree = simplified(tree)
        if variables_of(tree) <= {*self._domain.of_data, *self._domain.species}:
            return Expression(tree, label)
        assert self._problem.exact is not None
        return Combination(tree, label, [self._problem.exact])

    def _term(self, term: Term, residual: Node) -> Term:
        if isinstance(term.operand, Source):
            return Term(Source(self._function(plus(node_of(term.operand.density), residual), "source")))
        if term.initial_rate is not None:
            return replace(
                term, initial_rate=self._function(self._solution.rate_of(self._problem.name), "initial rate")
            )
        return term

    def _boundary(self, i: int, boundary: Boundary) -> Boundary:
        problem = self._problem
        tree: Node = problem.name
        if boundary.kind != "dirichlet":
            if problem.mesh:
                raise InputError(f"{_LABEL}: on a mesh, it derives only dirichlet values. Give -tldg_bc dirichlet.")
            if self._equation and not self._equation.own_flux:
                return boundary
            axis = problem.boundary_axes[i]
            if axis == 0 and self._domain.curvature and i == 0 and problem.coordinates[0].start == 0:
                return boundary  # The face at radius 0 has no area.
            outward = 1.0 if i % 2 else -1.0
            tree = plus(
                product(outward, self._prescribed_component(boundary.kind, axis)), product(boundary.robin, problem.name)
            )
        return replace(boundary, value=self._function(self._solution.value_of(tree), "boundary value"))

    def _prescribed_component(self, kind: str, axis: int) -> Node:
        """Return one component of the vector whose outward normal component a natural condition gives."""
        problem = self._problem
        name = problem.name
        if self._equation and self._equation.own_flux:
            return prescribed_flux(self._equation.own_flux, name, kind, self._domain)[axis]
        kappa = problem.diffusion.kappa
        diffusive = [
            product(node_of(entry), Partial.of(name, b, _LABEL)) for (a, b), entry in kappa.items() if a == axis
        ]
        carried = product(-1.0, node_of(problem.advection.velocity[axis]), name) if kind == "flux" else 0.0
        return plus(*diffusive, carried)
