"""Every kind of memory, against Laplace inversion, a series or a manufactured solution."""

import mpmath
import numpy as np
import pytest
from scipy.special import gamma
from truth import OPTIONS, assert_follows, attribute, invert, ode

from tldg_petsc import InputError, solve

MOBILE = {"model": "mobile_immobile"}


def power(alpha, lam):
    return lambda s: (s + lam) ** alpha - mpmath.mpf(lam) ** alpha


def relaxing(model, kernel, lam, rate=3, beta=1):
    """u(t) from u0 = 1, where `kernel(shift)` is the sum of the terms (s + shift)^alpha - shift^alpha."""

    def transform(s):
        if model == "tempered":
            return kernel(0)(s + lam) / (s + lam) / (kernel(0)(s + lam) + rate)
        if model == "conservative":
            return kernel(lam)(s) / s / (kernel(lam)(s) + rate)
        return 1 / (s + beta * kernel(lam)(s) + rate)

    return lambda t: invert(transform, t)


@pytest.mark.parametrize("lam", [0, 2])
@pytest.mark.parametrize("model", ["tempered", "conservative", "mobile_immobile"])
def test_multi_term(both_ways, caplog, model, lam):
    def kernel(shift):
        return lambda s: 2 * power(0.2, shift)(s) + 0.5 * power(0.7, shift)(s) + 0.1 * s

    options = {"alphas": [0.2, 0.7, 1], "weights": [2, 0.5, 0.1], "first_time": 1e-3, "final_time": 5, "tol": 1e-8}
    assert_follows(
        solve(model=model, lambda_=lam, **ode(3, initial=1), **options), relaxing(model, kernel, lam), 1e-8, 4
    )
    assert not caplog.text


def window(a, b):
    """The integral of r^alpha over (a, b)."""
    return lambda r: (r**b - r**a) / mpmath.log(r) if r else 0


@pytest.mark.parametrize(
    ("density", "integral"),
    [
        (1, window(0, 1)),
        ("0.2345 < alpha < 0.7", window(0.2345, 0.7)),
        (lambda alpha: 3**alpha, lambda r: window(0, 1)(3 * r)),
        (
            "exp(-((alpha - 0.4)/1e-3)^2)",
            lambda r: r and r**0.4 * mpmath.exp((5e-4 * mpmath.log(r)) ** 2) * np.pi**0.5 / 1e3,
        ),
    ],
)
@pytest.mark.parametrize(("model", "lam"), [("tempered", 0), ("conservative", 1e-2), ("mobile_immobile", 0.5)])
@pytest.mark.slow
def test_distributed_order(both_ways, model, lam, density, integral):
    def kernel(shift):
        return lambda s: integral(s + shift) - integral(mpmath.mpf(shift))

    result = solve(
        model=model, lambda_=lam, alpha_density=density, **ode(0.1, initial=1, first_time=1e-4, final_time=1e6)
    )
    assert_follows(result, relaxing(model, kernel, lam, 0.1), 1e-6, 5)


@pytest.mark.parametrize("start", ["empty", "equilibrium"])
@pytest.mark.parametrize("alpha", [-1, -0.999, -0.5, 0, 1e-9, 0.6, 1])
@pytest.mark.slow
def test_the_capacity_family(both_ways, alpha, start):
    def exchange(s):
        return 2 * 0.3 * (((1 + s / 0.3) ** alpha - 1) / alpha if alpha else mpmath.log(1 + s / 0.3))

    def transform(s):
        return (1 + (start == "equilibrium") * exchange(s) / s) / (s + exchange(s) + 3)

    options = {"alpha": alpha, "lambda_": 0.3, "capacity": 2, "immobile_start": start}
    result = solve(**MOBILE, **options, **ode(3, initial=1, first_time=0.01, final_time=20))
    assert_follows(result, lambda t: invert(transform, t), 1e-6, 4)
    held = [2 * (start == "equilibrium"), invert(lambda s: exchange(s) / s * transform(s), 20)]
    if start == "equilibrium":
        held[1] += invert(lambda s: (2 - exchange(s) / s) / s, 20)
    np.testing.assert_allclose(result.series["immobile_mass"][[0, -1]], held, atol=2e-5)


def test_several_rates(both_ways):
    rates = np.array([1e-3, 1, 1e5])
    capacities = np.array([5, 0.5, 1])
    options = ode(3, initial=1, first_time=1e-3, final_time=1e4, rates=rates, capacities=capacities)

    def transform(s):
        return 1 / (s + sum(c * r * s / (s + r) for r, c in zip(rates, capacities)) + 3)

    assert_follows(solve(**MOBILE, **options), lambda t: invert(transform, t), 1e-6)


