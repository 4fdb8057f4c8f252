"""Decay, production and ingrowth in the immobile zones, their concentration, and rates of exchange that vary."""

import numpy as np
import pytest
from scipy.linalg import expm
from truth import MESHES, layered, ode, talbot, total_balance

from tldg_petsc import solve
from tldg_petsc.time.bdf.decay_chain import matrix_moments
from tldg_petsc.time.bdf.responses import moments

pytestmark = pytest.mark.usefixtures("sound")

TOL = 1e-6
MIM = {"model": "mobile_immobile", "space_check": "none", "tol": TOL}
# Each has its options, its memory function g(s) = S(s) / s, and its capacity.
ZONES = {
    "one rate": ({"alpha": -1, "capacity": 2, "lambda_": 3}, lambda s: 6 / (s + 3), 2),
    "two rates": ({"rates": (0.2, 30), "capacities": (2, 0.5)}, lambda s: 0.4 / (s + 0.2) + 15 / (s + 30), 2.5),
    "tempered": (
        {"alpha": 0.4, "beta": 2, "lambda_": 0.1},
        lambda s: 2 * ((s + 0.1) ** 0.4 - 0.1**0.4) / s,
        0.8 * 0.1**-0.6,
    ),
    "power law": ({"alpha": 0.6, "beta": 0.5}, lambda s: 0.5 * s**-0.4, np.inf),
}
each_kind = pytest.mark.parametrize(("options", "g", "capacity"), ZONES.values(), ids=ZONES)


