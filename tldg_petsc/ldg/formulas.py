"""The evaluation of a `Formula`. Each part of its tree becomes a field of values at the nodes, as a dual number.

A gradient is the discrete gradient D of `weak_form.py`, and a function acts node by node. `divergences.py` and
`hamiltonian.py` give the other derivatives in space their numerical fluxes, and the stepper applies the kernels.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ..model.functions import Array
from ..model.terms import Argument, Divergence, Formula, Gradient, OwnDivergence, Term
from .chain_rule import ChainRule
from .coefficient import Coefficient, EvaluationContext
from .divergences import Divergences, Outflows
from .duals import Dual, chain_rule
from .evaluation import Matrices
from .field_operators import FieldOperators, Jumps, SpeciesOperators
from .hamiltonian import Hamiltonian, nonlinear_gradients
from .interface import Space

# The stepper supplies this function. Given a term and the values of its operand, it returns the values of the term, and
# their derivative with respect to those of the operand, which is called the gain.
KernelAction = Callable[[Term, Array], tuple[Array, Array | float]]


class DiscreteFormulas:
    """All that the formulas of a system need of its spaces."""

    def __init__(self, spaces: Sequence[Space], nodes: dict[str, Array], final_time: float, cleanup: ExitStack) -> None:
        first = spaces[0]
        self.final_time = final_time
        names = tuple(space.problem.name for space in spaces)
        self.nodes = nodes
        self.one = first.one
        self.matrices = Matrices(first.comm, first.size, cleanup)
        self.coefficients = {
            formula: Coefficient(formula.function, (*names, *formula.arguments))
            for space in spaces
            for formula in space.problem.formulas
        }
        self.nonlinear_gradients = {formula: nonlinear_gradients(formula) for formula in self.coefficients}
        # While this is set, each function is replaced by its tangent at t = 0. The `rates` are the tangents' slopes.
        self.is_linearised_in_time = False
        self.rates = {
            formula: Coefficient(rate, tuple(own.unknowns))
            for formula, own in self.coefficients.items()
            if "t" in formula.function.variables and (rate := formula.function.derivative("t"))
        }
        arguments = [argument for space in spaces for argument in space.problem.arguments]
        has_derivatives = any(isinstance(own, Gradient | Divergence) for own in arguments)
        self.species = {space.problem.name: SpeciesOperators(space) for space in spaces if has_derivatives}


class FormulaFields:
    """The fields of the formulas for one state of the species. Each is computed once. All ranks must ask alike.

    Attributes:
        partials: the derivatives of each formula with respect to its variables. They are all there if a `ChainRule`
            has been given, and otherwise only where the terms on the faces need them.
        gains: the gain of each kernel, by its operand.
        outflows: this rank's part of the fluxes through the boundaries that the series record.
    """

    def __init__(
        self,
        discrete: DiscreteFormulas,
        context: EvaluationContext,
        species: Mapping[str, Dual],
        own_divergences: Mapping[str, Dual],
        apply_kernel: KernelAction,
        chain: ChainRule | None,
        uniform: Mapping[str, float],
    ) -> None:
        self._discrete = discrete
        self.operators = FieldOperators(
            discrete.species, discrete.matrices, discrete.one, context, species, chain, uniform
        )
        self._own_divergences = own_divergences
        self._apply_kernel = apply_kernel
        self._formulas: dict[Formula, Dual] = {}
        self._arguments: dict[int, Dual] = {}
        self.partials: dict[Formula, dict[str, Array]] = {}
        self.gains: dict[Formula, Array | float] = {}
        self.outflows: Outflows = {}

    def of(self, formula: Formula) -> Dual:
        """Return the field of a formula."""
        if formula not in self._formulas:
            self._formulas[formula] = self._field(formula)
        return self._formulas[formula]

    def _field(self, formula: Formula) -> Dual:
        if formula.species:
            self.partials[formula] = {formula.species: np.ones(len(self._discrete.one))}
            return self.operators.fields[formula.species]
        hamiltonian = Hamiltonian(formula, self)
        names = self._discrete.coefficients[formula].unknowns
        variables = hamiltonian.centred({name: self.variable(formula, name) for name in names})
        with_partials = bool(hamiltonian.gradients or self.operators.chain) or not formula.transports
        field = self._pointwise(formula, variables, with_partials)
        return sum(hamiltonian.dissipation(variables, self._discrete.nonlinear_gradients[formula]), field)

    def _pointwise(self, formula: Formula, fields: Mapping[str, Dual], with_partials: bool) -> Dual:
        """Return a formula's function of these fields, and note its `partials` if they are wanted."""
        discrete = self._discrete
        variables = {name: Dual(own.value, {name: 1.0} if with_partials else {}) for name, own in fields.items()}
        rate = discrete.rates.get(formula) if discrete.is_linearised_in_time else None
        context = replace(self.operators.context, t=0.0) if rate else self.operators.context
        result = discrete.coefficients[formula](context, discrete.nodes, variables)
        if rate:
            result += rate(context, discrete.nodes, variables) * self.operators.context.t
        self.partials[formula] = result.slopes
        return Dual(result.value, chain_rule((partial, fields[name]) for name, partial in result.slopes.items()))

    def variable(self, formula: Formula, name: str) -> Dual:
        if name not in formula.arguments:
            return self.operators.fields[name]
        argument = formula.arguments[name]
        if id(argument) not in self._arguments:
            self._arguments[id(argument)] = self._argument(argument)
        return self._arguments[id(argument)]

    def _argument(self, argument: Argument) -> Dual:
        match argument:
            case Term():
                operand = self.of(argument.formula)
                values, gain = self._apply_kernel(argument, operand.value)
                self.gains[argument.formula] = gain
                return Dual(values, chain_rule([(gain, operand)]))
            case OwnDivergence():
                return self._own_divergences[argument.species]
            case Gradient():
                gradient = self._discrete.species[argument.species].operators.gradient[argument.axis]
                field, g, _ = self.jumps_of(argument.operand)
                return self.operators.through(field, trial=gradient, g=g)[0]
        return Divergences(self, self._discrete.final_time, self.outflows).of(argument)

    def jumps_of(self, formula: Formula) -> Jumps:
        field = self.of(formula)
        return self.operators.jumps_of_species(formula.species) if formula.species else Jumps(field)
