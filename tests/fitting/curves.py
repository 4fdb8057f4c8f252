"""Breakthrough curves in closed form or by Talbot's contour, at unit distance and velocity, and noise to add."""

import numpy as np
from scipy.signal import lfilter
from scipy.special import erfc, erfcx


def slug(t, peclet):
    t = np.maximum(t, 1e-9)
    return np.sqrt(peclet / (4 * np.pi * t**3)) * np.exp(-peclet * (1 - t) ** 2 / (4 * t))


def step(t, peclet):
    """Ogata and Banks's solution."""
    root = np.sqrt(4 * t.clip(min=1e-12) / peclet)
    return (erfc((1 - t) / root) + np.exp(-(((1 - t) / root) ** 2)) * erfcx((1 + t.clip(min=0)) / root)) / 2


def inverted(transform, t, nodes=32):
    """The fixed Talbot method of Abate and Valko, which serves Peclet numbers up to about 30."""
    theta = np.pi * np.arange(1, nodes) / nodes
    cot = 1 / np.tan(theta)
    points = np.append(1, theta * (cot + 1j))
    weights = np.append(0.5, 1 + 1j * (theta + (theta * cot - 1) * cot))
    radius = 0.4 * nodes / t[:, None]
    return (radius / nodes * weights * np.exp(0.4 * nodes * points) * transform(radius * points)).real.sum(axis=1)


def transfer(symbol, velocity, dispersion, length):
    """The transform of the curve for a slug, if the equation is symbol C = dispersion C'' - velocity C'."""
    return np.exp(length * (velocity - np.sqrt(velocity**2 + 4 * dispersion * symbol)) / (2 * dispersion))


def power_law(t, alpha=0.35, capacity=2, rate=0.02, peclet=20):
    return inverted(
        lambda s: transfer(s + capacity * rate * ((1 + s / rate) ** alpha - 1) / alpha, 1, 1 / peclet, 1), t
    )


def noise(rng, count, correlation=0):
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.standard_normal(count + 100))[100:]


def holds(interval, value):
    return (interval[0] or -np.inf) <= value <= (interval[1] or np.inf)
