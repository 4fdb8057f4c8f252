import json

import numpy as np
import pytest
from curves import holds, noise, slug, step
from truth import OPTIONS, ROOT, invert

from tldg_petsc import Fit, InputError, fit, load, solve
from tldg_petsc.fitting.transform import Parameters, Release, Transform
from tldg_petsc.model.tabulated import Tabulated

LOGGER = [OPTIONS / "data" / "logger.csv", "--distance", 120, "--start", "22:30", "--background", 1.8]
PECLET = [1, 10, 100, 1000]


@pytest.mark.parametrize("peclet", [*PECLET, 1e5])
def test_the_transform_against_closed_forms(peclet):
    t = np.linspace(0.01, 4, 400)
    ade = Parameters(1, 1 / peclet, 0, 1, -1, 1)
    box = Tabulated(np.array([0, 0.5, 0.5 + 1e-13]), np.array([1.0, 1, 0]), "")
    pulse = step(t, peclet) - step(t - 0.5, peclet)
    for release, exact in ((Release(), slug(t, peclet)), (Release(duration=0.5), pulse), (Release(box), pulse)):
        np.testing.assert_allclose(Transform(t, 1, release, 1e-4)(ade), exact, atol=3e-6 * exact.max())


@pytest.mark.parametrize(("alpha", "decay"), [(-1, 0), (-0.4, 0.2), (0, 0), (0.6, 0.05)])
def test_the_transform_with_exchange_and_its_derivatives(alpha, decay):
    import mpmath

    def exact(s):
        s = s + decay
        symbol = s + 0.7 * 0.3 * (((1 + s / 0.3) ** alpha - 1) / alpha if alpha else mpmath.log(1 + s / 0.3))
        return 3 * mpmath.exp(-4 * symbol / (1.5 + mpmath.sqrt(1.5**2 + 0.8 * symbol)))

    t = np.array([0.7, 1.5, 4, 12])
    p = np.array([1.5, 0.2, 0.7, 0.3, alpha, 3, decay])
    transform = Transform(t, 2, Release(), 1e-3)
    np.testing.assert_allclose(transform(Parameters(*p)), [invert(exact, time) for time in t], atol=1e-6)
    steps = 1e-4 * np.diag(np.where(np.arange(7) == 4, 1, p))
    differences = [(transform(Parameters(*p + d)) - transform(Parameters(*p - d))) / 2e-4 for d in steps]
    np.testing.assert_allclose(transform.derivatives(Parameters(*p), list(range(7))).T, differences, atol=1e-5)


@pytest.mark.sample(every=3)
@pytest.mark.slow
@pytest.mark.parametrize("peclet", PECLET)
@pytest.mark.parametrize(("model", "alpha"), [("one_rate", -1), ("power_law", 0.4)])
def test_recovery_from_the_solvers_curves(model, alpha, peclet):
    true = {"velocity_x": 2e-3, "kappa": 1e-3 / peclet, "capacity": 0.8, "lambda": 2e-3 if alpha > 0 else 6e-3}
    edges = np.append(np.linspace(0, 0.5, 41), 0.5 + np.geomspace(0.01, 10, 14))
    options = {"model": "mobile_immobile", "alpha": alpha, "edges_x": edges, "degree": 4, "probes": 0.5, "steps": 300}
    ends = {"bc_xmin": "dirichlet", "bc_xmin_value": "7*(t < 50)", "bc_xmax": "neumann"}
    series = solve(**true, **options, **ends, final_time=2500, tol=1e-5).series
    values = series["probes"][:, 0]
    values += 5e-4 * values.max() * noise(np.random.default_rng(peclet), 301, 0)
    found = fit((series["time"], values), distance=0.5, pulse=50)
    for name, value in (true | {"gain": 7}).items():
        low, high = found.models[model].intervals[name]
        assert abs(found.models[model].parameters[name] - value) < high - low < value, name
    assert ("A power-law tail is justified" in found.remarks[0]) == (model == "power_law")


@pytest.mark.sample(every=2, start=1)
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["white", "correlated", "proportional", "auto", "drift", "censored"])
def test_the_intervals_cover_the_truth(kind):
    rng = np.random.default_rng(1)
    covered = []
    widths = []
    # At the Peclet number 1, the tracer arrives before a background can be measured.
    for peclet in PECLET[1:] * 40 if kind in ("auto", "drift") else PECLET * 30:
        t = np.linspace(0, 1.2 + 8 / np.sqrt(peclet), 301)[1:]
        exact = slug(t, peclet)
        size = 0.03 * exact + 1e-3 * exact.max() if kind == "proportional" else 0.01 * exact.max()
        values = exact + size * noise(rng, 300, 0.8 * (kind == "correlated"))
        options = {}
        if kind in ("auto", "drift"):
            values += 3 + (kind == "drift") * 0.05 * exact.max() * t
            options = {"background": kind}
        elif kind == "censored":
            values[values < 2 * size] = 0
            options = {"detection_limit": 2 * size, "residuals": "log"}
        model = fit((t, values), distance=1, model="ade", **options)
        for name, true in (("velocity_x", 1), ("kappa", 1 / peclet), ("gain", 1)):
            covered.append(holds(model.models["ade"].intervals[name], true))
            widths.append(np.ptp(model.models["ade"].intervals[name]) / true)
    assert 0.9 < np.mean(covered) < 0.99
    assert np.median(widths) < (0.1 if kind == "censored" else 0.05)


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_no_tail_is_found_where_there_is_none(correlation):
    t = np.linspace(0.01, 3, 300)
    found = fit((t, slug(t, 50) + 0.02 * noise(np.random.default_rng(2), 300, correlation)), distance=1)
    assert found.best == "ade"
    assert found.remarks[0].startswith("No tail is justified")
    assert found.models["power_law"].intervals["alpha"] == found.models["one_rate"].intervals["lambda"] == (None, None)
    assert any("do not determine" in remark and "alpha" in remark for remark in found.remarks)


