"""Say what a result holds and how it was made."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..io.lock import writer
from ..io.opening import open_hdf5
from ..io.paths import history_path
from ..io.result import Result, load
from ..ldg import error_estimate
from ..mesh.names import listing
from ..post.accuracy import spatial_errors
from ..post.describe import describe_cells, describe_memories
from .arguments import Parser


def main(arguments: Sequence[str]) -> None:
    parser = Parser("info", __doc__)
    parser.add_argument("results", nargs="+", type=Path, metavar="RESULT.h5")
    print("\n\n".join(_describe(path, load(path)) for path in parser.parse_args(arguments).results))


def _describe(path: Path, result: Result) -> str:
    job = writer(path)
    if job is None:  # it may have ended just now
        result = load(path)
    status = result.status
    if status == "running" and job is None:
        status = "killed (marked as running, but its job has gone)"
    elif status == "running" and job:
        status = f"running or ended ({job})"
    facts = {"Result": str(path), "Status": f"{status}, at {_reached(result)}", **_problem(result), **_findings(result)}
    facts["Checkpoint"] = _checkpoint(history_path(path.resolve()), result)
    if result.status != "finished" and job is None:
        facts["Continue"] = f"tldg restart {path}"
    versions = {name: value for name, value in result._attributes.items() if name.endswith("_version")}
    facts["Made with"] = ", ".join(f"{name.removesuffix('_version')} {value}" for name, value in versions.items())
    lines = [f"{name:12}{text}" for name, text in facts.items()]
    options = [_shortened(line) for line in result._attributes["options"].splitlines()]
    return "\n".join([*lines, "Options", *(f"  {line}" for line in options)])


def _shortened(line: str) -> str:
    return f"{line[:100]} ... {line[-100:]}" if line.startswith("-tldg_times") and len(line) > 1000 else line


def _reached(result: Result) -> str:
    times = result.series["time"]
    if not len(times):
        return "no level yet"
    if "steps" in result.series:
        return f"level {len(times) - 1} after {result.series['steps'][-1]} steps, t = {times[-1]:g}"
    return f"step {len(times) - 1} of {result.options['tldg_steps']}, t = {times[-1]:g}"


def _problem(result: Result) -> dict[str, str]:
    options = result.options
    series = result.series
    probes = next(iter(result._each().values())).series["probes"].shape[1]
    box = " x ".join(f"[{low:g}, {high:g}]" for low, high in result._cells.bounds)
    cells = describe_cells(result._cells.shape, result._dimension, options)
    groups = {}
    if result._mesh:
        mesh = result._mesh.mesh
        groups = {
            "Regions": listing(mesh.regions),
            "Boundaries": listing([own for own in mesh.boundaries if own.members]),
        }
    times = [f"{t:g}" for t in result.times]
    shown = times if len(times) < 14 else [*times[:8], "...", times[-1]]
    return {
        "Model": describe_memories(options),
        "Space": f"{cells} of degree {result.degree} on {box}",
        **groups,
        "Snapshots": f"{len(times)}, at t = {', '.join(shown)}",
        "Series": f"{', '.join(sorted(series))}; {probes} probe(s)",
    }


def _findings(result: Result) -> dict[str, str]:
    facts = {}
    for title, name in (("Mass", "mass"), ("Immobile", "immobile_mass")):
        found = {species: own.series[name] for species, own in result._each().items() if len(own.series.get(name, ()))}
        lines = [
            f"{f'{species}: ' if result.species else ''}{v[0]:.9g} at first, {v[-1]:.9g} at last"
            for species, v in found.items()
        ]
        if lines:
            facts[title] = "; ".join(lines)
    if result.error is not None:
        facts["Error"] = f"{result.error:.6e} in L2"
    if estimates := spatial_errors(result):
        facts["Cells"] = error_estimate.describe(estimates)
        worst = max(estimates, key=estimates.__getitem__)
        if estimates[worst] > error_estimate.TOO_LARGE:
            facts["Warning"] = error_estimate.complaint(estimates[worst], worst, bool(result._mesh))
    return facts


def _checkpoint(path: Path, result: Result) -> str:
    with suppress(OSError, KeyError, RuntimeError), open_hdf5(path) as file:
        if file.attrs["run_id"] == result._attributes["run_id"].encode():
            return f"step {file['checkpoint'][0]}, in {path.name}"
    return f"{path.name} is damaged, or from another run" if path.exists() else "none"
