"""The local discontinuous Galerkin (LDG) form of -div(kappa grad u - b u), after Cockburn and Shu (1998).

The gradient p is a second unknown. For all polynomials w and v on each cell, with n the outward normal,

    (p, w) = -(u, div w) + <u_hat, w.n>,
    a(u, v) = (kappa p - b u, grad v) - <(kappa p)_hat.n - (b u)_hat.n, v>.

The diffusive fluxes alternate: on each face, u_hat is u on the outer side, and (kappa p)_hat.n is kappa p.n on the
inner side minus tau times the jump [u] = u_inner - u_outer. On a Dirichlet boundary, u_outer is the value g. Each space
chooses the sides and the penalty tau >= 0, in its `_choose_fluxes`. On most faces of a box, tau is zero.

The first equation gives p = D u cell by cell, where the space supplies the discrete gradient D. Because the fluxes
alternate, the same D appears in the second, which becomes

    a(u, v) = (kappa D u, D v) - (b u, grad v) + sum over the faces of <tau [u] + (b u)_hat.n - inflow, [v]>.

`ldg_terms` is that formula. It computes with the dual numbers of `duals.py`, so it gives the residual and the matrix
alike. If v is 0 in the domain and has the outer trace 1 on a boundary, -a(u, v) is the outflow there. The steady
coefficients are at the end of this file, and those that depend on t or u are in `varying.py`.

Only the steady part on a box does not pass through here. `box/lines.py` forms the same matrix faster, so a change to
the form must be made there too. A test fails until it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from ..model.functions import Array
from .duals import ZERO, Dual, where
from .faces import Faces
from .operators import DiscreteOperator

# A term (T, f) stands for the sum over T's points of f T(v), where v is the test function. Its residual is T^T f.
Term = tuple[DiscreteOperator, Dual]


@dataclass(frozen=True)
class Operators:
    """All that the weak form needs of a space. The mass matrix is the identity, so (p, w) is a plain dot product."""

    gradient: Mapping[int, DiscreteOperator]  # This is D along each axis. It gives p as a state.
    # This is the tensor kappa at the nodes. If kappa depends on t or u, it is the factor that depends on neither.
    kappa: Mapping[tuple[int, int], Array]
    values: DiscreteOperator  # This gives u at the cells' quadrature points.
    weighted_derivative: Mapping[int, DiscreteOperator]  # These give dv/dx_a there, times the quadrature weights.
    faces: Sequence[Faces]


class Solution(ABC):
    """The function u at which the form is evaluated."""

    @abstractmethod
    def __call__(self, operator: DiscreteOperator) -> Dual:
        """Return the operator applied to u and to its boundary values."""

    def traces(self, faces: Faces) -> tuple[Dual, Dual]:
        """Return u on the inner and on the outer side. Beyond a boundary that gives a flux, u is taken to continue."""
        inner = self(faces.inner)
        return inner, where(faces.is_natural, inner, self(faces.outer))


U = TypeVar("U", bound=Solution, contravariant=True)


class Diffusivity(Protocol[U]):
    """A factor that some `entries` (a, b) of kappa have in common, besides their values in `Operators.kappa`."""

    entries: Collection[tuple[int, int]]

    def times_gradient(self, u: U, gradient: DiscreteOperator) -> Dual:
        """Return the factor times one component of p."""

    def penalty(self, u: U, faces: Faces) -> Dual:
        """Return these entries' part of tau [u]."""


class Velocity(Protocol[U]):
    """A velocity b, which has components along these `axes`."""

    axes: Collection[int]

    def times_u(self, u: U, values: DiscreteOperator, a: int) -> Dual:
        """Return b_a u at the cells' quadrature points."""

    def normal_fluxes(self, u: U, faces: Faces) -> tuple[Dual, Dual, Array | float]:
        """Return b.n u on the inner side and on the outer, and a bound on the speed of waves across the face."""


def ldg_terms(
    u: U,
    operators: Operators,
    diffusivities: Sequence[Diffusivity[U]],
    velocity: Velocity[U] | None,
    inflow: Callable[[U, Faces], Dual] | None,
) -> Iterator[Term]:
    """Yield the terms of a(u, v). `inflow` gives what the conditions of the natural boundaries let in."""
    gradient = operators.gradient
    for kappa in diffusivities:
        for a, b in kappa.entries:
            yield gradient[a], operators.kappa[a, b] * kappa.times_gradient(u, gradient[b])
    if velocity:
        for a in velocity.axes:
            yield operators.weighted_derivative[a], -velocity.times_u(u, operators.values, a)
    for faces in operators.faces:
        flux = sum((kappa.penalty(u, faces) for kappa in diffusivities), ZERO)
        if velocity:
            flux += faces.is_open * lax_friedrichs(u, velocity, faces)
        if inflow:
            flux -= inflow(u, faces)
        yield faces.jump, faces.areas * flux


def lax_friedrichs(u: U, velocity: Velocity[U], faces: Faces) -> Dual:
    """Return the local Lax-Friedrichs flux (b u)_hat.n. With the speed |b.n|, it is the upwind flux."""
    inner_flux, outer_flux, speed = velocity.normal_fluxes(u, faces)
    inner, outer = u.traces(faces)
    return 0.5 * (inner_flux + outer_flux + speed * (inner - outer))


class TrialFunction(Solution):
    """The unknown u of a linear form. It has no values, so the terms carry only the form's matrix."""

    def __call__(self, operator: DiscreteOperator) -> Dual:
        return Dual(np.zeros(()), {(operator, 0): 1.0})


@dataclass
class SteadyDiffusivity:
    """A kappa that depends on the place alone, and so lies wholly in `Operators.kappa`."""

    entries: Collection[tuple[int, int]]

    def times_gradient(self, u: Solution, gradient: DiscreteOperator) -> Dual:
        return u(gradient)

    def penalty(self, u: Solution, faces: Faces) -> Dual:
        return sum(faces.penalty.values(), np.zeros(())) * u(faces.jump)


class SteadyVelocity:
    """A velocity that depends on the place alone."""

    def __init__(self, in_cells: Mapping[int, Array], normal: Mapping[Faces, Array]) -> None:
        """Take b_a at the cells' quadrature points, and b.n on each set of faces, as the mean of the two sides."""
        self.axes: Collection[int] = list(in_cells)
        self._in_cells = in_cells
        self._normal = normal

    def times_u(self, u: Solution, values: DiscreteOperator, a: int) -> Dual:
        return self._in_cells[a] * u(values)

    def normal_fluxes(self, u: Solution, faces: Faces) -> tuple[Dual, Dual, Array]:
        speed = self._normal[faces]
        inner, outer = u.traces(faces)
        return speed * inner, speed * outer, np.abs(speed)


def steady_inflow(u: Solution, faces: Faces) -> Dual:
    """Return g - r u on the Neumann, Robin and flux boundaries."""
    return faces.is_natural * u(faces.outer) - faces.robin * u(faces.inner)
