"""Each operator in time, on u and on its flux, follows the tolerance. The truth is one mode's Laplace transform."""

import mpmath
import numpy as np
import pytest
from mpmath import log, sqrt, tanh
from truth import invert

from tldg_petsc import solve
from tldg_petsc.errors import RunError

K = np.pi**2  # This is the eigenvalue of sin(pi x).
TIMES = [0.02, 0.2, 0.6, 1.2]
MODE = {"cells": 1, "degree": 14, "bc": "dirichlet", "initial": "sin(pi*x)", "probes": 0.5, "times": TIMES}
ODE = {"cells": 1, "degree": 0, "initial": 1, "tol": 1e-6}


def relaxing(symbol, rate=lambda s: K):
    """The transform of u in symbol (u - u0 / s) = -rate u."""
    return lambda s: symbol(s) / s / (symbol(s) + rate(s))


def assert_follows(result, transform, tol):
    expected = np.array([invert(transform, t) for t in result.series["time"][1:]])
    errors = np.abs(result.series["probes"][1:, 0] - expected)
    assert errors.max() < 10 * tol * np.abs(expected).max(), errors / tol


FIRST_ORDER = {
    "u_t = rl(u_xx, 0.4) + sin(pi*x)": lambda s: (1 + 1 / s) / (s + K * s**0.4),
    "u_t = 0.1*rl(u_xx, 0.99)": lambda s: 1 / (s + 0.1 * K * s**0.99),
    "u_t = rl(u_xx, 0.95) - rl(u, 0.3) + u": lambda s: 1 / (s + K * s**0.95 + s**0.3 - 1),
    "u_t = rl(u_xx, 0.4, 2)": lambda s: 1 / (s + K * (s + 2) ** 0.4),
    "u_t = u_xx + rl(u_xx, 0.5)": lambda s: 1 / (s + K + K * s**0.5),
    "u_t = u_xx + caputo(u_xx, 0.5)": lambda s: (1 + K * s**-0.5) / (s + K + K * s**0.5),
    "u_t = integral(u_xx, 0.5)": lambda s: 1 / (s + K * s**-0.5),
    "u_t = u_xx + integral(u_xx, 1, 3)": lambda s: 1 / (s + K + K / (s + 3)),
    "u_t + rl(u, 0.5) = rl(u_xx, 0.3)": lambda s: 1 / (s + s**0.5 + K * s**0.3),
    "rl(u, 0.5) = u_xx + sin(pi*x)": lambda s: 1 / s / (s**0.5 + K),
    "u_t = rl(u_xx + t*sin(pi*x), 0.5)": lambda s: (1 + s**-1.5) / (s + K * s**0.5),
    "u_t - 0.1*u_xxt = 0.1*u_xx": relaxing(lambda s: s + 0.1 * K * s, lambda s: 0.1 * K),
    "u - sin(pi*x) = integral(u_xx, 0.5)": lambda s: 1 / s / (1 + K * s**-0.5),
    "distributed(u, 1) + integral(u, 0.5) = u_xx": relaxing(lambda s: (s - 1) / log(s), lambda s: K + s**-0.5),
    "memory(u, s/(s + 1)) = u_xx": relaxing(lambda s: s / (s + 1)),
    "memory(u, s^0.5/(s^0.5 + 1)) = u_xx": relaxing(lambda s: s**0.5 / (s**0.5 + 1)),
    "memory(u, s^0.6*(1 + 2*s^-0.4)^0.7) = u_xx": relaxing(lambda s: s**0.6 * (1 + 2 * s**-0.4) ** 0.7),
    "u_t + memory(u, sqrt(s)*tanh(sqrt(s))) = u_xx": relaxing(lambda s: s + sqrt(s) * tanh(sqrt(s))),
    "u_t = u_xx + memory(u_xx, 1/(1 + sqrt(s)))": relaxing(lambda s: s + K / (1 + sqrt(s))),
}


