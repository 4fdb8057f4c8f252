"""Independent references, and ways to compare with them."""

import time
from pathlib import Path

import mpmath
import numpy as np

from tldg_petsc import load

ROOT = Path(__file__).resolve().parent.parent
OPTIONS = ROOT / "options"
MODELS = ("tempered", "conservative", "mobile_immobile")
# One huge implicit step reaches the steady state, so that only the error in space is left.
STEADY = {"alpha": 1, "order": 1, "steps": 1, "final_time": 1e14}


def invert(transform, t):
    with mpmath.workdps(30):
        return float(mpmath.invertlaplace(transform, t, method="talbot"))


def symbols(model, alpha, lam, beta=0.5):
    """S and N of (S + A) u^ = N u0 + f^, straight from each model's definition."""

    def g(s):
        return (s + lam) ** alpha - mpmath.mpf(lam) ** alpha

    return {
        "tempered": (lambda s: (s + lam) ** alpha, lambda s: (s + lam) ** (alpha - 1)),
        "conservative": (g, lambda s: g(s) / s),
        "mobile_immobile": (lambda s: s + beta * g(s), lambda s: 1),
    }[model]


def relaxation(model, alpha, lam, rate, t, initial=1, source=lambda s: 0):
    """u(t) when the operator is the number `rate`."""
    symbol, entry = symbols(model, alpha, lam)
    return invert(lambda s: (entry(s) * initial + source(s)) / (symbol(s) + rate), t)


def model_options(model, alpha, lam):
    return {"model": model, "alpha": alpha, "lambda_": lam, "beta": 0.5 if model == "mobile_immobile" else None}


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def words(**options):
    return [word for name, value in options.items() for word in (f"-tldg_{name.rstrip('_')}", str(value))]


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def assert_same(first, second, tolerance=1e-9, since=0):
    """Two results hold the same last snapshot, the same wherever else both have one, and the same series.

    Levels before `since` are left out: they stay as an older release recorded them.
    """
    a, b = (load(item) if isinstance(item, Path) else item for item in (first, second))
    assert a.status == b.status == "finished" and a.steps[-1] == b.steps[-1]
    for step in np.intersect1d(a.steps, b.steps):
        u, v = (result.coefficients(result.steps.tolist().index(step)) for result in (a, b))
        assert np.abs(u - v).max() <= tolerance * np.abs(v).max(), step
    assert a.series.keys() == b.series.keys()
    for name in a.series.keys() - {"iterations"}:
        scale = np.ptp(b.edges[0]) if "centre" in name else np.nanmax(np.abs(b.series[name]), initial=0)
        ours, theirs = a.series[name][since:], b.series[name][since:]
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * scale + 1e-13, err_msg=name)
