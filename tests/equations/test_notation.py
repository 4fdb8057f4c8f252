"""The notation: its mistakes and their messages, and its agreement with the named models."""

import random
import re

import numpy as np
import pytest
from truth import ROOT, words

from tldg_petsc import solve
from tldg_petsc.equations.named import printed_equation
from tldg_petsc.equations.notation import printed
from tldg_petsc.errors import InputError
from tldg_petsc.expressions.parser import parse
from tldg_petsc.expressions.tree import evaluate, make
from tldg_petsc.options.reader import gather
from tldg_petsc.options.resolve import resolve

SLAB = {"cells": 4, "bc": "dirichlet", "initial": "sin(pi*x)", "final_time": 1}


@pytest.mark.parametrize(
    ("equation", "place", "naming"),
    [
        ("u_t = laplacian(u) + grad(u)", "laplacian(u) + grad(u)", "a scalar and a vector cannot be added"),
        ("u_t = u^2 + div(u^3)", "u^3", "a vector is needed"),
        ("u_t = div([1, 2]*u)", "[1, 2]", "1 component"),
        ("caputo(u, 2.5) = u_xx", "caputo(u, 2.5)", "out of range"),
        ("u_t = u^2 + RL(u_xx, 1.2)", "RL(u_xx, 1.2)", "out of range"),
        ("u_t = integral(u_xx, 0)", "integral(u_xx, 0)", "out of range"),
        ("caputo(u, 1.2 - x) = u_xx", "caputo(u, 1.2 - x)", "an order that varies"),
        ("caputo(u, 0.5, -1) = u_xx", "caputo(u, 0.5, -1)", "lambda"),
        ("u_ttt = u_xx", "u_ttt", "above 2"),
        ("u_t + u_tt = u_xx", "u_tt", "-tldg_initial_rate"),
        ("caputo(caputo(u, 0.3), 0.4) = u_xx", "caputo(caputo(u, 0.3), 0.4)", "initial value"),
        ("memory(u, s/(s - 1)) = u_xx", "memory(u, s/(s - 1))", "no stable approximation"),
        ("memory(u, s^2/(s^2 + 100)) = u_xx", "memory(u, s^2/(s^2 + 100))", "no stable approximation"),
        ("memory(u, s^3) = u_xx", "memory(u, s^3)", "no stable approximation"),
        ("memory(u, x*s) = u_xx", "x*s", "not on x"),
        ("u_t = -u_xx", "u_xx", "runs backwards"),
        ("u_t + rl(u_xx, 0.5) = 0", "u_xx", "runs backwards"),
        ("caputo(u, 0.5) = (x - 0.3)*u_xx", "u_xx", "runs backwards"),
        ("u_t = u_xx - u(t - 1)", "u(t - 1)", "delays are not supported"),
        ("u_t = u_xx - memory(u, exp(-s))", "memory(u, exp(-s))", "delays are not supported"),
        ("i*u_t = u_xx", "i", "complex unknowns"),
        ("u_t = 2j*u_xx", "2j", "complex unknowns"),
        ("u_t = -(-laplacian)^0.7*u", "laplacian", "fractional derivatives in space"),
        ("u_t = dx(u, 1.5)", "dx(u, 1.5)", "fractional derivatives in space"),
        ("u_t = -u_xxxx", "u_xxxx", "pair of equations"),
        ("u_t = u_yy", "u_yy", "no y axis"),
        ("u_t = laplacian((x < 0.5)*u)", "laplacian((x < 0.5)*u)", "has a jump"),
        ("u_t = Laplace(u)", "Laplace(u)", "Try laplacian"),
        ("u_t = k*u_xx", "k", "-tldg_constants"),
        ("u_t = u_xx + 2u", "2u", "malformed"),
        ("u_t = open('x').read()", "open('x').read()", "only numbers"),
    ],
)
def test_a_mistake_is_pointed_at(equation, place, naming):
    with pytest.raises(InputError) as refusal:
        solve(equation=equation, **SLAB)
    assert f"-tldg_equation, at '{place}' (character {equation.index(place) + 1})" in str(refusal.value)
    assert naming in str(refusal.value)


