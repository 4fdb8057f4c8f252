"""Adaptive steps miss nothing in the data, and say why when they cannot go on."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gamma
from truth import assert_follows, ode

from tldg_petsc import InputError, RunError, load, ml, solve


def convolved(alpha, source, breaks):
    """u(t) for D^alpha u + u = source, by quadrature in (t - tau)^alpha."""

    def exact(t):
        def integrand(v):
            return ml(alpha, alpha, -v) * source(t - v ** (1 / alpha)) / alpha

        points = [(t - time) ** alpha for time in breaks if 0 < time < t]
        return quad(integrand, 0, t**alpha, points=points or None, epsabs=0, epsrel=1e-8, limit=200)[0]

    return exact


def bump(centre, width):
    return lambda t: np.exp(-(((t - centre) / width) ** 2))


def on_a_slope(t):
    return t + 0.1 * bump(50, 0.01)(t)


@pytest.mark.parametrize("alpha", [0.5, 1])
@pytest.mark.parametrize(
    ("given", "source", "width"),
    [
        ("exp(-((t - 50)/1e-5)^2)", bump(50, 1e-5), 1e-5),
        ("t + 0.1*exp(-((t - 50)/0.01)^2)", on_a_slope, 0.01),
        (
            "tanh(100*(t - 49.98)) - tanh(100*(t - 50))",
            lambda t: np.tanh(100 * t - 4998) - np.tanh(100 * t - 5000),
            0.02,
        ),
        ("(t - 50)^2 < 1e-10", lambda t: abs(t - 50) < 1e-5, 1e-5),
        (bump(50, 0.01), bump(50, 0.01), 0.01),
        (on_a_slope, on_a_slope, 0.01),
    ],
)
@pytest.mark.slow
def test_a_pulse_after_a_long_quiet(both_ways, caplog, alpha, given, source, width):
    result = solve(alpha=alpha, **ode(source=given, times=[50.1, 53.7]))
    assert_follows(result, convolved(alpha, source, 50 + width * np.array([-10, -3, -1, 0, 1, 3, 10])), 1e-6)
    assert result.series["steps"][-1] < 1200
    assert not caplog.text


@pytest.mark.parametrize("alpha", [0.5, 1])
@pytest.mark.slow
def test_a_pulse_that_does_not_separate(caplog, alpha):
    test_a_pulse_after_a_long_quiet(None, caplog, alpha, "exp(-((t - 50)/0.01)^2 - 0*x*t)", bump(50, 0.01), 0.01)


@pytest.mark.parametrize("given", ["1 + tanh(1e4*(t - 50))", lambda t: 1 + np.tanh(1e4 * (t - 50))])
def test_a_steep_ramp_just_before_the_only_level(both_ways, given):
    result = solve(alpha=0.5, **ode(source=given, initial=1e-3, times=[50.001]))
    forced = convolved(0.5, lambda t: 1 + np.tanh(1e4 * (t - 50)), [49.998, 50])
    assert_follows(result, lambda t: forced(t) + 1e-3 * ml(0.5, -(t**0.5)), 1e-6)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_a_pulse_anywhere_before_the_first_level(both_ways, seed):
    chance = np.random.default_rng(seed)
    centre = chance.uniform(0.1, 9)
    tol = (1e-3, 1e-6)[seed % 2]
    width = centre * 10 ** chance.uniform(-6, -2)
    result = solve(alpha=0.5, **ode(source=f"exp(-((t - {centre})/{width})^2)", times=[10, 20], tol=tol))
    assert_follows(result, convolved(0.5, bump(centre, width), centre + width * np.array([-9, -2, 0, 2, 9])), tol)


@pytest.mark.parametrize(
    ("source", "rate", "exact"),
    [
        ("exp(-t/1e-12)/1e-12", 1, ml(0.5, 0.5, -1)),
        ("t*exp(-t/1e-12)/1e-24", 1, ml(0.5, 0.5, -1)),
        ("exp(-t/1e-9)/1e-9 + 1", 0, 1 / gamma(0.5) + 1 / gamma(1.5)),
        ("where(t > 0.5, exp(-abs(t - 0.5)/1e-7)/1e-7, 0) + 1", 0, 2**0.5 / gamma(0.5) + 1 / gamma(1.5)),
        ("t^-0.8", 0, gamma(0.2) / gamma(0.7)),
    ],
)
def test_a_burst_at_the_start_or_at_a_switch(both_ways, source, rate, exact):
    assert solve(alpha=0.5, **ode(rate, source=source, times=[1])).u(0) == pytest.approx(exact, rel=1e-5)


def test_later_and_larger_values_of_a_function_excuse_no_error(both_ways):
    result = solve(alpha=0.5, **ode(source=lambda t: t**3, first_time=1e-3, final_time=1e6))
    assert_follows(result, lambda t: 6 * t**3.5 * ml(0.5, 4.5, -(t**0.5)), 1e-6)
    result = solve(
        alpha=0.5, **ode(source=lambda t: bump(3, 0.02)(t) + 1e5 * bump(8, 0.02)(t), times=[5, 10], tol=1e-3)
    )
    assert result.series["mass"][1] == pytest.approx(convolved(0.5, bump(3, 0.02), [2.9, 3, 3.1])(5), rel=1e-2)


def test_max_dt_finds_what_sampling_cannot():
    def source(x, t):
        return 0 * x + max(0.0, 1 - ((t - 0.50024) / 2e-4) ** 2) ** 4

    series = solve(alpha=1, **ode(0, source=source, final_time=1, tol=1e-3, max_dt=3e-4, steps=1)).series
    assert series["mass"][-1] == pytest.approx(2e-4 * 256 / 315, rel=1e-2)
    assert series["steps"][-1] > 1 / 3e-4


@pytest.mark.parametrize("source", ["mod(t, 1) < 0.3", lambda t: float(t % 1 < 0.3)])
def test_a_train_of_pulses(both_ways, source):
    def exact(t):
        edges = [(k + offset, sign) for k in range(4) for offset, sign in ((0, 1), (0.3, -1))]
        return sum(sign * (1 - ml(0.3, -((t - time) ** 0.3))) for time, sign in edges if t > time * (1 + 1e-12))

    assert_follows(solve(alpha=0.3, **ode(source=source, final_time=4, steps=40, tol=1e-6)), exact, 1e-6, samples=40)


def test_the_published_kink(both_ways):
    source = "t^0.3/gamma(1.3) - 2*max(t - 1, 0)^1.3/gamma(2.3)"
    result = solve(alpha=0.7, **ode(0, source=source, final_time=2, tol=1e-8))
    assert_follows(result, lambda t: t - max(t - 1, 0) ** 2, 1e-8, samples=200)


@pytest.mark.parametrize("power", [-0.2, 0.3, 5])
def test_a_source_that_is_a_power_of_time(both_ways, caplog, power):
    result = solve(alpha=0.3, **ode(source=f"t^({power})", final_time=5))
    assert_follows(result, lambda t: gamma(power + 1) * t ** (0.3 + power) * ml(0.3, 1.3 + power, -(t**0.3)), 1e-6)
    assert not caplog.text


@pytest.mark.parametrize(
    ("given", "source"),
    [
        ("1 + tanh(10*(t - 5))", lambda t: 2 / (1 + np.exp(100 - 20 * t))),
        ("1 - cos(t)", lambda t: 2 * np.sin(t / 2) ** 2),
        (lambda t: 1 - np.cos(t), lambda t: 2 * np.sin(t / 2) ** 2),
        ("exp(-1/t)", lambda t: np.exp(-1 / t)),
    ],
)
def test_rounding_and_underflow_in_the_data_are_not_chased(both_ways, given, source):
    series = solve(alpha=0.5, **ode(source=given, times=[1e-6, 6])).series
    assert series["mass"][-1] == pytest.approx(convolved(0.5, source, [4, 5])(6), rel=1e-5)
    assert series["steps"][-1] < 1200


def test_a_moving_front_is_sampled_with_a_warning(caplog):
    result = solve(alpha=0.4, cells=4, bc="neumann", source="x < t", final_time=1, tol=1e-5)
    assert result.series["mass"][-1] == pytest.approx(1 / gamma(2.4), rel=0.03)
    assert "only sampled" in caplog.text


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("1/(t - 1)^2", r"collapsed .* at t = (1|0\.9999).*-tldg_source"),
        ("sqrt(1 - t)", "not finite at t = 1.*-tldg_source"),
    ],
)
def test_a_step_that_collapses_keeps_what_was_stored(tmp_path, source, message):
    with pytest.raises(RunError, match=message):
        solve(alpha=0.5, **ode(source=source, final_time=3, tol=1e-4, steps=10, output=tmp_path / "a.h5"))
    result = load(tmp_path / "a.h5")
    assert result.status == "failed"
    assert len(result.times) == len(result.series["time"]) == 4


def test_data_that_switch_without_end_are_refused():
    with pytest.raises(InputError, match=r"-tldg_source: it switches over"):
        solve(alpha=0.5, **ode(source="floor(1e7*t)", final_time=1))
