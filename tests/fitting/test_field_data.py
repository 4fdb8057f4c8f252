"""Backgrounds, detection limits, windows, and the checks that a fit must pass."""

import numpy as np
import pandas
import pytest
from curves import holds, noise, power_law, slug

from tldg_petsc import InputError, fit

T = np.linspace(0, 4, 401)
LONG = np.append(np.linspace(0, 3, 101)[1:], np.geomspace(3.1, 300, 100))


def noisy(values, size, seed=0, correlation=0):
    return values + size * noise(np.random.default_rng(seed), len(values), correlation)


def ade(values, t=T, **options):
    return fit((t, values), **{"distance": 1, "model": "ade"} | options)


def assert_holds(model, **true):
    for name, value in true.items():
        assert holds(model.intervals[name], value), name
        assert model.parameters[name] == pytest.approx(value, rel=0.1), name


def assert_doubted(found, *words):
    assert found.justified is None
    assert "justifies no model" in found.remarks[0]
    assert all(word in " ".join(found.warnings) for word in words), found.warnings


def pair(up=0.279, down=0.29):
    """A slug that has come one length is the inlet of the next two. The loggers round to three decimals."""
    t = np.linspace(0, 12, 301)
    return {"curve": (t, (down + slug(t / 3, 120) / 15).round(3)), "inlet": (t, (up + slug(t, 40) / 5).round(3))}


@pytest.mark.parametrize("background", ["auto", "drift", "0.29,0.279", (0.29, "auto")])
def test_each_logger_has_its_own_background(background, sound):
    found = fit(**pair(), distance=2, background=background, model="ade")
    assert found.models["ade"].parameters == pytest.approx({"velocity_x": 1, "kappa": 1 / 40, "gain": 1}, rel=5e-3)


def test_a_background_that_disagrees_with_the_inlet_is_named():
    found = fit(**pair(), distance=2, background=0.29, model="ade")
    assert "the inlet has a baseline of 0.279" in found.warnings[0]
    assert "--background 0.29,0.279" in found.warnings[0]
    assert holds(found.models["ade"].intervals["gain"], 1)


def test_the_error_of_a_background_widens_the_intervals():
    t = T[55:]  # Only a few readings come before the arrival.
    values = noisy(5 + slug(t, 200), 0.02)
    known, estimated = (ade(values, t, background=own).models["ade"].intervals["gain"] for own in (5, "auto"))
    assert np.ptp(estimated) > 1.3 * np.ptp(known)


def test_an_error_in_the_background_is_not_taken_for_a_tail():
    found = ade(noisy(0.02 + slug(T, 50), 0.01), model=None)
    assert found.justified in ("ade", None)
    assert "has a baseline of 0.0" in found.warnings[0]


@pytest.mark.sample(every=3)
@pytest.mark.parametrize("slope", [0.05, -0.05])
@pytest.mark.parametrize("size", [0, 1e-4])
def test_a_drift_does_not_eat_a_tail_that_outlasts_the_record(slope, size, sound):
    t = np.linspace(-1, 8, 451)
    values = noisy(3 + slope * t / 8 + np.where(t > 0, power_law(t.clip(min=1e-3)), 0), size)
    found = fit((t, values), distance=1, background="drift", model="power_law")
    assert found.models["power_law"].parameters["alpha"] == pytest.approx(0.35, abs=0.01)
    for anchor in found.to_dict()["data"]["backgrounds"][0]:
        assert anchor["level"] == pytest.approx(3 + slope * anchor["time"] / 8, abs=2e-4)
    np.testing.assert_allclose(found.observed, found.models["power_law"].fitted, atol=6e-4)


def test_replicates_count_once_each_in_a_background(sound):
    t = np.repeat(np.linspace(0.02, 6, 150), 3)
    found = fit((t, noisy(5 + power_law(t), 1e-4)), distance=1, background="drift", model="power_law")
    assert found.models["power_law"].parameters["alpha"] == pytest.approx(0.35, abs=0.03)


def test_rounding_that_hides_the_noise_widens_a_background(sound):
    model = ade(noisy(400.4 + 20 * slug(T, 50), 0.03).round(), background="auto").models["ade"]
    assert holds(model.intervals["gain"], 20)


def test_a_dilution_is_the_mirror_image_of_a_slug(sound):
    mirrored = {name: (t, noisy(400 - 1000 * values, 0.3)) for name, (t, values) in pair(0, 0).items()}
    assert_holds(fit(**mirrored, distance=2, background="auto", model="ade").models["ade"], velocity_x=1, gain=1)


def test_an_inlet_that_began_in_the_air():
    t, values = pair()["inlet"]
    inlet = (np.append([-0.3, -0.2, -0.1], t), np.append([0, 0, 0], 100 + values))
    options = {"curve": pair()["curve"], "inlet": inlet, "distance": 2, "background": "auto", "model": "ade"}
    assert_doubted(fit(**options), "the inlet has 3 reading(s) far off", "--start")
    assert not fit(**options, start=0).warnings


