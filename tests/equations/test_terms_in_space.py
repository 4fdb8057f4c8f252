"""Terms in space converge at the order k + 1, and the boundary conditions mean what the manual says."""

import numpy as np
import pytest
from truth import MESHES, orders

from tldg_petsc import solve

IN_1D = "(1 + t^2)*(2 + cos(2*x + 0.3))"
IN_2D = "(1 + t^2)*cos(2*x + 0.3)*exp(y/2)"
PAIR = {"species": "a,b", "a_exact": IN_1D, "b_exact": "(1 + t)*exp(x)"}


def assert_third_order(grids, **options):
    options = {"manufacture": True, "degree": 2, "bc": "dirichlet", "final_time": 0.5, "tol": 1e-7} | options
    errors = [solve(**grid, **options).error for grid in grids]
    assert orders(errors)[0] > 2.8, errors
    assert errors[-1] < 2e-3


LINES = [{"cells": 6}, {"cells": 12}]


@pytest.mark.parametrize(
    "equation",
    [
        "u_t = (1 + x^2)*u_xx",
        "u_t + (1 + x)*u_x = 0",
        "u_t - (1 + x)*u_x = 0",
        "-u_t = (x - 0.5)*u_x",
        "u_t + dx(sin(u/4)) = 0",
        "caputo(u, 0.5) = u_xx + u_x^2",
        "u_t = dx((1 + u_x^2)*u_x)",
        "u_t = div((1 + u^2)*rl(grad(u), 0.5))",
        "u_t = rl(u_xx, 0.3 + 0.2*t)",
        "u - u_xx = 0",
    ],
)
def test_order_in_one_dimension(equation):
    assert_third_order(LINES, equation=equation, exact=IN_1D)


@pytest.mark.parametrize("kind", ["neumann", "robin", "flux"])
@pytest.mark.parametrize(
    "equation",
    [
        "u_t = div((1 + x)*grad(u) + rl(grad(u), 0.4) - [2]*u)",
        "u_t = (1 + x^2)*u_xx",
        "u_t = laplacian(u) + 2*laplacian(u_t)",
        "u_t + dx(sin(u)) = u_xx",
    ],
)
@pytest.mark.sample(every=2)
def test_order_with_natural_conditions(equation, kind):
    assert_third_order(LINES, equation=equation, exact=IN_1D, bc=kind, bc_robin=2 if kind == "robin" else None)


@pytest.mark.parametrize("equation", ["caputo(u, 0.5) = -0.01*u_xxxx", "caputo(u, 0.7) + u*u_x + 0.01*u_xxx = 0"])
def test_order_of_higher_derivatives(equation):
    grids = [{"cells": 10}, {"cells": 20}]
    assert_third_order(grids, equation=equation, exact="(1 + t^2)*sin(2*pi*x)", bc="periodic", tol=1e-6)


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "flux"])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("caputo(a, 0.5) = laplacian(b)", "b = a^3 - a - 0.1*laplacian(a)"),
        ("a_t = div(grad(a) - a*grad(b))", "0 = 2*laplacian(b) - b + a"),
        ("a_t = laplacian(a) + 0.5*laplacian(b)", "caputo(b, 0.5) = laplacian(b)"),
    ],
)
def test_order_of_pairs(first, second, kind):
    assert_third_order(LINES, a_equation=first, b_equation=second, bc=kind, **PAIR)


def test_order_beside_a_named_model():
    assert_third_order(LINES, a_equation="a_t = div(grad(a) - a*grad(b))", b_alpha=0.5, b_source="a", **PAIR)


def test_order_in_a_flow_that_a_potential_drives():
    ends = {"a_bc_xmin": "dirichlet", "a_bc_xmax": "neumann", "b_bc_xmin": "neumann", "b_bc_xmax": "dirichlet"}
    assert_third_order(LINES, a_equation="a_t + div(a*grad(b)) = 0", b_equation="laplacian(b) = 0", **ends, **PAIR)


@pytest.mark.parametrize("equation", ["u_t = rl(laplacian(u), 0.5)", "u_t = (1 + x)*(u_xx + 2*u_x/x)"])
def test_order_along_a_radius(equation):
    assert_third_order(LINES, equation=equation, exact="(1 + t^2)*cos(2*x)", coordinates="spherical")


