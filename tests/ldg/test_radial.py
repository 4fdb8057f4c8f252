import numpy as np
import pytest
from scipy.special import j0, j1, jn_zeros, k0, k1
from truth import STEADY, assert_same, orders, words

from tldg_petsc import InputError, ml, solve

KINDS = {"cylindrical": 1, "spherical": 2}


@pytest.mark.parametrize("degree", range(5))
@pytest.mark.parametrize("coordinates", KINDS)
def test_order_k_plus_one_up_to_the_axis(coordinates, degree):
    source = f"5*cos(2*x) + {KINDS[coordinates]}*2*sin(2*x)/x"
    options = {"exact": "cos(2*x)", "source": source, "reaction": 1, "bc": "dirichlet", "bc_value": "cos(2)"}
    results = [solve(**STEADY, **options, coordinates=coordinates, degree=degree, cells=n) for n in (8, 16)]
    x = np.linspace(0, 1, 501)
    largest = [np.abs(result.u(x) - np.cos(2 * x)).max() for result in results]
    assert degree + 0.8 < orders([result.error for result in results])[0] < degree + 1.4
    assert orders(largest)[0] > degree + 0.75


@pytest.mark.parametrize("alpha", [1, 0.6])
def test_cranks_uptake_by_a_sphere(alpha):
    options = {"coordinates": "spherical", "cells": 10, "degree": 5, "domain": (0, 2), "kappa": 3, "probes": 0}
    series = solve(**options, alpha=alpha, bc="dirichlet", bc_value=1, times=[0.03, 0.1, 0.5], tol=1e-7).series
    n = np.arange(1, 4000)
    for t, mass in zip(series["time"][1:], series["mass"][1:]):
        left = 6 / np.pi**2 * np.sum(ml(alpha, -0.75 * (n * np.pi) ** 2 * t**alpha) / n**2)
        assert mass == pytest.approx(32 * np.pi / 3 * (1 - left), rel=2e-6)


def test_a_cylinder_against_its_bessel_series():
    options = {"coordinates": "cylindrical", "cells": 10, "degree": 5, "initial": "1 - x^2", "probes": [0, 0.4]}
    series = solve(**options, alpha=0.6, bc="dirichlet", times=[0.02, 0.3], tol=1e-7).series
    zeros = jn_zeros(0, 2000)
    for level, t in enumerate(series["time"][1:], 1):
        modes = 8 / (zeros**3 * j1(zeros)) * ml(0.6, -(zeros**2) * t**0.6)
        assert series["probes"][level] == pytest.approx([modes.sum(), modes @ j0(0.4 * zeros)], rel=2e-6)
        assert series["flux_xmax"][level] == pytest.approx(2 * np.pi * modes @ (zeros * j1(zeros)), rel=2e-6)


def test_a_well_in_a_leaky_aquifer():
    options = {"coordinates": "cylindrical", "edges_x": np.geomspace(0.01, 30, 30), "degree": 4, "reaction": 1}
    result = solve(**STEADY, **options, bc_xmin="flux", bc_xmin_value=5, bc_xmax="dirichlet")
    assert result.u([0.01, 1]) == pytest.approx(5 * k0([0.01, 1]) / k1(0.01), rel=1e-6)
    assert result.series["flux_xmin"][-1] == pytest.approx(-0.1 * np.pi)


@pytest.mark.parametrize("kappa", [1, "1 + 0*u"])
def test_an_axisymmetric_flow_with_its_gradient(kappa):
    u = "x^2*y + t*(1 + y)"
    source = "1 + y - 4*y + 4*x^2*y + 2*t*(1 + y) + 3*(x^2 + t)"
    options = {"coordinates": "cylindrical", "cells": (3, 2), "degree": 3, "velocity_x": "x", "velocity_y": 3}
    ends = {"bc": "dirichlet", "bc_value": u, "bc_ymax": "neumann", "bc_ymax_value": "x^2 + t"}
    options |= {"initial": "x^2*y", "source": source, "exact": u, "gradient": True, "kappa": kappa}
    result = solve(**options, **ends, alpha=1, final_time=1, tol=1e-8, steps=2)
    assert result.error < 1e-7
    assert result.gradient([0.3, 0.6]) == pytest.approx([0.36, 1.09])
    assert result.series["mass"][-1] == pytest.approx(np.pi / 4 + 1.5 * np.pi)
    assert result.series["flux_xmax"][-1] == pytest.approx(2 * np.pi * (2 - 1))


@pytest.mark.parametrize("degree", [0, 1, 3])
@pytest.mark.parametrize(
    ("coordinates", "volume"), [("cylindrical", np.pi * 0.3**2), ("spherical", 4 / 3 * np.pi * 0.3**3)]
)
def test_true_volumes_and_releases(coordinates, volume, degree):
    options = {"coordinates": coordinates, "cells": 4, "degree": degree, "bc": "flux", "alpha": 1, "steps": 200}
    sources = {"initial": "x < 0.3", "initial_point": 0, "source_point": 0.6, "source": "3*(x*t + 1 > 0)*t"}
    series = solve(**options, **sources, final_time=2).series
    whole = volume / 0.3 ** (1 + KINDS[coordinates])
    assert series["mass"][[0, -1]] == pytest.approx([volume + 1, volume + 3 + 6 * whole], rel=1e-9)


@pytest.mark.parametrize(
    ("options", "naming"),
    [
        ({"coordinates": "spherical", "cells": (2, 2)}, "one axis"),
        ({"domain": (-1, 1)}, "radius"),
        ({"bc": None}, "cannot be periodic"),
        ({"bc_xmin": "dirichlet"}, "takes no condition"),
    ],
)
def test_refusals(options, naming):
    with pytest.raises(InputError, match=naming):
        solve(**{"coordinates": "cylindrical", "cells": 2, "bc": "flux", "alpha": 1, "final_time": 1} | options)


def test_the_fast_solver_on_two_ranks(shell):
    options = {"coordinates": "cylindrical", "cells": "20,20", "bc": "dirichlet", "initial": "x*y", "alpha": 0.5}
    options |= {"steps": 50, "dt": 0.01, "probes": "0,0.5"}
    assert "fast diagonalisation, KSP preonly" in shell("run", *words(**options), ranks=2).stdout
    assert_same(shell.folder / "tldg.h5", solve(**options, solver="direct"))