@pytest.mark.parametrize(
    ("options", "naming"),
    [
        *(({name: 1}, f"-tldg_{name}: .* replaces") for name in ("alpha", "kappa", "velocity_x", "source", "porosity")),
        ({"initial_rate": 1}, "only an equation of an order above 1"),
        ({"equation": "u_t"}, "one equals sign"),
        ({"equation": "u_x = 1"}, "which way u is carried"),
        ({"equation": "u_t = u_xxxxxxxx", "bc": "periodic"}, "runs backwards"),
        ({"equation": "u_t = (2 + x)*u_xx + u_yy + 8*u_xy", "cells": "2,2"}, "runs backwards"),
        ({"species": "a,b", "a_equation": "a_t = caputo(b, 1.5)", "initial_rate": 0}, "needs the rate of b"),
        ({"equation": "0 = x"}, "does not have u in it"),
        ({"equation": "u_xx = 1", "bc": "neumann"}, "only up to a constant"),
        ({"equation": "u_t = dx(u*u_x) + (1 + x)*u_xx", "bc": "neumann", "bc_value": 1}, "undetermined"),
        ({"equation": "u_t = rl(u_xx, 0.5) + 1", "reduction": "krylov"}, "terms that no named model has"),
        ({"equation": "u_t = rl(u_xx, 0.5)", "steps": 9, "start": "plain"}, "belongs to uniform steps"),
        ({"species": "a,b", "equation": "u_t = a_x + b_x", "b_bc": "periodic"}, "periodic along the same axes"),
    ],
)
def test_options_that_do_not_go_with_an_equation(options, naming):
    with pytest.raises(InputError, match=naming):
        solve(**{"equation": "u_t = u_xx"} | SLAB | options)


def test_cahn_hilliard_with_the_wrong_sign_is_refused():
    equations = {"c_equation": "c_t = laplacian(m)", "m_equation": "m = c^3 - c + 0.01*laplacian(c)"}
    with pytest.raises(InputError, match="runs backwards"):
        solve(species="c,m", **equations, cells=4, c_initial="sin(2*pi*x)", final_time=1)


NAMED = [
    {"alpha": 0.5, "lambda_": 1, "kappa": "1 + x", "velocity_x": -1, "reaction": "2 + y", "source": "-x + alpha*t"},
    {"alpha": 1, "source": "1 if x else 2"},
    {"model": "conservative", "alphas": (0.3, 0.6), "lambda_": 2, "storage": "2*u"},
    {"alphas": (0.3, 1), "weights": (2, 1), "kappa_x": 2, "kappa_xy": 0.2},
    {"alpha_density": "2*alpha", "lambda_": 1},
    {"alpha": "0.4 + 0.2*x"},
    {"alpha": 1.5, "initial_rate": "x"},
    {"alpha": 0.7, "kappa": "1 + u^2", "source": "u - u^3", "velocity_y": "u/2"},
    {"alpha": 1, "discharge_x": "1 + x", "area": 2, "inflow_value": 3},
    {"model": "mobile_immobile", "alpha": 0.5, "beta": "1 + x", "lambda_": 2, "porosity": 0.3, "velocity_x": 1},
    {"model": "mobile_immobile", "rates": (1, 10), "capacities": (1, 2), "decay": 0.3},
    {"model": "mobile_immobile", "rates": (1, 10), "capacities": (1, 2), "immobile_start": "equilibrium"},
    {"model": "mobile_immobile", "alpha": -0.4, "capacity": 2, "lambda_": 3},
    {"model": "mobile_immobile", "alpha": 0.4, "capacity": 2, "lambda_": 3, "immobile_start": "equilibrium"},
    {"model": "mobile_immobile", "alpha": 0.4, "beta": 2, "storage": "u + u^2"},
]


