"""Where a run is far off and no jump shows it, it still warns; and where it is right, it does not."""

import numpy as np
import pytest
from truth import MESHES, STEADY

from tldg_petsc import solve

SPACES = [{"cells": [6, 6]}, {"mesh": MESHES / "square.msh"}]
CHECKS = pytest.mark.parametrize("check", ["solve", "local"])


@pytest.mark.parametrize(
    ("coordinates", "flux"), [("cylindrical", 2 * np.pi / np.log(100)), ("spherical", 4 * np.pi / 9.9)]
)
@pytest.mark.parametrize("is_graded", [False, True])
@CHECKS
def test_cells_too_wide_for_a_well(coordinates, flux, is_graded, check, caplog):
    edges = (np.geomspace if is_graded else np.linspace)(0.1, 10, 11)
    options = STEADY | {"coordinates": coordinates, "bc": "dirichlet", "bc_xmin_value": 1, "space_check": check}
    series = solve(**options, edges_x=edges).series
    is_right = series["flux_xmax"][-1] == pytest.approx(flux, rel=0.01)
    assert is_right == is_graded == ("cannot hold" not in caplog.text)


@pytest.mark.parametrize(("coordinates", "cells"), [("cylindrical", 30), ("spherical", 100), ("spherical", 2)])
@pytest.mark.parametrize("condition", ["dirichlet", "neumann"])
def test_the_local_estimate_at_a_well_is_of_the_right_size(coordinates, cells, condition):
    radius = 0.003
    resistance = np.log(1 / radius) if coordinates == "cylindrical" else 1 / radius - 1
    options = STEADY | {"coordinates": coordinates, "domain": (radius, 1), "bc_xmax": "dirichlet", "probes": radius}
    result = solve(**options, bc_xmin=condition, bc_xmin_value=1, cells=cells, space_check="local")
    area = 2 * np.pi * radius if coordinates == "cylindrical" else 4 * np.pi * radius**2
    true_drop_per_flux = resistance * radius ** (1 if coordinates == "cylindrical" else 2) / area
    name = "flux_xmin" if condition == "dirichlet" else "probes"
    drop = 1 if condition == "dirichlet" else result.series["probes"][-1, 0]
    ratio = true_drop_per_flux * result.series["flux_xmax"][-1] / drop
    error = 1 - min(ratio, 1 / ratio)
    assert error / 3 < result.space_error[name] < 3 * error


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize(
    ("options", "warns"),
    [
        ({"bc": "neumann", "kappa": 1e-3}, True),
        ({"bc": "robin", "bc_robin": 0.1, "kappa": 1e-3}, True),
        ({"bc": "robin", "bc_robin": 1, "kappa": 1e-3}, False),
        ({"bc": "neumann", "kappa": 1}, False),
        ({"bc": "neumann", "kappa": 1e-3, "velocity_x": "x"}, False),
        ({"bc": "flux", "kappa": 1e-3}, False),
    ],
)
def test_an_inlet_that_says_nothing(space, options, warns, caplog):
    solve(**space, **{"velocity_x": 1} | options, alpha=1, initial=1, steps=1, dt=1e-3, order=1)
    assert ("the flow enters through" in caplog.text) == warns


@pytest.mark.parametrize(
    ("degree", "ratio", "warns"), [(1, 10, False), (1, 1e4, True), (2, 1e3, False), (2, 1e7, True)]
)
@CHECKS
def test_diffusion_that_leaks_across_an_axis(degree, ratio, warns, check, caplog):
    options = {"alpha": 1, "bc": "flux", "initial": "cos(pi*y)", "final_time": ratio / 10, "steps": 20, "order": 3}
    options |= {"mesh": MESHES / "square.msh", "refine": 2 - degree, "degree": degree, "space_check": check}
    norms = solve(**options, kappa_y=1 / ratio).series["l2_norm"]
    is_right = np.log(norms[0] / norms[-1]) == pytest.approx(np.pi**2 / 10, rel=0.02)
    assert ("cannot hold" in caplog.text) == warns != is_right


def test_an_inlet_without_options_of_its_own_is_named_by_the_general_option(caplog):
    solve(mesh=MESHES / "square.msh", bc="neumann", velocity_x=1, kappa=1e-4, alpha=1, final_time=0.1, steps=1)
    assert "-tldg_bc: the flow enters" in caplog.text
