"""The Fourier analysis of a system with formulas: whether it is well posed, and whether its modes oscillate.

With the coefficients frozen at a node, the mode exp(s t + i k x) solves the system if det M(s, k) = 0, where the matrix
M holds the symbols of all the terms. For a fixed k, the sign of det M at a large enough s is that of the terms that
lead in time. If the sign is the opposite at a large enough k, then a real root s lies in between, and it grows without
bound as k does. So ever shorter waves grow ever faster, and the problem is ill-posed.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from ..errors import InputError
from ..model.dependence import Dependence
from ..model.functions import Array
from ..runtime.parallel import MPI, allreduce
from .formula_system import FormulaOperator
from .medium import place_of_least

_FAST = 1e30  # The rate s is this multiple of the run's rates, which exceeds any bounded growth.
_SHORT = 1e45  # The wave number is this over the domain's size, so that k^2 outweighs s^2 in any system of units.
_OBLIQUE_ANGLES = np.pi * np.arange(1, 16) / 16  # With mixed derivatives, waves in these directions are tested too.
# The eigenvalues are sampled at these multiples of one over the domain's length, which reach beyond any cells.
_WAVE_NUMBERS = np.geomspace(1, 1e7, 400)
# A mode oscillates if its eigenvalue is further than this angle from the real axis. Below it, BDF5 is always stable.
_STABLE_ANGLE = np.radians(51)

_Terms = list[tuple[Dependence, Array]]


def require_forward_diffusion(operator: FormulaOperator, first_time: float) -> None:
    """Refuse the system if it is ill-posed at its initial state, at which the operator must have been linearised."""
    if not any(problem.moves_along(a) for problem in operator.problems for a in range(problem.dimension)):
        return
    rows = [_all_terms(operator, i) for i in range(len(operator.spaces))]
    # Two faults would cancel in the determinant, so each equation that has no other species' derivatives is tested too.
    names = operator.species
    alone = [[i] for i, row in enumerate(rows) if all(own.species == names[i] or not own.axes for own, _ in row)]
    whole = [list(range(len(rows)))] if len(rows) > 1 else []  # A single equation is among those alone.
    for block in alone + whole:
        terms = [rows[i] for i in block]
        species = [names[i] for i in block]
        for direction in _directions(operator, terms):
            at_short_waves = _sign_at_short_waves(terms, species, direction, _FAST / first_time)
            _refuse_if_negative(operator, at_short_waves * _leading_sign(terms, species, direction), block, terms)


def _directions(operator: FormulaOperator, rows: Sequence[_Terms]) -> Iterator[Array]:
    """Yield wave vectors of about one over the domain's size: along each axis, and between axes that a term mixes."""
    along_axes = np.diag([1 / (axis.end - axis.start) for axis in operator.problems[0].coordinates])
    yield from along_axes
    for a, b in sorted({pair for row in rows for own, _ in row for pair in combinations(sorted(set(own.axes)), 2)}):
        yield from (np.cos(angle) * along_axes[a] + np.sin(angle) * along_axes[b] for angle in _OBLIQUE_ANGLES)


def oscillating_eigenvalues(operator: FormulaOperator) -> Array:
    """Return the eigenvalues of the terms in space that dispersion or a coupling of species turns off the real axis.

    Each coefficient is replaced by its mean, and the constraints are eliminated. Upwinded terms are left out.
    """
    names = operator.species
    evolves = np.array([not problem.is_constraint for problem in operator.problems])
    capacities = [np.sum(np.broadcast_to(own, len(operator.one))) for own in operator.capacities]
    capacities = allreduce(operator.comm, capacities)[evolves] / operator.spaces[0].global_size
    count = operator.spaces[0].global_size
    rows = [
        [(own, allreduce(operator.comm, values.sum()) / count) for own, values in _all_terms(operator, i)]
        for i in range(len(names))
    ]
    found = [np.zeros(0)]
    for a, axis in enumerate(operator.problems[0].coordinates if evolves.any() else ()):
        k = _WAVE_NUMBERS / (axis.end - axis.start)
        matrix = np.zeros((len(k), len(names), len(names)), complex)
        for i, name in enumerate(names):
            for own, mean in rows[i]:
                is_upwinded = own.species == name and len(own.axes) == 1
                if set(own.axes) <= {a} and not (own.kernels or is_upwinded) and (own.axes or not evolves.all()):
                    matrix[:, i, names.index(own.species)] += np.nan_to_num(mean) * (1j * k) ** len(own.axes)
        of_evolving, of_constraints = matrix[:, evolves], matrix[:, ~evolves]
        reduced = of_evolving[:, :, evolves]
        if not evolves.all():
            inverse = np.linalg.pinv(of_constraints[:, :, ~evolves])
            reduced = reduced - of_evolving[:, :, ~evolves] @ inverse @ of_constraints[:, :, evolves]
        found.append(np.linalg.eigvals(reduced / capacities[:, None]).ravel())
    eigenvalues = np.concatenate(found)
    oscillates = np.abs(eigenvalues.imag) > np.tan(_STABLE_ANGLE) * np.abs(eigenvalues.real)
    # A constraint may raise the order of the system, and then the norms of its rows bound nothing.
    largest = (
        allreduce(operator.comm, operator.row_norms.max(), MPI.MAX) / capacities.min() if evolves.all() else np.inf
    )
    eigenvalues = eigenvalues[oscillates & (np.abs(eigenvalues) <= largest)]
    return np.asarray(np.abs(eigenvalues.real) + 1j * np.abs(eigenvalues.imag))