def test_an_inlet_that_lacks_its_beginning():
    t, values = pair(0, 0)["inlet"]
    options = {"curve": pair(0, 0)["curve"], "distance": 2, "model": "ade"}
    assert_doubted(fit(**options, inlet=(t, values), start=0.7), "earlier --start")
    assert_doubted(fit(**options, inlet=(t[18:], values[18:])), "started late")


def test_a_spike_is_named_and_noise_on_the_peak_is_none():
    values = slug(T, 20) * (1 + 0.2 * noise(np.random.default_rng(0), len(T)))
    assert not ade(values).warnings
    values[300] = 3
    assert "1 reading(s) far off the rest, at 3," in ade(values).warnings[0]


def test_noise_that_is_clipped_at_zero_is_no_tail(sound):
    found = ade(noisy(slug(T, 50), 0.05).clip(min=0), model=None)
    assert found.justified == "ade"
    assert_holds(found.models["ade"], gain=1)


def test_noise_alone_does_not_fail_a_long_record(sound):
    t = np.linspace(0, 100, 4001)
    assert_holds(ade(noisy(slug(t, 50), 0.08), t).models["ade"], velocity_x=1)


def test_a_falling_background_is_named():
    assert "--background drift" in ade(noisy(2 - 0.02 * T + slug(T, 50), 0.002), background="auto").warnings[0]


def test_the_background_leaves_out_the_air_an_earlier_slug_and_a_spike(sound):
    t = np.linspace(-4, 4, 801)
    values = noisy(np.where(t < -3.5, 0, 300 + 50 * slug(t + 3.4, 50) + 20 * slug(t, 50)), 0.1)
    values[380] += 9
    assert_holds(ade(values, t, background="auto").models["ade"], velocity_x=1, kappa=0.02, gain=20)


@pytest.mark.sample(every=2)
@pytest.mark.parametrize("kind", ["negative", "rounded", "clipped", "zeroed", "stated"])
def test_log_residuals_recover_a_tail_that_sinks_into_the_noise(kind, sound):
    values = noisy(power_law(LONG), 2e-4)
    options = {"detection_limit": 5e-4} if kind == "stated" else {}
    changed = {
        "rounded": (values / 2e-4).round() * 2e-4,
        "clipped": values.clip(min=0),
        "zeroed": values * (values > 6e-4),
    }
    found = fit((LONG, changed.get(kind, values)), distance=1, residuals="log", **options)
    assert_holds(found.models["power_law"], velocity_x=1, alpha=0.35)
    assert found.justified == "power_law"
    assert "count as censored" in found.data_used[-1]


@pytest.mark.parametrize(("written", "limit"), [("<0.3", None), ("< 0,3", None), ("BDL", 0.3), ("n.d.", 0.3)])
def test_readings_written_as_censored(tmp_path, written, limit, sound):
    values = noisy(slug(T, 20), 0.01)
    rows = (f"{t:.2f};{f'{value:.4f}' if value > 0.3 else written}\n" for t, value in zip(T, values))
    (tmp_path / "lab.csv").write_text("t;c\n" + "".join(rows).replace(".", ",", -1 * ("," in written)))
    found = fit(tmp_path / "lab.csv", distance=1, model="ade", detection_limit=limit)
    assert_holds(found.models["ade"], velocity_x=1, kappa=0.05, gain=1)
    assert found.to_dict()["data"]["censored"] == [np.sum(values <= 0.3)]


def test_a_missed_tail_is_said_and_the_named_flag_cures_it():
    # The peak has a shoulder that no model has, and linear residuals spend the exchange on that.
    values = noisy(power_law(LONG, 0.3, 0.3, 0.002) + 0.1 * slug(LONG / 1.8, 30), 2e-6)
    linear = fit((LONG, values), distance=1)
    assert_doubted(linear, "misses the tail", "--residuals log")
    assert "alpha" in linear.remarks[0]
    logarithmic = fit((LONG, values), distance=1, residuals="log")
    assert logarithmic.models["power_law"].parameters["alpha"] == pytest.approx(0.3, abs=0.1)


def test_a_model_without_a_tail_is_told_to_try_one():
    assert_doubted(ade(noisy(power_law(LONG), 1e-4), LONG), "misses the tail", "--model power_law")


@pytest.mark.parametrize(("first", "second"), [(1, 0.15), (0.3, 1)])
def test_a_second_slug(first, second):
    values = noisy(first * slug(T, 100) + second * slug(T - 2, 100), 0.005)
    assert_doubted(ade(values), "peaks at 0.9", "at 2.9", "--until")
    assert not ade(values, until=2.2).warnings
    assert not ade(values, start=2, from_=2.2).warnings


def test_two_slugs_at_the_inlet_are_no_fault(sound):
    t = np.linspace(0, 12, 601)
    inlet = (t, slug(t, 40) + slug(t - 5, 40))
    assert ade((slug(t / 3, 120) + slug((t - 5) / 3, 120)) / 3, t, distance=2, inlet=inlet).best == "ade"


