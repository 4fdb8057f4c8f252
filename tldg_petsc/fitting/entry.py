"""The public function `tldg_petsc.fit`."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from ..api import OptionsFiles, gather_options
from ..errors import InputError
from ..options.observations import Columns, read_observed
from ..runtime.signals import catching_interrupts
from .curve import read_curve
from .outcome import Fit
from .reach import fit_reach


def fit(
    curve: Any = None,
    *,
    distance: float | None = None,
    pulse: float | None = None,
    inlet: Any = None,
    fix: Mapping[str, float] | None = None,
    observed: Any = None,
    free: str | Sequence[str] = (),
    start: Any = None,
    until: Any = None,
    background: float = 0.0,
    columns: Columns = None,
    residuals: str = "linear",
    comm: Any = None,
    options_file: OptionsFiles = None,
    petsc: Mapping[str, Any] | None = None,
    **options: Any,
) -> Fit:
    """Fit a uniform reach to a `curve`, or the `free` options and constants of any problem to what was `observed`.

    The arguments are those of `tldg fit`. Data are a file, a pair of arrays (times, values), or a pandas Series or
    DataFrame. For a reach, `model` names one or more of ade, one_rate and power_law. Any other problem is stated
    as for `solve`. All ranks of `comm` must then call this, and Ctrl-C returns the best fit so far. No file is written.

    Raises InputError for bad input, and RunError if the problem cannot be solved at the starting values.
    """
    if observed is not None:
        if curve is not None or distance or pulse or inlet is not None or fix:
            raise InputError("curve, distance, pulse, inlet and fix are for a reach. Leave them out beside `observed`.")
        from ..runtime.parallel import on_root
        from .problem import fit_problem

        entries, comm = gather_options(comm, options_file, petsc or {}, options)
        data = on_root(comm, lambda: read_observed(observed, columns, start, until, background))
        with catching_interrupts() as stop:
            return fit_problem(entries, data, free.split(",") if isinstance(free, str) else free, residuals, comm, stop)
    models = options.pop("model", None) or ()
    if curve is None or options or free or options_file:
        raise InputError("give a curve and its distance; or a problem's options, with `observed` and `free`.")
    measured = read_curve(curve, distance, pulse, inlet, start, until, background, columns)
    fixed = {name.rstrip("_"): float(value) for name, value in (fix or {}).items()}
    found, warnings = fit_reach(measured, [models] if isinstance(models, str) else models, residuals, fixed)
    for message in warnings:
        logging.getLogger("tldg_petsc").warning(message)
    return found
