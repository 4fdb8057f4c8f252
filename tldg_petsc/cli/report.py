"""What a run prints: what it solves, how far it has got, and how it went."""

import math
import os
import sys
import time
from typing import Any

from ..io.result import parse_options
from ..io.result_file import ResultFile
from ..job import Job
from ..ldg.error_estimate import describe
from ..post.describe import describe_cells, describe_memories
from ..runtime.parallel import notice
from ..runtime.startup import launched

_LINE_EVERY = 10.0  # seconds, when not on a terminal


def opening_summary(job: Job) -> None:
    problem = job.settings.problem
    space = job.simulation.space
    ranks = " x ".join(map(str, space.cell_layout.pieces)) + (" ranks" if job.comm.size > 1 else " rank")
    krylov = job.simulation.scheme.krylov
    unknowns = len(job.settings.problems) * space.global_size
    solver = f"{'' if job.settings.is_linear else 'SNES over '}{krylov.name}, KSP {krylov.ksp.getType()}"
    if job.settings.solver == "auto" and "pc_type" not in job.settings.petsc:
        solver += " (chosen automatically)"
    options = parse_options(job.settings.text)
    cells = describe_cells(problem.cells, problem.dimension, options)
    facts = {
        "Model": describe_memories(options),
        "Space": f"{cells} of degree {problem.degree}, {unknowns:,} unknowns, on {ranks}",
        **job.simulation.scheme.opening_summary(),
        "Solver": solver,
    }
    if isinstance(job.store, ResultFile) and job.store.file.writer:
        facts["Writer"] = job.store.file.writer.description
    notice(job.comm, _table(facts))


def closing_summary(job: Job, first_step: int, setup: float, stepping: float) -> None:
    progress = job.simulation.scheme.progress()
    steps = max(1, progress.steps - first_step)
    facts = {
        job.status.capitalize(): f"at step {progress.steps:,}, t = {progress.t:g}",
        **job.simulation.scheme.closing_summary(),
    }
    if job.error:
        error, norm = job.error
        facts["Error"] = f"{error:.6e} in L2" + (f", {error / norm:.3e} relative" if norm else "")
    if job.resolution.estimates:
        facts["Cells"] = describe(job.resolution.estimates)
    unknowns = len(job.settings.problems) * job.simulation.space.global_size
    rate = f"{stepping / steps / unknowns * 1e9:.0f} ns per unknown and step"
    if job.simulation.scheme.krylov.iterative:
        rate += f", {job.iterations / steps:.1f} iterations a step"
    facts["Timings"] = f"set-up {setup:.2f} s, stepping {stepping:.2f} s ({rate})"
    facts["Result"] = str(job.settings.output.path)
    notice(job.comm, _table(facts))
    if job.status == "stopped":
        notice(job.comm, f"Continue with: tldg restart {job.settings.output.path}")


def _table(facts: dict[str, str]) -> str:
    return "\n".join(f"{name:9}{text}" for name, text in facts.items())


def _on_terminal() -> bool:
    """A launcher gives its ranks a pseudo-terminal wherever its own output goes, so look at that."""
    if launched() is None:
        return sys.stdout.isatty()
    try:
        return os.readlink(f"/proc/{os.getppid()}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False


class Progress:
    """A bar on a terminal; elsewhere, plain lines that grow further apart.

    Both count steps, which are the work, and not time or levels. For adaptive steps the total is a running guess.
    """

    def __init__(self, job: Job) -> None:
        self.progress = job.simulation.scheme.progress
        self.guessed = self.progress().is_guess
        self.first = self.progress().steps
        self.shown = job.comm.rank == 0 and not job.settings.output.quiet
        self.began = time.monotonic()
        self.due = _LINE_EVERY / 5
        self.bar: Any = None
        if self.shown and _on_terminal():
            from tqdm import tqdm

            self.bar = tqdm(
                total=self._total(), initial=self.first, unit="step", file=sys.stdout, ncols=80, nrows=24, leave=False
            )

    def _total(self) -> int | None:
        expected = self.progress().expected
        return round(expected) if math.isfinite(expected) else None

    def __call__(self) -> None:
        if not self.shown:
            return
        elapsed = time.monotonic() - self.began
        progress = self.progress()
        total = self._total()
        if self.bar is not None:
            self.bar.total = total
            if self.guessed:
                self.bar.set_description_str(f"t = {progress.t:.2e}", refresh=False)
            self.bar.update(progress.steps - self.bar.n)
        elif total and elapsed > self.due and self.first < progress.steps < total:
            left = elapsed * (total - progress.steps) / (progress.steps - self.first)
            place = f"step {progress.steps:,} of {total:,}"
            if self.guessed:
                place = f"t = {progress.t:.3g}, step {progress.steps:,} of roughly {total:,}"
            print(f"{place} ({progress.steps / total:.0%}), about {left:.0f} s left", flush=True)
            self.due = elapsed + max(_LINE_EVERY, elapsed / 10)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()
