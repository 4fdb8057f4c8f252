"""Pictures of results. Fields are evaluated as the polynomials that they are."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..problem import AXES, Array
from ..storage.result import Result
from .canvas import matplotlib, panels, plain
from .describe import memory_facts


@dataclass(frozen=True)
class View:
    """What the user asked for. Empty means that the picture decides."""

    labels: Sequence[str]
    times: Sequence[float] = ()
    at: Sequence[float] = ()
    log: str = ""
    observed: Mapping[tuple[str, int | None], tuple[Array, Array]] = field(default_factory=dict)  # by series and probe


def _nearest(result: Result, times: Sequence[float]) -> list[int]:
    return list(dict.fromkeys(int(np.abs(result.times - t).argmin()) for t in times))


def _spread(result: Result, count: int, first: int = 0) -> list[int]:
    last = len(result.times) - 1
    return np.unique(np.linspace(min(first, last), last, count).round().astype(int)).tolist()


def _caption(result: Result) -> str:
    greek = {name: rf"$\{name}$" for name in ("alpha", "lambda", "beta")}
    facts = [f"{greek.get(name, name)} = {plain(value)}" for name, value in memory_facts(result.options)]
    return ", ".join([result.options["tldg_model"], *facts])


def _is_one_run(results: Sequence[Result]) -> bool:
    """Each of its species is a result here."""
    return all(result._source is results[0]._source for result in results)


def _by_species(draw: Callable[[Any, Sequence[Result], View], None], results: Sequence[Result], view: View) -> Any:
    """A panel for each."""
    names = list(dict.fromkeys(result._name for result in results))
    figure, all_axes = panels(len(names), 3, *((7.2, 4.2) if len(names) < 3 else (5.2, 3.8)))
    for axes, name in zip(all_axes, names):
        own = [i for i, result in enumerate(results) if result._name == name]
        draw(axes, [results[i] for i in own], replace(view, labels=[view.labels[i] for i in own]))
    return figure


def _shared_caption(results: Sequence[Result]) -> str:
    """Several runs or species may differ in their models, and then get none."""
    captions = {_caption(result) for result in results}
    return captions.pop() if _is_one_run(results) and len(captions) == 1 else ""


def _named(text: str, label: str, results: Sequence[Result], joint: str = ", ") -> str:
    return text if _is_one_run(results) else f"{label}{joint}{text}"


def _scales(axes: Any, view: View) -> None:
    axes.grid(alpha=0.25)
    if "x" in view.log:
        axes.set_xscale("log", nonpositive="mask")
    if "y" in view.log:
        axes.set_yscale("log", nonpositive="mask")
        peak = max((np.nanmax(line.get_ydata(), initial=0) for line in axes.lines), default=0)
        if 0 < axes.get_ylim()[0] < 1e-10 * peak:  # below that lies rounding error
            axes.set_ylim(1e-10 * peak, 3 * peak)


def _spans_decades(times: Array) -> bool:
    """Whether times from 0 on are spaced so unevenly that only a log axis shows the early ones."""
    return len(times) > 3 and times[-1] > 30 * len(times) * times[1]


def _over_time(results: Sequence[Result], view: View) -> View:
    if not view.log and all(_spans_decades(result.series["time"]) for result in results):
        return replace(view, log="x")
    return view


def _pixels(edges: Array, count: int) -> tuple[Array, Array]:
    """Edges and centres of about `count` pixels that follow the grading and, if they can, the cell faces."""
    cells = len(edges) - 1
    fine = np.interp(np.linspace(0, cells, (count // cells * cells or count) + 1), np.arange(cells + 1), edges)
    return fine, (fine[1:] + fine[:-1]) / 2


def profile(result: Result, snapshot: int) -> tuple[Array, Array]:
    """A 1D snapshot as a curve, which steps at a face by as much as the solution jumps."""
    edges = result.edges[0]
    if len(edges) > 4000:
        x = _pixels(edges, 8000)[1]
    else:
        fractions = np.linspace(1e-5, 1, max(2 * result.degree + 2, 1500 // len(edges)))
        x = np.minimum(edges[:-1, None] + np.diff(edges)[:, None] * fractions, edges[1:, None]).ravel()
    return x, result.u(x, snapshot)


def _profiles(axes: Any, results: Sequence[Result], view: View) -> None:
    curves, single = [], len(results) == 1
    for result, label in zip(results, view.labels):
        chosen = _nearest(result, view.times) or (_spread(result, 11) if single else [len(result.times) - 1])
        colours = matplotlib().colormaps["viridis"](np.linspace(0, 0.9, len(chosen)))
        for snapshot, colour in zip(chosen, colours):
            x, u = profile(result, snapshot)
            name = _named(f"t = {result.times[snapshot]:.4g}", label, results)
            axes.plot(x, u, label=name, linewidth=1.4, color=colour if single else None)
            curves.append((result.times[snapshot], u))
    later = np.concatenate([[0.0], *(u for t, u in curves if t > 0)])
    if np.ptp(later) and max(np.ptp(u) for _, u in curves) > 4 * np.ptp(later) and "y" not in view.log:
        margin = 0.08 * np.ptp(later)  # a sharp initial state would flatten all the rest
        axes.set_ylim(later.min() - margin, later.max() + margin)
        for line, (t, _) in zip(axes.lines, curves):
            if t == 0:
                line.set(color="0.7", linewidth=0.6)
    axes.set(xlabel="x", ylabel=results[0]._name, title=_shared_caption(results), xmargin=0)
    axes.legend(fontsize="small", frameon=False, **({"loc": "upper left", "bbox_to_anchor": (1, 1)} if single else {}))
    _scales(axes, view)


def _through(result: Result, view: View, snapshot: int) -> Array:
    """The point that slices pass through: where the user said, or else at the largest cell mean."""
    d = len(result.edges)
    if view.at and len(view.at) != d:
        raise InputError(f"--at: the result is {d}D. Give {d} coordinates, separated by commas.")
    if view.at:
        return np.array(view.at)
    with result._source() as data:
        means = np.abs(result._read(data, snapshot, "u", (*[slice(None)] * d, *[0] * d)))
    return np.array(
        [edges[i : i + 2].mean() for edges, i in zip(result.edges, np.unravel_index(means.argmax(), means.shape))]
    )


def _colour_mesh(axes: Any, x: Array, y: Array, u: Array, view: View) -> Any:
    colors, peak = matplotlib().colors, np.abs(u).max() or 1.0
    if "u" in view.log:
        style, u = {"norm": colors.LogNorm(1e-6 * peak, peak)}, np.maximum(u, 1e-6 * peak)
    elif u.min() < -0.3 * peak and u.max() > 0.3 * peak:
        style = {"norm": colors.Normalize(-peak, peak), "cmap": "RdBu_r"}
    else:
        style = {}
    mesh = axes.pcolormesh(x, y, u.T, rasterized=True, **style)
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    return mesh


def _slice(result: Result, snapshot: int, plane: tuple[int, ...], point: Array) -> tuple[Array, Array, Array]:
    (x, across), (y, up) = (_pixels(result.edges[a], 400) for a in plane)
    points = np.tile(point, (len(across), len(up), 1))
    points[..., plane[0]], points[..., plane[1]] = across[:, None], up
    return x, y, result.u(points, snapshot)


def _maps(results: Sequence[Result], view: View) -> Any:
    d, single = len(results[0].edges), _is_one_run(results)
    shown = [
        (result, label, snapshot, plane)
        for result, label in zip(results, view.labels)
        for snapshot in _nearest(result, view.times) or (_spread(result, 4, 1) if single and d == 2 else [-1])
        for plane in itertools.combinations(range(d), 2)
    ]
    shape = float(np.clip(np.ptp(results[0].edges[1]) / np.ptp(results[0].edges[0]), 0.4, 1.2)) if d == 2 else 1
    figure, all_axes = panels(len(shown), d, 4.8, 3.3 * shape + 0.9)
    for axes, (result, label, snapshot, plane) in zip(all_axes, shown):
        point = _through(result, view, snapshot)
        x, y, u = _slice(result, snapshot, plane, point)
        _colour_mesh(axes, x, y, u, view)
        cut = "".join(f", {AXES[a]} = {point[a]:.3g}" for a in range(d) if a not in plane)
        title = _named(f"{result._name} at t = {result.times[snapshot]:.4g}{cut}", label, results, ": ")
        axes.set(xlabel=AXES[plane[0]], ylabel=AXES[plane[1]], title=title)
        axes.set_box_aspect(np.clip(np.ptp(y) / np.ptp(x), 0.25, 2))
    figure.suptitle(_shared_caption(results))
    return figure


def fields(results: Sequence[Result], view: View) -> Any:
    if len({len(result.edges) for result in results}) > 1:
        raise InputError("these results differ in dimension. Draw them separately, or use --kind probes or moments.")
    return _by_species(_profiles, results, view) if len(results[0].edges) == 1 else _maps(results, view)


def probes(results: Sequence[Result], view: View) -> Any:
    return _by_species(_probes, results, _over_time(results, view))


def _probes(axes: Any, results: Sequence[Result], view: View) -> None:
    for result, label in zip(results, view.labels):
        if "tldg_probes" not in result.options:
            raise InputError(f"{result.path} has no probes. Run it with -tldg_probes.")
        points = np.array(result.options["tldg_probes"].split(","), dtype=float).reshape(-1, len(result.edges))
        for i, (point, values) in enumerate(zip(points, result.series["probes"].T)):
            where = ", ".join(f"{name} = {x:g}" for name, x in zip(AXES, point))
            axes.plot(result.series["time"], values, label=_named(where, label, results))
            if result is results[0]:
                _measurements(axes, view, (f"{result._prefix}probes", i), where)
    axes.set(xlabel="t", ylabel=results[0]._name, title=_shared_caption(results))
    axes.legend(fontsize="small", frameon=False)
    _scales(axes, view)


def _measurements(axes: Any, view: View, series: tuple[str, int | None], name: str) -> None:
    """Those of the curve that was drawn last, in its colour."""
    if series in view.observed:
        style = {
            "color": axes.lines[-1].get_color(),
            "markersize": 3,
            "markerfacecolor": "none",
            "markeredgewidth": 0.7,
        }
        axes.plot(*view.observed[series], "o", label=f"{name}, measured", **style)


def fluxes(results: Sequence[Result], view: View) -> Any:
    return _by_species(_fluxes, results, _over_time(results, view))


def _fluxes(axes: Any, results: Sequence[Result], view: View) -> None:
    for result, label in zip(results, view.labels):
        names = [name for name in result.series if name.startswith("flux_")]
        if not names:
            raise InputError(
                f"{result.path} has no fluxes: all its boundaries are periodic, or an old release made it."
            )
        for name in names:
            face = plain(name.removeprefix("flux_"))
            # At t = 0 the flux is infinite, if the initial state disagrees with the boundary.
            axes.plot(result.series["time"][1:], result.series[name][1:], label=_named(face, label, results))
            if result is results[0]:
                _measurements(axes, view, (result._prefix + name, None), face)
    axes.set(xlabel="t", ylabel=f"outflow of {results[0]._name}", title=_shared_caption(results))
    axes.legend(fontsize="small", frameon=False)
    _scales(axes, view)


def moments(results: Sequence[Result], view: View) -> Any:
    view = _over_time(results, view)
    figure, all_axes = panels(3, 3, 4.0, 3.6)
    for axes, moment in zip(all_axes, ("mass", "centre", "variance")):
        for result, label in zip(results, view.labels):
            for name in sorted(name for name in result.series if moment in name):
                # A point mass has no variance, which would stretch a log axis down to rounding error.
                t, values = (result.series[key][bool(view.log) :] for key in ("time", name))
                axes.plot(t, values, label=_named(result._prefix + name, label, results))
                if result is results[0]:
                    _measurements(axes, view, (result._prefix + name, None), result._prefix + name)
        axes.set(xlabel="t", ylabel=moment)
        axes.legend(fontsize="small", frameon=False)
        _scales(axes, view if moment != "centre" else View((), log=view.log.replace("y", "")))
        low, high = axes.get_ylim()
        size = max(np.ptp(edges) for edges in results[0].edges) if moment == "centre" else abs(high)
        if high - low < 1e-7 * size:  # constant, but for rounding
            axes.set_ylim(low - 0.05 * size, high + 0.05 * size)
    figure.suptitle(_shared_caption(results))
    return figure


def space_time(axes: Any, result: Result, view: View) -> None:
    """u along x against time; in 2D and 3D, on the line through the chosen point."""
    x, centres = _pixels(result.edges[0], 1200)
    points = np.tile(_through(result, view, -1), (len(centres), 1))
    points[:, 0] = centres
    u = np.array([result.u(points, snapshot).ravel() for snapshot in range(len(result.times))]).T
    t = np.concatenate([result.times[:1], (result.times[1:] + result.times[:-1]) / 2, result.times[-1:]])
    if _spans_decades(result.times):
        later = result.times[1:]
        t, u = np.concatenate([later[:1], np.sqrt(later[1:] * later[:-1]), later[-1:]]), u[:, 1:]
        axes.set_yscale("log")
    elif len(t) > 3 and np.abs(u[:, 0]).max() > 4 * np.abs(u[:, 1:]).max():  # it would wash out the colours
        t, u = t[1:], u[:, 1:]
    _colour_mesh(axes, x, t, u, view)
    line = "".join(f", {name} = {place:.3g}" for name, place in zip(AXES[1:], points[0, 1:]))
    axes.set(xlabel="x" + line, ylabel="t", title=f"{result._name}: {_caption(result)}".removeprefix("u: "))


def spacetime(results: Sequence[Result], view: View) -> Any:
    figure, all_axes = panels(len(results), 2, 6.0, 4.2)
    for axes, result in zip(all_axes, results):
        space_time(axes, result, view)
    return figure


def animate(results: Sequence[Result], view: View, path: Path) -> None:
    """The `fields` picture, with a frame for each snapshot of the first result."""
    from PIL import Image  # comes with matplotlib

    first = results[0]
    times = view.times or first.times[_spread(first, 200)].tolist()
    at = view.at or list(_through(first, view, -1))
    limits = []
    if len(first.edges) == 1:
        limits = [axes.get_ylim() for axes in fields(results, View(view.labels, times, at, view.log)).axes]
    frames = []
    for t in times:
        figure = fields(results, View(view.labels, [t], at, view.log))
        for axes, limit in zip(figure.axes, limits):
            axes.set_ylim(limit)
            axes.legend(frameon=False, loc="upper right")  # outside, its width would shift the axes
        canvas = matplotlib().backends.backend_agg.FigureCanvasAgg(figure)
        canvas.draw()
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize())
    frames[0].save(
        path, save_all=True, append_images=frames[1:], duration=int(np.clip(4000 / len(frames), 40, 400)), loop=0
    )


KINDS = {"fields": fields, "probes": probes, "fluxes": fluxes, "moments": moments, "spacetime": spacetime}
