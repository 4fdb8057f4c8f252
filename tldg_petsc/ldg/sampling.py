"""What any space needs to judge its samples of a user's function."""

import numpy as np

from ..errors import InputError
from ..model.functions import Array, Field
from ..runtime.parallel import Comm, warn

_ROUGH = 0.02


def require_finite(field: Field, values: Array) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            f"{field.label}: it is not finite somewhere in the domain. "
            "Look for NaN, masked or missing data, a division by zero, an overflow, or a root or logarithm of a "
            "negative number."
        )


def beyond_samples(bounds: tuple[Array, Array], least: Array, most: Array) -> Array:
    """How far bounds exceed the samples' range; zero if they are unknown, or if their own slack can explain it."""
    with np.errstate(invalid="ignore"):
        excess = np.maximum(least - bounds[0], bounds[1] - most)
        return np.where(np.isfinite(excess) & (excess > 4 * (most - least)), excess, 0.0)


def warn_of_zero(comm: Comm, label: str, point_option: str) -> None:
    cure = f"If it is a tiny patch, refine the cells there, or use {point_option}."
    warn(comm, f"{label} is zero wherever it was sampled. {cure}")


def warn_of_detail(comm: Comm, label: str) -> None:
    warn(
        comm,
        f"{label} has detail too fine to integrate, so part of it may be missed. Widen that detail, keeping its "
        "integral, or align it with the cells.",
    )


def warn_of_roughness(comm: Comm, label: str, t: float, error: float, size: float) -> bool:
    """For data that are projected at every step by a fixed rule, given that rule's error. Gives whether it has."""
    if is_rough := bool(error > _ROUGH * size):
        warn(
            comm,
            f"{label} is too rough for these cells: its projection at t = {t:g} is off by "
            f"{error / (size or error):.0%}. Refine the cells, or write it as an expression of the form g(t)*h(x).",
        )
    return is_rough
