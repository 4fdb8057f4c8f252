"""The options of the accuracy in space: its tolerance, and the cells and the degree that a search starts from."""

import math

import numpy as np

from ..model.settings import SpaceAccuracy
from .reader import Entry
from .table import PREFIX
from .values import Values

# A run that gives no cells has these tolerances, in one dimension and in more. The help quotes the values.
_DEFAULT_TOL_IN_1D = 1e-4
_DEFAULT_TOL = 1e-3
# Below this tolerance, rounding hides the difference between two solutions.
MIN_SPACE_TOL = 1e-10
# In each dimension, a search starts from this many cells along an axis, unless the user gives others.
_FIRST_CELLS = {1: 8, 2: 4, 3: 2}
# In each dimension, these are the lowest and the highest degree that is chosen. A higher degree needs fewer cells, but
# its steps cost more for each unknown, and more so in more dimensions.
_DEGREES = {1: (3, 7), 2: (3, 5), 3: (2, 3)}
# A degree above the usual 2 is chosen only if the starting cells then have at most this many unknowns. Many cells are
# given for the sake of a shape or of data, and seldom need a high degree too.
_MOST_UNKNOWNS_AT_THE_START = 50_000
_USUAL_DEGREE = 2

_CELL_OPTIONS = ("cells", "edges_x", "edges_y", "edges_z", "mesh")


def fill_in_cells(values: Values, species_count: int) -> None:
    """If no option gives any cells, supply a few to start from, and a tolerance. The domain sets the dimension."""
    if values.given.keys() & set(_CELL_OPTIONS):
        return
    numbers = len(values.get("domain") or (0, 1))
    if numbers not in (2, 4, 6):
        raise values.error(
            "domain",
            f"it has {numbers} numbers. Give the start and the end of each of 1, 2 or 3 axes, with decimal points.",
        )
    dimension = numbers // 2
    probes = values.given.get("probes")
    if (
        "domain" not in values.given
        and probes
        and isinstance(probes.value, list | tuple)
        and any(np.size(point) > 1 for point in probes.value)
    ):
        raise values.error("probes", "these are points in 2D or 3D. Give -tldg_domain, which is otherwise an interval.")
    tol = _DEFAULT_TOL_IN_1D if dimension == 1 else _DEFAULT_TOL
    values.given.setdefault("space_tol", Entry(PREFIX + "space_tol", tol))
    degree = read_degree(values, dimension, _FIRST_CELLS[dimension] ** dimension)
    affordable = ((values.get("max_unknowns") or math.inf) / species_count) ** (1 / dimension) / (degree + 1)
    cells = max(1, int(min(_FIRST_CELLS[dimension], affordable)))
    values.given["cells"] = Entry(PREFIX + "cells", (cells,) * dimension)
    values.has_default_cells = True


def read_degree(values: Values, dimension: int, cells: int) -> int:
    """Return the degree. If it is not given, a tolerance of 10^-n in space chooses about n + 1, or n in 2D and 3D."""
    tol = values.get("space_tol")
    degree = _USUAL_DEGREE
    if tol:
        lowest, highest = _DEGREES[dimension]
        wanted = min(max(round(-math.log10(tol)) + (dimension == 1), lowest), highest)
        modes = (lambda k: math.comb(k + dimension, k)) if values.mesh else (lambda k: (k + 1) ** dimension)
        most = min(_MOST_UNKNOWNS_AT_THE_START, (values.get("max_unknowns") or math.inf) / 2)
        degree = max([degree, *(k for k in range(wanted + 1) if cells * modes(k) <= most)])
    return int(values.get_or("degree", degree))


def read_space_accuracy(values: Values) -> SpaceAccuracy:
    """Return how the error in space is to be controlled or checked."""
    tol = values.get("space_tol")
    if tol and tol < MIN_SPACE_TOL:
        raise values.error(
            "space_tol", f"{tol:g} cannot be reached in double precision. Give {MIN_SPACE_TOL:g} or more."
        )
    max_unknowns = values.get("max_unknowns")
    if max_unknowns and not tol:
        values.warnings.append(f"{values.label('max_unknowns')} has no effect without -tldg_space_tol.")
    # The check is stored only if it was given, so that earlier releases can read the stored options.
    check = values.get("space_check") if "space_check" in values.given else "auto"
    return SpaceAccuracy(tol=tol, max_unknowns=max_unknowns or math.inf, check=check)
