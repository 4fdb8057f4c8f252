"""Time a Fourier method on D^0.6 u = 0.002 div grad u + u - u^3 in the periodic unit square, to t = 2.

The steps are those of Alikhanov's L2-1sigma formula (J. Comput. Phys. 280, 2015), which is of order 2 on a graded
mesh. The history is a sum of exponentials, and the reaction is extrapolated, so a step takes two FFTs and no iteration.
The modes, the grading and the steps are the quickest that reach the error. It writes fourier.npz for our side.
Usage: with_fourier.py ERROR
"""

import itertools
import json
import math
import sys
import time
from typing import Any

import numpy as np
from scipy import fft
from scipy.signal import resample

ALPHA = 0.6
KAPPA = 2e-3
END = 2.0
SIGMA = 1 - ALPHA / 2


def exponentials(shortest: float, accuracy: float) -> tuple[Any, Any]:
    """Return the rates and the weights for t^-alpha / gamma(1 - alpha), by McLean's double exponential rule."""
    step = math.pi**2 / math.log(30 / accuracy)
    x = np.arange(-math.log(-math.log(accuracy) / ALPHA) - step, math.log(-math.log(accuracy) * END / shortest), step)
    rates = np.exp(x - np.exp(-x)) / END
    return rates, step * math.sin(math.pi * ALPHA) / math.pi * rates**ALPHA * (1 + np.exp(-x))


def solve(modes: int, steps: int, grading: float, accuracy: float) -> Any:
    """Return u at the final time, on a grid of modes^2 points."""
    x, y = np.meshgrid(*[2 * np.pi * np.arange(modes) / modes] * 2, indexing="ij")
    u = (0.5 * np.sin(x) + 0.2 * np.cos(2 * x)) * np.sin(y)
    diffusion = KAPPA * (2 * np.pi * modes) ** 2 * np.add.outer(fft.fftfreq(modes) ** 2, fft.rfftfreq(modes) ** 2)
    h = np.diff(END * np.linspace(0, 1, steps + 1) ** grading)
    rates, weights = exponentials(SIGMA * h[1], accuracy)
    # These are the integrals of exp(-rate (t - tau)) over each step, times 1 and times tau minus the step's middle.
    z = np.outer(h, rates)
    zeroth = -np.expm1(-z) / rates
    first = np.where(z < 1e-3, z / 12 - z**2 / 24, (1 + np.exp(-z)) / (2 * z) + np.expm1(-z) / z**2) * h[:, None] ** 2
    decays = np.exp(-z)
    history = np.zeros((len(rates), modes**2))  # This covers all but the last step, whose parabola needs the new value.
    transform = fft.rfft2(u)
    slope = np.zeros_like(u)
    for n in range(steps):
        local = (SIGMA * h[n]) ** (1 - ALPHA) / math.gamma(2 - ALPHA)
        known = np.zeros_like(u)
        if n:
            faded = weights * np.exp(-SIGMA * z[n])
            bend = 2 / (h[n] + h[n - 1])
            of_bend = bend * (faded @ first[n - 1])
            known = ((faded * decays[n - 1]) @ history).reshape(u.shape) + (faded @ zeroth[n - 1] - of_bend) * slope
            local += of_bend
        ahead = u + SIGMA * h[n] * slope
        change = (fft.rfft2(ahead - ahead * ahead * ahead - known) - diffusion * transform) / (
            local / h[n] + SIGMA * diffusion
        )
        transform += change
        increment = fft.irfft2(change, u.shape)
        if n:
            history *= decays[n - 1][:, None]
            gains = np.column_stack([zeroth[n - 1] - bend * first[n - 1], bend * first[n - 1] / h[n]])
            history += gains @ np.array([slope.ravel(), increment.ravel()])
        u = u + increment
        slope = increment / h[n]
    return u


def main(most: float) -> None:
    fine = 160
    true = solve(fine, 3000, 2.5, 1e-8)

    def run(modes: int, steps: int, grading: float) -> tuple[float, float]:
        began = time.perf_counter()
        u = solve(modes, steps, grading, most / 3)
        elapsed = time.perf_counter() - began
        return elapsed, float(np.linalg.norm(resample(resample(u, fine), fine, axis=1) - true) / np.linalg.norm(true))

    least = next(modes for modes in itertools.count(16, 4) if run(modes, 1500, 2.5)[1] < 0.8 * most)
    found = []
    for modes, grading in itertools.product((least, least + 4, least + 8), (1.5, 2.0, 2.5)):
        counts = (round(20 * 1.15**i) for i in range(32))
        if steps := next((count for count in counts if run(modes, count, grading)[1] <= most), None):
            found.append((min(run(modes, steps, grading)[0] for _ in range(5)), modes, steps))
    elapsed, modes, steps = min(found)
    np.savez("fourier.npz", points=np.indices(true.shape).reshape(2, -1).T / fine, u=true.ravel())
    print(json.dumps({"title": f"A Fourier script ({modes}^2 modes, {steps} fast L2-1sigma steps)", "time": elapsed}))


main(float(sys.argv[1]))
