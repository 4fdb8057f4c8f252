"""What a system of typed equations must be like for its solution to be determined."""

from collections.abc import Mapping

from ..errors import InputError
from ..expressions.tree import Node, variables_of
from ..model.functions import depends_on
from ..model.kernels import PowerLaw, VaryingPowerLaw
from .domain import Domain
from .fluxes import Species
from .operators import Div, InTime, Operator, Partial, all_leaves, leaves, order_in_space
from .sums import linear_form


def check_equation(species: Species, system: Mapping[str, Species]) -> None:
    """Refuse an equation that does not determine its species, or whose boundary conditions cannot be stated."""
    tree = species.tree
    assert tree is not None
    name = species.name
    if name not in all_leaves(tree, str):
        raise InputError(
            f"{species.label}: the equation of {name} does not have {name} in it. Give each species the equation that "
            "determines it."
        )
    for leaf in all_leaves(tree, Operator):
        if isinstance(leaf, Partial | Div):
            _check_boundaries(leaf, species, system)
    is_held = any(own.kind == "dirichlet" or own.robin or name in own.value.variables for own in species.boundaries)
    if not (is_held or _has_value_of(tree, name) or _is_read_elsewhere(species, system)):
        raise InputError(
            f"{species.label}: it has only derivatives of {name} in space, so with these boundaries it fixes {name} "
            f"only up to a constant. Give it a dirichlet or robin boundary, or add a small multiple of {name}."
        )


def _check_boundaries(leaf: Partial | Div, species: Species, system: Mapping[str, Species]) -> None:
    if order_in_space(leaf) > 2 and not (species.periodic and all(species.periodic)):
        raise InputError(
            f"{leaf.location}: a derivative of order {order_in_space(leaf)} needs more boundary conditions than "
            "one species has. Make the domain periodic, or write a pair of equations, as in -tldg_species u,w with "
            '-tldg_w_equation "w = laplacian(u)".'
        )
    for other in (system[name] for name in all_leaves(leaf, str) if name in system):
        if other.periodic != species.periodic and (isinstance(leaf, Partial) or not all_leaves(leaf, Partial)):
            raise InputError(
                f"{leaf.location}: {other.name} is differentiated in the equation of {species.name}, so the two must "
                "be periodic along the same axes. Give both boundary conditions; -tldg_bc is periodic by default."
            )


def _has_value_of(tree: Node, name: str) -> bool:
    """Return whether the species occurs in the tree other than through its derivatives in space."""
    for leaf in leaves(tree, str):
        inner = leaf.operands if isinstance(leaf, InTime | Div) else ()
        if leaf == name or any(_has_value_of(operand, name) for operand in inner):
            return True
    return False


def _is_read_elsewhere(species: Species, system: Mapping[str, Species]) -> bool:
    """Return whether the value of a species enters another constraint, which may then fix it."""
    return any(
        other.tree is not None and not all_leaves(other.tree, InTime) and _has_value_of(other.tree, species.name)
        for other in system.values()
        if other is not species
    )


def needed_rates(tree: Node, domain: Domain) -> dict[str, str]:
    """Return the species whose rates at t = 0 an equation needs, each with the location of a term that needs it."""
    needed: dict[str, str] = {}
    for leaf in all_leaves(tree, InTime):
        operator = leaf.operator
        if operator.starts_empty:
            continue
        inner = [own for own in all_leaves(leaf.operand, InTime) if own.operator.is_ordinary]
        is_wave = isinstance(operator.kernel, PowerLaw) and operator.order > 1
        for operand in [leaf.operand] if is_wave else inner:
            needed = {name: leaf.location for name in all_leaves(operand, str) if name in domain.species} | needed
    return needed


def is_linear_and_steady(tree: Node, domain: Domain) -> bool:
    """Return whether a tree is affine in the species, with coefficients and kernels that do not depend on t."""
    unknown = [leaf for leaf in leaves(tree, str) if not set(all_leaves(leaf, str)).isdisjoint(domain.species)]
    coefficients, rest = linear_form(tree, unknown)
    if not variables_of(rest).isdisjoint(unknown):
        return False
    for leaf, coefficient in coefficients.items():
        kernel = leaf.operator.kernel if isinstance(leaf, InTime) else None
        if isinstance(kernel, VaryingPowerLaw) and depends_on(kernel.order, "t"):
            return False
        operands = leaf.operands if isinstance(leaf, Operator) else ()
        if not (
            variables_of(coefficient) <= domain.of_place and all(is_linear_and_steady(own, domain) for own in operands)
        ):
            return False
    return True