@pytest.mark.parametrize(
    ("memory", "kept"),
    [({"rates": 1, "capacities": 1}, 1 / 2), ({"alpha": 0.5, "beta": 1, "lambda_": 1}, 2 / 3)],
)
def test_zones_that_fill_long_before_the_first_level(both_ways, memory, kept):
    assert solve(**MOBILE, **memory, **ode(0, initial=1, times=[1e9], tol=1e-3)).u(0) == pytest.approx(kept, rel=1e-2)


def test_a_front_in_the_order_is_sampled_with_a_warning(caplog):
    solve(alpha="where(x < t, 0.4, 0.8)", cells=8, degree=1, initial="sin(2*pi*x)", times=[0.02, 0.03])
    assert "-tldg_alpha jumps at t = 0.0264" in caplog.text


def layered(symbols, x):
    """The transform at x of a unit step at x = 0, through two layers that meet at 0.5, to a wall at 1."""

    def transform(s):
        a, b = (mpmath.sqrt(symbol(s)) for symbol in symbols)
        slope = b * mpmath.tanh(b / 2)  # -u'/u where they meet
        return mpmath.cosh(b * (1 - x)) / mpmath.cosh(b / 2) / (mpmath.cosh(a / 2) + slope / a * mpmath.sinh(a / 2)) / s

    return transform


STEP = {"degree": 6, "bc": "neumann", "bc_xmin": "dirichlet", "bc_xmin_value": 1, "first_time": 0.1, "final_time": 1e4}


@pytest.mark.parametrize(
    ("options", "symbols"),
    [
        ({"alpha": "where(x < 0.5, 0.3, 0.9)"}, (power(0.3, 0), power(0.9, 0))),
        ({"alpha": [1, 1, 0.2, 0.2], "model": "conservative", "lambda_": 0.1}, (power(1, 0.1), power(0.2, 0.1))),
        (
            MOBILE | {"alpha": lambda x: 0.4 + 0.2 * (x > 0.5), "beta": [0, 0, 3, 3]},
            (lambda s: s, lambda s: s + 3 * s**0.6),
        ),
        (
            MOBILE | {"alpha": "-(x < 0.5)/2 - 0.5", "capacity": "1 + (x > 0.5)", "lambda_": 1},
            (lambda s: s + s / (s + 1), lambda s: s - 4 * ((1 + s) ** -0.5 - 1)),
        ),
        (
            MOBILE | {"alphas": [0.3, 0.6], "beta": "2*(x < 0.5)"},
            (lambda s: s + 2 * (s**0.3 + s**0.6), lambda s: s),
        ),
    ],
)
def test_layers_that_trap_differently(caplog, options, symbols):
    result = solve(**STEP, **options, cells=4, probes=0.8)
    for level in (1, 30, 90, 200):
        expected = invert(layered(symbols, 0.8), result.series["time"][level])
        assert result.series["probes"][level, 0] == pytest.approx(expected, abs=3e-6)
    assert not caplog.text


