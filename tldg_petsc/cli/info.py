"""Say what a result holds and how it was made."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..diagnostics import jumps
from ..post.accuracy import spatial_errors
from ..storage.claim import writer
from ..storage.opening import open_hdf5
from ..storage.paths import history_path
from ..storage.result import Result, load
from .arguments import Parser


def main(arguments: Sequence[str]) -> None:
    parser = Parser("info", __doc__)
    parser.add_argument("results", nargs="+", type=Path, metavar="RESULT.h5")
    print("\n\n".join(_describe(path, load(path)) for path in parser.parse_args(arguments).results))


def _describe(path: Path, result: Result) -> str:
    job = writer(path)
    if job is None:  # it may have ended just now
        result = load(path)
    options, series, status = result.options, result.series, result.status
    if status == "running" and job is None:
        status = "killed (marked as running, but its job has gone)"
    elif status == "running" and job:
        status = f"running or ended ({job})"
    levels = len(series["time"])
    reached = f"step {levels - 1} of {options['tldg_steps']}, t = {series['time'][-1]:g}" if levels else "no level yet"
    box = " x ".join(f"[{edges[0]:g}, {edges[-1]:g}]" for edges in result.edges)
    times = [f"{t:g}" for t in result.times]
    estimates = spatial_errors(result)
    worst = max(estimates, key=estimates.__getitem__, default=0.0)
    facts = {
        "Result": path,
        "Status": f"{status}, at {reached}",
        "Model": f"{options['tldg_model']}, alpha = {options['tldg_alpha']}, lambda = {options['tldg_lambda']}",
        "Space": f"{options['tldg_cells'].replace(',', ' x ')} cells of degree {result.degree} on {box}",
        "Snapshots": f"{len(times)}, at t = {', '.join(times if len(times) < 14 else [*times[:8], '...', times[-1]])}",
        "Series": f"{', '.join(sorted(series))}; {series['probes'].shape[1]} probe(s)",
        "Mass": levels and f"{series['mass'][0]:.9g} at first, {series['mass'][-1]:.9g} at last",
        "Immobile": levels and "immobile_mass" in series and f"{series['immobile_mass'][-1]:.9g} more at last",
        "Error": result.error is not None and f"{result.error:.6e} in L2",
        "Cells": estimates and jumps.describe(estimates),
        "Warning": estimates and estimates[worst] > jumps.TOO_LARGE and jumps.complaint(estimates[worst], worst),
        "Checkpoint": _checkpoint(history_path(path.resolve()), result),
        "Continue": result.status != "finished" and job is None and f"tldg restart {path}",
        "Made with": ", ".join(
            f"{name.removesuffix('_version')} {version}"
            for name, version in result._attributes.items()
            if name.endswith("_version")
        ),
    }
    lines = [f"{name:12}{text}" for name, text in facts.items() if text]
    return "\n".join([*lines, "Options", *(f"  {line}" for line in result._attributes["options"].splitlines())])


def _checkpoint(path: Path, result: Result) -> str:
    with suppress(OSError, KeyError, RuntimeError), open_hdf5(path) as file:
        if file.attrs["run_id"] == result._attributes["run_id"].encode():
            return f"step {file['checkpoint'][0]}, in {path.name}"
    return f"{path.name} is damaged, or from another run" if path.exists() else "none"
