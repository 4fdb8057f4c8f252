"""The stability test that both steppers share, against the roots of BDF's characteristic polynomial."""

import numpy as np
import pytest

from tldg_petsc.time.cq.weights import bdf
from tldg_petsc.time.stability import StabilityTest, half_circle, is_a_stable

# BDF of these orders is stable within this many degrees of the negative real axis (Hairer and Wanner).
SECTORS = {3: 86.03, 4: 73.35, 5: 51.84}


def locus(order, growth=1e-6, alpha=1):
    return np.polyval(bdf(order)[::-1], half_circle(growth)) ** alpha


@pytest.mark.parametrize("order", [3, 4, 5])
@pytest.mark.parametrize("growth", [1e-6, 1e-4, 1e-2])
def test_verdicts_agree_with_the_roots(order, growth):
    rng = np.random.default_rng(order)
    eigenvalues = 10 ** rng.uniform(-1.5, 1.5, 400) * np.exp(0.5j * np.pi * rng.uniform(0, 1, 400) ** 0.25)
    rates = np.array([-np.log(np.abs(np.roots(np.polyadd(bdf(order)[::-1], [a]))).min()) for a in eigenvalues])
    passes = np.array([StabilityTest(np.array([a])).passes(locus(order, growth)) for a in eigenvalues])
    is_clear = np.abs(rates - growth) > 2e-4  # The locus is a polygon, so it cannot judge modes that are nearer to it.
    assert 0 < passes.sum() < len(passes)
    np.testing.assert_array_equal(passes[is_clear], rates[is_clear] < growth)


@pytest.mark.parametrize("order", SECTORS)
@pytest.mark.parametrize(("degrees", "is_stable"), [(-0.1, True), (0.1, False)])
def test_the_stable_sectors_are_the_published_ones(order, degrees, is_stable):
    ray = np.geomspace(1e-3, 1e3, 2000) * np.exp(1j * np.radians(SECTORS[order] + degrees))
    assert StabilityTest(ray).passes(locus(order)) == is_stable


@pytest.mark.parametrize(
    ("order", "alpha", "expected"), [(2, 1, True), (3, 1, False), (5, 0.69, True), (5, 0.71, False)]
)
def test_a_small_alpha_makes_every_order_a_stable(order, alpha, expected):
    assert is_a_stable(locus(order, alpha=alpha)) == expected  # The limit at order 5 is 90 / (180 - 51.84).
