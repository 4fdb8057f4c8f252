"""The public function `tldg_petsc.fit`."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from ..api import OptionsFiles, gather_options
from ..errors import InputError
from ..io.measured.selection import Columns
from ..runtime.signals import catching_interrupts
from .curve import read_curve
from .observations import DataOptions, read_observed
from .outcome import Fit
from .reach import fit_reach
from .request import read_request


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
    from_: Any = None,
    background: float | str | Sequence[float | str] = 0.0,
    detection_limit: float | None = None,
    columns: Columns = None,
    sheet: str | int | None = None,
    interval: float | None = None,
    report: str | None = None,
    residuals: str = "linear",
    comm: Any = None,
    options_file: OptionsFiles = None,
    petsc: Mapping[str, Any] | None = None,
    **options: Any,
) -> Fit:
    """Fit a uniform reach to a `curve`, or the `free` options and constants of any problem to what was `observed`.

    The arguments are those of `tldg fit`, with `from_` for --from. Data are a file, a pair of arrays (times, values),
    or a pandas Series or DataFrame. A reach also takes `model`, which names one or more of ade, one_rate and power_law,
    and `decay`, `discharge` and `velocity`. Any other problem is stated as for `solve`. All ranks of `comm` must then
    call this, and Ctrl-C returns the best fit so far. No file is written.

    Raises InputError for bad input, and RunError if the problem cannot be solved at the starting values.
    """
    data_options = DataOptions(columns, sheet, interval, start, from_, until, background, detection_limit)
    if observed is not None:
        if curve is not None or distance or pulse or inlet is not None or fix or report:
            raise InputError(
                "curve, distance, pulse, inlet, fix and report are for a reach. Leave them out beside `observed`."
            )
        from ..runtime.parallel import on_root
        from .problem import fit_problem

        entries, comm = gather_options(comm, options_file, petsc or {}, options)
        data = on_root(comm, lambda: read_observed(observed, data_options))
        with catching_interrupts() as stop:
            return fit_problem(entries, data, free.split(",") if isinstance(free, str) else free, residuals, comm, stop)
    # For any other problem, these keywords are options of the equation.
    models = options.pop("model", None) or ()
    decay = options.pop("decay", None)
    known = {name: options.pop(name, None) for name in ("discharge", "velocity")}
    if curve is None or options or free or options_file:
        raise InputError("give a curve and its distance; or a problem's options, with `observed` and `free`.")
    measured = read_curve(curve, distance, pulse, inlet, data_options)
    names = [models] if isinstance(models, str) else models
    found = fit_reach(measured, read_request(names, fix or {}, decay, report, known, measured.distance), residuals)
    for message in found.warnings:
        logging.getLogger("tldg_petsc").warning(message)
    return found
