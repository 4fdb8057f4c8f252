"""Each constraint on the step, in a problem that it limits. Most problems also go wrong once it is switched off."""

import re

import numpy as np
import pytest
from truth import ode, words

from tldg_petsc import InputError, load, solve
from tldg_petsc.time.bdf import constraints
from tldg_petsc.time.bdf.controller import StepController

LINE = re.compile(r" *(\d+) step to t = (\S+)  dt = (\S+)  order = (\d)  error = (\S+)  limited by (.+)")


def monitored(text):
    """The monitor's lines, as the columns number, time, length, order, error and limiter."""
    rows = [match.groups() for match in map(LINE.fullmatch, text.splitlines()) if match]
    *numbers, limiters = zip(*rows)
    return *(np.array(column, float) for column in numbers), np.array(limiters)


@pytest.fixture
def compare(monkeypatch, capsys):
    """Solve with and without a constraint, and check that it limits some step of the first run."""

    def compare(constraint, **options):
        result = solve(**options, step_monitor=True)
        assert constraint.name in monitored(capsys.readouterr().out)[-1]
        monkeypatch.setattr(constraint, "max_step", lambda self, h, order: h)
        without = solve(**options, reduction="none")
        monkeypatch.undo()
        return result, without

    return compare


@pytest.fixture
def rejections(monkeypatch):
    """The length of each step that is rejected."""
    rejected = []
    after_rejection = StepController.after_rejection

    def counting(self, step, solved):
        rejected.append(step.h)
        return after_rejection(self, step, solved)

    monkeypatch.setattr(StepController, "after_rejection", counting)
    return rejected


def test_no_step_is_longer_than_max_dt(capsys):
    solve(**ode(alpha=0.5, initial=1, final_time=1, max_dt=0.003, tol=1e-3, step_monitor=True))
    _, _, lengths, _, _, limiters = monitored(capsys.readouterr().out)
    assert lengths.max() == 0.003
    assert set(limiters[lengths == 0.003]) <= {"max_dt", "jump or final time"}


def test_the_growth_factor_keeps_extrapolation_accurate(compare):
    result, without = compare(constraints.GrowthFactor, **ode(alpha=1, initial=1, final_time=1, steps=3, tol=1e-9))
    exact = np.exp(-result.series["time"])
    assert result.series["mass"] == pytest.approx(exact, rel=1.5e-9)
    assert without.series["mass"] != pytest.approx(exact, rel=1.5e-9)


def test_steps_end_on_each_jump_without_a_sliver(capsys):
    solve(**ode(alpha=0.7, initial=1, source="t > 0.37", final_time=1, step_monitor=True))
    _, times, lengths, orders, _, limiters = monitored(capsys.readouterr().out)
    for end in (0.37, 1):
        (last,) = np.flatnonzero(np.isclose(times, end, rtol=1e-10, atol=0))
        assert limiters[last] == "jump or final time"
        assert lengths[last] > 0.49 * lengths[last - 2]
    after = np.flatnonzero(limiters == "first step")[-1]
    assert times[after] == pytest.approx(0.37)
    assert orders[after] == 1


def test_no_step_passes_over_a_peak(compare):
    pulse = "exp(-((t - 700) / 0.05)**2)"
    result, without = compare(constraints.Peak, **ode(0, alpha=1, initial=1, source=pulse, final_time=1000))
    assert result.series["mass"][-1] == pytest.approx(1 + 0.05 * np.sqrt(np.pi), rel=1e-5)
    assert without.series["mass"][-1] == pytest.approx(1)


def noisy_inlet():
    times = np.linspace(0, 4, 120)
    values = np.exp(-((times - 1.5) ** 2) / 0.3) + 0.1 + 0.02 * np.random.default_rng(0).standard_normal(120)
    return times, np.append(0, values[1:])


def driven_by_table(rate, times, values, levels):
    """The solution of u' = rate (g - u) with u(0) = 0, for a piecewise linear g with g(0) = 0, as a sum of ramps."""
    kinks = np.diff(np.diff(values) / np.diff(times), prepend=0)
    since = (levels[:, None] - times[:-1]).clip(min=0)
    return (since + np.expm1(-rate * since) / rate) @ kinks


