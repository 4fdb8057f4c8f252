"""Parameters in the terms of OTIS and CXTFIT, against those programs' own equations, and decay."""

import json

import numpy as np
import pytest
from curves import holds, inverted, noise, slug, transfer

from tldg_petsc import InputError, fit

T = np.linspace(0, 1, 151)[1:]
OTIS = {"AREA": 0.5, "DISP": 0.6, "AREA2": 0.2, "ALPHA": 8e-4, "LAMBDA": 2e-4}
CXTFIT = {"D": 60, "R": 3.9, "beta": 0.58, "omega": 0.7, "mu1": 0.1}


def otis(seed=0, decay=OTIS["LAMBDA"]):
    """A slug of unit area at 100 m, in a discharge of 0.05."""
    area, dispersion, storage, exchange, _ = OTIS.values()

    def transform(s):
        in_storage = exchange * area / storage / (s + decay + exchange * area / storage)
        return transfer(s + decay + exchange * (1 - in_storage), 0.05 / area, dispersion, 100)

    values = inverted(transform, 6000 * T)
    return 6000 * T, values + 2e-3 * values.max() * noise(np.random.default_rng(seed), len(T))


def cxtfit(mu1=0.0):
    """A step through a column of 30 cm at 38.5 cm/d, by the dimensionless equations of two regions."""
    dispersion, retardation, beta, omega, _ = CXTFIT.values()
    mu2 = mu1 * (1 - beta) / beta

    def transform(s):
        second = omega / ((1 - beta) * retardation * s + omega + mu2)
        return transfer(beta * retardation * s + omega * (1 - second) + mu1, 1, dispersion / (38.5 * 30), 1) / s

    values = inverted(transform, 15 * T) + 2e-3 * noise(np.random.default_rng(1), len(T))
    return 15 * T * 30 / 38.5, values


def assert_reported(table, true):
    for name, value in true.items():
        assert holds(table.intervals[name], value), name
        assert np.ptp(table.intervals[name]) < 0.3 * value, name


@pytest.mark.parametrize("fixed", [(), ("AREA",), ("AREA2",), ("ALPHA", "DISP"), ("AREA2", "ALPHA", "LAMBDA")])
def test_otis(fixed, sound):
    fix = {name: OTIS[name] for name in fixed} | {"gain": 1}
    decay = None if "LAMBDA" in fixed else "free"
    found = fit(otis(), distance=100, report="otis", discharge=0.05, fix=fix, decay=decay, model="one_rate")
    table = found.models["one_rate"].reports["otis"]
    assert_reported(table, OTIS)
    assert all(table.intervals[name] == (OTIS[name], OTIS[name]) for name in fixed)


@pytest.mark.parametrize("fixed", [(), ("R",), ("R", "D"), ("beta", "omega")])
def test_cxtfit(fixed, sound):
    fix = {name: CXTFIT[name] for name in fixed} | {"gain": 1}
    options = {"report": "cxtfit", "velocity": 38.5, "fix": fix, "decay": "free", "model": "one_rate"}
    found = fit(cxtfit(mu1=0.1), distance=30, pulse=100, **options)
    assert_reported(found.models["one_rate"].reports["cxtfit"], CXTFIT | {"mu2": 0.1 * 0.42 / 0.58})


def test_cxtfits_equilibrium_model_with_a_known_decay(sound):
    # R C_t = D C_xx - v C_x - mu C, with R = 2, v = 3, D = 0.06 and mu = 0.8.
    t = 2 * T
    values = slug(1.5 * t, 50) * 1.5 * np.exp(-0.4 * t)
    found = fit((t, values), distance=1, report="cxtfit", velocity=3, decay=0.4, model="ade")
    assert found.to_dict()["cxtfit"]["parameters"] == pytest.approx({"D": 0.06, "R": 2, "mu": 0.8}, rel=1e-4)
    assert found.models["ade"].parameters["gain"] == pytest.approx(1, rel=1e-4)


@pytest.mark.exhaustive
def test_the_intervals_of_derived_parameters_cover_the_truth():
    covered = []
    for seed in range(80):
        found = fit(otis(seed, decay=0), distance=100, report="otis", discharge=0.05, model="one_rate")
        covered += [
            holds(ends, OTIS[name]) for name, ends in found.models["one_rate"].reports["otis"].intervals.items()
        ]
    assert 0.9 < np.mean(covered) < 0.99


def test_exchange_that_the_data_do_not_show_is_open():
    t = 3 * T
    found = fit(
        (t, slug(t, 50) + 0.01 * noise(np.random.default_rng(2), len(t))), distance=1, report="otis", discharge=2
    )
    assert found.models["one_rate"].reports["otis"].intervals["ALPHA"] == (None, None)
    assert "ALPHA" not in found.models["power_law"].reports["otis"].parameters
    assert found.to_dict()["otis"]["parameters"]["AREA"] == pytest.approx(2, rel=0.01)


def test_decay_in_the_storage_zone_leaves_out_the_model_without_one():
    assert "ade" not in fit(otis(), distance=100, report="otis", discharge=0.05, fix={"LAMBDA2": 2e-4}).models


def test_a_column_experiment_is_one_command(shell):
    np.savetxt(shell.folder / "column.txt", np.column_stack(cxtfit(mu1=0.1)))
    known = ["--report", "cxtfit", "--velocity", 38.5, "--fix", "R=3.9,gain=1", "--decay", "free"]
    done = shell("fit", "column.txt", "--distance", 30, "--pulse", 100, *known, "--json", "fit.json")
    assert done.stderr == ""  # So the solver agrees with the fit, decay included.
    assert "In the terms of CXTFIT" in done.stdout
    written = json.loads((shell.folder / "fit.json").read_text())
    assert written["cxtfit"]["model"] == "one_rate"
    assert holds(written["cxtfit"]["intervals"]["omega"], 0.7)
    assert written["models"]["one_rate"]["cxtfit"]["parameters"]["R"] == 3.9


@pytest.mark.parametrize(
    ("options", "naming"),
    [
        ({"report": "otis"}, "--discharge"),
        ({"velocity": 1}, "--report cxtfit"),
        ({"report": "modflow"}, "otis, cxtfit"),
        ({"fix": {"R": 2}}, "give --report"),
        ({"report": "cxtfit", "velocity": 1, "fix": {"R": 2, "velocity_x": 1}}, "both set velocity_x"),
        ({"report": "cxtfit", "velocity": 1, "fix": {"beta": 1}}, "out of range"),
        ({"report": "cxtfit", "velocity": 1, "fix": {"beta": 0.5}, "model": "ade"}, "no beta"),
        ({"report": "otis", "discharge": 1, "fix": {"ALPHA": 1}, "model": "power_law"}, "one rate"),
        ({"decay": "free"}, "--fix gain"),
        ({"decay": -1}, "--decay"),
    ],
)
def test_bad_input(options, naming):
    with pytest.raises(InputError, match=naming):
        fit((3 * T, slug(3 * T, 50)), distance=1, **options)
