"""The eigenvalues of the LDG operator on Fourier modes, with frozen coefficients."""

import numpy as np

from ..mesh.reference_interval import Basis
from ..model.functions import Array


def spectrum(basis: Basis, speed: float, kappa: float, width: float, length: float) -> Array:
    """Return the eigenvalues of kappa D^H D + speed D on the Fourier modes of a uniform grid with this cell width.

    The longest mode fits a quarter of its wave into the `length`. Each mode has k + 1 eigenvalues, which are listed
    from the smallest to the largest, with their imaginary parts made positive.
    """
    phase = np.exp(-1j * np.pi * np.geomspace(width / (2 * length), 1, 120))[:, None, None]
    gradient = (basis.derivative + np.outer(basis.left, basis.left) - phase * np.outer(basis.left, basis.right)) / width
    values = np.linalg.eigvals(kappa * gradient.conj().swapaxes(1, 2) @ gradient + speed * gradient)
    values = values.real + 1j * np.abs(values.imag)
    return np.take_along_axis(values, np.abs(values).argsort(axis=1), 1).ravel()