@pytest.mark.parametrize(
    "grids",
    [[{"cells": "3,3"}, {"cells": "6,6"}], [{"mesh": MESHES / "square.msh", "refine": n} for n in (0, 1)]],
    ids=["box", "mesh"],
)
@pytest.mark.parametrize(
    "equation",
    [
        "u_t = (1 + x)*u_xx + (1 + y)*u_yy + 0.5*u_xy + dot([1 + x, y], grad(u))",
        pytest.param("u_t = rl(u_xx + u_xy + 2*u_yy, 0.5)", marks=pytest.mark.exhaustive),
        pytest.param("u_t = div(dot([[1, 0.3], [0, 1]], grad(u)))", marks=pytest.mark.exhaustive),
    ],
)
def test_order_in_two_dimensions(equation, grids):
    assert_third_order(grids, equation=equation, exact=IN_2D, tol=1e-6)


# Each equation has the steady solution u = 1 + x, or a = 1 + x and b = 2 x. Its data at x = 1 are worked out by hand.
@pytest.mark.parametrize(
    ("equation", "neumann", "flux"),
    [
        ("a_t = 2*a_xx", "2", "2"),
        ("2*a_xx = a_t", "2", "2"),
        ("a_t = (1 + x)*a_xx", "1", "1"),
        ("a_t + 3*a_x = 2*a_xx + 3", "2", "-4"),
        ("a_t + x*a_x = a_xx + x", "1", "1"),
        ("a_t = rl(a_xx, 0.4)", "1", "1"),
        ("a_t = div(grad(a) + integral(grad(a), 1))", "1 + t", "1 + t"),
        ("a_t = div(grad(a) - a*grad(b)) + 2", "1", "-3"),
        ("a_t = div(grad(a) + grad(b))", "3", "3"),
        ("a_t = laplacian(a) + laplacian(b)", "1", "3"),
    ],
)
def test_what_the_natural_conditions_give(equation, neumann, flux):
    options = {"species": "a,b", "a_equation": equation, "b_equation": "b_xx = 0", "a_initial": "1 + x", "cells": 3}
    options |= {"bc": "dirichlet", "a_bc_value": 1, "b_bc_value": "2*x", "final_time": 1, "steps": 2, "tol": 1e-4}
    for kind, value in (("neumann", neumann), ("flux", flux)):
        result = solve(**options, a_bc_xmax=kind, a_bc_xmax_value=value)
        np.testing.assert_allclose(result.u([0.5, 1.0], species="a"), [1.5, 2], atol=1e-4, err_msg=kind)


def test_a_gradient_term_ignores_a_value_at_its_outflows():
    """The solution of u_t + x u_x = 0 is u0(x exp(-t)), which leaves at both ends."""
    result = solve(
        equation="u_t + x*u_x = 0", initial="sin(2*x)", domain="-1,1", cells=16, bc="dirichlet", final_time=0.4
    )
    x = np.linspace(-1, 1, 41)
    np.testing.assert_allclose(result.u(x), np.sin(2 * x * np.exp(-0.4)), atol=2e-4)


def test_a_kink_on_a_face_opens_into_the_viscosity_solution():
    options = {"initial": "abs(x)", "domain": "-1,1", "cells": 32, "bc": "neumann", "final_time": 0.4, "tol": 1e-3}
    np.testing.assert_allclose(
        solve(equation="u_t + abs(u_x) = 0", **options).u([0.01, -0.2, 0.6]), [0, 0, 0.2], atol=5e-3
    )


def test_a_speed_that_is_a_polynomial_in_u_conserves_mass():
    series = solve(
        equation="u_t + (1 - 2*u)*u_x = 0", initial="0.4 + 0.3*sin(2*pi*x)", cells=16, final_time=0.5, tol=1e-3
    ).series
    assert np.ptp(series["mass"]) < 1e-6


@pytest.mark.parametrize(
    ("equation", "expected"), [("u_x = u", np.exp(0.7)), ("2*x = u_x", 1.49), ("1 = (1 + x)*u_x", 1 + np.log(1.7))]
)
def test_a_steady_flow_enters_at_its_dirichlet_end(equation, expected):
    result = solve(equation=equation, cells=16, bc="neumann", bc_xmin="dirichlet", bc_xmin_value=1, final_time=1)
    assert result.u(0.7) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("equation", "exact", "cells"),
    [
        (
            "u_t = x*u_xy + (1 + x)*laplacian(u) + pi^2*(2*(1 + x)*cos(pi*x)*cos(pi*y) - x*sin(pi*x)*sin(pi*y))",
            "cos(pi*x)*cos(pi*y)",
            {"cells": "4,4"},
        ),
        ("u_t = (2 + x)*(u_xx + 6*x) + (2 + y)*(u_yy + 2*x)", "x*(3 - x^2 - y^2)", {"mesh": MESHES / "disc.msh"}),
    ],
)
def test_neumann_means_no_normal_derivative_for_all_the_terms(equation, exact, cells):
    result = solve(
        equation=equation, initial=exact, exact=exact, bc="neumann", degree=3, final_time=0.3, tol=1e-3, **cells
    )
    assert result.error < 1e-3


