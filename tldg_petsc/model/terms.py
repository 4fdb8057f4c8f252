"""The terms of an equation. The equation of each species is

    sum over j of  S_j(d/dt) [ T_j(u) ] = 0.

Each term applies a kernel in time, S_j, to an operand T_j, which is an expression in space. An operand is either
pointwise or the divergence of a flux. For example, the mobile-immobile model is this list of terms:

    Term(Storage(), Derivative())                                            du/dt
    Term(Storage(beta, is_immobile=True), PowerLaw(...), starts_empty=True)  beta D^alpha u
    Term(Diffusion(kappa))                                                   -div(kappa grad u)
    Term(Advection(b))                                                       div(b u)
    Term(Reaction(c))                                                        c u
    Term(Source(f))                                                          -f

A porous medium has a porosity theta, and a stream has a cross-section in its place. It multiplies each pointwise
operand, since those are given for a unit volume of water. The operands in divergence form hold the true fluxes, so
their kappa and b already include theta.

The package `options` builds the list from a named model, and `equations` builds it from an equation that is typed. No
other package knows the models' names. Whatever a typed equation has beyond the operands above becomes one `Formula`,
which is a tree whose branches may be terms again. For example, u_t = rl(u_xx, 0.4) + f is

    Term(Source(f))                                        -f
    Term(Diffusion(1))                                     This only defines the own flux, -grad u.
    Term(Formula(a + b)), with the arguments
        a = Term(Formula(u), Derivative())                 du/dt
        b = Term(Formula(c), PowerLaw(...), starts_empty)  -D^0.4 u_xx, where c = OwnDivergence("u")
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from .functions import Field, Function
from .kernels import Derivative, Identity, Kernel, VaryingPowerLaw

# A tensor holds a symmetric matrix's entries by their two axes. It has the whole diagonal, and both of any other pair
# of entries unless they are zero.
Tensor = Mapping[tuple[int, int], Field]


@dataclass(frozen=True)
class Storage:
    """The amount that is held in a unit volume: capacity * u, or m(u) if there is a nonlinear `isotherm` m.

    What is held decays at the first-order rate `decay`. In an immobile zone, the concentration also grows at the rate
    `production`.
    """

    capacity: float | Field = 1.0
    is_immobile: bool = False  # The mass in an immobile zone is recorded as a series of its own.
    isotherm: Function | None = None
    decay: float | Field = 0.0
    production: Function | None = None


@dataclass(frozen=True)
class Diffusion:
    """The operand -div(kappa grad u)."""

    kappa: Tensor


@dataclass(frozen=True)
class Advection:
    """The operand div(b u), where the velocity b has a component for each axis."""

    velocity: tuple[Field, ...]
    # The discharge of a porous medium or a stream is integrated accurately, so that a flow that balances does so in
    # the scheme too. Any other velocity is only sampled at the quadrature points, which is cheaper.
    is_discharge: bool = False
    may_diverge: bool = False  # This is set for a drift, which unlike a flow of water need not balance.


@dataclass(frozen=True)
class LateralInflow:
    """The operand max(-div b, 0) u - max(div b, 0) c, where c is the `concentration`.

    So water enters with that concentration where the discharge b grows, and leaves with u where it falls.
    """

    concentration: Function


@dataclass(frozen=True)
class Reaction:
    """The operand rate * u."""

    rate: Field


@dataclass(frozen=True)
class Source:
    """The operand -f, where f is the `density`."""

    density: Function


@dataclass(frozen=True)
class PointSource:
    """The operand -rate(t) delta(x - point)."""

    point: tuple[float, ...]
    rate: Function


@dataclass(frozen=True, eq=False)
class Formula:
    """A pointwise `function` of place, time, the species and some `arguments`, which are the results of operators.

    A formula that `transports` a species is a sum of the terms of its equation, or of those under a kernel. Any first
    derivatives in it are upwinded.
    """

    function: Function
    arguments: Mapping[str, "Argument"] = field(default_factory=dict)
    transports: str = ""
    species: str = ""  # This is set if the function is just that species.

    def walk(self) -> Iterator["Formula"]:
        """Yield every formula in this tree once, each after those in its own arguments."""
        inner = (formula for argument in self.arguments.values() for formula in operands_of(argument))
        yield from dict.fromkeys(own for formula in inner for own in formula.walk())
        yield self


@dataclass(frozen=True, eq=False)
class Gradient:
    """The derivative of an operand along one axis, by the discrete gradient of this species.

    The operand is the species itself, unless the domain is periodic and needs no boundary values.
    """

    operand: Formula
    axis: int
    species: str


@dataclass(frozen=True, eq=False)
class Divergence:
    """The divergence of a flux, which has a component along some axes, by the discrete operators of this species.

    The flux passes through the `open_boundaries`, and is zero on the others. It stands in the equation of the species
    that it `transports`, and is upwinded in that.
    """

    flux: Mapping[int, Formula]
    species: str
    open_boundaries: frozenset[int]
    # On these open boundaries, the flux takes the normal derivative of `species` from its natural condition.
    given_boundaries: frozenset[int]
    transports: str
    is_recorded: bool  # This says whether it counts in the series of that species' outflows.
    label: str


@dataclass(frozen=True, eq=False)
class OwnDivergence:
    """The divergence of a species' own flux, which is the flux to which its boundary conditions refer.

    It is the sum of that species' `Diffusion` and `Advection`. Once any formula has it as an argument, those two
    operands count only there, and no longer as terms of their own.
    """

    species: str
    label: str


Operand = Storage | Diffusion | Advection | LateralInflow | Reaction | Source | PointSource | Formula


@dataclass(frozen=True)
class Term:
    """One term, S(d/dt) [ T(u) ]. With r = s + tempering, its Laplace transform is S(r) (T^ - T(0) / r).

    So a tempering lambda makes the term exp(-lambda t) S(d/dt) [exp(lambda t) T], as in the paper. A term that
    `starts_empty` leaves out T(0), which turns Caputo's derivative into that of Riemann and Liouville. An order above 1
    also needs the `initial_rate` du/dt.
    """

    operand: Operand
    kernel: Kernel | VaryingPowerLaw = field(default_factory=Identity)
    tempering: float = 0.0
    starts_empty: bool = False
    initial_rate: Field | None = None

    @property
    def acts_in_time(self) -> bool:
        return not isinstance(self.kernel, Identity)

    @property
    def storage(self) -> Storage:
        """Return the operand of one of a problem's `time_terms`."""
        assert isinstance(self.operand, Storage)
        return self.operand

    @property
    def formula(self) -> Formula:
        """Return the operand of a term that is the argument of a formula."""
        assert isinstance(self.operand, Formula)
        return self.operand

    @property
    def fixed_kernel(self) -> Kernel:
        """Return the kernel. If its order varies, return the ordinary derivative, whose order bounds it."""
        return Derivative() if isinstance(self.kernel, VaryingPowerLaw) else self.kernel


Argument = Gradient | Divergence | OwnDivergence | Term


def operands_of(argument: Argument) -> list[Formula]:
    """Return the formulas on which the operator of an argument acts."""
    match argument:
        case Gradient():
            return [argument.operand]
        case Divergence():
            return list(argument.flux.values())
        case Term():
            return [argument.formula]
    return []
