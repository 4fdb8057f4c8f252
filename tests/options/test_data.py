"""Edges, points, constants and Python functions."""

import numpy as np
import pytest
from truth import assert_same, words

from tldg_petsc import InputError, load, solve
from tldg_petsc.options.reader import gather
from tldg_petsc.options.resolve import resolve

ONE_STEP = {"alpha": 1, "dt": 1, "steps": 1}
EDGES = [0, 0.1, 0.25, 1.5]


def settings(*arguments, **options):
    return resolve(gather([*words(**{"alpha": 1, "cells": "4,4", "dt": 1, "steps": 1} | options), *arguments]))


@pytest.mark.parametrize(
    "text",
    [
        "(0.5,0.5),(0.2,0.25)",
        "0.5,0.5 0.2,0.25",
        "0.5 0.5; 0.2 0.25",
        "[[0.5, 0.5], [0.2, 1/4]]",
        "{{.5, .5}, {.2, .25}}",
        "((0.5, 0.5), (0.2, 0.25))",
        "[0.5 0.5; 0.2 0.25]",
        "1/2, 1 - 1/2, min(0.2, 1), (1/4)",
    ],
)
def test_points_as_people_write_them(text):
    assert settings(probes=text).output.probes == ((0.5, 0.5), (0.2, 0.25))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probes": "1/2 -1/4"}, "two numbers or their sum"),
        ({"probes": "(0.1, 0.2, 0.3), (0.4, 0.5, 0.6)"}, "a group of 3"),
        ({"probes": "0,5 0,2"}, "decimal comma"),
        ({"alpha": "0.8 % 0.5"}, "-tldg_alpha.*remainder or start a comment"),
        ({"constants": "t=2"}, "name t is taken"),
        ({"constants": "k=0,3"}, "decimal points"),
        ({"constants": "a=b, b=1"}, "no 'b' here"),
        ({"source_rate": 2}, "-tldg_source_point"),
        ({"source_point": "0.5,0.5", "source_rate": "x"}, "-tldg_source_rate.*no 'x' here"),
        ({"edges_x": "0,0.5,0.4"}, "-tldg_edges_x: 0.4 follows 0.5"),
        ({"edges_z": "0,1", "cells": 3}, "-tldg_edges_y"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        settings(**options)


def test_constants_serve_numbers_and_expressions(tmp_path):
    (tmp_path / "a.opts").write_text(
        "-tldg_constants k=0.3, T=2 v = max(k, 0)*10\n-tldg_velocity_x -v\n-tldg_source t/T\n-tldg_lambda 1/T"
    )
    (tmp_path / "a.yaml").write_text("tldg: {constants: {k: 0.3, T: 2, v: 10*k}, velocity_x: -v, source: t/T}")
    for name in ("a.opts", "a.yaml"):
        problem = settings("-options_file", str(tmp_path / name), constants="k=0.5", alpha="k").problem
        assert (problem.fractional_order, problem.linear.velocity[0](), problem.linear.source(t=1.0)) == (0.5, -5, 0.5)
    with pytest.raises(InputError, match="-k was read as an option"):
        settings("-tldg_source", "1", "-k", constants="k=1")


def test_constants_from_python_and_through_a_restart(shell):
    options = {"alpha": 0.5, "cells": 4, "dt": 0.01, "bc": "dirichlet"}
    solve(**options, constants={"T": 0.5}, bc_xmin_value="t/T", final_time="T", output=shell.folder / "a.h5")
    shell.refuses("restart", "a.h5", *words(constants="T=1"), naming=["-tldg_constants", "cannot change"])
    shell("restart", "a.h5", *words(final_time="2*T", constants="T=1/2"))
    assert_same(shell.folder / "a.h5", solve(**options, bc_xmin_value="2*t", final_time=1))


@pytest.mark.parametrize(
    "data",
    [
        b"0\n0.1\n0.25\n1.5\n",
        "x (m)\r\n0\r\n0,1\r\n0,25\r\n1,5\r\n\r\n".encode("utf-16"),
        b"\xef\xbb\xbf# edges\n0, 0.1, 0.25, 1.5,",
        b"0;0,1;0,25;1,5",
        b"0.0D0 1.0D-1\n2.5D-1 1.5D0",
    ],
)
def test_edges_from_a_text_file(tmp_path, data):
    (tmp_path / "edges.csv").write_bytes(data)
    assert solve(**ONE_STEP, edges_x=tmp_path / "edges.csv").edges[0].tolist() == EDGES


@pytest.mark.parametrize("first", ["NaN", "n/a", "-inf", "#N/A", "#DIV/0!", "0 m"])
def test_a_spoilt_first_edge_is_not_taken_for_a_heading(tmp_path, first):
    (tmp_path / "edges.csv").write_text(f"x (m)\n{first}\n0.1\n0.25\n")
    with pytest.raises(InputError, match=r"-tldg_edges_x.*(line 2|finite)"):
        solve(**ONE_STEP, edges_x=tmp_path / "edges.csv")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"edges_x": EDGES, "cells": 9, "domain": (5, 6), "grid_x": "s^2"}, [EDGES]),
        ({"edges_x": EDGES, "edges_y": "1,2,4"}, [EDGES, [1, 2, 4]]),
        ({"edges_x": np.array(EDGES), "cells": (1, 2), "domain": (0, 1, 2, 4)}, [EDGES, [2, 3, 4]]),
        ({"edges_y": EDGES, "cells": 2, "domain": (2, 4)}, [[2, 3, 4], EDGES]),
    ],
)
def test_edges_stand_in_for_cells_domain_and_grading(caplog, options, expected):
    assert [edges.tolist() for edges in solve(**ONE_STEP, **options).edges] == expected
    assert not caplog.text


