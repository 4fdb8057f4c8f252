"""The rules by which operators act on trees.

A gradient is taken by the chain rule, down to the gradients of the species, since only those have boundary values. A
divergence is kept whole, so that the scheme conserves what it carries. A kernel in time commutes with both, and is
moved outside them, so that it acts on a single field and the LDG operators within it are the usual ones. For example:

    grad(u^2)               becomes   2 u grad(u)
    dx(u^2)                           div([u^2])
    u_xy                              div([u_y, u_x]) / 2
    laplacian(x*u)                    div(x grad(u) + [u])
    div(x*rl(grad(u), a))             rl(div(x grad(u)), a)
"""

from collections.abc import Sequence

from ..errors import InputError
from ..expressions.algebra import plus
from ..expressions.derivatives import NoDerivativeRule, derivative
from ..expressions.tree import PIECEWISE_CONSTANT, Node, make, variables_of
from ..model.functions import depends_on
from ..model.kernels import VaryingPowerLaw
from .domain import Domain
from .kernels import composed_with_dt
from .notation import printed
from .operators import Div, Flux, InTime, Operator, Partial, TimeOperator, all_leaves, leaves, order_in_time
from .sums import expanded_terms, linear_form, multiple_of, number_and_factors, power_of, product, raised, split_product


def in_time(operator: TimeOperator, operand: Node, location: str) -> Node:
    """Return an operator in time applied to an operand. A Caputo derivative of dE/dt becomes one of a higher order."""
    if operand == 0.0:
        return 0.0
    if operator.order + order_in_time(operand) > 2:
        raise InputError(f"{location}: the order in time is above 2. Give the rate a name, as a species of its own.")
    if not operator.starts_empty:
        if isinstance(operand, InTime) and operand.operator.is_ordinary and (higher := composed_with_dt(operator)):
            return InTime.of(higher, operand.operand, location)
        for inner in all_leaves(operand, InTime):
            if not (inner.operator.is_ordinary or inner.operator.is_integral):
                raise InputError(
                    f"{location}: this derivative needs the initial value of the fractional derivative within it, "
                    "which is not known. Write one derivative of the total order, or use rl for the outer one."
                )
    return InTime.of(operator, operand, location)


def partial(tree: Node, axis: int, domain: Domain, location: str) -> Node:
    """Return the derivative along an axis, by the chain rule."""
    coordinate = domain.axes[axis]
    varying = [name for name in leaves(tree, str) if name not in domain.of_data]
    if (jump := _jump(tree, {coordinate, *domain.regions, *varying}, domain)) is not None:
        raise InputError(
            f"{location}: {printed(jump)} has a jump, so it has no derivative in space. Put such a coefficient "
            "outside the gradient, as in div(k*grad(u)), or write a kink with min, max or abs."
        )
    try:
        chain = [product(derivative(tree, name), _of_leaf(name, axis, domain, location)) for name in varying]
        return plus(*chain, derivative(tree, coordinate))
    except NoDerivativeRule:
        raise InputError(f"{location}: gamma and ml have no rule for a derivative in space. Write it out.") from None


def _jump(tree: Node, variables: set[str], domain: Domain) -> Node | None:
    """Return a part of the tree that jumps as these variables change, if there is one."""
    if not isinstance(tree, tuple):
        return tree if tree in domain.regions else None
    if tree[0] in (*PIECEWISE_CONSTANT, "mod") and variables_of(tree) & variables:
        return tree
    return next((found for part in tree[1:] if (found := _jump(part, variables, domain)) is not None), None)


def _of_leaf(leaf: str, axis: int, domain: Domain, location: str) -> Node:
    if isinstance(leaf, InTime):
        if not _is_uniform(leaf.operator, domain):
            raise InputError(f"{location}: an order that varies in space cannot stand within a gradient. Move it out.")
        return in_time(leaf.operator, partial(leaf.operand, axis, domain, location), leaf.location)
    if not isinstance(leaf, Partial):
        return Partial.of(leaf, axis, location)
    if leaf.axis == axis:
        return _cartesian_divergence({axis: leaf}, domain, location)
    # A mixed derivative is made symmetric, so that it can be part of a tensor of diffusion.
    other = Partial.of(leaf.operand, axis, location)
    return _cartesian_divergence({axis: product(0.5, leaf), leaf.axis: product(0.5, other)}, domain, location)


def _is_uniform(operator: TimeOperator, domain: Domain) -> bool:
    return not (isinstance(operator.kernel, VaryingPowerLaw) and depends_on(operator.kernel.order, domain.of_place))


def conservative_partial(tree: Node, axis: int, domain: Domain, location: str, is_nested: bool) -> Node:
    """Return dx(tree), as a divergence unless it is that of a single field. See `divergence` for `is_nested`."""
    operand = tree
    while isinstance(operand, InTime):
        operand = operand.operand
    if isinstance(operand, str) or (is_nested and not _has_gradient(tree)):
        return partial(tree, axis, domain, location)
    return _cartesian_divergence({axis: tree}, domain, location)


def _has_gradient(*trees: Node) -> bool:
    return any(all_leaves(tree, Partial) or all_leaves(tree, Div) for tree in trees)


def _cartesian_divergence(components: dict[int, Node], domain: Domain, location: str) -> Node:
    """Return the sum of the derivatives of the components. A divergence along a radius has another term besides."""
    flux = [components.get(a, 0.0) for a in range(domain.dimension)]
    return plus(divergence(flux, domain, location, False), product(-1.0, _radial_term(flux, domain)))


