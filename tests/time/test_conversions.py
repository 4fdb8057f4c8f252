"""Each row of the manual's table of other codes' parameters, against that code's own equations."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import gamma
from truth import ROOT, invert, ode

from tldg_petsc import solve

LOSS = 0.7  # stands for transport: the operator is this multiple of the mobile zone's


def ours(source, **theirs):
    """Solve with the options that the manual's row gives."""
    row = next(
        line for line in (ROOT / "docs" / "models.md").read_text().splitlines() if line.startswith(f"| {source}")
    )
    options = dict(part.split(" ", 1) for part in row.split("|")[3].replace("-tldg_", "").split("`")[1::2])
    scale = options.pop("kappa", "D").replace("D", str(LOSS))  # what the transport is divided by
    options.pop("velocity_x", None)
    options["lambda_"] = options.pop("lambda", None)
    result = solve(model="mobile_immobile", constants=theirs, **options, **ode(scale, initial=1, times=[2]))
    return result.series["mass"][-1]


def two_zones(matrix):
    return (expm(2 * np.array(matrix)) @ np.eye(len(matrix))[0])[0]


def test_otis():
    area = 0.4
    storage = 0.9
    k = 1.3
    expected = two_zones([[-LOSS - k, k], [k * area / storage, -k * area / storage]])
    assert ours("OTIS", A=area, As=storage, k=k) == pytest.approx(expected, rel=1e-5)


def test_cxtfit():
    b = 0.6
    retardation = 2.5
    omega = 1.2
    v = 3
    length = 2
    first = b * retardation
    second = (1 - b) * retardation
    k = omega * v / length
    expected = two_zones([[-(LOSS + k) / first, k / first], [k / second, -k / second]])
    assert ours("CXTFIT", b=b, R=retardation, omega=omega, v=v, L=length) == pytest.approx(expected, rel=1e-5)


def test_two_regions():
    mobile = 0.25
    immobile = 0.1
    k = 0.3
    expected = two_zones([[-LOSS - k / mobile, k / mobile], [k / immobile, -k / immobile]])
    assert ours("Two regions", theta_m=mobile, theta_im=immobile, k=k) == pytest.approx(expected, rel=1e-5)


def test_multi_rate():
    a1 = 0.5
    a2 = 7
    b1 = 2
    b2 = 0.3
    expected = two_zones([[-LOSS - a1 * b1 - a2 * b2, a1 * b1, a2 * b2], [a1, -a1, 0], [a2, 0, -a2]])
    assert ours("Multi-rate", a1=a1, a2=a2, b1=b1, b2=b2) == pytest.approx(expected, rel=1e-5)


def with_memory_function(transform):
    """For C' + (g * C)' = -LOSS C."""
    return invert(lambda s: 1 / (s + s * transform(s) + LOSS), 2)


def test_fractional():
    expected = with_memory_function(lambda s: 1.5 * s ** (0.3 - 1))  # of b t^-g / gamma(1 - g)
    assert ours("Fractional", b=1.5, g=0.3) == pytest.approx(expected, rel=1e-5)


def test_tempered():
    b = 1.5
    g = 0.3
    rate = 0.8
    # The memory function, on a grid, and the equation integrated once, by the product rectangle rule.
    times = np.linspace(0, 2, 2001)

    def tail(t, power):
        return quad(lambda tau: np.exp(-rate * tau) * tau ** (power - g - 1), t, np.inf)[0]

    whole = rate ** (g - 1) * gamma(1 - g)
    integrals = b * g / gamma(1 - g) * np.array([0, *(t * tail(t, 0) + whole - tail(t, 1) for t in times[1:])])
    weights = np.diff(integrals) + LOSS * times[1]
    u = []
    for n in range(len(weights)):
        u.append((1 - np.dot(weights[n:0:-1], u)) / (1 + weights[0]))
    assert ours("Tempered", b=b, g=g, r=rate) == pytest.approx(u[-1], rel=2e-3)
