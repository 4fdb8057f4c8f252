"""Solving from Python. Options are the command's, as keywords without the `-tldg_` prefix."""

import atexit
import os
import weakref
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from .errors import InputError
from .model.functions import Array
from .model.settings import SOLVER_PREFIXES, Settings
from .options.petsc import TYPES, check_viewers
from .options.reader import Entries, Entry, merge, surroundings
from .options.resolve import resolve
from .options.table import PREFIX

if TYPE_CHECKING:
    from .io.result import Result
    from .job import Job

OptionsFiles = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None


@dataclass(frozen=True)
class Level:
    """One time level, on this rank's cells.

    Attributes:
        step, time: where in the run it lies.
        coefficients: laid out like a snapshot.
        cells: an index into all the cells, of those that this rank holds: a box's slices, or a mesh's numbers.
        species: with several unknowns, the coefficients of each by its name. `coefficients` are the first one's.
    """

    step: int
    time: float
    coefficients: Array
    cells: tuple[Any, ...]
    species: Mapping[str, Array] = field(default_factory=dict)


def gather_options(
    comm: Any, files: OptionsFiles, petsc: Mapping[str, Any], options: dict[str, Any]
) -> tuple[Entries, Any]:
    """A call's options from all their sources, and its communicator as mpi4py's."""
    from .runtime.parallel import MPI, collective_errors, on_root
    from .runtime.startup import check_launcher

    check_launcher(MPI.COMM_WORLD.size)
    comm = MPI.COMM_WORLD if comm is None else comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    paths = [files] if isinstance(files, str | os.PathLike) else files or ()
    entries = [Entry("options_file", os.fspath(path)) for path in paths]
    entries += [Entry(_option(name), value) for name, value in options.items() if value is not None]
    entries += [Entry(name.lstrip("-").lower(), "" if value is None else value) for name, value in petsc.items()]
    standing = on_root(comm, _standing_entries)
    with collective_errors(comm):
        merged = merge(entries, standing)
    # None unsets a file's option. A result is written only on this call's own request.
    for name, value in ({"output": None} | options).items():
        if value is None:
            merged.pop(_option(name), None)
    return merged, comm


def prepare(comm: Any, files: OptionsFiles, petsc: Mapping[str, Any], options: dict[str, Any]) -> tuple[Settings, Any]:
    from .runtime.parallel import collective_errors

    entries, comm = gather_options(comm, files, petsc, options)
    with collective_errors(comm):
        settings = resolve(entries, default_output=False)
        if comm.rank == 0:
            own = {name: value for name, value in settings.petsc.items() if name not in settings.may_go_unused}
            check_viewers(replace(settings, petsc=own))
    return settings, comm


def _option(keyword: str) -> str:
    return PREFIX + keyword.removesuffix("_").lower()


def _standing_entries() -> list[Entry]:
    """What .petscrc, the environment and the calling program have said of this problem or its solver."""
    from .runtime.parallel import PETSc

    database = PETSc.Options().getAll()
    skip = [Entry("skip_petscrc", database["skip_petscrc"] or "")] if "skip_petscrc" in database else []
    known = [Entry(name.lower(), value or "", "PETSc's options", standing=True) for name, value in database.items()]
    try:  # PETSc cuts an unquoted expression short, so read ours again
        ours = list(merge([], [replace(entry, standing=True) for entry in surroundings(os.environ, skip)]).values())
    except InputError:  # as when the program has left the folder of an options file
        ours = known
    # The types are meant for the program's own matrices and vectors.
    solver = [entry for entry in known if entry.name.startswith(SOLVER_PREFIXES) and entry.name not in TYPES]
    return [entry for entry in ours if entry.name.startswith(PREFIX)] + solver


def solve(
    *, comm: Any = None, options_file: OptionsFiles = None, petsc: Mapping[str, Any] | None = None, **options: Any
) -> "Result":
    """Solve one problem, collectively over `comm` (by default, all ranks), and return its result.

    `options` are those of `tldg run -help`; write `lambda_` for lambda. A field or expression may also be a number,
    a function of NumPy arrays with parameters named among x, y, z, t and u, or (for a field) an array of cell values.
    `petsc` holds PETSc's own options, such as {"pc_type": "lu"}. No file is written unless `output` is given.
    Raises InputError for bad input, and RunError if the run fails.
    """
    return solve_settings(*prepare(comm, options_file, petsc or {}, options))


def solve_settings(settings: Settings, comm: Any) -> "Result":
    from .job import Job
    from .runtime.parallel import cleanup_stack

    with cleanup_stack(comm) as cleanup:
        job = Job(settings, comm, cleanup)
        for _ in job.levels():
            pass
        _warn_if_stopped(job)
        return job.store.result()


def levels(
    *, comm: Any = None, options_file: OptionsFiles = None, petsc: Mapping[str, Any] | None = None, **options: Any
) -> Iterator[Level]:
    """Like `solve`, but yield every level as it is computed, from step 0. To stop early, all ranks must."""
    settings, comm = prepare(comm, options_file, petsc or {}, options)
    from . import job  # noqa: F401  # The libraries must register their own exit handlers first, which then run last.

    steps = _levels(settings, comm)
    atexit.register(_close_at_exit, weakref.ref(steps))
    return steps


def _close_at_exit(reference: "weakref.ref[Generator[Level, None, None]]") -> None:
    """Close the files of a run that the program has left unfinished, while Python can still import and join threads."""
    if (steps := reference()) is not None:
        steps.close()


def _levels(settings: Settings, comm: Any) -> Generator[Level, None, None]:
    from .job import Job
    from .runtime.parallel import cleanup_stack

    with cleanup_stack(comm) as cleanup:
        job = Job(settings, comm, cleanup)
        mixed_space = job.simulation.mixed_space
        with closing(job.levels(lockstep=True)) as steps:
            for n, u in steps:
                each = mixed_space.coefficients(u)
                cells = job.simulation.space.cell_layout.box(comm.rank)
                yield Level(n, float(settings.stepping.time(n)), each[0], cells, dict(zip(settings.species, each)))
        _warn_if_stopped(job)


def _warn_if_stopped(job: "Job") -> None:
    """A call prints no summary, so nothing else would say that its result ends early."""
    from .runtime.parallel import warn

    if job.status == "stopped":
        cure = f"Continue with `tldg restart {job.settings.output.path}`." if job.path else "Allow it more time."
        warn(
            job.comm,
            f"-tldg_max_wall_time stopped the run at t = {job.simulation.scheme.progress().t:g}, before its final time "
            f"{job.settings.stepping.final_time:g}. {cure}",
        )