@pytest.mark.parametrize("constraint", [constraints.Kink, constraints.LevelNearKink, constraints.RoughTable])
def test_the_constraints_of_a_noisy_table(compare, constraint):
    times, values = noisy_inlet()
    result, without = compare(
        constraint, **ode(100, alpha=1, source=(times, 100 * values), final_time=4, steps=17, tol=1e-6)
    )
    exact = driven_by_table(100, times, values, result.series["time"])
    error, error_without = (np.abs(run.series["mass"][1:] / exact[1:] - 1).max() for run in (result, without))
    assert error < 1e-5
    assert error_without > 5e-5


def test_unstable_steps_are_not_even_tried(rejections, capsys, monkeypatch):
    flow = {"alpha": 1, "cells": 32, "degree": 3, "kappa": 1e-7, "velocity_x": 1, "initial": "1 + sin(2*pi*x) / 1000"}
    flow |= {"space_check": "local"}
    solve(**flow, final_time=20, tol=1e-5, step_monitor=True)
    assert "stability" in monitored(capsys.readouterr().out)[-1]
    assert len(rejections) < 50
    monkeypatch.setattr(constraints.Stability, "max_step", lambda self, h, order: h)
    rejections.clear()
    solve(**flow, final_time=20, tol=1e-5)
    assert len(rejections) > 500


def test_a_growing_mode_is_followed_while_it_is_too_small_to_see(compare):
    options = ode(-1, alpha=1, initial=1e-12, final_time=30, atol=1e3)
    result, without = compare(constraints.GrowingMode, **options)
    assert np.log(result.series["mass"][-1] / 1e-12) == pytest.approx(30, rel=0.2)
    assert without.series["mass"][-1] < 1e-3


def test_the_first_step_follows_the_initial_state_into_empty_zones(monkeypatch):
    zone = {"model": "mobile_immobile", "rates": [1e7], "capacities": [5]}
    options = ode(0, **zone, initial=1, final_time=100, tol=1e-3)
    assert solve(**options).series["mass"][-1] == pytest.approx(1 / 6, rel=1e-2)
    monkeypatch.setattr(constraints.EmptyZones, "max_step", lambda self, h, order: h)
    assert solve(**options).series["mass"][-1] != pytest.approx(1 / 6, rel=1e-2)


def test_the_monitor_prints_every_step_and_changes_none(capsys):
    options = ode(alpha=0.5, initial=1, final_time=2, tol=1e-4)
    result = solve(**options, step_monitor=True)
    numbers, times, lengths, orders, errors, limiters = monitored(capsys.readouterr().out)
    np.testing.assert_array_equal(numbers, np.arange(1, result.series["steps"][-1] + 1))
    np.testing.assert_allclose(np.diff(times, prepend=0), lengths, rtol=1e-3)
    assert times[-1] == 2
    assert orders.max() == 5
    assert errors.max() <= 1
    assert {"first step", "tolerance"} <= set(limiters)
    np.testing.assert_array_equal(solve(**options).series["mass"], result.series["mass"])
    assert not capsys.readouterr().out


def test_the_monitor_prints_once_on_several_ranks_and_is_not_inherited(shell):
    options = words(cells=8, alpha=0.5, initial="sin(2*pi*x)", final_time=1, tol=1e-3, output="a.h5")
    numbers = monitored(shell("run", *options, "-tldg_step_monitor", ranks=2).stdout)[0]
    steps = load(shell.folder / "a.h5").series["steps"][-1]
    np.testing.assert_array_equal(numbers, np.arange(1, steps + 1))
    assert "limited by" not in shell("restart", "a.h5", "-tldg_final_time", "2").stdout
    numbers = monitored(shell("restart", "a.h5", "-tldg_final_time", "3", "-tldg_step_monitor").stdout)[0]
    assert numbers[0] > steps


def test_the_monitor_refuses_uniform_steps():
    with pytest.raises(InputError, match=r"-tldg_step_monitor.*uniform.*-tldg_tol"):
        solve(**ode(alpha=0.5, final_time=1, steps=4, step_monitor=True))


def test_a_species_may_still_be_called_step_monitor():
    result = solve(**ode(alpha=1, species="step_monitor", step_monitor_initial=1, final_time=1))
    assert result.series["step_monitor_mass"][-1] == pytest.approx(np.exp(-1), rel=1e-5)
