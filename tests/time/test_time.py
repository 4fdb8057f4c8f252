"""Orders in time and pulses, on one cell of degree 0, where the reaction rate is the whole operator."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import interp1d
from truth import MODELS, model_options, orders, relaxation

from tldg_petsc import RunError, levels, solve
from tldg_petsc.time.cq.corrections import jump_weights


def scalar(**options):
    return solve(**{"cells": 1, "degree": 0, "final_time": 1, "snapshots": 1, "history_tol": 1e-12} | options)


def last(**options):
    return scalar(**options).series["mass"][-1]


def test_starting_weights():
    np.testing.assert_allclose(jump_weights(3), [[11 / 12, -5 / 12], [1 / 12, 0]], atol=1e-15)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("driven", [False, True])
def test_corrected_start_reaches_order_q(model, order, driven):
    source = (lambda s: 3 / (s + 1) + 2 / s**2) if driven else (lambda s: 0)
    exact = relaxation(model, 0.6, 0.7, 5, 1, initial=1 - driven, source=source)
    options = model_options(model, 0.6, 0.7) | ({"source": "3*exp(-t) + 2*t"} if driven else {"initial": 1})
    errors = [abs(last(**options, reaction=5, order=order, steps=steps) - exact) for steps in (80, 160)]
    assert order - 0.25 < orders(errors)[0] < order + 0.35


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_plain_start_is_first_order_unless_the_solution_is_smooth(order):
    options = {"alpha": 0.5, "lambda_": 1, "reaction": 5, "initial": 1, "order": order, "start": "plain"}
    exact = relaxation("tempered", 0.5, 1, 5, 1)
    assert orders([abs(last(**options, steps=steps) - exact) for steps in (80, 160)]) == pytest.approx(1, abs=0.1)
    source = "exp(-t) * (gamma(8)/gamma(7.5) * t^6.5 + 5 * (t^7 + 1))"
    errors = [abs(last(**options, source=source, steps=steps) - 2 / np.e) for steps in (80, 160)]
    assert orders(errors) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("model", MODELS[1:])
@pytest.mark.parametrize("lam", [100, 2000, 10000])
@pytest.mark.parametrize("history", ["compressed", "full"])
def test_large_steps_in_the_fickian_regime(model, lam, history):
    rate = 0.5 * lam**-0.5 if model == "conservative" else 1
    u = last(**model_options(model, 0.5, lam), reaction=rate, initial=1, steps=100, history=history)
    assert u == pytest.approx(relaxation(model, 0.5, lam, rate, 1), rel=2e-6)


@pytest.mark.parametrize("order", [1, 3, 5])
def test_heavy_tempering_does_not_overflow(order):
    result = solve(alpha=0.5, lambda_=2000, cells=8, initial="1 + sin(2*pi*x)", final_time=1, steps=100, order=order)
    np.testing.assert_allclose(result.series["mass"][:30], np.exp(-2000 * result.series["time"][:30]), rtol=1e-12)
    assert result.series["l2_norm"][25] > 0
    assert result.series["l2_norm"][-1] == 0


def test_deep_decay_keeps_its_relative_accuracy():
    assert last(alpha=1, reaction=100, initial=1, steps=20000, order=4) == pytest.approx(np.exp(-100), rel=1e-6)


@given(
    alpha=st.floats(0.02, 1),
    lam=st.floats(0, 20),
    dt=st.floats(-6, 4).map(lambda power: 10**power),
    degree=st.integers(0, 4),
    cells=st.integers(1, 12),
    bc=st.sampled_from(["periodic", "dirichlet"]),
    seed=st.integers(0, 99),
)
def test_first_order_never_exceeds_the_initial_norm(alpha, lam, dt, degree, cells, bc, seed):
    initial = np.random.default_rng(seed).normal(size=cells)
    options = {"alpha": alpha, "lambda_": lam, "degree": degree, "cells": cells, "bc": bc, "initial": initial}
    norms = solve(**options, dt=dt, steps=60, order=1, start="plain").series["l2_norm"]
    assert norms[0] > 0
    assert norms.max() <= norms[0] * (1 + 1e-10)


PULSES = {
    "where(t < 0.1, 1, 0)": 0.1,
    "where(t <= 0.1, 1, 0)": 0.1,
    "t < 0.1234": 0.1234,
    "where(t < 0.0031, 2, 0)": 0.0062,
    "where(t > 0, t < 0.015, 0)": 0.015,
    "0.2013 < t < 0.20130001": 1e-8,
    "abs(t - 0.3003) < 1e-7": 2e-7,
    "where(t < 0.123 & x < 0.5, 1, 0)": 0.0615,
    "(mod(t, 0.25) < 0.033) * (t < 0.6)": 0.099,
    "where(t < 0.123, sin(x + t)^2 + cos(x + t)^2, 0)": 0.123,
}


@pytest.mark.parametrize("order", [1, 2, 3, 5])
@pytest.mark.parametrize(("source", "mass"), PULSES.items())
def test_pulses_deliver_their_mass(order, source, mass):
    series = scalar(
        **model_options("mobile_immobile", 0.5, 1), source=source, final_time=2, steps=200, order=order
    ).series
    assert series["mass"][-1] + series["immobile_mass"][-1] == pytest.approx(mass, rel=1e-7)


@pytest.mark.parametrize(
    "source",
    [lambda t: 1 if t < 0.1234 else 0, lambda t: 100.0 * (0.501 < t < 0.502234), lambda x, t: 2 * x * (t < 0.1234)],
)
def test_pulses_from_python_functions(source):
    assert last(alpha=1, source=source, steps=100) == pytest.approx(0.1234, rel=1e-10)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_order_q_returns_after_a_switch(model, order):
    off = 1 / 3  # a third of the way into a step, at both step counts
    exact = sum(sign * relaxation(model, 0.6, 0.7, 5, t, 0, lambda s: 1 / s) for sign, t in ((1, 1), (-1, 1 - off)))
    options = model_options(model, 0.6, 0.7) | {"source": "t < 1/3", "reaction": 5, "order": order}
    errors = [abs(last(**options, steps=steps) - exact) for steps in (100, 400)]
    assert orders(errors) / 2 == pytest.approx(order, abs=0.3)


def test_no_function_is_called_beyond_the_final_time():
    curve = interp1d([0, 7], [0, 1])
    assert last(alpha=1, source=lambda t: curve(t), final_time=7, steps=100) == pytest.approx(3.5)


def test_singular_source_runs_with_a_warning(caplog):
    exact = relaxation("tempered", 0.5, 0, 1, 1, 0, lambda s: mpmath.gamma(0.7) * s**-0.7)
    assert last(alpha=0.5, reaction=1, source="t^-0.3", steps=1000) == pytest.approx(exact, rel=5e-3)
    assert "infinite at t = 0" in caplog.text


def test_removable_singularity_keeps_the_order(caplog):
    assert last(alpha=1, source="sin(t)/t", steps=100) == pytest.approx(float(mpmath.si(1)), abs=1e-6)
    assert not caplog.text


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"lambda_": 100, "source": 1}, "lambda*dt"),
        ({"lambda_": 100, "source": "exp(-lambda*t)"}, None),
        ({"lambda_": 100, "source": 1, "model": "conservative"}, None),
        ({"lambda_": 500, "source": "where(0.2 < t < 0.8, 1, 0)"}, "lambda*dt"),
        ({"lambda_": 500, "source": "0.2031 < t < 0.2249"}, "lambda*dt"),
        ({"lambda_": 49, "alpha": 0.9, "source": 1}, "order 3 are 1.5% off"),
        ({"lambda_": 10, "source": 1, "order": 1}, "lambda*dt"),
        ({"lambda_": 10, "source": 1}, None),
        ({"source": "where(t < 0.01, sin(100*pi*t), 0)"}, "changes too fast"),
        ({"source": "exp(-t/0.002)"}, "changes too fast"),
        ({"source": lambda t: np.interp(t, [0, 0.005, 0.01], [0, 1, 0])}, "changes too fast"),
        ({"source": "where(t < 0.1, sin(10*pi*t), 0)", "order": 1}, None),
        ({"source": "0.5 < t < 0.5001"}, None),
        ({"reaction": -9}, "growth rate"),
        ({"initial": lambda x: abs(x - 0.3001234) < 1e-9}, "zero wherever"),
        ({"source": "sign(sin(1e6*t))"}, "switches too often"),
        ({"source": lambda x, t: (x < 0.21) * (1 + t)}, "too rough"),
        ({"petsc": {"pc_typo": "lu"}}, "-pc_typo was never used"),
        ({"petsc": {"pc_type": "LU", "ksp_monitor": False}, "probes": []}, None),
        ({"order": 5, "snapshots": 5}, "rings"),
        ({"steps": None, "dt": 0.3}, "shrinks to 0.25"),
    ],
)
def test_warnings(caplog, options, warning):
    scalar(**{"alpha": 0.5, "steps": 100} | options)
    assert warning in caplog.text if warning else not caplog.text


def test_a_value_that_turns_non_finite_stops_at_its_step():
    options = {"alpha": 0.5, "cells": 4, "source": "sqrt(0.555 - t)", "final_time": 1, "steps": 100}
    for solver in ("direct", "multigrid"):
        with pytest.raises(RunError, match="not finite at step 56"):
            solve(**options, solver=solver)
    seen = []
    with pytest.raises(RunError):
        seen.extend(level.step for level in levels(**options))
    assert seen == list(range(56))
