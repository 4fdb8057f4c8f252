"""The normal form of an equation: like terms collected, the leading term positive, and no needless singularity."""

from dataclasses import replace

from ..errors import InputError
from ..expressions.algebra import plus
from ..expressions.derivatives import NoDerivativeRule, derivative
from ..expressions.tree import Node, variables_of
from ..model.kernels import Derivative, Integral, PowerLaw
from .calculus import collected, in_time
from .domain import Domain
from .fluxes import Species, flux_terms, own_flux
from .kernels import power_law
from .operators import Div, InTime, Partial, all_leaves, leaves
from .sums import linear_form, product

# With rl of the order a on the other side, u starts like t^(1 - a), and its steps must cover about 6 / (1 - a) decades.
# Above this order, integrating the equation saves more steps than its new kernels cost.
_HIGH_ORDER = 0.75
# Of the two ends of a line, the one whose condition comes first here is the inflow of a steady flow.
_INFLOW_KINDS = ("dirichlet", "flux", "robin", "neumann")


def in_normal_form(species: Species, domain: Domain) -> Species:
    """Return the species with its equation in the normal form."""
    if species.tree is None:
        return species
    name = species.name
    sign = _leading_sign(replace(species, tree=collected(species.tree, name, domain)), domain)
    tree = collected(product(sign, species.tree), name, domain)
    # A point source, a derived source, and a flux that has a kernel in it would all have to be integrated too.
    has_kernel_in_flux = any(div.has_kernel for div in all_leaves(tree, Div))
    if not (species.has_point_source or species.is_manufactured or has_kernel_in_flux):
        tree = _integrated(tree, domain, species.label)
    return replace(species, tree=tree)


def _leading_sign(species: Species, domain: Domain) -> float:
    """Return the sign of the leading term, which decides which side is upwind.

    That term is the highest derivative of the species in time. In a constraint, it is minus the laplacian; or else a
    first derivative, from the inflow on; or else the species itself.
    """
    name = species.name
    tree = species.tree
    assert tree is not None
    coefficients, _ = linear_form(tree, leaves(tree, InTime))
    derivatives = [leaf for leaf in leaves(tree, InTime) if leaf in coefficients and not leaf.operator.is_integral]
    if derivatives := [leaf for leaf in derivatives if name in variables_of(leaf.operand)]:
        leading = max(derivatives, key=lambda leaf: leaf.operator.order)
        return domain.sign_of(coefficients[leading]) * domain.sign_of(_slope(leading.operand, name))
    if (flux := own_flux(species, [species], domain)) and flux.standard.kappa:
        return flux.sign
    speeds = _speeds(tree, name, domain)
    if speeds and not all_leaves(tree, InTime):
        axes = [a for a, is_periodic in enumerate(species.periodic) if not is_periodic]
        for n, a in enumerate(axes):
            lower, upper = (_INFLOW_KINDS.index(end.kind) for end in species.boundaries[2 * n : 2 * n + 2])
            if a in speeds and lower != upper:
                return domain.sign_of(speeds[a]) * (1 if lower < upper else -1)
        if _slope(tree, name) == 0.0:
            raise InputError(
                f"{species.label}: it is of first order in space, and does not show which way {name} is carried. "
                "Give a dirichlet value only where it enters a box, and neumann at the other end."
            )
    return domain.sign_of(_slope(tree, name))


def _speeds(tree: Node, name: str, domain: Domain) -> dict[int, Node]:
    """Return the factor of the species' first derivative along each axis, or nothing if it has higher ones."""
    speeds = {leaf.axis: _slope(tree, leaf) for leaf in leaves(tree, Partial) if leaf.operand == name}
    for div in leaves(tree, Div):
        for term in flux_terms(div, name, domain):
            if term.gradient_of == name or all_leaves(term.tree, Div):
                return {}
            speeds[term.axis] = plus(speeds.get(term.axis, 0.0), product(_slope(tree, div), _slope(term.tree, name)))
    return {a: speed for a, speed in speeds.items() if speed != 0.0}


def _slope(tree: Node, variable: str) -> Node:
    try:
        return derivative(tree, variable)
    except NoDerivativeRule:
        return 1.0


def _integrated(tree: Node, domain: Domain, label: str) -> Node:
    """Return an equation with rl of the highest order a, divided by s^a, if that pays. Otherwise return it as it is.

    For example, u_t = rl(u_xx, a) + f becomes caputo(u, 1 - a) = u_xx + integral(f, a), a named model if f is 0.
    """
    coefficients, rest = linear_form(tree, leaves(tree, InTime))
    kernels = [leaf for leaf in leaves(tree, InTime) if leaf in coefficients]
    of_rl = [leaf for leaf in kernels if leaf.operator.starts_empty and leaf.operator.order > 0]
    if not of_rl or all_leaves(rest, InTime) or not all(_is_plain(leaf) for leaf in kernels):
        return tree
    a = max(leaf.operator.order for leaf in of_rl)
    terms = [in_time(power_law("integral", a, 0.0, label), rest, label)]
    for leaf in kernels:
        order = leaf.operator.order - a
        is_empty = leaf.operator.starts_empty
        if not (variables_of(coefficients[leaf]) <= domain.of_place and (order >= -1 if is_empty else order > 0)):
            return tree
        image = leaf.operand
        if order:
            image = in_time(
                power_law("integral" if is_empty else "caputo", abs(order), 0.0, label), image, leaf.location
            )
        terms.append(product(coefficients[leaf], image))
    integrated = plus(*terms)
    has_integrals = any(leaf.operator.is_integral for leaf in leaves(integrated, InTime))
    is_mobile_immobile = not any(all_leaves(leaf, Div) for leaf in kernels)
    # A named model would take a factor on the derivative for a storage, which changes the meaning of the mass.
    derivatives = [leaf for leaf in kernels if not leaf.operator.starts_empty]
    has_storage = not all(
        isinstance(coefficients[leaf], float) and leaf.operand in domain.species for leaf in derivatives
    )
    pays = a > _HIGH_ORDER or not (has_integrals or has_storage)
    return integrated if pays and not is_mobile_immobile else tree


def _is_plain(leaf: InTime) -> bool:
    """Return whether an operator's symbol is a power of s, up to the first, and it has no other kernel within it."""
    kernel = leaf.operator.kernel
    is_power = isinstance(kernel, Derivative | Integral) or (isinstance(kernel, PowerLaw) and kernel.is_one_power)
    return is_power and leaf.operator.order <= 1 and not (leaf.operator.tempering or all_leaves(leaf.operand, InTime))
