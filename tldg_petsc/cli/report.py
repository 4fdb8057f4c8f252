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
    problem, stepping, space = job.settings.problem, job.settings.stepping, job.simulation.space
    model = f"{problem.model}, alpha = {problem.alpha:g}, lambda = {problem.tempering:g}"
    if problem.model == "mobile_immobile":
        model += f", beta = {problem.capacity:g}"
    ranks = " x ".join(map(str, space.cell_boxes.pieces)) + (" ranks" if job.comm.size > 1 else " rank")
    level = job.simulation.solver.level
    solver = f"{level.name}, KSP {level.ksp.getType()}"
    if job.settings.solver == "auto" and "pc_type" not in job.settings.petsc:
        solver += " (chosen automatically)"
    lines = [
        f"Model    {model}",
        f"Space    {' x '.join(map(str, problem.cells))} cells of degree {problem.degree}, "
        f"{space.global_size:,} unknowns, on {ranks}",
        f"Time     {stepping.steps:,} steps of {stepping.dt:g} to t = {stepping.final_time:g}, "
        f"order {stepping.order}, {'corrected' if stepping.corrected else 'plain'} start",
        f"History  {stepping.history}, {len(job.simulation.stepper.state.history.rows)} vectors in memory",
        f"Solver   {solver}",
    ]
    notice(job.comm, "\n".join(lines))


def closing_summary(job: Job, setup: float, stepping: float) -> None:
    steps = max(1, job.step - job.first_step)
    lines = [f"{job.status.capitalize():9}at step {job.step:,}, t = {job.settings.stepping.time(job.step):g}"]
    if job.error:
        error, norm = job.error
        lines.append(f"Error    {error:.6e} in L2" + (f", {error / norm:.3e} relative" if norm else ""))
    if job.resolution.estimates:
        lines.append(f"Cells    {describe(job.resolution.estimates)}")
    rate = f"{stepping / steps / job.simulation.space.global_size * 1e9:.0f} ns per unknown and step"
    if job.simulation.solver.level.iterative:
        rate += f", {job.iterations / steps:.1f} iterations a step"
    lines.append(f"Timings  set-up {setup:.2f} s, stepping {stepping:.2f} s ({rate})")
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
