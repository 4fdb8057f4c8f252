import math

import numpy as np
import pandas
import pytest
from truth import assert_same, attribute, talbot, words

from tldg_petsc import InputError, load, solve

CLOSED = {"model": "mobile_immobile", "alpha": 0.6, "beta": 0.5, "cells": 4, "degree": 1, "bc": "flux", "final_time": 4}
STEPPERS = [{"steps": 37, "order": 1}, {"steps": 37}, {"steps": 50, "order": 5}, {"tol": 1e-3, "steps": 5}]


def record(rows, noise=0.01, seed=0):
    rng = np.random.default_rng(seed)
    times = np.linspace(0, 4, rows)
    values = np.exp(-((times - 1.5) ** 2) / 0.3) + 0.1 + noise * rng.standard_normal(rows)
    return times, np.append(0, values[1:])


def delivered(times, values):
    return np.append(0, np.cumsum(np.diff(times) * (values[1:] + values[:-1]) / 2))


def whole_mass(result):
    return result.series["mass"] + result.series["immobile_mass"]


@pytest.mark.parametrize("stepper", STEPPERS, ids=str)
@pytest.mark.parametrize("rows", [7, 10001])
@pytest.mark.parametrize("option", ["source", "source_rate", "bc_xmin_value"])
def test_a_table_delivers_the_mass_of_its_interpolant(option, rows, stepper):
    table = record(rows, noise=0.1 if rows < 100 else 0.003)
    result = solve(**CLOSED, **stepper, **{option: table}, source_point=0.3 if option == "source_rate" else None)
    assert whole_mass(result)[-1] == pytest.approx(delivered(*table)[-1], rel=1e-10)


def test_uniform_steps_have_the_exact_mass_at_every_level():
    times, values = record(4001, noise=0.5)
    result = solve(**CLOSED, steps=40, source=(times, values))
    np.testing.assert_allclose(whole_mass(result), delivered(times, values)[::100], atol=1e-12)


@pytest.mark.parametrize("stepper", [{"steps": 400}, {"tol": 1e-7, "steps": 40}], ids=str)
def test_two_values_at_one_time_are_a_jump(stepper):
    options = CLOSED | stepper | {"probes": 0.1, "bc_xmin": "dirichlet"}
    table = solve(**options, bc_xmin_value=([0, 1.03, 1.03, 2, 2, 4], [2, 2, 0.5, 0.5, 0, 0]))
    expected = solve(**options, bc_xmin_value="where(t < 1.03, 2, where(t < 2, 0.5, 0))")
    for name in ("probes", "flux_xmin", "immobile_mass"):
        np.testing.assert_allclose(table.series[name], expected.series[name], atol=1e-6)


@pytest.mark.sample(every=3, start=1)
@pytest.mark.slow
@pytest.mark.parametrize(("rows", "noise", "levels"), [(8, 0.3, 20), (120, 0.02, 17), (101, 0.02, 100), (500, 0, 17)])
@pytest.mark.parametrize("kind", ["dirichlet", "flux"])
def test_a_measured_inlet_against_laplace_inversion(both_ways, kind, rows, noise, levels):
    def ramp(x, t):
        def transform(s):
            root = (1 - np.sqrt(1 + 0.2 * (s + 0.5 * s**0.6))) / 0.1
            return np.exp(root * x) / s**2 / (1 if kind == "dirichlet" else 1 - 0.05 * root)

        return talbot(lambda s: transform(s / t) / t, 1.0)

    times, values = record(rows, noise)
    edges = np.r_[0, np.geomspace(5e-4, 0.3, 10), np.linspace(0.5, 3, 10)]
    probes = [0.002, 0.03, 0.5]
    space = {"edges_x": edges, "degree": 6, "kappa": 0.05, "velocity_x": 1, "bc_xmin": kind, "bc_xmax": "neumann"}
    space |= {"space_check": "local"}
    series = solve(**CLOSED | space, bc_xmin_value=(times, values), tol=1e-6, steps=levels, probes=probes).series
    bends = np.diff(np.append(0, np.diff(values) / np.diff(times)))
    for t, found in zip(series["time"][1:], series["probes"][1:]):
        before = times[:-1] < t - 1e-12
        exact = np.array([bends[before] @ ramp(x, t - times[:-1][before]) for x in probes])
        assert np.abs(found - exact).max() < 1e-5 * max(0.1, np.abs(exact).max()), t


def test_the_steps_grow_no_faster_than_the_rows():
    steps = [solve(**CLOSED, source=record(rows), tol=1e-4, steps=5).series["steps"][-1] for rows in (500, 5000)]
    assert steps[1] < min(10 * steps[0], 5000)


@pytest.mark.parametrize("rows", [6, 60])
def test_a_coefficient_as_a_table(rows):
    times, rates = record(rows, noise=0.05)
    series = solve(alpha=1, cells=1, degree=0, initial=1, reaction=(times, rates), times=times[1:]).series
    np.testing.assert_allclose(series["mass"], np.exp(-delivered(times, rates)), rtol=1e-5)


