"""Velocities as a flow model gives them."""

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve
from truth import assert_same, attribute, words

from tldg_petsc import solve

CHANNEL = {"bc": "flux", "bc_xmin": "dirichlet", "bc_xmin_value": 1, "bc_xmax": "neumann", "initial": 1}
CHANNEL |= {"alpha": 1, "kappa": 1e-3, "final_time": 1, "steps": 50, "order": 2}


def darcy(n=32):
    """Face velocities round a tight block, by finite volumes, under a unit drop in head along x."""
    centres = (np.arange(n) + 0.5) / n
    resistance = np.where(np.outer(abs(centres - 0.5) < 0.2, abs(centres - 0.5) < 0.2), 1e3, 1.0).ravel()
    drop = sparse.eye(n + 1, n, -1) - sparse.eye(n + 1, n)
    walls = sparse.diags(np.r_[0, np.ones(n - 1), 0])
    drops = sparse.vstack([sparse.kron(drop, sparse.eye(n)), sparse.kron(sparse.eye(n), walls @ drop)]).tocsr()
    conductance = 2 * n / np.maximum(abs(drops) @ resistance, 1e-9)
    inlet = np.arange(drops.shape[0]) < n
    head = spsolve((drops.T @ sparse.diags(conductance) @ drops).tocsc(), -drops.T @ (conductance * inlet))
    along_x, along_y = np.split(conductance * (drops @ head + inlet), 2)
    return along_x.reshape(n + 1, n), along_y.reshape(n, n + 1)


def test_a_divergence_free_flow_keeps_a_constant_state(caplog):
    bx, by = darcy()
    u = solve(**CHANNEL, cells=[32, 32], velocity_x=bx, velocity_y=by).u(np.random.default_rng(0).random((2000, 2)))
    assert np.abs(u - 1).max() < 1e-10
    assert not caplog.text


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_so_does_one_in_3d_on_graded_cells(degree):
    edges = [np.linspace(0, 1, n + 1) ** 1.5 for n in (4, 3, 5)]
    dx, dy, dz = np.meshgrid(*map(np.diff, edges), indexing="ij", sparse=True)
    chance = np.random.default_rng(0)
    first = chance.random((5, 4, 5))  # stream functions
    second = chance.random((4, 4, 6))
    velocities = {
        "velocity_x": np.diff(first, axis=1) / dy,
        "velocity_y": np.diff(second, axis=2) / dz - np.diff(first, axis=0) / dx,
        "velocity_z": -np.diff(second, axis=1) / dy,
    }
    options = {f"edges_{name}": x for name, x in zip("xyz", edges)} | {"bc": "dirichlet", "bc_value": 1, "initial": 1}
    result = solve(
        **options, **velocities, degree=degree, alpha=0.5, kappa=0.01, final_time=1, steps=20, order=2, solver="direct"
    )
    assert np.abs(result.u(chance.random((500, 3))) - 1).max() < 1e-10


def test_the_same_flow_at_cell_centres_draws_a_warning(caplog):
    bx, by = darcy()
    solve(**CHANNEL, cells=[32, 32], velocity_x=(bx[1:] + bx[:-1]) / 2, velocity_y=(by[:, 1:] + by[:, :-1]) / 2)
    assert "far from divergence-free" in caplog.text
    assert "on the faces" in caplog.text


def test_a_smooth_or_layered_flow_at_cell_centres_draws_none(caplog):
    x, y = np.meshgrid(*[np.pi * (np.arange(32) + 0.5) / 32] * 2, indexing="ij")
    options = CHANNEL | {"cells": [32, 32], "kappa": 0.01, "space_check": "none"}
    solve(**options, velocity_x=np.sin(x) * np.cos(y), velocity_y=-np.cos(x) * np.sin(y))
    solve(**options, velocity_x=1 + 9.0 * (y > 1))
    assert not caplog.text


def test_face_velocities_restart_on_other_ranks_and_converge(shell):
    np.save(shell.folder / "bx.npy", np.outer(1 + np.linspace(0, 1, 5), np.ones(3)))
    options = {"alpha": 0.5, "cells": "4,3", "bc": "dirichlet", "source": "sin(pi*x)*sin(pi*y)", "dt": 0.01}
    study = ["converge", "--levels", 3, "--format", "csv", *words(**options, steps=4)]
    assert shell(*study, *words(velocity_x="bx.npy")).stdout == shell(*study, *words(velocity_x="1+x")).stdout
    shell("run", *words(**options, velocity_x="bx.npy", steps=50), ranks=2)
    (shell.folder / "bx.npy").unlink()
    shell("restart", "tldg.h5", *words(steps=100), ranks=3)
    assert_same(shell.folder / "tldg.h5", solve(**options, velocity_x="1 + x", steps=100))
    assert attribute(shell.folder / "tldg.h5", "format_version") == 2
