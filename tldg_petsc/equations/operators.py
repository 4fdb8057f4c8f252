"""The results of operators, as leaves of an expression tree.

Each is a variable whose name is its own notation, such as "dx(u)" or "caputo(u, 0.5)". So a tree stays pointwise, all
the functions of `expressions` apply to it, and two leaves are equal if they mean the same.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeVar

from ..expressions.tree import Node
from ..model.functions import AXES
from ..model.kernels import Derivative, Integral, Kernel, VaryingPowerLaw
from .notation import printed, printed_vector


class Operator(str):
    """The result of an operator. Its `location` says where it stands in the user's text, and begins any message."""

    location: str

    @property
    def operands(self) -> tuple[Node, ...]:
        return ()


class Partial(Operator):
    """The first derivative along an axis. Its operand is a species, or else a `Div`."""

    operand: str
    axis: int

    @classmethod
    def of(cls, operand: str, axis: int, location: str) -> "Partial":
        leaf = cls(f"d{AXES[axis]}({operand})")
        leaf.operand = operand
        leaf.axis = axis
        leaf.location = location
        return leaf

    @property
    def operands(self) -> tuple[Node, ...]:
        return (self.operand,)


class Flux(NamedTuple):
    """The vector within one div, laplacian or dx of the user's text, which stands at `location`.

    A kernel K in time is factored out of a divergence, so that div(K[F]) becomes K[div(F)]. The flux F then has the
    role "under a kernel". The boundary conditions still refer to K[F], so that flux is kept outside the kernel as well,
    with the role "for boundaries". It adds nothing to its divergence.
    """

    components: tuple[Node, ...]
    location: str
    role: Literal["plain", "for boundaries", "under a kernel"] = "plain"


class Div(Operator):
    """The divergence of the sum of some fluxes, in the coordinates of the problem."""

    fluxes: tuple[Flux, ...]

    @classmethod
    def of(cls, *fluxes: Flux) -> "Div":
        texts = [printed_vector(own.components) + ("" if own.role == "plain" else f" ({own.role})") for own in fluxes]
        leaf = cls(f"div({' + '.join(texts)})")
        leaf.fluxes = fluxes
        leaf.location = fluxes[0].location
        return leaf

    @property
    def has_kernel(self) -> bool:
        """Return whether a kernel in time has been factored out of any of the fluxes."""
        return any(flux.role != "plain" for flux in self.fluxes)

    @property
    def operands(self) -> tuple[Node, ...]:
        return tuple(
            component for flux in self.fluxes if flux.role != "for boundaries" for component in flux.components
        )


class TimeOperator(NamedTuple):
    """A kernel with the other fields of its `Term`. In its `notation`, {} stands for the operand."""

    notation: str
    kernel: Kernel | VaryingPowerLaw
    tempering: float = 0.0
    starts_empty: bool = False

    @property
    def order(self) -> float:
        """Return the order at short times. One that varies counts as 1, which bounds it."""
        return 1.0 if isinstance(self.kernel, VaryingPowerLaw) else self.kernel.order

    @property
    def is_integral(self) -> bool:
        return isinstance(self.kernel, Integral)

    @property
    def is_ordinary(self) -> bool:
        return isinstance(self.kernel, Derivative)


class InTime(Operator):
    """An operator in time, applied to an operand."""

    operator: TimeOperator
    operand: Node

    @classmethod
    def of(cls, operator: TimeOperator, operand: Node, location: str) -> "InTime":
        leaf = cls(operator.notation.format(printed(operand)))
        leaf.operator = operator
        leaf.operand = operand
        leaf.location = location
        return leaf

    @property
    def operands(self) -> tuple[Node, ...]:
        return (self.operand,)


Kind = TypeVar("Kind", bound=str)


def leaves(tree: Node, kind: type[Kind]) -> list[Kind]:
    """Return the variables of this kind, each once, in the order in which they stand. All ranks agree on that order."""
    if isinstance(tree, tuple):
        return list(dict.fromkeys(leaf for argument in tree[1:] for leaf in leaves(argument, kind)))
    return [tree] if isinstance(tree, kind) else []


def all_leaves(tree: Node, kind: type[Kind]) -> list[Kind]:
    """Return the variables of this kind at any depth, also within the operands of operators, the outermost first."""
    return list(dict.fromkeys(leaf for level in _levels([tree]) for leaf in level if isinstance(leaf, kind)))


def _levels(trees: list[Node]) -> Iterator[list[str]]:
    while trees:
        level = list(dict.fromkeys(leaf for tree in trees for leaf in leaves(tree, str)))
        yield level
        trees = [operand for leaf in level if isinstance(leaf, Operator) for operand in leaf.operands]


def order_in_space(tree: Node) -> int:
    """Return the order of the highest derivative in space."""
    orders = (
        (not isinstance(leaf, InTime)) + max(map(order_in_space, leaf.operands), default=0)
        for leaf in leaves(tree, Operator)
    )
    return max(orders, default=0)


def order_in_time(tree: Node) -> float:
    """Return the order of the highest derivative in time, or 0 if there is none."""
    orders = (
        (leaf.operator.order if isinstance(leaf, InTime) else 0.0) + max(map(order_in_time, leaf.operands), default=0)
        for leaf in leaves(tree, Operator)
    )
    return max([0.0, *orders])
