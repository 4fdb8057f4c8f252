"""Exact derivatives, against central differences."""

import numpy as np
import pytest

from tldg_petsc.expressions.parser import parse
from tldg_petsc.expressions.tree import FUNCTIONS

CALLS = {1: "{}(0.3*u + x)", 2: "{}(u*u + x, 0.7 - u/3)"}
TEXTS = [
    CALLS[count].format(name) for name, (count, _) in FUNCTIONS.items() if count < 3 and name not in ("gamma", "acosh")
]


@pytest.mark.parametrize("text", [*TEXTS, "acosh(2 + u)", "where(u < 0.5, u^3, 2/u) - x*u", "(u > x) * 2^u", "(-u)^2"])
def test_every_function(text):
    function = parse(text, "", "xu")
    u = np.array([0.21, 0.43, 0.87])
    x = 0.1
    expected = (function(u=u + 1e-6, x=x) - function(u=u - 1e-6, x=x)) / 2e-6
    np.testing.assert_allclose(function.derivative("u")(u=u, x=x), expected, rtol=1e-7, atol=1e-9)


def test_a_function_without_a_rule_is_left_to_differences():
    assert parse("gamma(u)", "", "xu").derivative("u") is None
    assert parse("gamma(x)*u", "", "xu").derivative("u")(x=3.0) == 2