def _all_terms(operator: FormulaOperator, i: int) -> _Terms:
    """Return the linearisation of one equation, including the terms that are not in its formula."""
    problem = operator.problems[i]
    ones = np.ones(len(operator.one))
    terms = [(Dependence(problem.name, (term,)), ones) for term in problem.time_terms]
    terms += [(Dependence(name), slopes) for name, slopes in zip(operator.species, operator.local[i])]
    if not problem.coupling.is_flux_in_formula:
        terms += [(Dependence(problem.name, axes=(a, a), is_own_flux=True), ones) for a in range(problem.dimension)]
    terms += [(own, values) for own, values in operator.linearisation[i] if own.axes or own.is_derivative]
    return [
        (own, -values * operator.own_kappa(operator.species.index(own.species), own.axes[-1]))
        if own.is_own_flux
        else (own, values)
        for own, values in terms
    ]


def _sign_at_short_waves(rows: Sequence[_Terms], species: Sequence[str], direction: Array, s: float) -> Array:
    """Return the sign of det M at each node, for a short wave in this direction. It is 0 unless that is mainly real."""
    matrix = np.zeros((len(rows[0][0][1]), len(rows), len(rows)), complex)
    with np.errstate(all="ignore"):
        for i, row in enumerate(rows):
            terms = [(own, values) for own, values in row if own.species in species and direction[[*own.axes]].all()]
            # The symbols would overflow, so each row is scaled by its largest, by way of their logarithms.
            logs = [np.log(own.symbol(s) + 0j) + np.log(1j * _SHORT * direction[[*own.axes]]).sum() for own, _ in terms]
            for (own, values), factor in zip(terms, np.exp(np.subtract(logs, np.real(logs).max()))):
                matrix[:, i, species.index(own.species)] += factor * values
        phases = np.linalg.slogdet(np.nan_to_num(matrix))[0]
    return np.asarray(np.round(np.nan_to_num(phases).real))


def _leading_sign(rows: Sequence[_Terms], species: Sequence[str], direction: Array) -> Array:
    """Return the product, over the equations, of the sign of the term that leads in time, and then in space."""

    def rank(term: Dependence) -> tuple[bool, float, int]:
        return term.is_derivative, term.order, len(term.axes)

    def factor(term: Dependence) -> float:
        return float(np.sign(term.symbol(_FAST)) * np.prod(1j * direction[[*term.axes]]).real)

    signs = np.ones(len(rows[0][0][1]))
    for name, row in zip(species, rows):
        own = [(term, values) for term, values in row if term.species == name and direction[[*term.axes]].all()]
        leading = np.zeros(len(signs))
        for level in sorted({rank(term) for term, _ in own}):
            total = sum(values * factor(term) for term, values in own if rank(term) == level)
            is_odd = level[2] % 2  # A leading term of an odd order has no sign.
            leading = np.where((total != 0) | is_odd, np.sign(total), leading)
        signs *= leading
    return signs


def _refuse_if_negative(operator: FormulaOperator, signs: Array, block: Sequence[int], rows: Sequence[_Terms]) -> None:
    """Refuse a negative sign. If the coefficients depend on the solution, an undershoot may cause a few of them."""
    is_linear = all(operator.problems[i].is_typed_linear for i in block)
    negative, positive = allreduce(operator.comm, [np.sum(signs < 0), np.sum(signs > 0)])
    if negative > (0 if is_linear else positive):
        terms = [own for row in rows for own, _ in row if own.label]
        label = max(terms, key=lambda own: len(own.axes)).label if terms else operator.problems[block[0]].equation_label
        place = place_of_least(operator.comm, operator.nodes, signs)
        raise InputError(
            f"{label}: the diffusion runs backwards near {place}, so the shortest waves would grow fastest, and the "
            "problem is ill-posed. Check the sign of this term."
        )