@pytest.mark.parametrize("residuals", ["linear", "sqrt", "log"])
def test_a_measured_inlet_with_a_background_and_a_fixed_gain(residuals):
    t = np.linspace(0.01, 6, 150)
    fine = np.linspace(1e-3, 6, 3000)
    # A slug that has come one length is the inlet of the next two.
    inlet = (fine + 100, 2 + slug(fine, 40))
    curve = (t + 100, 2 + slug(t / 3, 120) / 3)
    found = fit(curve, distance=2, inlet=inlet, background=2, fix={"gain": 1}, residuals=residuals, model="ade")
    assert found.models["ade"].parameters == pytest.approx({"velocity_x": 1, "kappa": 1 / 40, "gain": 1}, rel=1e-3)
    assert found.models["ade"].intervals["gain"] == (1, 1)


def test_a_fit_can_still_be_built_from_its_four_first_fields():
    t = np.linspace(0.01, 3, 100)
    found = fit((t, slug(t, 50)), distance=1, model="ade")
    rebuilt = Fit(found.models, found.times, found.observed, found.remarks)
    assert rebuilt.to_dict()["models"] == found.to_dict()["models"]


def test_a_forgotten_background_draws_a_warning(caplog):
    t = np.linspace(0.01, 3, 100)
    fit((t, slug(t, 50) + 0.5), distance=1, model="ade")
    assert "--background 0.5" in caplog.text


@pytest.mark.parametrize(
    ("options", "naming"),
    [
        ({"distance": -1}, "--distance"),
        ({"pulse": 1, "inlet": ([0, 1], [1, 1])}, "--pulse"),
        ({"fix": {"beta": 1}}, "no beta"),
        ({"fix": {"alpha": 2}}, "out of range"),
        ({"model": "otis"}, "--model"),
        ({"until": 0.05}, "--until"),
        ({"start": "10:30"}, "plain numbers"),
        ({"residuals": "square"}, "--residuals"),
    ],
)
def test_bad_input(options, naming):
    t = np.linspace(0.01, 3, 100)
    with pytest.raises(InputError, match=naming):
        fit((t, slug(t, 50)), **{"distance": 1} | options)


def test_the_command_on_the_shipped_logger_file(shell):
    shell.refuses("fit", *LOGGER, naming=["Temperature", "Chloride", "--columns"], ranks=2)
    shell.refuses("fit", *LOGGER, "--background", "-2e-3,-1", naming=["give one value"])
    done = shell("fit", *LOGGER, "--columns", "1,3", "--json", "fit.json", "--plot", "fit.svg", ranks=2)
    assert done.stdout.count("A power-law tail is justified") == done.stderr.count("warning") == 1
    written = json.loads((shell.folder / "fit.json").read_text())
    best = written["models"][written["best"]]
    assert written["best"] == "power_law"
    assert best.keys() == {"parameters", "intervals", "rms", "aic"}
    true = {"velocity_x": 0.15, "kappa": 0.12, "capacity": 0.5, "lambda": 2e-4, "alpha": 0.35, "gain": 2e4}
    assert all(holds(best["intervals"][name], value) for name, value in true.items())
    assert "data \u2212 model" in (shell.folder / "fit.svg").read_text()
    assert shell("run", "-options_file", "logger_fit.opts").stderr == ""
    series = load(shell.folder / "logger_fit.h5").series
    assert series["probes"].sum() * series["time"][1] == pytest.approx(2e4, rel=0.01)
    (shell.folder / "logger_fit.opts").write_text("# mine")
    shell.refuses("fit", *LOGGER, "--columns", "1,3", naming=["logger_fit.opts", "--options"])


@pytest.mark.exhaustive
def test_the_options_file_of_a_measured_inlet(shell):
    t = np.linspace(0.02, 6, 300)
    np.savetxt(shell.folder / "up stream.txt", np.column_stack([t, slug(t, 40)]))
    np.savetxt(shell.folder / "down stream.txt", np.column_stack([t, slug(t / 3, 120) / 6]))
    done = shell("fit", "down stream.txt", "--inlet", "up stream.txt", "--distance", 2, "--model", "ade")
    assert "agrees with the fit" in done.stdout
    assert done.stderr == ""
    series = solve(options_file=shell.folder / "down stream_fit.opts").series
    np.testing.assert_allclose(series["probes"][1:, 0], slug(series["time"][1:] / 3, 120) / 6, atol=2e-4)


def test_the_example_script(shell):
    assert shell(ROOT / "scripts" / "fit_breakthrough.py", python=True).stdout.startswith("power_law")