@pytest.mark.parametrize("carried", ["n*(1 - n)", "(n - n^2)", "tanh(n)"])
def test_neumann_lets_what_is_carried_pass(carried):
    equations = {"n_equation": f"n_t = div(grad(n) - {carried}*grad(c))", "c_equation": "c_xx = 0"}
    options = {
        "c_bc": "dirichlet",
        "c_bc_value": "2*x",
        "n_bc": "neumann",
        "n_initial": 0.3,
        "cells": 4,
        "final_time": 1,
    }
    assert solve(species="n,c", **equations, **options).u(0.9, species="n") == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("typed", "named", "shared"),
    [
        ("u_t = div(-log(u)*grad(u))", {"kappa": "-log(u)"}, {"cells": 8, "initial": "0.3 + 0.1*sin(2*pi*x)"}),
        ("u_t + (t - 2)*u_xx = 0", {"kappa": "2 - t"}, {"cells": 8, "initial": "sin(2*pi*x)"}),
        (
            "u_t = div((12 - 11*coarse_sand - 2*clay)*grad(u))",
            {"kappa": "12 - 11*coarse_sand - 2*clay"},
            {"mesh": MESHES / "square.msh", "bc": "neumann", "initial": "x"},
        ),
    ],
)
def test_a_coefficient_takes_its_sign_from_the_initial_state(typed, named, shared):
    shared = shared | {"final_time": 0.01, "tol": 1e-4}
    np.testing.assert_allclose(
        solve(equation=typed, **shared).coefficients(), solve(alpha=1, **named, **shared).coefficients(), atol=1e-9
    )


def test_the_guess_for_a_constraint_does_not_choose_the_upwind_side():
    options = {"a_initial": "sin(2*pi*x)", "cells": 16, "final_time": 0.3, "tol": 1e-4}
    result = solve(species="a,b", a_equation="(b - 1)*a_t + a_x = 0", b_equation="b = 2", **options)
    assert result.u(0.53, species="a") == pytest.approx(np.sin(2 * np.pi * 0.23), abs=2e-3)


def test_a_thin_layer_in_a_nonlinear_flux_draws_a_warning(caplog):
    equation = "u_t = dx(where(abs(x - 0.51) < 0.002, 1e-3, 1)*u_x^3)"
    solve(equation=equation, cells=16, bc="dirichlet", bc_value="x", initial="x", final_time=1)
    assert "thinner than the cells near x = 0.51" in caplog.text


def test_an_outflow_under_a_kernel_is_not_made_up():
    options = {
        "bc": "flux",
        "bc_xmin": "dirichlet",
        "bc_xmin_value": "t",
        "bc_xmax_value": 0.1,
        "cells": 4,
        "tol": 1e-3,
    }
    series = solve(equation="u_t = div(rl(grad(u), 0.5))", final_time=1, **options).series
    assert np.isnan(series["flux_xmin"]).all()
    assert series["cumulative_flux_xmax"][-1] == pytest.approx(-0.1)


def test_one_kernel_both_within_a_flux_and_outside():
    equations = {"a_equation": "a_t + rl(b_x, 0.5) = div(grad(a) - a*rl(grad(b), 0.5))", "b_equation": "b_t = b_xx"}
    assert_third_order(LINES, **equations, **PAIR)


def test_chemotaxis_keeps_its_mass_and_records_what_leaves():
    equations = {"n_equation": "n_t = div(grad(n) - 3*n*grad(c))", "c_equation": "0 = laplacian(c) - c + n"}
    options = {"bc": "dirichlet", "n_bc_xmin": "flux", "n_bc_xmax_value": 1, "c_bc_xmax_value": 0.5, "cells": 8}
    series = solve(species="n,c", **equations, **options, n_initial="1 + sin(pi*x)", final_time=0.3, tol=1e-6).series
    assert np.abs(series["n_flux_xmin"]).max() < 1e-12
    assert abs(series["n_cumulative_flux_xmax"][-1]) > 0.1
    np.testing.assert_allclose(series["n_mass"] + series["n_cumulative_flux_xmax"], series["n_mass"][0], atol=1e-5)


def test_a_shared_condition_does_not_feed_a_species_that_stays_put():
    equations = {"a_equation": "a_t = a_xx", "b_equation": "b = 2*a"}
    series = solve(species="a,b", **equations, bc="neumann", bc_value=1, cells=4, final_time=1, tol=1e-4).series
    assert series["b_mass"][-1] == pytest.approx(4)