def assert_series(series, name, transform, tol=TOL):
    """The series is within ten times the tolerance of its largest value, at some levels.

    As the manual says, the immobile mass is right relative to the largest mass, mobile or not.
    """
    largest = np.abs(series[name]).max()
    if name.endswith("immobile_mass"):
        largest = max(largest, np.abs(series[name.replace("immobile_", "")]).max())
    times = series["time"][[1, len(series["time"]) // 2, -1]]
    expected = np.array([talbot(transform, t) for t in times])
    ours = series[name].reshape(len(series["time"]), -1)[[1, len(series["time"]) // 2, -1], 0]
    np.testing.assert_allclose(ours, expected, rtol=0, atol=10 * tol * largest, err_msg=name)


def test_the_moments_of_a_matrix_hold_for_any_rates():
    x = np.array([0, 1e-9, 0.3, 7, 40, 1e5, 1e14])
    errors = np.abs(matrix_moments(x[None, None], 6)[:, 0, 0] / moments(x, 6) - 1)
    assert np.all(errors.max(axis=1) < 4e-13 * 10.0 ** np.arange(6))
    equal = np.array([[2.0, 0, 0], [-2, 2, 0], [0, -2, 2]])
    integral = matrix_moments(equal[..., None], 1)[0, ..., 0]
    np.testing.assert_allclose(np.eye(3) - equal @ integral, expm(-equal), atol=1e-12)


@pytest.mark.parametrize("start", ["empty", "equilibrium"])
@pytest.mark.parametrize(
    ("decay", "immobile_decay", "production"), [(0.7, None, 0), (0.7, 0.1, 0.3), (0, 0, "0.3*exp(-t)")]
)
@each_kind
def test_a_batch_against_laplace_inversion(both_ways, options, g, capacity, decay, immobile_decay, production, start):
    rates = {"decay": decay, "immobile_decay": immobile_decay, "immobile_source": production, "immobile_start": start}
    result = solve(
        **MIM,
        **ode(0.2),
        **options,
        **rates,
        storage="1.5*u",
        porosity=0.4,
        initial=1,
        final_time=3,
        probes=0.5,
        steps=20,
    )
    k = decay if immobile_decay is None else immobile_decay

    def unaided(s):
        """This is what the zones would hold without any exchange."""
        return ((start == "equilibrium") + (0.3 / (s + 1) if isinstance(production, str) else production / s)) / (s + k)

    def u(s):
        return (1.5 + (s + k) * g(s + k) * unaided(s)) / (1.5 * (s + decay) + 0.2 + (s + k) * g(s + k))

    def held(s):
        return g(s + k) * (u(s) - unaided(s)) + (capacity * unaided(s) if capacity < np.inf else 0)

    assert_series(result.series, "probes", u)
    assert_series(result.series, "mass", lambda s: 0.4 * 1.5 * u(s))
    assert_series(result.series, "dissolved_mass", lambda s: 0.4 * u(s))
    assert_series(result.series, "immobile_mass", lambda s: 0.4 * held(s))
    assert ("immobile_probes" in result.series) == (capacity < np.inf)
    if capacity < np.inf:
        assert_series(result.series, "immobile_probes", lambda s: held(s) / capacity)


def bateman(rates, yields, t):
    return expm(-t * (np.diag(rates) - np.diag(np.multiply(yields, rates[:-1]), -1)))[:, 0]


@pytest.mark.parametrize("rates", [(1.0, 0.3, 0.0), (0.5, 0.5, 0.5), (0.3, 1e5, 0.1)], ids=["plain", "equal", "stiff"])
@pytest.mark.parametrize("options", [ZONES[kind][0] for kind in ("two rates", "power law")], ids=["rates", "power law"])
def test_a_chains_totals_are_batemans(options, rates):
    chain = {"species": "c,a,b", "b_parent": "a", "c_parent": "b", "c_yield": 0.6, "a_initial": "1 + cos(pi*x)"}
    chain |= {f"{name}_decay": rate for name, rate in zip("abc", rates)}
    chain |= {"b_storage": "3*b", "c_porosity": "0.2 + x", "a_kappa": 0.1, "cells": 3, "bc": "flux"}
    series = solve(**MIM | {"tol": 1e-5}, **options, **chain, final_time=4, steps=8).series
    expected = np.array([bateman(rates, (1, 0.6), t) for t in series["time"]])
    for name, total in zip("abc", expected.T):
        np.testing.assert_allclose(total_balance(series, f"{name}_"), total, rtol=0, atol=1e-4 * total.max())


@pytest.mark.parametrize("kind", ["one rate", "tempered", "power law"])
def test_a_daughter_is_born_in_the_zones(kind):
    """The daughter's zones are twice as large. They release the divided difference of the kernel, applied to a."""
    options, g, capacity = ZONES[kind]
    larger = {f"b_{name}": 2 * options[name] for name in ("capacity", "beta") if name in options}
    chain = {"species": "a,b", "b_parent": "a", "b_yield": 0.5, "a_decay": 0.2, "a_immobile_decay": 1, "b_decay": 0.4}
    series = solve(
        **MIM, **ode(0.3), **options, **larger, **chain, a_initial=1, final_time=3, probes=0.5, steps=20
    ).series

    def symbol(s):
        return s * g(s)

    def a(s):
        return 1 / (s + 0.2 + 0.3 + symbol(s + 1))

    def released(s):
        return 0.5 * 1 * (symbol(s + 1) - symbol(s + 0.4)) / (1 - 0.4) * a(s)

    def b(s):
        return (0.5 * 0.2 * a(s) + released(s)) / (s + 0.4 + 0.3 + 2 * symbol(s + 0.4))

    def held(s):
        return (2 * symbol(s + 0.4) * b(s) - released(s) + 0.5 * g(s + 1) * a(s)) / (s + 0.4)

    assert_series(series, "a_probes", a)
    assert_series(series, "b_probes", b)
    assert_series(series, "b_immobile_mass", held)
    if capacity < np.inf:
        assert_series(series, "b_immobile_probes", lambda s: held(s) / (2 * capacity))


def test_a_chain_branches_without_any_zones():
    chain = {
        "species": "a,b,c",
        "a_decay": "log(2)",
        "b_parent": "a",
        "c_parent": "A",
        "b_yield": 0.25,
        "c_yield": 0.75,
    }
    series = solve(alpha=1, **ode(0), **chain, a_storage="2*u", a_initial=0.5, final_time=2).series
    np.testing.assert_allclose([series[f"{name}_mass"][-1] for name in "abc"], [0.25, 0.1875, 0.5625], rtol=1e-5)


LAYERS = {
    "one rate": ({"alpha": -1, "capacity": "where(x < 0.4, 2, 0.5)"}, lambda s, lam, R: R * lam * s / (s + lam)),
    "capacity": (
        {"alpha": 0.3, "capacity": "where(x < 0.4, 2, 0.5)"},
        lambda s, lam, R: R * lam**0.7 * ((s + lam) ** 0.3 - lam**0.3) / 0.3,
    ),
    "beta": (
        {"alpha": 0.5, "beta": "where(x < 0.4, 2, 0.5)"},
        lambda s, lam, beta: beta * ((s + lam) ** 0.5 - lam**0.5),
    ),
}


@pytest.mark.parametrize(("first_rate", "decay"), [(0, 0), (0.05, "where(x < 0.4, 0.5, 0.1)")])
@pytest.mark.parametrize(("options", "symbol"), LAYERS.values(), ids=LAYERS)
def test_layers_with_their_own_rates(options, symbol, first_rate, decay):
    column = {"bc_xmin": "dirichlet", "bc_xmin_value": 1, "bc_xmax": "neumann", "cells": 10, "degree": 5}
    medium = {"porosity": "where(x < 0.4, 0.4, 0.1)", "kappa": 0.2, "discharge_x": 0.2, "decay": decay}
    series = solve(
        **MIM,
        **options,
        **column,
        **medium,
        lambda_=f"where(x < 0.4, {first_rate}, 20)",
        final_time=2,
        probes=0.9,
        steps=10,
    ).series
    k = (0.5, 0.1) if decay else (0, 0)
    layers = [
        (0.4 * 0.2, 0.2, lambda s: 0.4 * (s + k[0] + symbol(s + k[0], first_rate, 2))),
        (0.1 * 0.2, 0.2, lambda s: 0.1 * (s + k[1] + symbol(s + k[1], 20, 0.5))),
    ]
    assert_series(series, "probes", lambda s: layered(s, [0, 0.4, 1], layers, 0.9) / s)
    if not decay:
        np.testing.assert_allclose(total_balance(series), 0, atol=1e-9)


@pytest.mark.parametrize("alpha", [-1, 0.5])
@pytest.mark.parametrize("space", [{"cells": (3, 2)}, {"mesh": MESHES / "square.msh"}], ids=["box", "mesh"])
def test_the_immobile_field_with_a_smooth_rate(space, alpha):
    """Nothing moves, so each point is a batch."""
    options = {"alpha": alpha, "capacity": "1 + y", "lambda_": "1 + x", "decay": "0.2*x", "kappa": 1e-14, "bc": "flux"}
    result = solve(
        **MIM | {"tol": 1e-5},
        **options,
        **space,
        degree=4,
        initial=1,
        immobile_field=True,
        final_time=1,
        probes=(0.3, 0.6),
    )

    def immobile(s):
        g = 1.3 * ((1 + (s + 0.06) / 1.3) ** alpha - 1) / alpha / (s + 0.06)
        return g / ((s + 0.06) * (1 + 1.6 * g))

    assert result.immobile([0.3, 0.6]) == pytest.approx(talbot(immobile, 1), rel=1e-4)
    assert result.immobile([0.3, 0.6], result.at(0.5)) == pytest.approx(talbot(immobile, 0.5), rel=1e-4)
    assert result.immobile([0.3, 0.6], 0) == 0
    assert result.series["immobile_probes"][-1, 0] == pytest.approx(result.immobile([0.3, 0.6]), rel=1e-10)


@pytest.mark.parametrize("stepper", [{"tol": None, "steps": 600}, {}], ids=["uniform", "adaptive"])
def test_the_immobile_probes_with_each_stepper(stepper):
    options, g, capacity = ZONES["tempered"]
    series = solve(
        **MIM | stepper, **ode(0.2), **options, storage="2*u", porosity=0.5, source=1, final_time=3, probes=0.5
    ).series
    expected = talbot(lambda s: g(s) / capacity / s / (2 * s + 0.2 + s * g(s)), 3)
    assert series["immobile_probes"][-1, 0] == pytest.approx(expected, rel=1e-5)


def test_an_infinite_zone_in_one_reach_leaves_the_others_their_concentration():
    options, g, capacity = ZONES["tempered"]
    options = options | {"lambda_": "where(x < 0.5, 0, 0.1)", "cells": 2, "kappa": 1e-14, "bc": "flux"}
    series = solve(**MIM, **options, initial=1, final_time=1, probes=(0.25, 0.75)).series
    expected = talbot(lambda s: g(s) / capacity / (s + s * g(s)), 1)
    np.testing.assert_allclose(series["immobile_probes"][-1], [0, expected], atol=1e-5)


def test_the_mean_age_of_water(both_ways):
    """Water ages at the rate 1 in both zones, so at the outlet it is as old as the pore volume over the discharge."""
    options = {"rates": 0.5, "capacities": 3, "source": 1, "immobile_source": 1, "porosity": 0.1, "discharge_x": 0.2}
    series = solve(
        **MIM,
        **options,
        kappa=0.05,
        cells=10,
        bc_xmin="flux",
        bc_xmax="neumann",
        final_time=200,
        probes=1,
    ).series
    assert series["probes"][-1, 0] == pytest.approx(0.1 * 4 / 0.2, rel=1e-4)
    assert series["immobile_probes"][-1, 0] == pytest.approx(2 + 1 / 0.5, rel=1e-4)


@each_kind
def test_a_pulse_of_production_in_si_units(both_ways, options, g, capacity):
    year = 3e7
    scaled = {name: np.divide(options[name], year) for name in ("lambda_", "rates") if name in options}
    scaled |= {"beta": options["beta"] * year ** (options["alpha"] - 1)} if "beta" in options else {}
    pulse = {"immobile_source": f"1e-20*({year} < t < 1.01*{year})", "times": [2 * year, 3 * year]}
    series = solve(**MIM, **ode(0), **options | scaled, **pulse).series

    def step_response(t):
        return talbot(lambda s: g(s) / s**2 / (1 + g(s)), t)

    assert series["mass"][-1] == pytest.approx(1e-20 * year * (step_response(2) - step_response(1.99)), rel=10 * TOL)


BATCH = {"model": "mobile_immobile", "cells": 1, "degree": 0, "probes": [0.5]}


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("capacity", [1e-3, 1e-6])
def test_zones_that_hold_little_have_an_accurate_concentration(both_ways, capacity, tol):
    result = solve(**BATCH, alpha=-1, lambda_=1, capacity=capacity, initial=1, final_time=1, tol=tol)
    expected = -np.expm1(-(1 + capacity) * result.series["time"]) / (1 + capacity)
    np.testing.assert_allclose(result.series["immobile_probes"][:, 0], expected, atol=10 * tol)


def test_zones_in_instant_equilibrium_take_a_chain():
    chain = {"species": "a,b", "b_parent": "a", "a_decay": 1, "a_initial": 1, "immobile_start": "equilibrium"}
    series = solve(**BATCH, **chain, alpha=1, beta=2, final_time=1).series
    np.testing.assert_allclose(series["b_immobile_mass"], -2 * np.expm1(-series["time"]), atol=1e-5)


def test_a_thin_production_that_varies_in_time_keeps_its_strength():
    options = BATCH | {"cells": 10, "degree": 2, "rates": [1], "capacities": [3], "bc": "flux", "space_check": "none"}
    series = solve(**options, immobile_source="(abs(x - 0.53) < 1e-3)*exp(-t)", final_time=1).series
    assert series["mass"][-1] + series["immobile_mass"][-1] == pytest.approx(-6e-3 * np.expm1(-1), rel=1e-5)


def test_the_steps_do_not_follow_the_faint_foot_of_a_production():
    options = BATCH | {"rates": [1], "capacities": [2], "final_time": 10}
    series = solve(**options, immobile_source="exp(-((t - 5)/0.1)^2)").series
    assert series["steps"][-1] < 1500
    assert series["mass"][-1] + series["immobile_mass"][-1] == pytest.approx(0.2 * np.sqrt(np.pi), rel=1e-5)
