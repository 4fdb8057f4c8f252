"""Draw results: by default, profiles over time in 1D, maps in 2D, and slices in 3D. Several results are overlaid."""

import argparse
import logging
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError
from ..io.result import Result, load
from ..model.functions import AXES, Array
from ..post import canvas, plots
from ..post.view import View
from .arguments import Parser, check_destination, numbers, replacing

# The nearest snapshot may differ from a time asked for by this fraction of it without a warning. A much smaller value
# would warn of a time that the user has merely rounded.
_TIME_TOLERANCE = 0.05


def _parser() -> Parser:
    parser = Parser("plot", __doc__)
    parser.add_argument("results", nargs="+", type=Path, metavar="RESULT.h5")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help=".png, .pdf or .svg; .gif for an animation")
    parser.add_argument("--kind", choices=plots.KINDS, help="what to draw (default: fields, or what was observed)")
    parser.add_argument("--times", type=numbers, default=(), metavar="T,...", help="draw the snapshots nearest these")
    parser.add_argument("--at", type=numbers, default=(), metavar="X,Y,Z", help="slice through here, not at the peak")
    parser.add_argument("--slice", type=_slices, metavar="z=Z,...", help="in 3D, draw these slices instead")
    parser.add_argument("--cells", action="store_true", help="draw the cells over the fields")
    parser.add_argument("--log", choices=("x", "y", "xy", "u"), default="", help="log axes; u for a map's colours")
    parser.add_argument("--labels", nargs="+", metavar="LABEL", help="one for each result (default: the file names)")
    parser.add_argument("--species", nargs="+", metavar="NAME", help="draw only these (default: all)")
    parser.add_argument("--immobile", action="store_true", help="draw the immobile zones' concentration in place of u")
    parser.add_argument("--observed", metavar="TABLE", help="overlay these measurements, as `tldg fit` reads them")
    parser.add_argument("--columns", metavar="T,C,...", help="of that table")
    parser.add_argument("--start", metavar="TIME", help="the time in that table at which the run begins")
    parser.add_argument("--background", default=0.0, metavar="C", help="subtract this from its values; or auto, drift")
    parser.add_argument("--sheet", metavar="NAME", help="of that table, if it is in a workbook")
    parser.add_argument("--interval", metavar="DT", help="the time between its rows, if it has no column of times")
    parser.add_argument("--from", dest="first", metavar="TIME", help="leave out its earlier rows")
    parser.add_argument("--until", metavar="TIME", help="leave out its later rows")
    parser.add_argument("--detection-limit", type=float, metavar="C", help="what a word such as BDL in it means")
    parser.add_dpi()
    return parser


def main(arguments: Sequence[str]) -> None:
    parser = _parser()
    given = parser.parse_args(arguments)
    output = given.output or Path(given.results[0].stem + ".png")
    check_destination(output, "-o", (*canvas.STILLS, ".gif"))
    animated = output.suffix.lower() == ".gif"
    labels = given.labels or _default_labels(given.results)
    if len(labels) != len(given.results):
        parser.error("--labels needs one label for each result")
    canvas.matplotlib()  # If it does not import, the user learns so before any result is read.

    results = [load(path) for path in given.results]
    for result in results:
        if not len(result.times):
            raise InputError(f"{result.path} holds no snapshot yet. Wait for the run, or restart it.")
        _warn_of_far_times(result, given.times)

    observed = _observed(given, results[0]) if given.observed else {}
    observed_kinds = [_kind_of(name) for name, _ in observed]
    if not given.kind:
        given.kind = observed_kinds[0] if observed_kinds else "fields"
    if observed_kinds and given.kind not in observed_kinds:
        parser.error(f"--observed: those measurements are drawn with --kind {observed_kinds[0]}")
    if animated and given.kind != "fields":
        parser.error("only --kind fields can be animated")

    # From here on, each species counts as a result of its own, which has the label of its run.
    chosen = [(species, label) for result, label in zip(results, labels) for species in _species(result, given.species)]
    results = [species for species, _ in chosen]
    if given.immobile and given.kind in ("fields", "probes", "spacetime"):
        results = [result._immobile_view(with_field=given.kind != "probes") for result in results]
    labels = [label for _, label in chosen]
    log = _log_scales(given.log, given.kind, results[0]._dimension)
    view = View(labels, given.times, given.at, log, observed, given.slice or (), shows_cells=given.cells)
    _warn_of_unused_flags(given, results[0]._dimension)
    with replacing(output) as path:
        if animated:
            plots.animate(results, view, path)
        else:
            canvas.save(plots.KINDS[given.kind](results, view), path, given.dpi)
    print(output)


