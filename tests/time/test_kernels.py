"""The kernels' Laplace symbols, and the terms that the named models stand for."""

import mpmath
import numpy as np
import pytest
from truth import MODELS, symbols

from tldg_petsc.model.kernels import PowerLaw, exchange_of_unit_capacity
from tldg_petsc.model.terms import Advection, Diffusion, Reaction, Source
from tldg_petsc.options.reader import from_text, merge
from tldg_petsc.options.resolve import resolve


def problem_of(text):
    return resolve(merge(from_text(f"-tldg_cells 3 -tldg_final_time 1 {text}", "test"))).problem


@pytest.mark.parametrize("s", [1e-12, 1e-12 + 3e-12j, 0.3 - 2j, 1e9j + 1])
@pytest.mark.parametrize("alpha", [-1, -0.5, 0, 0.3, 1])
def test_the_symbol_of_a_finite_capacity_does_not_cancel(alpha, s):
    with mpmath.workdps(60):
        order = mpmath.mpf(alpha or 1e-30)
        expected = complex(2 * ((1 + mpmath.mpc(s) / 2) ** order - 1) / order)
    assert exchange_of_unit_capacity(alpha, 2.0).symbol(s) == pytest.approx(expected, rel=1e-13, abs=0)


@pytest.mark.parametrize("cutoff", [0, 1e-300, 1e-20])
def test_a_negligible_cutoff_gives_caputos_symbol(cutoff):
    s = np.array([1e20, 1e20j])
    np.testing.assert_allclose(PowerLaw.caputo([0.5, 1], [2, 1e-10], cutoff).symbol(s), 2 * s**0.5 + 1e-10 * s, 1e-13)


@pytest.mark.parametrize(("s", "order"), [(1e-9, 1), (1e12, 0.4), (1, 0.4 * 2**-0.6 / (2**0.4 - 1))])
def test_the_effective_order_passes_from_1_to_alpha_at_the_cutoff(s, order):
    assert PowerLaw.caputo([0.4], 3.0, 1.0).effective_order(s) == pytest.approx(order, rel=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_a_models_terms_add_up_to_its_symbol(model):
    beta = "-tldg_beta 0.5" if model == "mobile_immobile" else ""
    terms = problem_of(f"-tldg_model {model} -tldg_alpha 0.6 -tldg_lambda 0.7 {beta}").time_terms
    s = 0.4 + 1.3j
    parts = [term.storage.capacity * term.kernel.symbol(s + term.tempering) for term in terms]
    entering = [part / (s + term.tempering) for part, term in zip(parts, terms) if not term.starts_empty]
    symbol, of_initial_state = symbols(model, 0.6, 0.7)
    assert sum(parts) == pytest.approx(complex(symbol(s)))
    assert sum(entering) == pytest.approx(complex(of_initial_state(s)))


def test_the_terms_in_space_split_into_a_linear_and_a_varying_part():
    problem = problem_of("-tldg_alpha 0.5 -tldg_kappa (1+x)*exp(u) -tldg_reaction x+t -tldg_source t*x-u^2")
    assert [type(term.operand) for term in problem.terms[1:]] == [Diffusion, Advection, Reaction, Source]
    at = {"x": 0.5, "t": 2.0, "u": 3.0}
    assert problem.linear.kappa[0, 0].is_zero
    assert problem.varying.steady_kappa[0, 0](**at) == 1.5
    assert problem.varying.kappa[0, 0](**at) == pytest.approx(np.exp(3))
    assert problem.linear.reaction(**at) == 0.5
    assert problem.varying.reaction(**at) == 2
    assert problem.linear.source(**at) == 1
    assert problem.varying.source(**at) == -9
