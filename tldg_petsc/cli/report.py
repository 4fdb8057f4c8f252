"""What a run prints: what it solves, how far it has got, and how it went."""

import os
import sys
import time
from typing import Any

from ..diagnostics.jumps import describe
from ..job import Job
from ..runtime.parallel import notice
from ..runtime.startup import launched

_LINE_EVERY = 10.0  # seconds, when not on a terminal


def opening_summary(job: Job) -> None:
    problem, stepping, simulation = job.settings.problem, job.settings.stepping, job.simulation
    beta = f", beta = {problem.capacity:g}" * (problem.model == "mobile_immobile")
    ranks = " x ".join(map(str, simulation.grid.partition.pieces))
    history = f"{stepping.history}, {len(simulation.history.rows)} vectors in memory"
    chosen = " (chosen automatically)" * (job.settings.solver == "auto" and "pc_type" not in job.settings.petsc)
    lines = [
        f"Model    {problem.model}, alpha = {problem.alpha:g}, lambda = {problem.tempering:g}{beta}",
        f"Space    {' x '.join(map(str, problem.cells))} cells of degree {problem.degree}, "
        f"{simulation.grid.global_size:,} unknowns, on {ranks} rank{'s' * (job.comm.size > 1)}",
        f"Time     {stepping.steps:,} steps of {stepping.dt:g} to t = {stepping.final_time:g}, "
        f"order {stepping.order}, {'corrected' if stepping.corrected else 'plain'} start",
        f"History  {history}",
        f"Solver   {simulation.solver.name}, KSP {simulation.solver.ksp.getType()}{chosen}",
    ]
    notice(job.comm, "\n".join(lines))


def closing_summary(job: Job, setup: float, stepping: float) -> None:
    step = job.simulation.history.count
    steps, t = max(1, step - job.first_step), job.settings.stepping.time(step)
    lines = [f"{job.status.capitalize():9}at step {step:,}, t = {t:g}"]
    if job.error:
        error, norm = job.error
        lines.append(f"Error    {error:.6e} in L2" + (f", {error / norm:.3e} relative" if norm else ""))
    if job.in_space.estimates:
        lines.append(f"Cells    {describe(job.in_space.estimates)}")
    each = stepping / steps / job.simulation.grid.global_size * 1e9
    iterations = f", {job.iterations / steps:.1f} iterations a step" * job.simulation.solver.iterative
    lines.append(
        f"Timings  set-up {setup:.2f} s, stepping {stepping:.2f} s ({each:.0f} ns per unknown and step{iterations})"
    )
    lines.append(f"Result   {job.settings.output.path}")
    if job.status == "stopped":
        lines.append(f"Continue with: tldg restart {job.settings.output.path}")
    notice(job.comm, "\n".join(lines))


def _on_terminal() -> bool:
    """A launcher gives its ranks a pseudo-terminal wherever its own output goes, so look at that."""
    if launched() is None:
        return sys.stdout.isatty()
    try:
        return os.readlink(f"/proc/{os.getppid()}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False


class Progress:
    """A bar on a terminal; elsewhere, plain lines that grow further apart."""

    def __init__(self, job: Job) -> None:
        self.first, self.steps = job.first_step, job.settings.stepping.steps
        self.shown = job.comm.rank == 0 and not job.settings.output.quiet
        self.began, self.due = time.monotonic(), _LINE_EVERY / 5
        self.bar: Any = None
        if self.shown and _on_terminal():
            from tqdm import tqdm

            self.bar = tqdm(
                total=self.steps, initial=self.first, unit="step", file=sys.stdout, ncols=80, nrows=24, leave=False
            )

    def __call__(self, step: int) -> None:
        elapsed = time.monotonic() - self.began
        if self.bar is not None:
            self.bar.update(step - self.bar.n)
        elif self.shown and elapsed > self.due and self.first < step < self.steps:
            left = elapsed * (self.steps - step) / (step - self.first)
            print(f"step {step:,} of {self.steps:,} ({step / self.steps:.0%}), about {left:.0f} s left", flush=True)
            self.due = elapsed + max(_LINE_EVERY, elapsed / 10)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()
