"""Other people's programs over ours, at equal accuracy."""

import itertools
import json
import sys
from typing import Any

import numpy as np
from harness import BLOB, BLOB_2D, HERE, WAVE, agree, measure, peer_python, process, report, require

from tldg_petsc import load

ALLEN_CAHN: dict[str, Any] = {"alpha": 0.6, "cells": 75, "degree": 3, "kappa": 0.01, "final_time": 2, "steps": 1}
ALLEN_CAHN |= {"initial": "0.5*sin(2*pi*x) + 0.2*cos(6*pi*x)"}


def _peer(script: str, *arguments: Any) -> Any:
    return json.loads(process(peer_python(), "-O", HERE / script, *arguments, OMP_NUM_THREADS="1")[1])


def _report(title: str, peer: dict[str, Any], ours: float, target: str) -> None:
    report(
        f"{peer['title']} over ours: {title}",
        peer["time"] / ours,
        target,
        f"{peer['time']:.3g} s against {1e3 * ours:.1f} ms",
    )


def pycaputo(quick: bool) -> None:
    options = WAVE | {"cells": 20, "degree": 5, "order": 4, "steps": 22}
    require(measure(options, export="matrix.npz")["error"], 2e-5, "our")
    ours = measure(options, exact=None, repeats=30)["total"]
    best, hooked = _peer("with_pycaputo.py", "matrix.npz", 2e-5)
    _report("linear, 120 unknowns, to 2e-5", best, ours, ">= 100")
    _report("the same", hooked, ours, "")


def allen_cahn(quick: bool) -> None:
    """Both are held against our own run at a far tighter tolerance, which the peer's convergence bears out."""
    most = 1e-4 if quick else 1e-6
    measure(ALLEN_CAHN, export="matrix.npz")
    true = np.array(measure(ALLEN_CAHN, source="u - u^3", tol=1e-10, state=True)["state"])
    np.savez("cahn.npz", **np.load("matrix.npz"), true=true)
    for tol in most * np.array([100, 50, 20, 10, 5, 2, 1]):
        ours = measure(ALLEN_CAHN, source="u - u^3", tol=tol, state=True, repeats=10)
        if (error := np.linalg.norm(ours["state"] - true) / np.linalg.norm(true)) <= most:
            break
    require(float(error), most, "our")
    (best,) = _peer("with_pycaputo.py", "cahn.npz", most)
    _report(f"Allen-Cahn, 300 unknowns, to {most:g}", best, ours["total"], "" if quick else ">= 100")


def disc(quick: bool) -> None:
    """The peer's script also writes its mesh for us, and has the series solution."""
    peer = _peer("with_skfem.py", "disc")
    options = {"mesh": "disc.msh", "bc": "dirichlet", "initial": "1 - x^2 - y^2", "degree": 3, "tol": 1e-5, "steps": 1}
    measure(options, output="disc.h5", overwrite=True)
    rule = np.load("rule.npz")
    squares = [rule["weights"] @ u**2 for u in (load("disc.h5").u(rule["points"]) - rule["exact"], rule["exact"])]
    require(float(np.sqrt(squares[0] / squares[1])), 1e-5, "our")
    ours = measure(options, repeats=20)["total"]
    detail = f"{1e3 * ours:.1f} against {1e3 * peer['time']:.1f} ms"
    report(f"Ours over {peer['title']}: a disc, to 1e-5", ours / peer["time"], "<= 1.5", detail)


def contour(quick: bool) -> None:
    """Both have the same cells of degree 2, on which the peer's continuous elements have fewer unknowns.

    The box is separable, which we exploit and the peer cannot. So we are also timed with a sparse direct solver.
    """
    cells = 40 if quick else 106
    peer = _peer("with_skfem.py", "decades", cells)
    options = BLOB_2D | {"cells": [cells] * 2, "first_time": 1e-4, "tol": 1e-6}
    options["norms_at"] = np.geomspace(1e-4, 1, 200)[[100, -1]].tolist()
    for solver, target in (("auto", "" if quick else ">= 20"), ("direct", "")):
        ours = measure(options, solver=solver, repeats=3)
        for pair in zip(ours["norms"], peer["norms"]):
            agree(*pair, within=1e-5)
        _report(f"{ours['unknowns']:,} unknowns, four decades, {ours['solver']}", peer, ours["total"], target)


def fourier(quick: bool) -> None:
    """Allen-Cahn on a periodic square. Each is held against the peer's own run with far more modes and steps."""
    most = 1e-3 if quick else 1e-4
    peer = _peer("with_fourier.py", most)
    true = np.load("fourier.npz")
    options = {"alpha": 0.6, "kappa": 2e-3, "source": "u - u^3", "final_time": 2, "steps": 1}
    options["initial"] = "0.5*sin(2*pi*x)*sin(2*pi*y) + 0.2*cos(4*pi*x)*sin(2*pi*y)"
    times = {}
    for degree in (4, 6, 8):
        for cells, tol in itertools.product(range(3, 20), (10 * most, 3 * most, most)):
            choice = {"degree": degree, "cells": [cells] * 2, "tol": tol}
            measure(options | choice, output="cahn.h5", overwrite=True)
            if np.linalg.norm(load("cahn.h5").u(true["points"]) - true["u"]) <= most * np.linalg.norm(true["u"]):
                times[f"{cells}^2 cells of degree {degree}"] = measure(options | choice, repeats=3)["total"]
                break
    best = min(times, key=times.__getitem__)
    _report(f"Allen-Cahn in 2D, to {most:g}, {best}", peer, times[best], "")


def scipy(quick: bool) -> None:
    steps = 2000 if quick else 8000
    options = BLOB | {"alpha": 0.5, "cells": 2000, "final_time": 1, "steps": steps}
    measure(options, steps=1, export="matrix.npz")
    theirs, answer = process(sys.executable, HERE / "with_scipy.py", "matrix.npz", 0.5, steps)
    words = [word for name, value in options.items() for word in (f"-tldg_{name}", value)]
    ours = min(process(sys.executable, "-m", "tldg_petsc", "run", *words, "-tldg_overwrite")[0] for _ in range(3))
    agree(float(answer), load("tldg.h5").series["l2_norm"][-1], within=1e-6)
    title = f"SciPy script over ours, whole process: 6,000 unknowns, {steps:,} steps"
    report(title, theirs / ours, "" if quick else ">= 30", f"{theirs:.1f} s against {ours:.2f} s")