def _default_labels(paths: Sequence[Path]) -> list[str]:
    """Return the files' names, preceded by their folders' names if two different files would share a label."""
    if len({path.stem for path in paths}) == len(set(paths)):
        return [path.stem for path in paths]
    return [f"{path.resolve().parent.name}/{path.stem}" for path in paths]


def _log_scales(requested: str, kind: str, dimension: int) -> str:
    """Return what --log means for this picture. Curves have u on the y axis, and a map scales only its colours."""
    if kind in ("probes", "fluxes", "cumulative", "moments") or (kind == "fields" and dimension == 1):
        return requested.replace("u", "y")
    return "u" if requested else ""


def _slices(text: str) -> list[tuple[int, float]]:
    """Return the axis and the coordinate of each slice in the value of --slice."""
    try:
        pairs = (item.lower().split("=") for item in text.split(","))
        return [(AXES.index(name.strip()), float(place)) for name, place in pairs]
    except ValueError:
        raise argparse.ArgumentTypeError("write slices as in z=0.2,z=0.5,x=1") from None


def _observed(given: argparse.Namespace, result: Result) -> dict[tuple[str, int | None], tuple[Array, Array]]:
    """Read the table of measurements, and return its columns in the form of `View.observed`."""
    from ..fitting.observations import DataOptions, read_observed
    from ..options.observations import series_for

    data = read_observed(given.observed, DataOptions.from_flags(given))
    for note in data.warnings:
        logging.getLogger("tldg_petsc").warning(note)
    prefixes = [species._prefix for species in result._each().values()]
    probe_count = result.series[f"{prefixes[0]}probes"].shape[1]
    series = series_for(data.record, prefixes, probe_count, result.series)
    return {key: (data.times, values) for key, values in zip(series, data.values.T)}


def _kind_of(series: str) -> str:
    """Return the kind of picture that shows the series of this name."""
    if series.endswith("probes"):
        return "probes"
    if "cumulative_flux_" in series:
        return "cumulative"
    return "fluxes" if "flux_" in series else "moments"


def _species(result: Result, names: Sequence[str] | None) -> list[Result]:
    """Return a result for each species that is named, or for every species if none is."""
    by_name = result._each()
    for name in names or ():
        if name not in by_name:
            raise InputError(f"--species: {result.path} has no {name}. Choose among {', '.join(by_name)}.")
    return [by_name[name] for name in names or by_name]


def _warn_of_far_times(result: Result, times: Sequence[float]) -> None:
    for t in times:
        nearest = result.times[abs(result.times - t).argmin()]
        if abs(nearest - t) > _TIME_TOLERANCE * abs(t):
            logging.getLogger("tldg_petsc").warning(
                f"--times: {result.path} has no snapshot near t = {t:g}, so t = {nearest:g} is drawn. "
                "To store one, run with -tldg_snapshot_times."
            )


def _warn_of_unused_flags(given: argparse.Namespace, dimension: int) -> None:
    is_field = given.kind == "fields"
    is_used = {
        "times": is_field,
        "cells": is_field,
        "immobile": given.kind in ("fields", "probes", "spacetime"),
        "slice": is_field and dimension > 1,  # In 2D it is refused with an error, so it needs no warning.
        "at": (is_field and dimension == 3) or (given.kind == "spacetime" and dimension > 1),
    }
    for flag, used in is_used.items():
        if getattr(given, flag) and not used:
            logging.getLogger("tldg_petsc").warning(
                f"--{flag} does nothing with --kind {given.kind} in {dimension}D. Leave it out."
            )
