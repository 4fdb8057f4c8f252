"""Time one run on the given mesh, and a fit of its memory. Prints both, and the time and the number of the trials."""

import sys
import time
from typing import Any

from tldg_petsc.runtime.startup import prepare_process

prepare_process()

import numpy as np  # noqa: E402
from harness import BLOB_3D, agree  # noqa: E402

from tldg_petsc import fit, solve  # noqa: E402
from tldg_petsc.fitting.trials import Trials  # noqa: E402

# The initial state meets the boundary's value, so that these cells are fine enough for the mass at this noise.
OPTIONS: dict[str, Any] = BLOB_3D | {"mesh": sys.argv[1], "model": "mobile_immobile", "lambda_": 0.5}
OPTIONS["initial"] = "(sin(pi*x)*sin(pi*y)*sin(pi*z))^2"
TIMES = np.geomspace(1e-2, 3, 40)

spent: list[float] = []
run_trials = Trials.run


def timed(self: Trials, trials: list[Any]) -> Any:
    began = time.perf_counter()
    outcomes = run_trials(self, trials)
    spent.extend([(time.perf_counter() - began) / len(trials)] * len(trials))
    return outcomes


Trials.run = timed  # type: ignore[method-assign]
solve(**OPTIONS, alpha=0.5, capacity=2, times=[1], tol=0.1)  # This spares the timed run the imports.
start = time.perf_counter()
mass = solve(**OPTIONS, alpha=0.5, capacity=2, times=TIMES).series["mass"][1:]
one = time.perf_counter() - start
np.savetxt(
    "mass.csv",
    np.column_stack([TIMES, mass + 5e-3 * mass[0] * np.random.default_rng(0).standard_normal(40)]),
    delimiter=",",
    header="time,mass",
    comments="",
)
start = time.perf_counter()
found = fit(observed="mass.csv", free="alpha,capacity", **OPTIONS, alpha=0.3, capacity=1)
agree(found.models["problem"].parameters["capacity"], 2, within=0.1)
print(one, time.perf_counter() - start, sum(spent), len(spent))
