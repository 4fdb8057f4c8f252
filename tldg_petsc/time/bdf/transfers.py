"""The terms in time through which one species acts on another, or an exchange acts under a nonlinear isotherm."""

from collections.abc import Sequence

from ...ldg.system import Transfer
from ...model.problem import Problem
from .memory_term import MemoryTerm


def ingrowth(terms: Sequence[MemoryTerm], problems: Sequence[Problem]) -> list[Transfer]:
    """Return the terms -y k C x, by which each daughter gains what its parent loses in the mobile water."""
    names = [problem.name for problem in problems]
    transfers = []
    for daughter, problem in enumerate(problems):
        if problem.parent:
            parent = names.index(problem.parent.name)
            term = terms[parent]
            factor = -problem.parent.fraction * term.memory.decay * term.memory.capacity
            transfers.append(Transfer(daughter, parent, factor, factor * term.differences.u, acts_on_u=False))
    return transfers


def exchanges(terms: Sequence[MemoryTerm]) -> list[Transfer]:
    """Return the parts of each exchange that its own species' history and shift leave out."""
    transfers = []
    for source, term in enumerate(terms):
        if not term.exchange:
            continue
        members = zip(term.exchange.zones.chain.species, term.exchange.shift, term.exchange.history)
        for species, shift, history in members:
            if species != source or term.isotherm:
                transfers.append(Transfer(species, source, shift, 0.0 if species == source else history, True))
    return transfers


def empty_transfers(problems: Sequence[Problem]) -> list[Transfer]:
    """Return a transfer of nothing from each species to each of its descendants, which reserves their entries."""
    names = [problem.name for problem in problems]
    transfers = []
    for descendant, problem in enumerate(problems):
        while problem.parent:
            ancestor = names.index(problem.parent.name)
            transfers.append(Transfer(descendant, ancestor, 0.0, 0.0, acts_on_u=False))
            problem = problems[ancestor]
    return transfers
