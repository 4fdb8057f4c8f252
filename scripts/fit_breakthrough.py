"""Recover alpha, lambda and beta from a noisy synthetic breakthrough curve, by least squares."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import least_squares

import tldg_petsc

TRUE = {"alpha": 0.6, "lambda": 0.1, "beta": 0.4}
SAMPLE_TIMES = np.geomspace(0.7, 30, 60)


def curve(parameters: ArrayLike) -> NDArray[np.float64]:
    """The concentration one length downstream of a short injection."""
    alpha, tempering, beta = np.asarray(parameters)
    series = tldg_petsc.solve(
        model="mobile_immobile",
        alpha=alpha,
        lambda_=tempering,
        beta=beta,
        velocity_x=1,
        kappa=0.05,
        domain=(0, 2),
        cells=40,
        bc_xmin="flux",
        bc_xmin_value="where(t < 0.1, 10, 0)",
        bc_xmax="neumann",
        final_time=30,
        dt=0.02,
        probes=1,
    ).series
    return np.interp(SAMPLE_TIMES, series["time"], series["probes"][:, 0])


def main() -> None:
    noise = 1 + 0.01 * np.random.default_rng(0).standard_normal(len(SAMPLE_TIMES))
    observed = curve(list(TRUE.values())) * noise
    # Logarithms give the tail, which holds most of what is known about alpha and lambda, its due weight.
    fit = least_squares(
        lambda parameters: np.log(curve(parameters).clip(1e-12) / observed),
        x0=[0.4, 0.02, 1.0],
        bounds=([0.05, 0, 0.01], [0.95, 1, 10]),
        diff_step=1e-5,
    )
    print(f"{'':8}{'true':>8}{'fitted':>10}")
    for (name, true), fitted in zip(TRUE.items(), fit.x):
        print(f"{name:8}{true:8.3f}{fitted:10.4f}")


if __name__ == "__main__":
    main()