def test_an_impossible_recovery():
    t = np.linspace(0, 8, 301)
    assert_doubted(ade(slug(t / 3, 120), t, distance=2, inlet=(t, slug(t, 40))), "recovery is 3 times")


def test_a_peak_in_the_wrong_place():
    assert_doubted(ade(slug(T, 300), fix={"velocity_x": 0.85, "kappa": 1 / 300}), "peaks at 0.9", "model at 1.1")


def test_a_gain_that_was_never_seen():
    assert_doubted(ade(slug(T / 7, 50)), "record shows only")


def test_a_start_after_the_arrival():
    assert_doubted(ade(slug(T, 20), start=0.9), "already")


def test_a_parameter_at_its_bound():
    t = np.geomspace(0.02, 30, 100)
    assert_doubted(ade(t**-1.5 * np.exp(-0.25 / t) * (1 + t) ** 0.1, t), "velocity_x has run to the bound")


def test_a_curve_that_oscillates():
    values = np.zeros(401)
    values[100] = 1
    assert_doubted(ade(values, fix={"kappa": 1e-12}), "oscillates", "a single reading")


@pytest.mark.parametrize("correlation", [0, 0.8])
@pytest.mark.parametrize("residuals", ["linear", "log"])
def test_sound_curves_pass_every_check(residuals, correlation, sound):
    for seed, peclet in enumerate([3, 30, 300]):
        exact = slug(T, peclet)
        assert ade(noisy(exact, 0.01 * exact.max(), seed, correlation), residuals=residuals).best == "ade"


@pytest.mark.parametrize(("start", "until", "gain"), [("10:05", "10:20", 1), ("10:35", "10:50", 2)])
@pytest.mark.parametrize("order", [1, -1])
def test_a_time_inside_the_record_means_that_time(start, until, gain, order, sound):
    seconds = np.arange(0.0, 3601, 10)
    gains = [1, 2][::order]
    values = sum(own * slug((seconds - release) / 200, 40) for own, release in zip(gains, (300, 2100)))
    series = pandas.Series(values, pandas.Timestamp("2024-06-20 10:00") + pandas.to_timedelta(seconds, "s"))
    found = fit(series, distance=50, model="ade", start=start, until=until)
    expected = {"velocity_x": 0.25, "kappa": 50 * 0.25 / 40, "gain": 200 * gains[gain - 1]}
    assert found.models["ade"].parameters == pytest.approx(expected, rel=1e-4)
    assert "91 of 361 rows" in found.data_used[0]
    assert f"from 2024-06-20 {start}:00 to 2024-06-20 {until}:00" in found.data_used[0]


def test_from_chooses_rows_and_leaves_the_release_alone(sound):
    values = slug(T, 50) + 9 * (T < 0.3)
    found = ade(values, from_=0.3)
    assert found.models["ade"].parameters["velocity_x"] == pytest.approx(1, rel=1e-5)
    assert found.times[0] == pytest.approx(0.3)


def test_a_spreadsheets_serial_dates_need_a_start():
    assert "--start" in ade(slug(T, 50), 45463.5 + T / 100).warnings[0]
    assert not ade(slug(T, 50), 45463.5 + T / 100, start=45463.5).warnings


def test_a_clock_that_shows_only_minutes(tmp_path):
    seconds = np.arange(30, 3000, 10)
    rows = [f"10:{t // 60:02},{value:.5f}\n" for t, value in zip(seconds, slug(seconds / 1000, 50))]
    (path := tmp_path / "coarse.csv").write_text("Time,EC\n" + "".join(rows))
    options = {"distance": 1000, "start": "10:00", "model": "ade"}
    assert "with --interval" in fit(path, **options).warnings[-1]
    found = fit(path, interval=10, **options)
    assert found.models["ade"].parameters["velocity_x"] == pytest.approx(1, rel=1e-4)
    assert not found.warnings
    path.write_text("Time,EC\n" + "".join(rows[:21] + rows[39:]))
    assert "gap or a jump at line 23" in fit(path, interval=10, distance=1000, model="ade").warnings[0]


def test_readings_at_an_interval(sound):
    found = fit(slug(T, 50), interval=0.01, distance=1, model="ade")
    assert found.models["ade"].parameters["velocity_x"] == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "naming"),
    [
        ({"background": "0,29"}, "decimals with a point"),
        ({"background": "mean"}, "auto or drift"),
        ({"background": "auto", "from_": 0.8}, "no level stretch"),
        ({"background": "drift", "until": 1.1}, "has not come back"),
        ({"detection_limit": 9}, "nowhere above"),
        ({"detection_limit": "low"}, "--detection-limit"),
        ({"interval": -1}, "--interval"),
        ({"from_": 9}, "rows run from 0 to 4"),
    ],
)
def test_bad_input(options, naming):
    with pytest.raises(InputError, match=naming):
        ade(slug(T, 50), **options)
