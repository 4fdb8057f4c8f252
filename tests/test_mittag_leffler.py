import mpmath
import numpy as np
import pytest
from scipy.special import erfcx

from tldg_petsc import InputError, ml


def reference(a, b, z):
    a, b, z = map(mpmath.mpf, (a, b, z))
    size = float(abs(z) ** (1 / a))
    if size < 150:
        with mpmath.workdps(40 + int(size)):
            return float(mpmath.fsum(z**k * mpmath.rgamma(a * k + b) for k in range(int((4 * size + 40) / a))))
    with mpmath.workdps(50):
        return float(mpmath.invertlaplace(lambda s: s ** (a - b) / (s**a - z), 1, method="talbot"))


@pytest.mark.parametrize("a", [0.05, 0.125, 0.3, 0.5, 0.75, 0.9, 0.99, 0.999999])
@pytest.mark.parametrize("b", [1, "a", 0.4, 2, 5.5])
@pytest.mark.slow
def test_against_mpmath(a, b):
    b = a if b == "a" else b
    z = [-1e6, -3e3, -50.1, -49.9, -30, -27, -7, -1.01, -1, -0.3, -1e-9, 0, 0.6, 1, 5**a, 59**a, 61**a, 140**a]
    expected = np.array([reference(a, b, value) for value in z])
    # Where b = a the leading term of the tail vanishes, and accuracy is relative to that term.
    floor = 0 if b == 1 else 1e-14 / np.maximum(1, np.abs(z))
    assert np.all(np.abs(ml(a, b, z) - expected) <= 1e-11 * np.abs(expected) + floor)


def test_closed_forms_and_known_traps():
    z = -np.geomspace(1e-3, 1e6, 300)
    np.testing.assert_allclose(ml(0.5, z), erfcx(-z), rtol=1e-13)
    np.testing.assert_allclose(ml(1, z), np.exp(z), rtol=1e-15)
    np.testing.assert_allclose(ml(1, 2, z), np.expm1(z) / z, rtol=1e-13)
    assert ml(0.125, -1) == pytest.approx(0.48195208153504835, rel=1e-14)


def test_parameters_out_of_range():
    with pytest.raises(InputError, match="a <= 1"):
        ml(1.5, -1)
