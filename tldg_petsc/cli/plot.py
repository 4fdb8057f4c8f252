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

_FAR = 0.05  # how far, relative to a time asked for, the snapshot drawn may lie without a word


def main(arguments: Sequence[str]) -> None:
    parser = Parser("plot", __doc__)
    parser.add_argument("results", nargs="+", type=Path, metavar="RESULT.h5")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help=".png, .pdf or .svg; .gif for an animation")
    parser.add_argument("--kind", choices=plots.KINDS, help="what to draw (default: fields, or what was observed)")
    parser.add_argument("--times", type=numbers, default=(), metavar="T,...", help="draw the snapshots nearest these")
    parser.add_argument("--at", type=numbers, default=(), metavar="X,Y,Z", help="slice through here, not at the peak")
    parser.add_argument("--slice", type=_slices, metavar="z=Z,...", help="in 3D, draw these slices instead")
    parser.add_argument("--log", choices=("x", "y", "xy", "u"), default="", help="log axes; u for a map's colours")
    parser.add_argument("--labels", nargs="+", metavar="LABEL", help="one for each result (default: the file names)")
    parser.add_argument("--species", nargs="+", metavar="NAME", help="draw only these (default: all)")
    parser.add_argument("--observed", metavar="TABLE", help="overlay these measurements, as `tldg fit` reads them")
    parser.add_argument("--columns", metavar="T,C,...", help="of that table")
    parser.add_argument("--start", metavar="TIME", help="the time in that table at which the run begins")
    parser.add_argument("--background", type=float, default=0.0, metavar="C", help="subtract this from its values")
    parser.add_dpi()
    given = parser.parse_args(arguments)
    output = given.output or Path(given.results[0].stem + ".png")
    check_destination(output, "-o", (*canvas.STILLS, ".gif"))
    animated = output.suffix.lower() == ".gif"
    labels = given.labels or _labels(given.results)
    if len(labels) != len(given.results):
        parser.error("--labels needs one label for each result")
    canvas.matplotlib()
    results = [load(path) for path in given.results]
    for result in results:
        if not len(result.times):
            raise InputError(f"{result.path} holds no snapshot yet. Wait for the run, or restart it.")
        _warn_of_far_times(result, given.times)
    observed = _observed(given, results[0]) if given.observed else {}
    kinds = [_kind_of(name) for name, _ in observed]
    given.kind = given.kind or (*kinds, "fields")[0]
    if kinds and given.kind not in kinds:
        parser.error(f"--observed: those measurements are drawn with --kind {kinds[0]}")
    if animated and given.kind != "fields":
        parser.error("only --kind fields can be animated")
    chosen = [(own, label) for result, label in zip(results, labels) for own in _chosen(result, given.species)]
    results = [own for own, _ in chosen]
    labels = [label for _, label in chosen]
    curves = given.kind in ("probes", "fluxes", "moments") or (given.kind == "fields" and results[0]._dimension == 1)
    log = given.log.replace("u", "y") if curves else given.log and "u"
    view = View(labels, given.times, given.at, log, observed, given.slice or ())
    _warn_of_idle_flags(given, results[0]._dimension)
    with replacing(output) as path:
        if animated:
            plots.animate(results, view, path)
        else:
            canvas.save(plots.KINDS[given.kind](results, view), path, given.dpi)
    print(output)


def _labels(paths: Sequence[Path]) -> list[str]:
    """The files' names, with their folders' if need be."""
    if len({path.stem for path in paths}) == len(set(paths)):
        return [path.stem for path in paths]
    return [f"{path.resolve().parent.name}/{path.stem}" for path in paths]


def _slices(text: str) -> list[tuple[int, float]]:
    try:
        pairs = (item.lower().split("=") for item in text.split(","))
        return [(AXES.index(name.strip()), float(place)) for name, place in pairs]
    except ValueError:
        raise argparse.ArgumentTypeError("write slices as in z=0.2,z=0.5,x=1") from None


def _observed(given: argparse.Namespace, result: Result) -> dict[tuple[str, int | None], tuple[Array, Array]]:
    from ..options.observations import read_observed, series_for

    data = read_observed(given.observed, given.columns, given.start, None, given.background)
    for note in data.notes:
        logging.getLogger("tldg_petsc").warning(note)
    prefixes = [own._prefix for own in result._each().values()]
    series = series_for(data, prefixes, result.series[f"{prefixes[0]}probes"].shape[1], result.series)
    return {key: (data.times, values) for key, values in zip(series, data.values.T)}


def _kind_of(series: str) -> str:
    return "probes" if series.endswith("probes") else "fluxes" if "flux_" in series else "moments"


def _chosen(result: Result, names: Sequence[str] | None) -> list[Result]:
    each = result._each()
    for name in set(names or ()) - each.keys():
        raise InputError(f"--species: {result.path} has no {name}. Choose among {', '.join(each)}.")
    return [each[name] for name in names or each]


def _warn_of_far_times(result: Result, times: Sequence[float]) -> None:
    for t in times:
        nearest = result.times[abs(result.times - t).argmin()]
        if abs(nearest - t) > _FAR * abs(t):
            logging.getLogger("tldg_petsc").warning(
                f"--times: {result.path} has no snapshot near t = {t:g}, so t = {nearest:g} is drawn. "
                "To store one, run with -tldg_snapshot_times."
            )


def _warn_of_idle_flags(given: argparse.Namespace, dimension: int) -> None:
    is_field = given.kind == "fields"
    is_used = {
        "times": is_field,
        "slice": is_field and dimension > 1,  # in 2D it is refused
        "at": (is_field and dimension == 3) or (given.kind == "spacetime" and dimension > 1),
    }
    for flag, used in is_used.items():
        if getattr(given, flag) and not used:
            logging.getLogger("tldg_petsc").warning(
                f"--{flag} does nothing with --kind {given.kind} in {dimension}D. Leave it out."
            )
