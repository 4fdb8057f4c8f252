"""Adaptive steps, tables, fits, meshes and sorption, each against its own target."""

import itertools
import math
import sys
from typing import Any

import numpy as np
from harness import BLOB_2D, BLOB_3D, HERE, agree, compare, cube, measure, process, report, require
from scipy.special import erfcx

OPTIONS = HERE.parent.parent / "options"


def adaptive(quick: bool) -> None:
    """For the tail, uniform steps get the order and the step that need the fewest."""
    first = 0.01
    decades = 3 if quick else 5
    times = first * 10.0 ** np.arange(decades + 1)
    tail = {"cells": 8, "degree": 4, "bc": "dirichlet", "initial": "sin(pi*x)", "norms_at": times.tolist()}

    def error(norms: list[float]) -> float:
        return float(np.abs(norms / (erfcx(np.pi**2 * np.sqrt(times[: len(norms)])) / math.sqrt(2)) - 1).max())

    count, order = next(
        (count, order)
        for count, order in itertools.product((6, 8, 10, 12, 15, 20, 30), (3, 4, 5))
        if error(measure(tail, order=order, steps=10 * count, final_time=times[1])["norms"]) <= 1e-4
    )
    uniform = measure(tail, order=order, steps=count * 10**decades, final_time=times[-1])
    ours = measure(tail, tol=3e-5, times=times.tolist(), final_time=None, repeats=5)
    require(max(error(uniform["norms"]), error(ours["norms"])), 1e-4, "the tail's")
    detail = f"{uniform['steps']:,} steps in {uniform['total']:.3g} s; {ours['steps']} in {ours['total']:.2g} s"
    report(
        f"Uniform run over adaptive: a tail to 1e-4 over {decades} decades",
        uniform["total"] / ours["total"],
        "" if quick else ">= 50",
        detail,
    )

    box = BLOB_3D | {"cells": [12 if quick else 24] * 3}
    uniform, ours = compare(
        1 if quick else 3, box | {"steps": 300}, box | {"tol": 1e-6, "steps": 1, "reduction": "none"}
    )
    agree(uniform["norm"], ours["norm"], within=1e-5)
    each = 1e9 / ours["unknowns"]
    detail = f"{each * ours['step']:.0f} against {each * uniform['step']:.0f} ns an unknown"
    report("Adaptive step over a uniform one: 3D, rebuilds included", ours["step"] / uniform["step"], "<= 2.5", detail)


def multigrid(quick: bool) -> None:
    """Counts, not times: to 1e-10 from a zero guess, in a step so long that the shift is no help."""
    steady = BLOB_2D | {"alpha": 1, "order": 1, "steps": 1, "final_time": 1e4, "kappa": "1 + x*y"}
    cases = {
        "degree 8": {"cells": [16, 16], "degree": 8},
        "cells stretched 100 to 1": {"cells": [64, 64], "domain": [0, 1, 0, 0.01], "initial": "x*y"},
    }
    for title, options in cases.items():
        ours = measure(steady | options, solver="multigrid", petsc={"ksp_rtol": 1e-10})
        agree(ours["norm"], measure(steady | options, solver="direct")["norm"], within=1e-6)
        report(f"Multigrid iterations: {title}", ours["iterations"][0], "<= 45", f"{ours['unknowns']:,} unknowns")


def tables(quick: bool) -> None:
    runs = []
    for rows in (100, 1000) if quick else (1000, 10000):
        t = np.linspace(0, 1, rows)
        np.savetxt("inlet.txt", np.column_stack([t, 1 + 0.01 * np.random.default_rng(0).standard_normal(rows)]))
        inlet = {"cells": 50, "bc": "dirichlet", "bc_xmin_value": "inlet.txt", "tol": 1e-6}
        runs.append(measure(inlet, reduction="none"))
    detail = "; ".join(f"{run['steps']:,} steps in {run['total']:.1f} s" for run in runs)
    report(
        f"Ten times the rows of a noisy table, to {rows:,}: time", runs[1]["total"] / runs[0]["total"], "<= 10", detail
    )
    reduced = measure(inlet)
    agree(reduced["norm"], runs[1]["norm"], within=1e-5)
    report(
        "Ordinary steps over the reduced run: the same",
        runs[1]["total"] / reduced["total"],
        "",
        f"{reduced['total']:.2f} s",
    )


