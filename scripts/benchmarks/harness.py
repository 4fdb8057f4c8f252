"""Running measurements in processes of their own, and printing ratios."""

import itertools
import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).resolve().parent
ENVIRONMENT = os.environ | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
Run = dict[str, Any]


# Many modes at once, so that no iteration or guess has it easy.
BLOB: dict[str, Any] = {"bc": "dirichlet", "initial": "exp(-30*(x - 0.4)^2)"}
BLOB_2D = BLOB | {"initial": "exp(-30*((x - 0.4)^2 + (y - 0.6)^2))"}
BLOB_3D = BLOB | {"initial": "exp(-30*((x - 0.4)^2 + (y - 0.6)^2 + (z - 0.5)^2))"}
WAVE = {"initial": "sin(2*pi*x)", "exact": "ml(alpha, -4*pi^2*t^alpha) * sin(2*pi*x)"}


def blocks(cells: int, dimension: int) -> str:
    """A file of kappa, constant on each of 8 blocks an axis, and log-uniform over a contrast of 1e4."""
    values = 1e4 ** np.random.default_rng(0).random([8] * dimension) / 100
    np.save(f"kappa{dimension}.npy", np.kron(values, np.ones([cells // 8] * dimension)))
    return f"kappa{dimension}.npy"


def cube(n: int) -> str:
    """A file of the unit cube, in six tetrahedra for each of n^3 small ones."""
    strides = np.array([(n + 1) ** 2, n + 1, 1])
    points = np.indices([n + 1] * 3).reshape(3, -1).T
    corners = 1 + points[(points < n).all(axis=1)] @ strides
    paths = np.array([np.cumsum([0, *strides[list(axes)]]) for axes in itertools.permutations(range(3))])
    cells = (corners[:, None, None] + paths).reshape(-1, 4)
    with open(f"cube{n}.msh", "w") as file:
        print(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(points)}", file=file)
        np.savetxt(file, np.column_stack([1 + np.arange(len(points)), points / n]), "%.17g")
        print(f"$EndNodes\n$Elements\n{len(cells)}", file=file)
        np.savetxt(file, np.column_stack([1 + np.arange(len(cells)), np.tile([4, 0], (len(cells), 1)), cells]), "%d")
        print("$EndElements", file=file)
    return file.name


def process(*command: Any, **environment: str) -> tuple[float, str]:
    """The wall time and the output of a command."""
    began = time.perf_counter()
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=ENVIRONMENT | environment)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return time.perf_counter() - began, done.stdout


def measure(options: dict[str, Any], ranks: int = 1, **more: Any) -> Run:
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    # No peer solves twice to estimate its error, so neither does a small run of ours.
    given = {"alpha": 0.5, "final_time": 1, "snapshots": 1, "space_check": "local"} | options | more
    given.pop("ranks", None)
    output = process(*launcher, sys.executable, HERE / "worker.py", json.dumps(given))[1]
    return json.loads(output.splitlines()[-1])


def compare(rounds: int, *cases: dict[str, Any]) -> list[Run]:
    """Each case's fastest run. They take turns, so that a slow spell of the machine falls on all alike."""
    runs = [[measure(case, case.get("ranks", 1)) for case in cases] for _ in range(rounds)]
    return [min(own, key=lambda run: run["total"]) for own in zip(*runs)]


def require(error: float, most: float, whose: str) -> None:
    if not error <= most:
        sys.exit(f"{whose} error is {error:.2e}, which is over {most:g}")


def agree(*values: float, within: float) -> None:
    if not all(math.isclose(value, values[0], rel_tol=within) for value in values):
        sys.exit(f"the answers compared do not agree within {within:g}: {values}")


def report(measure: str, ratio: float, target: str, detail: str) -> None:
    """`target` is a bound such as "<= 2.5" or ">= 30", or empty."""
    verdict = ""
    if target:
        sign, bound = target.split()
        verdict = "met" if (ratio <= float(bound) if sign == "<=" else ratio >= float(bound)) else "MISSED"
    shown = f"{ratio:.0f}" if ratio >= 100 else f"{ratio:.3g}"
    print(f"| {measure} | {shown} | {target} | {verdict} | {detail} |", flush=True)


def peer_python() -> Path:
    """The peers need newer libraries than the solver's environment may hold, so they get their own."""
    folder = HERE.parent.parent / ".venv-peers"
    peers = ("pycaputo", "scikit-fem")
    stamp = folder / "ready"
    if not stamp.exists() or stamp.read_text() != str(peers):
        print(f"installing {' and '.join(peers)} into {folder}", file=sys.stderr)
        process(sys.executable, "-m", "venv", folder)
        process(folder / "bin" / "python", "-m", "pip", "install", "--quiet", *peers)
        stamp.write_text(str(peers))
    return folder / "bin" / "python"