@pytest.mark.parametrize("equation", FIRST_ORDER)
@pytest.mark.parametrize(
    "tol", [1e-5, pytest.param(1e-3, marks=pytest.mark.exhaustive), pytest.param(1e-8, marks=pytest.mark.exhaustive)]
)
def test_an_operator_follows_the_tolerance(equation, tol):
    assert_follows(solve(equation=equation, tol=tol, **MODE), FIRST_ORDER[equation], tol)


# Each starts at the rate 2 sin(pi x).
WAVES = {
    "u_tt + u_t = u_xx": lambda s: (s + 3) / (s**2 + s + K),
    "u_tt + caputo(u, 1.7) = u_xx": lambda s: (s + 2 + s**0.7 + 2 * s**-0.3) / (s**2 + s**1.7 + K),
    "caputo(u, 1.6) + 2*caputo(u, 0.8) = u_xx": lambda s: (
        (s**0.6 + 2 * s**-0.4 + 2 * s**-0.2) / (s**1.6 + 2 * s**0.8 + K)
    ),
    "u_tt = u_xx + 0.1*caputo(u_xx, 0.5)": lambda s: (s + 2 + 0.1 * K * s**-0.5) / (s**2 + 0.1 * K * s**0.5 + K),
    "caputo(u, 1.5, 1) + u_t = u_xx": lambda s: ((s + 1) ** 0.5 + 3 * (s + 1) ** -0.5 + 1) / ((s + 1) ** 1.5 + s + K),
    "caputo(u_t, 0.5) + u_t = u_xx": lambda s: (s**0.5 + 2 * s**-0.5 + 1) / (s**1.5 + s + K),
    "dt(2*u_t + u) = u_xx": lambda s: (2 * s + 5) / (2 * s**2 + s + K),
}


@pytest.mark.parametrize("equation", WAVES)
@pytest.mark.parametrize("tol", [1e-4, pytest.param(1e-6, marks=pytest.mark.exhaustive)])
def test_an_order_above_one_follows_the_tolerance(equation, tol):
    result = solve(equation=equation, initial_rate="2*sin(pi*x)", tol=tol, **MODE | {"degree": 9})
    assert_follows(result, WAVES[equation], tol)


def test_the_errors_of_seventy_decades_do_not_add_up():
    result = solve(equation="u_t = -5*rl(u, 0.9, 1) - 5*rl(u, 0.9)", times=TIMES, probes=0.5, **ODE)
    assert_follows(result, lambda s: 1 / (s + 5 * (s + 1) ** 0.9 + 5 * s**0.9), 1e-6)


def test_a_start_that_no_step_resolves_is_a_failure():
    with pytest.raises(RunError, match="collapsed"):
        solve(equation="u_t = -rl(u, 0.98) - rl(u, 0.5, 1)", final_time=1, **ODE)


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        ("u_t + caputo(1 + t, 1.5) = 0", 1),
        ("caputo(u*(1 + t^1.2), 1.5) = 0", 0.5),
        ("u_t = integral(1/sqrt(t), 0.5)", 1 + np.sqrt(np.pi)),
        ("memory(u, s^-0.5) = -u", 1 - np.e * mpmath.erfc(1)),
    ],
)
def test_operands_that_are_singular_at_the_start(equation, expected):
    result = solve(equation=equation, initial_rate=0, final_time=1, steps=4, **ODE)
    assert result.series["mass"][-1] == pytest.approx(float(expected), rel=1e-5)


def test_the_first_level_after_a_steep_decay():
    result = solve(
        species="a,b", a_equation="caputo(a, 0.7) = b", b_equation="b = -1e4*a", final_time=1, steps=4, **ODE
    )
    assert result.series["a_mass"][1] == pytest.approx(
        invert(relaxing(lambda s: s**0.7, lambda s: 1e4), 0.25), rel=1e-5
    )


