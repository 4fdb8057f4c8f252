"""Whether advection makes BDF of order 3 or more unstable: von Neumann's analysis, with frozen coefficients."""

import numpy as np

from ..memory.models import Model
from ..memory.weights import bdf
from ..problem import Array, Stepping
from ..space.box.basis import Basis
from ..space.box.grid import Grid

# BDF of each order is stable within this many degrees of the negative real axis.
_SECTOR = {1: 90.0, 2: 90.0, 3: 86.03, 4: 73.35, 5: 51.84}


def unstable(grid: Grid, model: Model, stepping: Stepping) -> bool:
    """Whether some wave grows more than twofold during the run, where the flow is strongest."""
    widest = (180 - _SECTOR[stepping.order]) * (1 if model.local or model.shift else model.alpha)
    if widest <= 90:
        return False
    centre = [np.zeros(1)] * grid.dimension
    widths = np.meshgrid(*grid.widths, indexing="ij", sparse=True)
    fields = [grid.sample(field, grid.cells, centre) for axis in grid.axes for field in (axis.velocity, axis.kappa)]
    cells = np.array(np.broadcast_arrays(*fields, *widths)).reshape(3 * grid.dimension, -1)
    speed, kappa, width = np.abs(cells[: -grid.dimension : 2]), cells[1 : -grid.dimension : 2], cells[-grid.dimension :]
    courant, peclet = (speed / width).sum(axis=0), (speed**2 / kappa).sum(axis=0)

    # The symbol on the circle of growth factors 2^(1/steps). An eigenvalue that it encircles grows faster.
    circle = np.exp(
        2j * np.pi * np.linspace(-1, 1, 801) ** 3 / 2 - np.log(2) / stepping.steps - model.damping * stepping.dt
    )
    locus = model.symbol(np.polyval(bdf(stepping.order)[::-1], circle) / stepping.dt)
    for cell in {courant.argmax(), peclet.argmax(), (courant * peclet).argmax()}:
        spectra = [_spectrum(grid.basis, *axis) for axis in zip(speed[:, cell], kappa[:, cell], width[:, cell])]
        waves = np.concatenate([*spectra, sum(spectra)])
        waves = waves[np.abs(waves) < np.abs(locus).max()]
        turns = np.angle((locus[1:] + waves[:, None]) / (locus[:-1] + waves[:, None])).sum(axis=1)
        if np.any(np.abs(turns) > np.pi):
            return True
    return False


def _spectrum(basis: Basis, speed: float, kappa: float, width: float) -> Array:
    """The eigenvalues of A on Fourier waves of a uniform grid, slowest first within each wave."""
    phase = np.exp(-1j * np.pi * np.geomspace(1e-4, 1, 120))[:, None, None]
    gradient = (basis.derivative + np.outer(basis.left, basis.left) - phase * np.outer(basis.left, basis.right)) / width
    values = np.linalg.eigvals(kappa * gradient.conj().swapaxes(1, 2) @ gradient + speed * gradient)
    values = values.real + 1j * np.abs(values.imag)
    return np.take_along_axis(values, np.abs(values).argsort(axis=1), 1).ravel()
