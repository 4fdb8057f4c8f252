"""Times the tolerance in space against uniform refinement, and the estimates of the error against the run itself.

It solves in its own process, and prints the rows of the benchmark's table.
"""

import logging
import math
import re
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

from tldg_petsc.runtime.startup import prepare_process

prepare_process()

from harness import BLOB_2D, BLOB_3D, HERE, report  # noqa: E402

from tldg_petsc import Result, solve  # noqa: E402

Options = dict[str, Any]
OPTIONS = HERE.parent.parent / "options"
FIRST_EIGENVALUE = 9.6397238440219  # This is that of the L-shaped membrane.


def timed(options: Options) -> tuple[float, Result]:
    began = time.perf_counter()
    result = solve(**options)
    return time.perf_counter() - began, result


def first_within(target: float, error_of: Callable[[Result], float], runs: Iterable[Options]) -> tuple[float, Result]:
    """Return the first of the runs whose error is within the target, with its time. Earlier ones do not count."""
    return next(run for run in map(timed, runs) if error_of(run[1]) <= target)


def against_uniform(
    title: str, options: Options, target: float, error_of: Callable[[Result], float], finer: Iterable[Options]
) -> None:
    """Uniform refinement has the degree that the search chose, and makes no estimate of its error."""
    ours, chosen = first_within(target, error_of, (options | {"space_tol": tol} for tol in (1e-2, 1e-3, 1e-4, 1e-5)))
    fixed = options | {"degree": chosen.degree, "tol": float(chosen.options["tldg_tol"]), "space_check": "none"}
    theirs, uniform = first_within(target, error_of, (fixed | cells for cells in finer))
    detail = f"{len(uniform.coefficients()):,} cells in {theirs:.3g} s; {len(chosen.coefficients())} in {ours:.2g} s"
    report(f"Uniform refinement over a tolerance in space: {title}, to {target:g}", theirs / ours, ">= 10", detail)


def membrane(quick: bool) -> None:
    def error_of(result: Result) -> float:
        mass = result.series["mass"]
        return abs(math.log(mass[1] / mass[2]) / 0.3 / FIRST_EIGENVALUE - 1)

    options = {"mesh": OPTIONS / "meshes" / "l_shape.msh", "alpha": 1, "bc": "dirichlet", "initial": 1}
    finer = ({"refine": times} for times in range(9))
    title = "the L-shaped membrane's eigenvalue"
    against_uniform(title, options | {"times": [1.2, 1.5]}, 1e-4 if quick else 2e-5, error_of, finer)


def wall_layer(quick: bool) -> None:
    width = 1e-4 if quick else 1e-5

    def error_of(result: Result) -> float:
        return abs(result.series["probes"][-1, 0] * math.e - 1)

    options = {"alpha": 0.5, "reaction": width**-2, "bc": "dirichlet", "bc_xmin_value": 1, "final_time": 1}
    finer = ({"cells": round(1000 * 2 ** (power / 2))} for power in range(24))
    against_uniform(f"u within a wall layer of width {width:g}", options | {"probes": width}, 1e-4, error_of, finer)


class Passes(logging.Handler):
    """Collects the seconds that each pass prints."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds: list[float] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.seconds += map(float, re.findall(r"^Pass .*\((\S+) s\)", record.getMessage()))


def cost_of_the_search(quick: bool) -> None:
    passes = Passes()
    log = logging.getLogger("tldg_petsc")
    log.addHandler(passes)
    log.setLevel(logging.INFO)
    for name in ("crossover", "stream_tracer", "morphogen", "l_shape", *(() if quick else ("aquifer_plume", "turing"))):
        passes.seconds = []
        total = timed({"options_file": OPTIONS / f"{name}.opts"})[0]
        search = sum(passes.seconds)
        detail = (
            f"{len(passes.seconds)} passes in {search:.2g} s, which is {search / (total - search):.1f} times the run"
        )
        report(f"All passes over the last: {name}", search / passes.seconds[-1], "<= 4", detail)
    log.removeHandler(passes)


def cost_of_the_check(quick: bool) -> None:
    """The local estimate costs less than the machine's noise, so its own calls are timed within the run."""
    from tldg_petsc.diagnostics.resolution import ResolutionCheck

    spent = [0.0]

    def counted(method: Callable[..., Any]) -> Callable[..., Any]:
        def timed_method(*arguments: Any, **keywords: Any) -> Any:
            began = time.perf_counter()
            outcome = method(*arguments, **keywords)
            spent[0] += time.perf_counter() - began
            return outcome

        return timed_method

    for name in ("__init__", "note_level", "note_series", "note_snapshot", "review", "conclude"):
        setattr(ResolutionCheck, name, counted(getattr(ResolutionCheck, name)))
    tetrahedra = {"options_file": OPTIONS / "tablet.opts", "space_tol": None, "refine": int(not quick), "degree": 2}
    cases: dict[str, Options] = {
        "a line of 2,000 cells, 20,000 steps": {"cells": 2000, "initial": 1, "bc": "dirichlet", "steps": 20000},
        "128^2 cells": BLOB_2D | {"cells": [128] * 2, "probes": (0.3, 0.3)},
        "32^3 cells": BLOB_3D | {"cells": [16 if quick else 32] * 3, "probes": (0.3, 0.3, 0.3), "steps": 200},
        "the tablet's tetrahedra": tetrahedra,
    }
    small = {"options_file": OPTIONS / "gaussian.opts"}
    for title, options in (cases | {"gaussian.opts, which is solved again": small}).items():
        spent[0] = 0.0
        total = timed(options if "options_file" in options else {"alpha": 0.5, "final_time": 1} | options)[0]
        target = "" if options is small else "<= 0.05"
        report(
            f"The check of the cells over the rest of the run: {title}",
            spent[0] / (total - spent[0]),
            target,
            f"{total:.2g} s",
        )


if __name__ == "__main__":
    solve(alpha=0.5, initial="sin(2*pi*x)", final_time=1)  # This loads the libraries.
    for group in (membrane, wall_layer, cost_of_the_search, cost_of_the_check):
        group("--quick" in sys.argv)