def _radial_term(flux: Sequence[Node], domain: Domain) -> Node:
    return product(float(domain.curvature), flux[0], make("/", 1.0, "x"))


def divergence_by_chain_rule(flux: Sequence[Node], domain: Domain, location: str) -> Node:
    return plus(*(partial(own, a, domain, location) for a, own in enumerate(flux)), _radial_term(flux, domain))


def divergence(flux: Sequence[Node], domain: Domain, location: str, is_nested: bool) -> Node:
    """Return the divergence of a flux.

    If it `is_nested` within another derivative in space, and the flux has no gradient, the chain rule is used. The
    whole is then the divergence of first derivatives, which is the form that the LDG method needs. The chain rule
    also serves a flux that is known beforehand.
    """
    is_known = all(
        variables_of(own) <= domain.of_data and _jump(own, {*domain.of_place}, domain) is None for own in flux
    )
    if is_known or (is_nested and not _has_gradient(*flux)):
        return divergence_by_chain_rule(flux, domain, location)
    plain: list[list[Node]] = [[] for _ in flux]
    moved: list[list[Node]] = [[] for _ in flux]
    under_kernels: dict[tuple[str, Node], tuple[InTime, list[Node]]] = {}
    for a, component in enumerate(flux):
        kernels = leaves(component, InTime)
        for term in expanded_terms(component, kernels):
            leaf, coefficient = multiple_of(term, kernels) or ("", 1.0)
            steady, timed = split_product(coefficient, domain.of_place)
            if isinstance(leaf, InTime) and variables_of(timed) <= {"t"} and _is_uniform(leaf.operator, domain):
                _, inner = under_kernels.setdefault((leaf.operator.notation, timed), (leaf, [0.0] * len(flux)))
                inner[a] = plus(inner[a], product(steady, leaf.operand))
                moved[a].append(term)
            else:
                plain[a].append(term)
    fluxes = [
        Flux(tuple(plus(*terms) for terms in plain), location),
        Flux(tuple(plus(*terms) for terms in moved), location, "for boundaries"),
    ]
    fluxes = [own for own in fluxes if any(component != 0.0 for component in own.components)]
    outside = [
        product(
            timed, in_time(leaf.operator, _under_a_kernel(divergence(inner, domain, location, False)), leaf.location)
        )
        for (_, timed), (leaf, inner) in under_kernels.items()
    ]
    return plus(Div.of(*fluxes) if fluxes else 0.0, *outside)


def _under_a_kernel(tree: Node) -> Node:
    """Return a sum of divergences and kernels, with the fluxes of the former marked as moved out of a kernel."""
    coefficients, rest = linear_form(tree, leaves(tree, Div))
    terms = [rest]
    for div, coefficient in coefficients.items():
        assert isinstance(div, Div)
        if fluxes := [own._replace(role="under a kernel") for own in div.fluxes if own.role != "for boundaries"]:
            terms.append(product(coefficient, Div.of(*fluxes)))
    return plus(*terms)


def collected(tree: Node, name: str, domain: Domain) -> Node:
    """Return the equation of the species `name` with its like terms collected, also under its kernels.

    A factor that is the same everywhere goes into the divergence that it multiplies, and divergences with the same
    other factors become one. A term such as b*u_x or u*u_x, which is the derivative of a flux, joins the divergence
    that has no other factor. If the sum has no divergence at all, such a term becomes one.
    """
    coefficients, rest = linear_form(tree, leaves(tree, Operator))
    terms = []
    fluxes: dict[Node, list[Flux]] = {} if all_leaves(tree, Div) else {1.0: []}
    for leaf, coefficient in sorted(coefficients.items(), key=lambda item: isinstance(item[0], Partial)):
        if isinstance(leaf, Div):
            uniform, outer = split_product(coefficient, {"t"})
            fluxes.setdefault(outer, []).extend(_scaled(flux, uniform) for flux in leaf.fluxes)
        elif isinstance(leaf, Partial) and 1.0 in fluxes and (flux := _antiderivative(leaf, coefficient, name, domain)):
            fluxes[1.0].append(flux)
        elif isinstance(leaf, InTime) and _has_gradient(leaf.operand):
            number, others = number_and_factors(coefficient)
            operand = collected(product(number, leaf.operand), name, domain)
            terms.append(product(*others, in_time(leaf.operator, operand, leaf.location)))
        else:
            terms.append(product(coefficient, leaf))
    return plus(*terms, *(product(outer, Div.of(*group)) for outer, group in fluxes.items() if group), rest)


def _scaled(flux: Flux, factor: Node) -> Flux:
    return flux._replace(components=tuple(product(factor, component) for component in flux.components))


def _antiderivative(gradient: Partial, coefficient: Node, name: str, domain: Domain) -> Flux | None:
    """Return the flux of a term P(u) u_x, if P is a sum of powers c u^n whose factors c do not depend on x."""
    powers = [power_of(term, name) for term in expanded_terms(coefficient, {name})]
    allowed = {"t", *domain.axes} - {domain.axes[gradient.axis]}
    is_radial = gradient.axis == 0 and domain.curvature
    if gradient.operand != name or is_radial or not all(n >= 0 and variables_of(c) <= allowed for n, c in powers):
        return None
    flux = plus(*(product(1 / (n + 1), c, raised(name, n + 1)) for n, c in powers))
    return Flux(tuple(flux if a == gradient.axis else 0.0 for a in range(domain.dimension)), gradient.location)
