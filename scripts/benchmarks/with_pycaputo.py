"""Time pycaputo to a given relative error. Runs in the peers' environment.

The problem is D^(1/2) u = -A u to t = 1; or, if the file has the `true` answer, D^0.6 u = -A u + u - u^3 to t = 2.
Its explicit methods are unstable on these stiff matrices, and its first-order ones need tens of thousands of steps.
So each of its other implicit methods gets uniform and graded steps, and the fewest steps that reach the error.
The search uses its documented `solve` hook, to be quick. The best is then timed as it comes, with a Jacobian.
Usage: with_pycaputo.py MATRIX.npz ERROR
"""

import itertools
import json
import math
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
most = float(sys.argv[2])
initial = data["initial"]
identity = np.eye(len(data["initial"]))
is_linear = "true" not in data
linear = float(data["shift"]) * identity - csr_matrix((data["values"], data["columns"], data["starts"])).toarray()
alpha, end, exact = (0.5, 1.0, erfcx(4 * np.pi**2) * initial) if is_linear else (0.6, 2.0, data["true"])
weights = data["one"] ** 2  # a state is u at the nodes, times their roots


def source(t: float, y: Any) -> Any:
    return linear @ y if is_linear else linear @ y + y - y**3 / weights


def jacobian(t: float, y: Any) -> Any:
    return linear if is_linear else linear + np.diag(1 - 3 * y**2 / weights)


def newton(method: Any, t: float, y: Any, c: Any, r: Any) -> Any:
    if is_linear:
        return np.linalg.solve(identity - c[:, None] * linear, r)
    inverse = np.linalg.inv(identity - c[:, None] * jacobian(t, y))
    for _ in range(8):
        y = y - inverse @ (y - c * source(t, y) - r)
    return y


def run(name: str, grading: float, steps: int, hooked: bool) -> tuple[float, float]:
    """The time taken and the relative error."""
    method = getattr(caputo, name)
    if hooked:
        method = type(name, (method,), {"solve": newton})
    began = time.perf_counter()
    control: Any = make_graded_controller(tfinal=end, nsteps=steps, r=grading)
    if grading == 1:
        control = make_fixed_controller(end / steps, tfinal=end)
    orders = (CaputoDerivative(alpha),) * len(initial)
    stepper = method(ds=orders, control=control, source=source, source_jac=jacobian, y0=(initial,))
    *_, last = (event for event in evolve(stepper, dtinit=end * steps**-grading) if isinstance(event, StepCompleted))
    elapsed = time.perf_counter() - began
    return elapsed, float(np.linalg.norm(last.y - exact) / np.linalg.norm(exact)) + abs(last.t - end)


def search() -> tuple[str, float, int]:
    """Methods that fall far behind are dropped on the way."""
    steps = 16
    methods = list(itertools.product(("Trapezoidal", "L1"), (1.0, 1.5, 2.0, 3.0, 4.0)))
    while True:
        errors = [run(name, grading, steps, True)[1] for name, grading in methods]
        if min(errors) <= most:
            return *methods[int(np.argmin(errors))], steps
        if steps > 60:
            methods = [method for method, error in zip(methods, errors) if error < 3 * min(errors)]
        steps = math.ceil(steps * min(1.5, max(1.02, (min(errors) / most) ** 0.5)))  # as at order 2


def timed(how: str, method: tuple[str, float, int], hooked: bool) -> dict[str, Any]:
    seconds, error = min(run(*method, hooked) for _ in range(3 if is_linear else 1))
    if error > most:
        sys.exit(f"pycaputo's error is {error:.2e}")
    return {
        "title": f"pycaputo {version('pycaputo')} ({method[0]}, {method[2]} steps graded by {method[1]:g}{how})",
        "time": seconds,
    }


best = search()
print(json.dumps([timed("", best, False), *([timed(", a linear solve hooked in", best, True)] if is_linear else [])]))