@pytest.mark.parametrize("solver", ["auto", "diagonalisation", "multigrid"])
def test_layers_in_3d(solver):
    options = STEP | {"degree": 2, "cells": [4, 2, 1], "alpha": "where(x < 0.5, 0.3, 0.9)", "tol": 1e-4}
    expected = invert(layered((power(0.3, 0), power(0.9, 0)), 0.8), 1e4)
    assert solve(**options, solver=solver).u([0.8, 0.3, 0.5]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.sample(every=5)
@pytest.mark.parametrize(
    "alpha",
    ["0.2 + 0.7*x", "0.5 + 0.4*sin(3*t)", "where(t < 0.7, 0.3, 0.8)", "1 - 0.8*x*exp(-t)", "0.9 - 0.3*t*x", "t^2/4"],
)
@pytest.mark.parametrize("lam", [0, 1.5])
@pytest.mark.slow
def test_an_order_that_varies_is_caputos_of_today(caplog, alpha, lam):
    exact = "exp(-lambda*t) * (1 + t^2) * x*(1 - x)"
    source = "exp(-lambda*t) * (2*t^(2 - alpha)/gamma(3 - alpha) * x*(1 - x) + 2*(1 + t^2))"
    options = {"cells": 6, "degree": 5, "bc": "dirichlet", "initial": "x*(1 - x)", "probes": 0.4, "final_time": 2}
    result = solve(alpha=alpha, lambda_=lam, source=source, exact=exact, **options)
    assert_follows(result, lambda t: np.exp(-lam * t) * (1 + t * t) * 0.24, 1e-6, 50, series="probes")
    assert not caplog.text


def test_an_order_that_varies_in_time_alone_in_a_mobile_zone():
    source = "2*t + 3 * 2*t^(2 - alpha)/gamma(3 - alpha) + t^2"
    for beta in (np.array([3.0]), "3 + 0*x"):
        result = solve(**MOBILE, alpha="0.2 + t/2", beta=beta, **ode(source=source, final_time=1.5))
        assert_follows(result, lambda t: t * t, 1e-6)


@pytest.mark.parametrize(
    "memory",
    [
        {"alpha": "0.3 + 0.5*x*y", "beta": "1 + y"},
        {"alpha": "0.3 + t/4", "beta": 2, "immobile_start": "equilibrium", "lambda_": 1},
        {"rates": [1, 30], "capacities": [2, 1], "immobile_start": "equilibrium"},
        {"alpha_density": "alpha"},
    ],
)
def test_mobile_plus_immobile_mass_is_kept(memory):
    series = solve(
        **MOBILE, **memory, cells=[4, 3], bc="flux", velocity_x=1, initial="4*x*y", final_time=2, tol=1e-4
    ).series
    whole = series["mass"] + series["immobile_mass"]
    np.testing.assert_allclose(whole, whole[0], rtol=1e-9)
    assert series["mass"][0] == pytest.approx(1)
    assert "immobile_start" in memory or series["mass"][-1] < 0.7


def series_ml(a, b, z):
    with mpmath.workdps(60):
        return float(mpmath.nsum(lambda k: mpmath.mpf(z) ** k / mpmath.gamma(a * k + b), [0, 400], method="direct"))


@pytest.mark.sample(every=2)
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize(("alpha", "lam"), [(1.01, 0), (1.3, 0.5), (1.8, 0), (1.99, 0)])
@pytest.mark.slow
def test_a_wave(both_ways, caplog, alpha, lam, tol):
    series = solve(
        alpha=alpha, lambda_=lam, **ode(10, initial=1, initial_rate=2, final_time=3, tol=tol, steps=6)
    ).series
    for t, u in zip(series["time"], series["mass"]):
        free = series_ml(alpha, 1, -10 * t**alpha) + (2 + lam) * t * series_ml(alpha, 2, -10 * t**alpha)
        assert u == pytest.approx(np.exp(-lam * t) * free, abs=10 * tol)
    assert not caplog.text


@pytest.mark.sample(every=2)
@pytest.mark.parametrize("cells", [[8], [4, 1]])
@pytest.mark.slow
def test_a_stiff_wave_stays_stable_down_to_its_tail(both_ways, cells):
    options = {"alpha": 1.8, "degree": 5, "bc": "neumann", "initial": "sin(pi*x)", "times": [0.5, 1e4], "tol": 1e-5}
    result = solve(**options, cells=cells, bc_xmin="dirichlet", bc_xmax="dirichlet")
    point = [0.5] * len(cells)
    rate = np.pi**2
    assert result.u(point, 1) == pytest.approx(series_ml(1.8, 1, -rate * 0.5**1.8), abs=1e-4)
    assert result.u(point) == pytest.approx(1 / (rate * 1e4**1.8 * gamma(-0.8)), rel=1e-3)
    assert result.series["steps"][-1] < 10_000  # no instability holds the steps back


def test_a_wave_driven_by_a_pulse(both_ways):
    result = solve(alpha=1.5, **ode(4, source="0.5 < t < 1", final_time=3, steps=6, tol=1e-7))

    def step(t):
        return (1 - series_ml(1.5, 1, -4 * t**1.5)) / 4 if t > 0 else 0

    np.testing.assert_allclose(result.series["mass"], [step(t - 0.5) - step(t - 1) for t in result.times], atol=2e-7)


def test_layered_example(caplog):
    series = solve(options_file=OPTIONS / "two_layers.opts").series
    for level in (40, 80, 121):
        expected = invert(layered((power(0.9, 0), power(0.4, 0)), 0.75), series["time"][level])
        assert series["probes"][level, 1] == pytest.approx(expected, abs=1e-5)
    assert not caplog.text


@pytest.mark.slow
def test_wave_example(caplog):
    result = solve(options_file=OPTIONS / "wave.opts")
    k = 2 * np.pi * np.arange(-30, 31) / 8
    with mpmath.workdps(120):
        kept = [sum((-(mpmath.mpf(q) ** 2)) ** j / mpmath.gamma(1.7 * j + 1) for j in range(150)) for q in np.abs(k)]
    expected = np.sum(np.array(kept, float) * 0.3 * np.pi**0.5 * np.exp(-((0.15 * k) ** 2)) * np.cos(k)) / 8
    assert result.u(1, result.at(1)) == pytest.approx(expected, abs=1e-4)
    assert not caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alphas": [0.3, 0.5], "weights": [1, -1]}, "-tldg_weights: -1 is out of range"),
        ({"alphas": [0.3, 0.5], "weights": [1]}, "-tldg_weights: it has 1 numbers.*2 -tldg_alphas"),
        ({"alphas": [0.3], "weights": [0]}, "-tldg_weights: they are all zero"),
        ({"alphas": [0.3, 1.5]}, "-tldg_alphas: 1.5 is out of range"),
        ({"alpha": 0.5, "weights": [1]}, "-tldg_weights: it goes with -tldg_alphas"),
        ({"alpha": 0.5, "alphas": [0.3]}, "-tldg_alpha and -tldg_alphas.*only one"),
        ({"alpha_density": "alpha - 0.001"}, "-tldg_alpha_density: it is -.*nowhere negative"),
        ({"alpha_density": 0}, "-tldg_alpha_density: it is zero"),
        ({"alpha_density": "1/alpha"}, "-tldg_alpha_density: it cannot be integrated"),
        ({"alpha_density": "x"}, "-tldg_alpha_density.*no 'x' here"),
        ({"alpha": "0.5 + 0.51*x"}, "-tldg_alpha: it reaches 1.0"),
        ({"alpha": [0.5, 0, 0.5]}, "-tldg_alpha: it reaches 0"),
        ({"alpha": "0.5 + exp(-((t - 0.7)/1e-5)^2)"}, "-tldg_alpha: it reaches 1.* at t = 0.7"),
        ({"alpha": "0.5 - x*t"}, "-tldg_alpha: it reaches -.* at t = "),
        ({"alpha": "0.5 + t/4", "initial": "alpha"}, "-tldg_initial.*depends on t"),
        ({"alpha": 2}, "-tldg_alpha: 2 is out of range"),
        ({"alpha": -0.5}, "-tldg_alpha.*go with -tldg_capacity"),
        ({"alpha": 0.5, "initial_rate": 1}, "-tldg_initial_rate: only a wave"),
        ({"alpha": 0.5, "capacity": 1}, "-tldg_capacity.*-tldg_model mobile_immobile"),
        ({"alpha": 1.5, "model": "conservative", "lambda_": 1}, "-tldg_alpha.*wave.*tempered"),
        ({"alpha": 1.5, "history": "full"}, "-tldg_history.*cannot serve this memory"),
        ({"alphas": [0.5, 0.6], "start": "plain"}, "-tldg_start.*cannot serve this memory"),
        (MOBILE | {"alpha": 1.5, "beta": 1}, "-tldg_alpha.*wave"),
        (MOBILE | {"alpha": 0.5, "beta": 1, "capacity": 1, "lambda_": 1}, "-tldg_beta and -tldg_capacity"),
        (MOBILE | {"alpha": 0.5, "capacity": 1}, "-tldg_capacity.*positive -tldg_lambda"),
        (MOBILE | {"alpha": 1.5, "capacity": 1, "lambda_": 1}, r"-tldg_alpha.*\[-1, 1\]"),
        (MOBILE | {"alpha": 0.5, "beta": "x - 0.5"}, "-tldg_beta: it falls to -0.4"),
        (MOBILE | {"alpha": 0.5, "beta": -1}, "-tldg_beta: -1 is out of range"),
        (MOBILE | {"rates": [1, 2]}, "-tldg_capacities is required"),
        (MOBILE | {"rates": [1, 2], "capacities": [1]}, "-tldg_capacities: it has 1"),
        (MOBILE | {"rates": [1, 0], "capacities": [1, 1]}, "-tldg_rates: 0 is out of range"),
        (MOBILE | {"rates": [1], "capacities": [1], "beta": 1}, "-tldg_beta"),
    ],
)
def test_bad_memories(options, message):
    with pytest.raises(InputError, match=message):
        solve(**{"cells": 3, "initial": 1, "final_time": 1, "steps": 10} | options)


def test_an_array_of_one_order_is_that_number(tmp_path):
    result = solve(alpha=np.array([0.5]), cells=4, initial=1, final_time=1, steps=5, output=tmp_path / "a.h5")
    assert result.options["tldg_alpha"] == "0.5"
    assert attribute(result.path, "format_version") == 1


def test_a_keyword_displaces_a_files_memory():
    result = solve(options_file=OPTIONS / "gaussian.opts", alphas=[0.5], weights=[1.0], snapshots=1)
    assert "tldg_alpha" not in result.options
    assert result.options["tldg_alphas"] == "0.5"