def fit(quick: bool) -> None:
    tldg = (sys.executable, "-m", "tldg_petsc")
    curve = (OPTIONS / "data" / "logger.csv", "--columns", "1,3", "--start", "22:30", "--background", 1.8)
    commands = (
        (*tldg, "fit", *curve, "--distance", 120, "--plot", "fit.png", "--json", "fit.json"),
        (*tldg, "run", "-options_file", OPTIONS / "gaussian.opts", "-tldg_overwrite"),
    )
    fitting, running = np.min([[process(*command)[0] for command in commands] for _ in range(3)], axis=0)
    report(
        "tldg fit, with its picture, over tldg run on gaussian.opts",
        fitting / running,
        "<= 5",
        f"{fitting:.2f} s against {running:.2f} s",
    )


def meshes(quick: bool) -> None:
    options = BLOB_3D | {"steps": 1, "order": 1, "solver": "multigrid", "output": "mesh.h5", "overwrite": True}
    small, large = (measure(options, 2, mesh=cube(n)) for n in ((6, 13) if quick else (12, 26)))
    agree(small["norm"], large["norm"], within=1e-2)
    title = f"{large['unknowns']:,} unknowns on tetrahedra, 2 ranks"
    report(f"Seconds to set up: {title}", large["setup"], "<= 60", "")
    report("Multigrid iterations: the same", large["iterations"][0], "<= 40", "")
    report("Peak kB per unknown: the same", large["memory"] / large["unknowns"] / 1e3, "" if quick else "<= 3", "")
    detail = f"{large['total']:.1f} s against {small['total']:.1f} s"
    report("Ten times the tetrahedra: time", large["total"] / small["total"], "<= 15", detail)


def largest(quick: bool) -> None:
    """It needs 24 GiB. The solution is a single mode, so that the answer can be checked."""
    options = {"cells": [40 if quick else 114] * 3, "bc": "dirichlet", "initial": "sin(pi*x)*sin(pi*y)*sin(pi*z)"}
    run = measure(options, 2, steps=100, output="largest.h5", overwrite=True, checkpoint_every=0)
    agree(run["norm"], erfcx(3 * np.pi**2) / math.sqrt(8), within=1e-5)
    detail = f"{run['memory'] / run['unknowns'] / 1e3:.2f} kB each, in {run['total']:.0f} s"
    report(f"Peak GiB: {run['unknowns']:,} unknowns, 100 steps, 2 ranks", run["memory"] / 2**30, "<= 24", detail)


def sorption(quick: bool) -> None:
    """A pulse through a column. Both storages hold twice what is dissolved at the inlet's concentration."""
    column = {"alpha": 1, "velocity_x": 1, "bc_xmin": "flux", "bc_xmax": "neumann", "final_time": 4, "steps": 200}
    column |= {"cells": 100, "tol": 1e-3 if quick else 1e-4, "bc_xmin_value": "t < 1", "kappa": 0.05}
    cases: dict[str, dict[str, Any]] = {
        "over a background": {"initial": 0.1, "bc_xmin_value": "0.1 + (t < 1)"},
        "a front at Peclet 20": {},
        "a front at Peclet 200": {"kappa": 0.005},
    }
    for title, options in cases.items():
        storages = ("2*u", "2*u + 0*u^2", "u + u^0.7")  # The second is linear, but is solved by Newton's method.
        linear, newton, ours = compare(1 if quick else 3, *(column | options | {"storage": m} for m in storages))
        agree(linear["norm"], newton["norm"], within=1e-2)
        detail = f"{ours['steps']} steps in {ours['total']:.2f} s; {linear['steps']} in {linear['total']:.2f} s, or "
        detail += f"{newton['total']:.2f} s by Newton's method"
        report(f"Freundlich's isotherm over a linear one: {title}", ours["total"] / linear["total"], "<= 3", detail)