def test_a_table_drives_a_species_of_a_nonlinear_problem():
    table = record(200)
    options = {"alpha": 1, "cells": 2, "final_time": 4, "tol": 1e-5, "steps": 4, "bc": "flux", "species": "a,b"}
    series = solve(**options, a_bc_xmin_value=table, a_source="-a^2", b_source="a^2").series
    assert series["a_mass"][-1] + series["b_mass"][-1] == pytest.approx(delivered(*table)[-1], rel=1e-7)


def test_files_arrays_and_series_are_the_same(tmp_path):
    times, values = record(9)
    np.savetxt(tmp_path / "q.csv", np.column_stack([times, 0 * times, values]), "%.17g", ",", header="t,other,q")
    dated = pandas.Series(values, pandas.Timestamp("2024-03-30 23:59:58", tz="UTC") + pandas.to_timedelta(times, "s"))
    expected = solve(**CLOSED, steps=20, source=(times, values))
    for source in (f"{tmp_path}/q.csv:t,q", f"{tmp_path}/q.csv:1,3", pandas.Series(values, times), dated):
        assert_same(solve(**CLOSED, steps=20, source=source), expected)


def test_an_array_with_the_shape_of_the_cells_stays_a_field(tmp_path):
    result = solve(
        alpha=1, cells=(2, 3), degree=0, reaction=([1, 2, 3], [4, 5, 6]), steps=1, dt=1, output=tmp_path / "a.h5"
    )
    assert attribute(result.path, "format_version") == 1


def test_a_run_that_outlasts_its_table_is_told_so(caplog):
    solve(**CLOSED, steps=400, source=([0, 4], [1, 2]))
    assert not caplog.text
    result = solve(**CLOSED, steps=400, source=([1, 3], [1, 2]))
    assert "ends at t = 3" in caplog.text
    assert "begins at t = 1" in caplog.text
    assert whole_mass(result)[-1] == pytest.approx(6)


@pytest.mark.parametrize(
    ("options", "naming"),
    [
        ({"initial": "u0.csv"}, "function of t"),
        ({"source": ([0, 1, 2], [1, 2])}, "one value for each"),
        ({"source": ([0, 1, 1, 1], [1, 2, 3, 4])}, "over two values"),
        ({"source": ([], [])}, "at least two"),
        ({"source": ([0, 1], [[0, 1], [1, 2]])}, "rows differ"),
        ({"source": ([0, 1], [[0], [1, 2]])}, "rows differ"),
        ({"source": "nowhere.csv"}, "cannot read"),
    ],
)
def test_bad_tables(options, naming):
    with pytest.raises(InputError, match=naming):
        solve(**CLOSED, **options)


@pytest.mark.sample(every=2)
@pytest.mark.parametrize("stepper", [{"steps": 40}, {"tol": 1e-6, "steps": 40}], ids=str)
def test_a_restart_needs_no_file(shell, stepper):
    table = record(100)
    path = shell.folder / "inlet.txt"
    np.savetxt(path, np.column_stack(table))
    options = CLOSED | stepper | {"bc_xmin": "dirichlet", "probes": 0.2}
    shell("run", *words(**options | {"final_time": 2, "steps": 20}, bc_xmin_value="inlet.txt"), ranks=2)
    path.unlink()
    assert "from step 0" not in shell("restart", "tldg.h5", "-tldg_final_time", 4).stdout
    ours = load(shell.folder / "tldg.h5").series
    expected = solve(**options, bc_xmin_value=table).series
    for name in ("probes", "flux_xmin", "immobile_mass"):
        np.testing.assert_allclose(ours[name], expected[name], atol=1e-4 if "tol" in stepper else 1e-9)


@pytest.mark.parametrize("foot", [0, 1])
def test_a_long_table_that_rises_from_nothing(both_ways, foot):
    times = np.linspace(0, 4, 200)
    values = np.exp(-60 * (times - 2) ** 2) * (foot | (np.abs(times - 2) < 0.5))
    options = CLOSED | {"bc_xmin": "dirichlet", "bc_xmin_value": (times, values), "probes": 0.2}
    adaptive = solve(**options, tol=1e-5, steps=20)
    uniform = solve(**options, steps=4000)
    np.testing.assert_allclose(adaptive.series["probes"], uniform.series["probes"][::200], atol=2e-5)


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_a_memory_keeps_what_lone_spikes_delivered(both_ways, tol):
    times = np.linspace(0, 100, 2001)
    values = np.zeros(2001)
    values[300:335] = np.random.default_rng(1).random(35)
    values[1011] = 20
    series = solve(alpha=0.4, cells=1, degree=0, final_time=100, steps=5, tol=tol, source=(times, values)).series
    bends = np.diff(np.append(0, np.diff(values) / np.diff(times)))
    exact = (series["time"][:, None] - times[:-1]).clip(min=0) ** 1.4 @ bends / math.gamma(2.4)
    np.testing.assert_allclose(series["mass"], exact, rtol=10 * tol)


def test_uniform_steps_deliver_a_record_of_many_jumps():
    times = np.repeat(np.linspace(0, 4, 61), 2)[1:-1]
    rates = np.repeat(np.random.default_rng(0).random(60), 2)
    rates[:2] = 0
    assert whole_mass(solve(**CLOSED, steps=37, source=(times, rates)))[-1] == pytest.approx(
        rates.sum() / 30, rel=1e-10
    )