@pytest.mark.parametrize("model", NAMED)
def test_the_printed_equation_of_a_named_model_has_its_solution_and_no_formula(model):
    shared = {"cells": "2,2", "bc": "dirichlet", "bc_xmin": "flux", "bc_xmin_value": "t", "initial": "x*(1 - x)"}
    shared |= {"final_time": 0.3, "steps": 3, "tol": 1e-4}
    named = solve(**shared, **model)
    equation = printed_equation({name.removeprefix("tldg_"): text for name, text in named.options.items()}, "u", 2)
    assert not equation.omitted
    typed = shared | {"equation": equation.text, "initial_rate": model.get("initial_rate", 0)}
    assert resolve(gather(words(**typed))).problem.formula is None
    np.testing.assert_allclose(solve(**typed).coefficients(), named.coefficients(), atol=1e-5)


@pytest.mark.parametrize(
    "path", [{"steps": 20}, {"tol": 1e-5, "reduction": "krylov"}, {"tol": 1e-5, "solver": "diagonalisation"}]
)
def test_a_match_takes_the_fast_paths_of_its_model(path):
    shared = {"cells": "4,4", "bc": "neumann", "bc_xmin_value": 1, "initial": "x*y", "final_time": 1, **path}
    named = solve(model="mobile_immobile", alpha=0.6, beta=0.5, kappa=0.1, velocity_x=1, **shared)
    typed = solve(equation="0.1*(u_xx + u_yy) - u_x = u_t + rl(u, 0.6)/2", **shared)
    for name, series in named.series.items():
        np.testing.assert_allclose(typed.series[name], series, rtol=1e-12, atol=1e-13, err_msg=name)


def test_the_names_that_a_user_has_chosen_win():
    options = {"cells": 1, "degree": 0, "initial": 1, "final_time": 1, "tol": 1e-6}
    series = solve(equation="dt(u) = -(dt + u_x + alpha)*u", constants="dt=1,u_x=2", alpha=0.5, **options).series
    assert series["mass"][-1] == pytest.approx(np.exp(-3.5), rel=1e-4)
    series = solve(
        species="equation,div,tree,N", alpha=1, equation_reaction=1, n_equation="N_t = -2*N", **options
    ).series
    assert series["equation_mass"][-1] == pytest.approx(np.exp(-1), rel=1e-4)
    assert series["N_mass"][-1] == pytest.approx(np.exp(-2), rel=1e-4)


def test_a_negated_species_need_not_be_quoted():
    assert (
        gather(["-tldg_equation", "u_t", "=", "-u", "-u_xx", "-tldg_cells", "4"])["tldg_equation"].value
        == "u_t = -u -u_xx"
    )


def test_a_printed_tree_is_read_back_as_the_same_function():
    generator = random.Random(1)

    def tree(depth):
        if not depth:
            return generator.choice(["x", "t", -1.0, 2.0, -0.5, 1e-7])
        operation = generator.choice(["+", "+", "-", "*", "*", "/", "pow", "<", "max"])
        return make(operation, tree(depth - 1), tree(generator.randrange(depth)))

    for own in (tree(4) for _ in range(300)):
        text = printed(own)
        if not re.search("inf|nan", text):
            with np.errstate(all="ignore"):
                expected = evaluate(own, {"x": np.float64(0.7), "t": np.float64(1.3)})
            np.testing.assert_allclose(parse(text, "", "xt")(x=0.7, t=1.3), expected, rtol=1e-9, err_msg=text)


def equations_in_the_manual():
    section = (
        (ROOT / "docs" / "equations.md").read_text().partition("## Equations from")[2].partition("## Operators")[0]
    )
    return [re.findall("`(.*?)`", row) for row in section.splitlines() if " = " in row]


@pytest.mark.parametrize("row", equations_in_the_manual(), ids=lambda row: row[-1])
def test_the_equations_in_the_manual_run(row):
    options = {"equation": row[0], "initial_rate": 0}
    if len(row) == 3:
        options = {"species": row[0]} | {f"{name}_equation": text for name, text in zip(row[0].split(","), row[1:])}
    result = solve(**options, cells=4, bc="neumann", initial="1 + cos(pi*x)/2", final_time=0.05, steps=1, tol=1e-2)
    assert 0.1 < result.series["l2_norm"][-1] < 2
