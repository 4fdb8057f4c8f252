"""The oscillations that a flow or a wave may carry from one level to the next.

A basis that is too small damps a wave packet which the true operator carries along. Two such bases then agree at the
next level, and both are wrong. They do differ while the packet enters and travels, so the basis is also tested at
times between the levels. This module says how closely those times must follow the start or a jump.
"""

import math

import numpy as np

from ...model.functions import Array
from ...model.settings import AdaptiveSteps
from .transform import Transform

# The symbol S is tabulated at these multiples of 1 / T, in order to solve S(rho) = |a| by interpolation. The tabulated
# values also stand for the real eigenvalues, which make a wave oscillate.
_RATES = np.geomspace(1e-3, 1e15, 200)


def shortest_time_scale(in_flow: Array, norm: float, transform: Transform, stepping: AdaptiveSteps) -> float:
    """Return about 1 / omega for the fastest oscillation that can outlast the gap between two levels, or else inf.

    Near the rate rho at which S(rho) = |a|, the symbol is like a power law of some order p. So the mode with the
    eigenvalue a has a pole at rho exp(i (pi - |arg a|) / p), unless that angle exceeds pi. The `norm` bounds |a|.
    """
    rates = _RATES / stepping.final_time
    symbols = transform.symbol(rates)
    orders = np.gradient(np.log(symbols), np.log(rates))
    eigenvalues = np.append(in_flow, symbols[symbols < norm])
    moduli = np.interp(np.abs(eigenvalues), symbols, rates)
    angles = (math.pi - np.abs(np.angle(eigenvalues))) / np.interp(moduli, rates, orders).clip(min=0.1)
    poles = moduli * np.exp(1j * angles.clip(max=math.pi))
    # A mode counts if its frequency is at least half its rate of decay, if it is still above the tolerance after the
    # shortest gap between two levels, and if its phase advances by a radian within the longest.
    lifetimes = math.log(stepping.tol) / poles.real.clip(max=-1e-9 * rates[0])
    gaps = np.diff(stepping.levels)
    lasts = (poles.imag > -poles.real / 2) & (lifetimes > gaps.min()) & (poles.imag * gaps.max() > 1)
    # The result is a power of 2, so that the trials of a fit seldom change it.
    return 2.0 ** -math.floor(math.log2(poles.imag[lasts].max())) if lasts.any() else math.inf
