import mpmath
import numpy as np
import pytest
from truth import MODELS, invert, model_options, symbols

from tldg_petsc import solve


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("rate", "transform"), [(None, lambda s: 1 / s), ("3*exp(-t)", lambda s: 3 / (s + 1))])
def test_against_the_greens_function(model, rate, transform):
    options = {"domain": (-15, 15), "cells": 60, "degree": 4, "final_time": 1, "steps": 200, "bc": "dirichlet"}
    result = solve(**model_options(model, 0.6, 0.7), **options, source_point=0, source_rate=rate)
    symbol, _ = symbols(model, 0.6, 0.7)
    expected = invert(lambda s: transform(s) * mpmath.exp(-mpmath.sqrt(symbol(s))) / (2 * mpmath.sqrt(symbol(s))), 1)
    np.testing.assert_allclose(result.u([-1, 1]), expected, rtol=1e-5)


@pytest.mark.parametrize("point", [(0.31,), (0.5, 0.25), (0, 0.3, 1)])
@pytest.mark.parametrize(("rate", "mass"), [(2.5, 2.5), ("where(t < 0.123, 4, 0)", 0.492), (lambda t: 2 * t, 1)])
def test_it_delivers_its_rate(point, rate, mass):
    options = {"alpha": 1, "cells": [4] * len(point), "bc": "neumann", "final_time": 1, "steps": 100}
    result = solve(**options, source=1, source_point=point, source_rate=rate)
    assert result.series["mass"][-1] == pytest.approx(1 + mass, rel=1e-9)
