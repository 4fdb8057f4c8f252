"""Measures how often the estimate of the error in space warns, on random problems with cells that a user might guess.

Each problem is solved on its own cells, and on cells that meet a tolerance far below 0.1%. The difference is the
true error of the snapshots, the probes, the fluxes and the masses. The script prints one table row for each estimate.
"""

import logging
import sys
from typing import Any

from tldg_petsc.runtime.startup import prepare_process

prepare_process()

import numpy as np  # noqa: E402

from tldg_petsc import Result, solve  # noqa: E402

Options = dict[str, Any]
WRONG = 0.1
RIGHT = 0.001
# The estimates' constants were chosen on the problems of lower seeds, which would therefore flatter them.
FIRST_SEED = 1000


class Warnings(logging.Handler):
    """Counts the warnings that the cells fall short."""

    count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += "cannot hold" in record.getMessage()


def random_problem(seed: int) -> tuple[Options, Options]:
    """Return the options of a problem, and those of its cells. One problem in five is in 2D."""
    chance = np.random.default_rng(seed)

    def decades(low: float, high: float) -> float:
        return float(f"{10 ** chance.uniform(low, high):.2g}")

    def pick(*choices: Any) -> Any:
        return choices[chance.integers(len(choices))]

    dimension = 2 if seed % 5 == 0 else 1
    place = round(chance.uniform(0.2, 0.8), 3)
    near, far = pick(("xmin", "xmax"), ("xmax", "xmin"))
    background = pick(0, 0, 20, 300)
    options: Options = {"domain": (0, 1) * dimension, "final_time": 1, "tol": 1e-6 / (1 + background), "bc": "neumann"}
    options |= {"kappa": decades(-4 if dimension == 1 else -2.5, 0), "initial": background}
    options |= pick(
        {"alpha": 1},
        {"alpha": round(chance.uniform(0.3, 0.95), 2)},
        {"model": "mobile_immobile", "rates": decades(-1, 1), "capacities": decades(-1, 0.5)},
    )
    options |= pick({}, {}, {"first_time": decades(-4, -2), "steps": 40})
    options["probes"] = [(round(place + chance.uniform(-0.1, 0.1), 3), 0.6)[:dimension]]
    across = "" if dimension == 1 else " * (1 + cos(pi*y)/2)"
    kind = pick("wall", "wall", "bump", "pulse", "release", "well", "layers", "sink", "front")
    if kind in ("wall", "layers", "sink"):
        options |= {f"bc_{near}": "dirichlet", f"bc_{near}_value": f"{background} + 1{across}"}
        depth = min(0.9, round(options["kappa"] ** 0.5 * chance.uniform(0.2, 1.5), 4))
        options["probes"] = [(depth if near == "xmin" else 1 - depth, 0.6)[:dimension]]
    if kind == "layers":
        options["kappa"] = f"{options['kappa']} * where(x < {place}, 1, {decades(-2, 2)})"
    elif kind == "sink":
        rate = decades(0, 3)
        options |= {"reaction": rate, "source": rate * background}
    elif kind == "bump":
        options["initial"] = f"{background} + exp(-((x - {place})/{decades(-2, -0.5)})^2){across}"
    elif kind == "pulse":
        speed = 1 if near == "xmin" else -1
        inflow = f"{background} + (0.1 < t < {0.1 + decades(-2, -0.5):.4g}){across}"
        options |= {"velocity_x": speed, f"bc_{near}": "flux", f"bc_{near}_value": inflow, f"bc_{far}": "neumann"}
        options["kappa"] = max(options["kappa"], 3e-4)
    elif kind == "release":
        options |= {"source_point": (place, 0.5)[:dimension], "source_rate": pick("1", "t < 0.3")}
    elif kind == "well":
        radius = decades(-3, -1)
        options |= {"coordinates": "cylindrical", "domain": (radius, 1, 0, 1)[: 2 * dimension]}
        options |= {"bc_xmin": pick("dirichlet", "neumann"), "bc_xmin_value": f"1{across}", "initial": 0}
        options["probes"] = [(radius + options["kappa"] ** 0.5 / 2, 0.6)[:dimension]]
    elif kind == "front":
        options |= {"source": f"{decades(0, 1)}*u*(1 - u)", "initial": f"exp(-((x - {place})/0.1)^2)", "tol": 1e-6}
    count = round(10 ** chance.uniform(0.8, 2.7 if dimension == 1 else 1.7))
    return options, {"cells": (count, 6)[:dimension], "degree": pick(1, 2, 2, 3, 4)}


def true_error(ours: Result, reference: Result) -> float:
    """Return the largest relative error of any snapshot, probe, flux or mass."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    edges = [np.union1d(*pair) for pair in zip(ours.edges, reference.edges)]
    lines = [(own[:-1, None] + np.outer(np.diff(own), (1 + nodes) / 2)).ravel() for own in edges]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
    volumes = np.prod(np.meshgrid(*(np.outer(np.diff(own), weights).ravel() for own in edges)), axis=0).T.ravel()
    if "tldg_coordinates" in ours.options:
        volumes = volumes * points[:, 0]
    volumes /= volumes.sum()
    true = np.array([reference.u(points, i).ravel() for i in range(1, len(ours.times))])
    found = np.array([ours.u(points, i).ravel() for i in range(1, len(ours.times))])
    sizes = np.sqrt((true - true @ volumes[:, None]) ** 2 @ volumes)
    # What has decayed, or never moves, has no relative error.
    errors = [np.max(np.sqrt((found - true) ** 2 @ volumes) / np.maximum(sizes, 1e-3 * sizes.max()))]
    for name, values in reference.series.items():
        if name == "probes" or name.startswith("flux_") or name.endswith("mass"):
            # A flux through a wall that is suddenly raised is infinite at t = 0, and is measured from 0 instead.
            is_sudden = ours.options.get(f"tldg_bc_{name[5:]}") == "dirichlet"
            extent = np.ptp(np.append(0 if is_sudden else values[0], values[1:]))
            if extent > 1e-4 * sizes.max():
                errors.append(np.abs(ours.series[name] - values)[1:].max() / extent)
    return float(max(errors))


def main(count: int) -> None:
    warnings = Warnings()
    logging.getLogger("tldg_petsc").addHandler(warnings)
    errors = []
    has_warned: dict[str, list[bool]] = {"solve": [], "local": []}
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        options, cells = random_problem(seed)
        reference = solve(**options, space_tol=1e-6 if len(cells["cells"]) == 1 else 1e-4)
        for check, flags in has_warned.items():
            warnings.count = 0
            ours = solve(**options, **cells, space_check=check)
            flags.append(warnings.count > 0)
        errors.append(true_error(ours, reference))
    for check, flags in has_warned.items():
        wrong = np.array(flags)[np.array(errors) > WRONG]
        right = np.array(flags)[np.array(errors) < RIGHT]
        print(f"| {check} | {wrong.sum()} of {len(wrong)} | {right.sum()} of {len(right)} |")


if __name__ == "__main__":
    main(int(sys.argv[1]))
