"""Time pycaputo to a relative error of 2e-5 on D^(1/2) u = -A u, at t = 1. Runs in the peers' environment.

Its explicit methods are unstable on this stiff matrix, and its first-order ones need tens of thousands of steps.
So each of its other implicit methods gets uniform and graded steps, and the fewest steps that reach the error.
The best is then timed as it comes, with a Jacobian, and again with its documented `solve` hook made a linear solve.
With --uniform, the trapezoidal rule on uniform steps, which is what one tries first, is timed as well.
Usage: with_pycaputo.py MATRIX.npz [--uniform]
"""

import itertools
import json
import sys
import time
from importlib.metadata import version
from typing import Any

import numpy as np
from pycaputo.controller import make_fixed_controller, make_graded_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve
from scipy.sparse import csr_matrix
from scipy.special import erfcx

data = np.load(sys.argv[1])
initial, one = data["initial"], np.eye(len(data["initial"]))
jacobian = float(data["shift"]) * one - csr_matrix((data["values"], data["columns"], data["starts"])).toarray()
exact = erfcx(4 * np.pi**2) * initial


def run(name: str, grading: float, steps: int, linear: bool) -> tuple[float, float]:
    """The time taken and the relative error."""
    method = getattr(caputo, name)
    if linear:
        hook = {"solve": lambda self, t, y0, c, r: np.linalg.solve(one - c[:, None] * jacobian, r)}
        method = type(name, (method,), hook)
    began = time.perf_counter()
    control: Any = make_graded_controller(tfinal=1.0, nsteps=steps, r=grading)
    if grading == 1:
        control = make_fixed_controller(1 / steps, tfinal=1.0)
    stepper = method(
        ds=(CaputoDerivative(0.5),) * len(initial),
        control=control,
        source=lambda t, y: jacobian @ y,
        source_jac=lambda t, y: jacobian,
        y0=(initial,),
    )
    *_, last = (event for event in evolve(stepper, dtinit=steps**-grading) if isinstance(event, StepCompleted))
    elapsed = time.perf_counter() - began
    return elapsed, float(np.linalg.norm(last.y - exact) / np.linalg.norm(exact)) + abs(last.t - 1)


def search(names: tuple[str, ...], gradings: tuple[float, ...]) -> tuple[str, float, int]:
    steps = 16
    while True:
        for name, grading in itertools.product(names, gradings):
            if run(name, grading, steps, True)[1] <= 2e-5:
                return name, grading, steps
        steps = round(steps * 1.15)


def timed(title: str, method: tuple[str, float, int], linear: bool, repeats: int) -> dict[str, Any]:
    seconds, error = min(run(*method, linear) for _ in range(repeats))
    return {
        "title": f"{title}: {method[0]}, {method[2]} steps graded by {method[1]:g}",
        "time": seconds,
        "error": error,
    }


best = search(("Trapezoidal", "L1"), (1.0, 1.5, 2.0, 3.0, 4.0))
found = [timed("its best", best, False, 3), timed("its best, with a linear solve hooked in", best, True, 5)]
if "--uniform" in sys.argv:
    found.append(timed("uniform steps", search(("Trapezoidal",), (1.0,)), False, 1))
print(json.dumps({"version": version("pycaputo"), "runs": found}))
