"""Writes a fitted reach as an options file, and checks the fit by running the solver on that file."""

import math
from collections.abc import Mapping

import numpy as np

from ..model.functions import Array
from ..model.tabulated import Tabulated
from ..options.reader import Entry, from_text, merge
from ..options.resolve import resolve
from .curve import Curve
from .outcome import Fit

MARK = "# Written by `tldg fit`, which replaces it while this line stands."
# The options file has this tolerance, which is below what a plot or a logger resolves.
_TOL = 1e-4
# The solver's curve is compared with the fit at this many times.
_CHECKED = 60
# A slug is written as a pulse that lasts this fraction of the travel time. That delays the curve by half as much.
_SLUG = 1e-4
# At most this many cells lie before the station. At degree 4, they resolve a Peclet number of 40,000.
_MOST_CELLS = 300


def inlet_of(curve: Curve, fit: Fit) -> Tabulated | None:
    """Return the measured inlet times the fitted gain, or None if there is no such inlet."""
    inlet = curve.release.inlet
    gain = fit.models[fit.best].parameters["gain"]
    return inlet and Tabulated(inlet.times, gain * inlet.values, inlet.label)


def options_text(curve: Curve, fit: Fit, inlet_file: str, output: str) -> str:
    """Return the best model's options. In them, u is the concentration above the background."""
    p = fit.models[fit.best].parameters
    end = float(curve.times[-1])
    length = curve.distance
    velocity = p["velocity_x"]
    kappa = p["kappa"]
    options: dict[str, object] = {"model": "mobile_immobile", "alpha": p.get("alpha", -1)}
    if fit.best == "ade":
        options = {"model": "conservative", "alpha": 1}
    options |= {name: p[name] for name in ("capacity", "lambda", "velocity_x", "kappa") if name in p}
    if "decay" in p:
        options["decay"] = p["decay"]
    edges = _edges(length, velocity, kappa, end)
    duration = curve.release.duration
    height = p["gain"]
    if duration is None:
        duration = float(f"{_SLUG * min(length / velocity, length**2 / kappa, end):.3g}")
        height /= duration
    options |= {
        "edges_x": ",".join(f"{x:.6g}" for x in edges),
        "degree": 4,
        "space_tol": 10 * _TOL,  # The edges suit the station. A run of the file refines them for all that it records.
        "bc_xmin": "dirichlet",
        "bc_xmin_value": f'"{inlet_file}"' if curve.release.inlet else f"where(t < {duration!r}, {height:.9g}, 0)",
        "bc_xmax": "neumann",
        "final_time": repr(end),
        "tol": _TOL,
        "steps": 500,
        "probes": repr(length),
        "output": f'"{output}"',
    }
    lines = [f"-tldg_{name} {f'{value:.9g}' if isinstance(value, float) else value}" for name, value in options.items()]
    title = f"# The model {fit.best}. u is the concentration above the background, and t counts from the start."
    return "\n".join([MARK, title, *lines, ""])


def _edges(length: float, velocity: float, kappa: float, end: float) -> Array:
    """Return cell edges that are even up to the station, and then widen until the outlet is not felt there."""
    count = int(np.clip(1.5 * math.sqrt(velocity * length / kappa), 8, _MOST_CELLS))
    width = length / count
    beyond = min(12 * kappa / velocity, 6 * math.sqrt(kappa * end))
    more = math.ceil(math.log1p(0.3 * max(beyond / width, 2)) / math.log(1.3))
    # The probe lies on a face, where the scheme is most accurate.
    return np.append(np.arange(count + 1) * width, length + width * np.cumsum(1.3 ** np.arange(more)))


def solver_difference(curve: Curve, fit: Fit, text: str) -> float:
    """Return the largest difference between the solver's curve and the fitted one, relative to the peak."""
    from ..job import Job
    from ..runtime.parallel import MPI, cleanup_stack

    fitted = fit.models[fit.best].fitted[:, 0]
    times, first = np.unique(curve.times, return_index=True)
    rows = np.flatnonzero(times > 0)
    travelled = np.cumsum(np.abs(np.gradient(fitted[first])) / np.ptp(fitted) + 1 / len(times))[rows]
    chosen = np.unique(rows[np.searchsorted(travelled, np.linspace(0, travelled[-1], _CHECKED))])
    changes: Mapping[str, object] = {"times": times[chosen], "bc_xmin_value": inlet_of(curve, fit), "snapshots": 1}
    entries = merge(from_text(text, "the fitted options"))
    entries = {name: entry for name, entry in entries.items() if name not in ("tldg_steps", "tldg_output")}
    entries |= {f"tldg_{name}": Entry(f"tldg_{name}", value) for name, value in changes.items() if value is not None}
    with cleanup_stack(MPI.COMM_SELF) as cleanup:
        job = Job(resolve(entries, default_output=False), MPI.COMM_SELF, cleanup, judged=False)
        for _ in job.levels():
            pass
        solved = job.store.result().series["probes"][1 : 1 + len(chosen), 0]
    return float(np.abs(solved - fitted[first][chosen]).max() / np.abs(fitted).max())
