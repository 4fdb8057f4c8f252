"""Whether advection makes BDF of order 3 or more unstable: von Neumann's analysis, with frozen coefficients."""

import numpy as np

from ...ldg.interface import FourierAnalysis
from ...model.settings import UniformSteps
from ...runtime.parallel import MPI, collective_errors, warn
from .quadrature import ConvolutionQuadrature
from .stepper import UniformStepper

_UNEXPLAINED = 1000  # times the norm that the data can cause


def ceiling(stepper: UniformStepper, space: FourierAnalysis) -> float:
    """The norm at which to stop: none, unless the scheme is unstable. Then, far above what the data explain."""
    quadrature = stepper.quadrature
    stepping = stepper.stepping
    if space.symmetric:
        return np.inf
    with collective_errors(space.comm):
        unsafe = _is_unstable(space, quadrature, stepping)
    if not space.comm.allreduce(unsafe, MPI.LOR):
        return np.inf
    warn(
        space.comm,
        f"with this advection, -tldg_order {stepping.order} is unstable at dt = {stepping.dt:g}: some waves "
        "will grow. Use -tldg_order 2, which is A-stable, or a smaller -tldg_dt.",
    )
    initial, strongest = stepper.forcing.norms()
    explained = initial + strongest / quadrature.kernel.symbol(1 / stepping.final_time)
    return _UNEXPLAINED * explained if explained else np.inf


def _is_unstable(space: FourierAnalysis, quadrature: ConvolutionQuadrature, stepping: UniformSteps) -> bool:
    """Whether some wave grows more than twofold during the run, where the flow is strongest."""
    if stepping.order <= 2:
        return False
    # The symbol on the circle of growth factors 2^(1/steps). An eigenvalue that it encircles grows faster.
    angles = np.pi * np.linspace(-1, 1, 801) ** 3  # crowded where the slow waves are
    locus = quadrature.discrete_symbol(np.exp(1j * angles - np.log(2) / stepping.steps))
    if np.abs(np.angle(locus)).max() <= np.pi / 2:
        return False
    for waves in space.eigenvalues():
        waves = waves[np.abs(waves) < np.abs(locus).max()]
        turns = np.angle((locus[1:] + waves[:, None]) / (locus[:-1] + waves[:, None])).sum(axis=1)
        if np.any(np.abs(turns) > np.pi):
            return True
    return False
