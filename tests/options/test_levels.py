"""The options of adaptive steps."""

import numpy as np
import pytest
from truth import OPTIONS, attribute, ode

from tldg_petsc import InputError, levels, ml, solve

RELAXING = ode(alpha=0.5, initial=1, tol=1e-3)


@pytest.mark.parametrize(
    ("options", "times", "snapshots"),
    [
        ({"final_time": 2, "tol": None}, np.linspace(0, 2, 201), np.linspace(0, 2, 11)),
        ({"dt": 0.5, "steps": 3}, [0, 0.5, 1, 1.5], [0, 0.5, 1, 1.5]),
        (
            {"first_time": 0.01, "final_time": 100, "steps": 5, "snapshots": 3},
            [0, 0.01, 0.1, 1, 10, 100],
            [0, 0.01, 1, 100],
        ),
        ({"times": [0, 0.1, 3], "tol": None}, [0, 0.1, 3], [0, 0.1, 3]),
        ({"times": "0.1, 3", "final_time": 4, "snapshots": 1}, [0, 0.1, 3, 4], [0, 4]),
        ({"final_time": 1, "steps": 2, "snapshot_times": [0.5, 1e-5]}, [0, 1e-5, 0.5, 1], [0, 1e-5, 0.5, 1]),
    ],
)
def test_levels_and_snapshots(caplog, options, times, snapshots):
    result = solve(**RELAXING | options)
    np.testing.assert_allclose(result.series["time"], times, rtol=1e-14)
    np.testing.assert_allclose(result.times, snapshots, rtol=1e-14)
    np.testing.assert_array_equal(result.series["time"][result.steps], result.times)
    np.testing.assert_allclose(
        [result.u(0.5, i) for i in range(len(snapshots))], ml(0.5, -(result.times**0.5)), rtol=1e-2
    )
    assert float(result.options["tldg_tol"]) == (options.get("tol", 1e-3) or 1e-6)
    assert not caplog.text
    assert [level.time for level in levels(**RELAXING | options)] == result.series["time"].tolist()


def test_times_from_a_file_and_their_overrides(tmp_path):
    (tmp_path / "times.csv").write_text("time (s)\n\uff10,\uff15\n1,5\n4\n", "utf-8")
    (tmp_path / "a.opts").write_text("-tldg_times times.csv\n")

    def times(**options):
        return solve(**RELAXING, options_file=tmp_path / "a.opts", **options).series["time"].tolist()

    assert times() == [0, 0.5, 1.5, 4]
    assert times(final_time=1) == [0, 0.5, 1]
    assert times(steps=2) == [0, 2, 4]


def test_a_tolerance_keeps_the_shape_of_a_result(tmp_path):
    uniform = solve(options_file=OPTIONS / "mittag_leffler.opts", output=tmp_path / "uniform.h5")
    stored = tmp_path / "stored.opts"
    stored.write_text(attribute(uniform.path, "options"))
    adaptive = solve(options_file=stored, tol=1e-7, output=tmp_path / "adaptive.h5")
    np.testing.assert_array_equal(adaptive.series["time"], uniform.series["time"])
    assert adaptive.steps.tolist() == uniform.steps.tolist()
    assert adaptive.error < 3e-8
    assert set(adaptive.series) - set(uniform.series) == {"steps"}
    assert attribute(uniform.path, "format_version") == 1
    assert attribute(adaptive.path, "format_version") == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 1e-15}, "-tldg_tol: 1e-15 cannot be reached.*1e-12"),
        ({"tol": 0}, "-tldg_tol: 0 is out of range"),
        ({"tol": 1e-9, "order": 1}, "-tldg_order.*cannot be reached"),
        ({"times": [0.2, 0.1]}, "-tldg_times: 0.1 follows 0.2"),
        ({"times": [0.2, 0.2]}, "-tldg_times.*must increase"),
        ({"times": [0]}, "-tldg_times"),
        ({"times": [0.5, 2]}, "-tldg_times: 2 is after the final time"),
        ({"times": [0.5], "steps": 4}, "-tldg_steps: -tldg_times lists the levels"),
        ({"first_time": 2}, "-tldg_first_time: 2 is not before"),
        ({"first_time": 0.5, "steps": 1}, "-tldg_steps: one level"),
        ({"first_time": 1e-200}, "-tldg_first_time.*too extreme"),
        ({"snapshot_times": [1.001]}, "-tldg_snapshot_times"),
        ({"max_dt": 1e-12}, "-tldg_max_dt"),
        ({"steps": 1e9}, "-tldg_steps.*levels"),
        ({"start": "plain"}, "-tldg_start: it belongs to uniform steps"),
        ({"history": "full"}, "-tldg_history: it belongs to uniform steps"),
        ({"history_tol": 1e-5}, "-tldg_history_tol: it belongs"),
        ({"history_memory": 5}, "-tldg_history_memory: it belongs"),
        ({"final_time": None}, "give -tldg_final_time"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        solve(**RELAXING | {"final_time": 1} | options)


def test_a_loose_linear_solve_draws_a_warning(caplog):
    solve(alpha=0.5, cells=[3, 3], initial="x", final_time=1, tol=1e-3, petsc={"pc_type": "sor", "ksp_rtol": 1e-4})
    assert "-ksp_rtol 0.0001 is too loose" in caplog.text
