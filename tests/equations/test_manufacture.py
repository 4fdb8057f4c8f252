"""-tldg_manufacture derives the data that one would derive by hand."""

import mpmath
import numpy as np
import pytest
from mpmath import cos, exp, gamma, mpf, quad, sin, sqrt
from truth import MESHES, words

from tldg_petsc import solve
from tldg_petsc.errors import InputError
from tldg_petsc.options.reader import gather
from tldg_petsc.options.resolve import resolve


def problem(**options):
    return resolve(gather(words(manufacture="true", cells=2, final_time=1, **options))).problem


def fractional_integral(g, order, t, tempering=0):
    """The substitution t - tau = w^(1 / order) removes the singularity of the kernel."""

    def integrand(w):
        lag = w ** (1 / mpf(order))
        return exp(-tempering * lag) * g(max(t - lag, 0))

    return quad(integrand, mpmath.linspace(0, mpf(t) ** order, 12)) / gamma(order + 1)


@pytest.mark.parametrize(
    ("term", "exact", "image"),
    [
        ("caputo(u, 0.3)", "1 + t^2.5", lambda t: gamma(3.5) / gamma(3.2) * t**2.2),
        ("rl(u, 0.3)", "2", lambda t: 2 * t**-0.3 / gamma(0.7)),
        ("caputo(u, 1.5)", "1 + t + t^3", lambda t: 6 / gamma(2.5) * t**1.5),
        ("caputo(u, 0.3 + 0.2*t)", "t", lambda t: t ** (0.7 - 0.2 * t) / gamma(1.7 - 0.2 * t)),
        ("integral(u, 0.5, 2)", "sqrt(t)*exp(t)", lambda t: fractional_integral(lambda s: sqrt(s) * exp(s), 0.5, t, 2)),
        ("caputo(u, 0.4, 1)", "t^6 + 1", lambda t: fractional_integral(lambda s: 6 * s**5 + s**6 + 1, 0.6, t, 1)),
        ("caputo(u^2, 0.5)", "cos(3*t + 1)", lambda t: fractional_integral(lambda s: -3 * sin(6 * s + 2), 0.5, t)),
        (
            "caputo(u, 1.7)",
            "sin(24*t) + t*cos(12*t)",
            lambda t: fractional_integral(
                lambda s: -576 * sin(24 * s) - 24 * sin(12 * s) - 144 * s * cos(12 * s), 0.3, t
            ),
        ),
        ("memory(u, s/(s + 2))", "t", lambda t: (1 - exp(-2 * t)) / 2),
        ("distributed(u, gamma(3 - alpha))", "t^2", lambda t: 2 * t * (t - 1) / mpmath.log(t)),
    ],
)
def test_the_source_of_a_term_in_time(term, exact, image):
    source = problem(equation=f"{term} = 0", exact=exact).linear.source
    for t in (1e-3, 0.4, 1.9):
        assert float(source(t=t, x=0.0)) == pytest.approx(float(image(t)), rel=1e-8, abs=1e-11)


def test_the_data_of_the_published_volterra_problem():
    equation = "caputo(u, 0.5) = (x^2 + 1)*u_xx - sin(x)*gamma(0.5)*integral(u, 0.5)"
    derived = problem(equation=equation, exact="sqrt(t)*cos(pi*x)", bc="dirichlet", bc_xmax="robin", bc_robin=3)
    x, t = 0.3, 0.7
    factor = np.sqrt(np.pi) / 2 + (x**2 + 1) * np.pi**2 * np.sqrt(t) + np.sin(x) * np.pi / 2 * t
    assert derived.linear.source(x=x, t=t) == pytest.approx(factor * np.cos(np.pi * x))
    assert derived.boundaries[1].value(x=1.0, t=t) == pytest.approx(-3 * np.sqrt(t))
    assert derived.initial.is_zero


def test_the_initial_rate():
    derived = problem(equation="u_tt = u_xx", exact="(sin(24*t) + t^2.5 + exp(-t))*x^2")
    assert derived.initial_rate(x=2.0) == pytest.approx(23 * 4)


@pytest.mark.usefixtures("sound")
def test_a_named_model_with_a_porosity_and_a_nonlinear_source(tmp_path):
    model = {"model": "mobile_immobile", "alpha": 0.5, "beta": 2, "lambda_": 1, "porosity": "0.3 + 0.1*x"}
    model |= {"discharge_x": 1, "source": "-u^2", "bc": "neumann", "bc_xmin": "flux", "cells": 2, "degree": 7}
    path = tmp_path / "run.h5"
    result = solve(**model, exact="(1 + t^2)*cos(x)", manufacture=True, final_time=1, tol=1e-6, output=path)
    assert result.error < 1e-5
    assert not {"tldg_initial", "tldg_bc_value"} & result.options.keys()  # The stored options can be used again.


@pytest.mark.parametrize(
    ("options", "naming"),
    [
        ({"exact": None}, "needs the exact solution"),
        ({"initial": 1}, "-tldg_initial: .* derives all the data"),
        ({"bc_value": 1}, "-tldg_bc_value: .* derives all the data"),
        ({"exact": "log(1 + t)"}, r"cannot derive the term at 'caputo\(u, 0.5\)'"),
        ({"exact": "abs(t - 0.5)", "equation": "u_tt = u_xx"}, "a jump or a kink in t"),
        ({"exact": "sqrt(t)", "equation": "u_tt = u_xx"}, "no finite rate"),
        ({"mesh": MESHES / "square.msh", "bc": "neumann"}, "only dirichlet"),
        ({"equation": None, "alpha": 1, "velocity_x": 1, "dispersivity_l": 1}, "-tldg_dispersivity_l"),
    ],
)
def test_what_cannot_be_derived(options, naming):
    with pytest.raises(InputError, match=naming):
        solve(
            **{"equation": "caputo(u, 0.5) = u_xx", "exact": "t", "bc": "dirichlet"} | options,
            manufacture=True,
            final_time=1,
        )
