"""The cost model's messages and bytes, beside what -log_view counts. Counts do not mind more ranks than cores."""

import math
import re
import sys

from harness import process

from tldg_petsc.runtime.partition import balanced


def counted(cells: list[int], ranks: int, solver: str) -> tuple[float, float]:
    """Messages and bytes over all ranks for each iteration: the difference between two runs, free of set-up."""
    options = f"-tldg_cells {','.join(map(str, cells))} -tldg_solver {solver} -tldg_initial x*x -tldg_bc dirichlet"
    options += " -tldg_space_check none"
    options += " -tldg_alpha 0.5 -tldg_dt 1 -tldg_checkpoint_every 0 -tldg_overwrite -tldg_quiet -log_view -tldg_steps"
    totals = []
    for steps in (4, 7):
        log = process("mpirun", "-n", ranks, sys.executable, "-m", "tldg_petsc", "run", *options.split(), steps)[1]
        # A stage's columns: time, flops, messages and their mean length, each followed by a percentage.
        columns = re.findall(r"\d: +Solve:(.*)", log)[0].split()
        applications = re.findall(r"\nPCApply +(\d+)", re.split(r"Event Stage \d+: Solve", log)[1])[0]
        totals.append([float(columns[4]), float(columns[4]) * float(columns[6]), float(applications)])
    messages, size, applications = (after - before for before, after in zip(*totals))
    return messages / applications, size / applications


def modelled(cells: list[int], ranks: int, solver: str, m: int = 3) -> tuple[float, float]:
    partition = balanced(cells, ranks)
    d = len(cells)
    assert partition
    unknowns = math.prod(cells) * m**d
    cut = [p for p in partition.pieces if p > 1]
    if solver == "direct":  # each rank sends two cells from either end to one rank, and gets one back for each
        return 2 * (ranks - 1), (ranks - 1) * 6 * m * 8
    if solver == "diagonalisation":  # all to all, there and back; at most twice that if every axis is cut
        transposes = 4 if len(cut) == d else 2
        return transposes * ranks * (ranks - 1), transposes * 8 * unknowns * (1 - 1 / ranks)
    # Multigrid: a layer of cells crosses each cut, both ways, in each of three sweeps or products at full degree.
    faces = [(2 * ranks * (p - 1) / p, 2 * (p - 1) * 8 * unknowns / n) for p, n in zip(partition.pieces, cells)]
    return 3 * sum(count for count, _ in faces), 3 * sum(size for _, size in faces)


def traffic(quick: bool) -> None:
    print("\n| Solver | Cells | Ranks | Messages: model | counted | kB: model | counted |\n|" + " --- |" * 7)
    for solver, cells in (("direct", [4096]), ("diagonalisation", [16] * 3), ("multigrid", [16] * 3)):
        for ranks in (2, 4) if quick else (2, 4, 8):
            model = modelled(cells, ranks, solver)
            log = counted(cells, ranks, solver)
            figures = f"{model[0]:.0f} | {log[0]:.0f} | {model[1] / 1e3:.4g} | {log[1] / 1e3:.4g}"
            print(f"| {solver} | {cells[0]}{'^3' * (len(cells) > 1)} | {ranks} | {figures} |", flush=True)
