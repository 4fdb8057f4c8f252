"""Measurements of a state on a mesh: its moments, its values at points, and its distance from a function."""

from collections.abc import Sequence

import numpy as np

from ...mesh.finder import Finder, Found
from ...mesh.reference_simplex import quadrature
from ...model.functions import Array, Function
from ...model.problem import Problem
from ...runtime.norms import joined_norms, local_norm
from ...runtime.parallel import MPI, allreduce, collective_errors
from ..moments import statistics
from .cells import Cells, batches


class Moments:
    """The rows `factors`, which give this rank's part of the integrals of u, u x_a and u x_a^2 about `origin`."""

    def __init__(self, cells: Cells, problem: Problem) -> None:
        self.origin = np.array([(axis.start + axis.end) / 2 for axis in problem.coordinates])
        self.volume = float(allreduce(cells.comm, cells.volumes[cells.own].sum()))
        self.count = 1 + 2 * cells.dimension
        points, weights = quadrature(cells.dimension, cells.basis.degree + 4)
        rule = cells.basis.values(points) * weights[:, None]
        parts = []
        for own in batches(cells.own, 9 * len(weights)):
            x = np.moveaxis(cells.shapes[own].place(points) - self.origin, -1, 0)
            parts.append(np.concatenate([x, x**2]) * cells.shapes[own].metric(points)[1] @ rule / cells.roots[own])
        self.factors = np.concatenate([cells.roots[None, cells.own], np.concatenate(parts, axis=1)]).reshape(
            self.count, -1
        )

    def summarise(self, sums: Array, norms: Array) -> tuple[Array, Array, Array]:
        """Return the mass, and each axis's centre and variance, given a row of summed moments for each level."""
        first, second = np.split(sums[:, 1 : self.count], 2, axis=1)
        return statistics(sums[:, 0], first, second, norms, self.origin, self.volume)


def own_cells_at(cells: Cells, points: Sequence[Sequence[float]]) -> Found:
    """Return the own cells that hold the points. Ghosts are searched too, so that all ranks judge a face alike."""
    found = Finder(cells.shapes)(np.array(points))
    own = found.cells < len(cells.own)
    return Found(found.points[own], found.cells[own], found.places[own])


class Probes:
    """The values at some points. A point on a face takes the first cell in the file, and other ranks give zero."""

    def __init__(self, cells: Cells, points: Sequence[Sequence[float]]) -> None:
        found = own_cells_at(cells, points)
        size = cells.basis.size
        ids = cells.part.ids[found.cells]
        firsts = np.full(len(points), np.iinfo(np.int64).max)
        np.minimum.at(firsts, found.points, ids)
        own = ids == allreduce(cells.comm, firsts, MPI.MIN)[found.points]
        self.indices = np.zeros((len(points), size), np.intp)
        self.weights = np.zeros((len(points), size))
        self.indices[found.points[own]] = found.cells[own, None] * size + np.arange(size)
        self.weights[found.points[own]] = cells.basis.values(found.places[own]) / cells.roots[found.cells[own]]

    def __call__(self, state: Array) -> Array:
        """Return the value at each point."""
        return np.einsum("pi,pi->p", state[self.indices], self.weights)


def point_mass(cells: Cells, point: Sequence[float]) -> Array:
    """Return the projection of a unit mass at a point. The cells that touch the point take equal parts of it."""
    found = own_cells_at(cells, [point])
    state = np.zeros((len(cells.own), cells.basis.size))
    state[found.cells] = cells.basis.values(found.places) / cells.roots[found.cells]
    return np.ravel(state / allreduce(cells.comm, len(found.cells)))


def distance(cells: Cells, state: Array, exact: Function, t: float) -> tuple[float, float]:
    """Return the L2 norms of `state` minus `exact`, and of `exact`."""
    points, weights = quadrature(cells.dimension, 2 * cells.basis.degree + 4)
    values = cells.basis.values(points).T
    norms = np.zeros(2)
    state = state.reshape(len(cells.own), -1)
    with collective_errors(cells.comm):
        for own in batches(cells.own, 9 * len(weights)):
            roots = np.sqrt(cells.shapes[own].metric(points)[1] * weights)
            theirs = cells.sample(exact, own, points, t=t)
            ours = state[own] / cells.roots[own] @ values
            norms = np.hypot(norms, [local_norm(roots * (ours - theirs)), local_norm(roots * theirs)])
    error, size = joined_norms(cells.comm, norms)
    return float(error), float(size)


def refine(coarse: Cells, state: Array, fine: Cells) -> Array:
    """Return a state, exactly, on cells that are the coarse ones or their children, with a degree no lower."""
    values = state.reshape(len(coarse.own), -1) / coarse.roots[coarse.own]
    children = len(fine.own) // len(coarse.own)
    if children == 1:
        return np.ravel(values @ coarse.basis.values(fine.basis.nodes).T * fine.roots[fine.own])
    parts = []
    for own in batches(fine.own, fine.basis.size**2):
        places = coarse.shapes[own // children].invert(fine.shapes[own].place(fine.basis.nodes))
        parts.append(np.einsum("cpi,ci->cp", coarse.basis.values(places), values[own // children]) * fine.roots[own])
    return np.concatenate(parts).ravel()


def leaked_fraction(cells: Cells, kappas: Array, problem: Problem, duration: float) -> float:
    """Return the fraction of the smoothest mode that is lost within this time, given kappas[cell, axis].

    Slanted faces turn some of a strong diffusion into the direction of a weaker one. That error is smooth, so no jump
    between the cells shows it.
    """
    degree = cells.basis.degree
    widths = np.ptp(cells.shapes.vertices[cells.own], axis=1)
    volumes = cells.volumes[cells.own]
    lengths = np.array([axis.end - axis.start for axis in problem.coordinates])
    excess = ((kappas[:, None] - kappas[..., None]).clip(min=0) / widths[:, None] ** 2).max(axis=2) * widths**2
    # This formula for the diffusivity that leaks was fitted to the decay of cosines on meshes from Gmsh.
    leaks = (0.05 if degree else 2.5) * excess * (widths / (5 * lengths)) ** (2 * max(degree, 1))
    leak, kappa = allreduce(cells.comm, [volumes @ leaks, volumes @ kappas]) / allreduce(cells.comm, volumes.sum())
    return min(1.0, float(np.max(leak / np.maximum(kappa, lengths**2 / (np.pi**2 * duration)))))
