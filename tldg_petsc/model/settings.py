"""How a problem is solved, and what is kept of it: plain frozen data."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .functions import Array, CellValues
from .problem import Problem
from .tabulated import Tabulated

# Of PETSc's options.
SOLVER_PREFIXES = ("ksp_", "pc_", "mg_", "sub_", "mat_", "vec_", "redundant_", "fieldsplit_", "snes_", "npc_")
PARTITIONER_PREFIX = "petscpartitioner_"


@dataclass(frozen=True)
class UniformSteps:
    """Uniform steps. Each is a level."""

    final_time: float
    steps: int
    dt: float
    order: int
    corrected: bool
    history: str
    history_tol: float
    history_memory: float | None  # MB per rank
    horizon: int  # steps that the compression must serve

    def time(self, steps: Any) -> Array:
        return np.where(steps == self.steps, self.final_time, steps * self.dt)


@dataclass(frozen=True)
class AdaptiveSteps:
    """Steps that are chosen to meet a tolerance, and the levels that are interpolated from them."""

    levels: Array  # their times, from 0 on
    tol: float
    atol: float | None
    max_dt: float
    order: int  # the highest

    @property
    def final_time(self) -> float:
        return float(self.levels[-1])

    @property
    def steps(self) -> int:
        """The number of the last level."""
        return len(self.levels) - 1

    def time(self, levels: Any) -> Array:
        return np.asarray(self.levels[levels])


@dataclass(frozen=True)
class Output:
    path: str | None
    overwrite: bool
    snapshots: tuple[int, ...]  # levels
    probes: tuple[tuple[float, ...], ...]
    gradient: bool
    checkpoint_every: int | None
    max_wall_time: float | None
    quiet: bool
    writer: str  # auto, hdf5 or direct


@dataclass(frozen=True)
class Settings:
    problems: tuple[Problem, ...]
    species: tuple[str, ...]  # their names, if -tldg_species gave any
    stepping: UniformSteps | AdaptiveSteps
    output: Output
    solver: str
    petsc: dict[str, str]
    unremarked: frozenset[str]  # PETSc's options that draw no warning if it never uses them
    cell_fields: dict[str, CellValues]  # by option name; stored with the result
    tables: dict[str, Tabulated]  # likewise
    text: str  # every resolved option, as an options file
    warnings: tuple[str, ...]
    rounding: float | None = None  # the relative error to which solves are corrected, if a study needs more than usual

    @property
    def problem(self) -> Problem:
        """The first. All have the same cells and degree."""
        return self.problems[0]

    @property
    def prefixes(self) -> list[str]:
        """For each problem, what the names of its series and fields begin with."""
        return [f"{name}_" for name in self.species] or [""]

    @property
    def asks_for_entries(self) -> bool:
        """Whether the options, such as a viewer or a choice of solver, may need those of the matrix."""
        own = any(re.match(r"pc_|mat_|ksp_(type|view_|diagonal)", name) for name in self.petsc)
        return own or self.solver in ("multigrid", "direct") or not self.is_linear

    @property
    def is_linear(self) -> bool:
        """Whether one fixed operator serves."""
        return len(self.problems) == 1 and self.problem.varying is None