def test_a_boundary_value_that_is_switched_on_under_a_kernel(caplog):
    """This is Stokes' first problem for a second-grade fluid."""
    options = {"equation": "u_t = u_xx + caputo(u_xx, 0.5)", "cells": 4, "degree": 5, "bc": "dirichlet", "tol": 1e-4}
    options |= {"bc_xmin_value": 1, "final_time": 0.25, "steps": 1}
    expected = invert(
        lambda s: mpmath.sinh(0.9 * sqrt(s / (1 + sqrt(s)))) / mpmath.sinh(sqrt(s / (1 + sqrt(s)))) / s, 0.25
    )
    assert solve(**options).u(0.1) == pytest.approx(expected, abs=1e-3)
    assert solve(**options | {"bc_xmin_value": 38, "bc_xmax_value": 37}, initial=37).u(0.1) == pytest.approx(
        37 + expected, abs=4e-2
    )
    solve(**options | {"bc": "neumann", "bc_xmin_value": 0}, initial="cos(pi*x)")
    assert not caplog.text
    solve(**options | {"bc": "neumann"}, initial="cos(pi*x)")
    assert "differs from that of the boundary condition by 1 " in caplog.text
    solve(**options, initial="0.5*(1 - x)")
    assert "differs from the dirichlet value by 0.5" in caplog.text


def test_a_kernel_on_the_bending_moment_of_a_beam():
    equations = {"u_equation": "u_tt + v_xx + 0.1*caputo(v_xx, 0.5) = 0", "v_equation": "v = u_xx"}
    options = MODE | {"cells": 8, "degree": 5, "times": [1e-4]}
    series = solve(species="u,v", **equations, **options, u_initial_rate=0, tol=1e-4).series
    expected = invert(relaxing(lambda s: s**2 + 0.1 * K**2 * sqrt(s), lambda s: K**2), 1e-4)
    assert series["u_probes"][-1, 0] == pytest.approx(expected, rel=1e-4)
    assert series["u_l2_norm"][-1] < 0.71


def test_modes_that_oscillate_keep_the_steps_stable():
    """This is Schroedinger's equation. At an unstable order, its short waves would grow until they limit the step."""
    equations = {"a_equation": "a_t = -0.1*b_xx", "b_equation": "b_t = 0.1*a_xx"}
    options = MODE | {"initial": None, "a_initial": "sin(pi*x)", "cells": 8, "degree": 8}
    series = solve(species="a,b", **equations, **options, tol=1e-3).series
    assert series["a_probes"][-1, 0] == pytest.approx(np.cos(0.1 * K * TIMES[-1]), abs=1e-2)
    assert series["steps"][-1] < 300


def test_a_chain_of_decay_beside_a_formula():
    options = {"species": "a,b,c", "alpha": 1, "a_decay": 1, "b_parent": "a", "c_equation": "c_t = integral(b, 1)"}
    series = solve(**options, final_time=1, **ODE).series
    assert series["c_mass"][-1] == pytest.approx(2 - 1 / np.e, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_symbol_in_any_unit_of_time(unit):
    equation = "u_t + memory(u, sqrt(s/T)*tanh(sqrt(s*T))) = u_xx/T"
    result = solve(equation=equation, constants={"T": unit}, tol=1e-5, **MODE | {"times": np.multiply(TIMES, unit)})
    expected = [invert(relaxing(lambda s: s + sqrt(s) * tanh(sqrt(s))), t) for t in TIMES]
    np.testing.assert_allclose(result.series["probes"][1:, 0], expected, atol=1e-4)


def test_a_pulse_under_a_kernel_is_not_missed():
    pulse = "(t > 0.3)*(t < 0.301)*1000"
    result = solve(equation=f"u_t = integral({pulse}, 1) - u", cells=1, degree=0, final_time=2, tol=1e-6)
    expected = 1 - 1000 * (mpmath.exp(-1.699) - mpmath.exp(-1.7))
    assert result.series["mass"][-1] == pytest.approx(float(expected), rel=1e-5)


def test_a_constraint_starts_consistently():
    equations = {"a_equation": "caputo(a, 0.5) = laplacian(b)", "b_equation": "b + b^3 = a + a^3"}
    options = MODE | {"initial": None, "a_initial": "sin(pi*x)"}
    series = solve(species="a,b", **equations, **options, tol=1e-5).series
    expected = [1, *(invert(relaxing(sqrt), t) for t in TIMES)]
    np.testing.assert_allclose(series["b_probes"][:, 0], expected, rtol=1e-4)