def test_edges_from_a_file_restart_and_converge(shell):
    np.save(shell.folder / "edges.npy", edges := np.linspace(0, 1, 9) ** 1.5)
    options = {"alpha": 0.5, "bc": "dirichlet", "source": "sin(pi*x)", "dt": 0.01}
    study = ["--refine", "space", "--format", "csv", *words(**options, edges_x="edges.npy", steps=5)]
    assert float(shell("converge", *study).stdout.split(",")[-1]) == pytest.approx(3, abs=0.15)
    shell("run", *words(**options, edges_x="edges.npy", steps=50))
    (shell.folder / "edges.npy").unlink()
    shell("restart", "tldg.h5", *words(steps=100), ranks=2)
    assert np.array_equal(load(shell.folder / "tldg.h5").edges[0], edges)
    assert_same(shell.folder / "tldg.h5", solve(**options, cells=8, grid_x="s^1.5", steps=100))


@pytest.mark.parametrize("function", [lambda x: np.exp(-5 * (x[0] ** 2 + x[1] ** 2)), lambda x: 1 + x[0]])
@pytest.mark.parametrize("name", ["initial", "kappa", "source"])
@pytest.mark.parametrize("cells", [[4], [4, 4], [1, 1, 1]])
def test_a_function_of_one_vector_is_refused(function, name, cells):
    with pytest.raises(InputError, match=f"-tldg_{name}.*lambda {', '.join('xyz'[: len(cells)])}"):
        solve(**ONE_STEP, cells=cells, **{name: function})


def test_a_function_may_give_one_number():
    assert solve(**ONE_STEP, cells=[2, 2], initial=lambda x, y: 3).series["mass"][0] == pytest.approx(3)


def test_parameters_that_mislead(caplog):
    with pytest.raises(InputError, match=r"takes \(t, r\)"):
        solve(**ONE_STEP, cells=4, source=lambda t, r: t * r**2)
    solve(**ONE_STEP, cells=4, bc="dirichlet", bc_xmin_value=lambda x: np.interp(x, [0, 1], [0, 1]))
    assert "name its parameter t" in caplog.text


def test_a_snapshot_that_moves_far_draws_a_warning():
    options = {"dt": 1, "steps": 100}
    assert "0.01 is at t = 0" in settings(**options, snapshot_times="0.01,0.1").warnings[0]
    assert not settings(**options, snapshot_times="0,50.3").warnings
