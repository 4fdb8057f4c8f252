"""Double the cells, the steps or both, and print L2 errors at the final time with their observed orders.

An adaptive run tightens its tolerance instead of doubling its steps: tenfold, or as much as the cells gain.
Errors are against -tldg_exact or, lacking one, against the next finer level. Other options are those of `tldg run`.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..config.resolve import resolve
from ..post import canvas
from ..settings import Adaptive
from . import launch
from .arguments import Parser, check_destination, parted, replacing

if TYPE_CHECKING:
    from ..studies.convergence import Row


def main(arguments: Sequence[str]) -> None:
    parser = Parser("converge", __doc__)
    parser.add_argument("--refine", choices=("space", "time", "both"), default="both", help="default: both")
    parser.add_argument("--levels", type=int, default=4, metavar="N", help="how many runs (default: 4)")
    parser.add_argument("--format", choices=("text", "csv", "latex"), default="text", help="default: text")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the errors on log axes")
    comm = launch.world()
    if launch.wants_help(arguments):
        if comm.rank == 0:
            parser.print_help()
        return
    own, others = parted(arguments, parser)
    given = parser.parse_args(own)
    if not 2 <= given.levels <= 30:
        parser.error("--levels must be from 2 to 30")
    if given.plot:
        check_destination(given.plot, "--plot", canvas.STILLS)
        canvas.matplotlib()
    entries = launch.read_options(others)
    base = launch.read_once(lambda: resolve(entries))
    launch.start(base, quiet=True)
    from ..runtime.parallel import on_root
    from ..studies.convergence import study

    def show(line: str) -> None:
        if comm.rank == 0:
            print(line, flush=True)

    rows: list[Row] = []
    against = "the exact solution" if any(problem.exact for problem in base.problems) else "the next finer level"
    in_time = "tol" if isinstance(base.stepping, Adaptive) else "dt"
    for row in study(entries, base, comm, given.refine != "time", given.refine != "space", given.levels):
        if not rows:
            show(_heading(given.format, in_time, f"L2 error at t = {base.stepping.final_time:g} against {against}"))
        show(_line(given.format, _fields(row)))
        rows.append(row)
    if given.format == "latex":
        show("\\hline\n\\end{tabular}")
    if given.plot:
        on_root(comm, lambda: _draw(rows, in_time if given.refine == "time" else "h", against, given.plot))
    launch.warn_of_unused(base)


def _fields(row: "Row") -> list[str]:
    order = "" if math.isnan(row.order) else f"{row.order:.2f}"
    return [
        "x".join(map(str, row.cells)),
        str(row.steps),
        f"{row.h:.6g}",
        f"{row.in_time:.6g}",
        f"{row.error:.6e}",
        order,
    ]


def _line(style: str, fields: Sequence[str]) -> str:
    if style == "csv":
        return ",".join(fields)
    if style == "latex":
        return " & ".join([fields[0].replace("x", r"$\times$"), *fields[1:]]) + r" \\"
    return "".join(f"{field:>{width}}" for field, width in zip(fields, (12, 9, 13, 13, 15, 8))).rstrip()


def _heading(style: str, in_time: str, title: str) -> str:
    if style == "latex":
        names = ("cells", "steps", "$h$", r"$\Delta t$" if in_time == "dt" else in_time, "$L^2$ error", "order")
        return "\n".join([f"% {title}", r"\begin{tabular}{rrrrrr}", r"\hline", _line(style, names), r"\hline"])
    if style == "text":
        return f"{title}\n{_line(style, ('cells', 'steps', 'h', in_time, 'error', 'order'))}"
    return _line(style, ("cells", "steps", "h", in_time, "error", "order"))


def _draw(rows: "list[Row]", variable: str, against: str, path: Path) -> None:
    figure, (axes,) = canvas.panels(1, 1, 5.6, 4.2)
    sizes, last = [row.h if variable == "h" else row.in_time for row in rows], rows[-1]
    axes.loglog(sizes, [row.error for row in rows], "o-", label=f"against {against}")
    if math.isfinite(last.order):
        slope = round(last.order)
        guide = [0.5 * last.error * (size / sizes[-1]) ** slope for size in sizes]
        axes.loglog(sizes, guide, "k--", linewidth=1, label=f"order {slope}")
    axes.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
    axes.set_xticks([], minor=True)
    axes.set(xlabel=variable, ylabel="L2 error")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    with replacing(path) as partial:
        canvas.save(figure, partial)
