"""Where snapshots and series go: the result file, or each rank's memory. docs/file-format.md has the layout."""

import math
import platform
import uuid
import zlib
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import mpi4py
import numpy as np

from .. import __version__
from ..errors import InputError
from ..problem import Array, Settings
from ..runtime.parallel import MPI, PETSc, on_root, together, total
from ..space.box.grid import Grid
from .result import FORMAT, Result, load, open_result
from .runs import Runs, read_run
from .shared import SharedFile, reserve


def _version(settings: Settings) -> int:
    """The oldest format that holds the run, so that older releases can read what they are able to."""
    return 2 if any(field.faces is not None for field in settings.cell_fields.values()) else 1


def _attributes(settings: Settings) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": _version(settings),
        "options": settings.text,
        "tldg_petsc_version": __version__,
        "python_version": platform.python_version(),
        "numpy_version": np.__version__,
        "petsc_version": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi4py_version": mpi4py.__version__,
        "mpi_version": MPI.Get_library_version().replace("\0", "").splitlines()[0].split(",")[0],
        "h5py_version": h5py.__version__,
        "hdf5_version": h5py.version.hdf5_version,
    }


def _series(settings: Settings) -> dict[str, tuple[tuple[int, ...], Any, float]]:
    """Each series' shape, type and value until written. Time comes last, because it marks a level as whole."""
    levels = (settings.stepping.steps + 1,)
    names = ["mass", "l2_norm", *(f"{m}_{axis.name}" for axis in settings.problem.axes for m in ("centre", "variance"))]
    if settings.problem.model == "mobile_immobile":
        names += ["immobile_mass", "corrected_mass"]
    return {
        **dict.fromkeys(names, (levels, float, np.nan)),
        "iterations": (levels, np.int32, 0),
        "probes": ((*levels, len(settings.output.probes)), float, np.nan),
        "time": (levels, float, np.nan),
    }


def _path(series: str) -> str:
    """Only a restart has use for the mass that the corrected scheme had on the first levels."""
    return f"restart/{series}" if series == "corrected_mass" else f"series/{series}"


def _stored(file: Any, series: str) -> Any:
    """A file without the corrected mass reported that scheme on every level, so its mass serves for both."""
    return file["series/mass" if series == "corrected_mass" and _path(series) not in file else _path(series)]


def _fields(settings: Settings) -> list[str]:
    return ["u", *(f"p_{axis.name}" for axis in settings.problem.axes if settings.output.gradient)]


@dataclass(frozen=True)
class Previous:
    """What a restart takes from the result that it continues."""

    run_id: str
    finished: bool
    snapshots: dict[int, bool]  # for each planned step, whether it is whole
    mass: Array  # of the corrected scheme, at each level written
    largest_norm: float

    @classmethod
    def read(cls, path: Path) -> "Previous":
        with open_result(path) as file:
            snapshots = dict(zip(file["snapshots/step"][:].tolist(), np.isfinite(file["snapshots/time"][:]).tolist()))
            mass = _stored(file, "corrected_mass")[
                : np.logical_and.accumulate(np.isfinite(file["series/time"][:])).sum()
            ]
            largest = float(file["series/l2_norm"][: len(mass)].max(initial=0))
            return cls(file.attrs["run_id"], file.attrs["status"] == "finished", snapshots, mass, largest)


class MemoryResult:
    """Each rank keeps its own cells of each snapshot."""

    def __init__(self, settings: Settings, grid: Grid, steps: list[int]) -> None:
        self.grid, self.attributes = grid, _attributes(settings)
        shape = (len(steps), *map(len, grid.cells), *[grid.basis.size] * grid.dimension)
        self.data: dict[str, Any] = {
            "mesh": {axis.name: axis.edges(np.arange(axis.cells + 1)) for axis in grid.axes},
            "series": {
                name: np.full(shape, fill, kind)
                for name, (shape, kind, fill) in _series(settings).items()
                if _path(name).startswith("series/")
            },
            "snapshots": {"time": np.full(len(steps), np.nan), "step": np.array(steps)},
        }
        self.data["snapshots"]["l2_error"] = np.full(len(steps), np.nan)
        self.data["snapshots"] |= {name: np.empty(shape) for name in _fields(settings)}

    def write_series(self, first: int, series: dict[str, Array]) -> None:
        for name, stored in self.data["series"].items():
            stored[first : first + len(series[name])] = series[name]

    def write_snapshot(self, index: int, t: float, fields: dict[str, Array], error: float) -> None:
        for name, values in (fields | {"l2_error": np.array(error), "time": np.array(t)}).items():
            self.data["snapshots"][name][index] = values

    def commit(self) -> None:
        """Memory needs none."""

    def finish(self, status: str) -> None:
        self.attributes["status"] = status

    def result(self) -> Result:
        comm, corner = self.grid.comm, [cells[0] for cells in self.grid.cells]
        data, attributes = self.data, self.attributes

        def combine(points: Array, values: Array) -> Array:
            if len(set(comm.allgather(zlib.crc32(points.tobytes())))) > 1:
                raise InputError("a result in memory is spread over the ranks, so all must ask for the same points.")
            return total(comm, values)

        return Result(partial(nullcontext, data), attributes, None, corner, combine if comm.size > 1 else None)


class ResultFile:
    def __init__(self, path: Path, settings: Settings, grid: Grid, steps: list[int], run_id: str) -> None:
        """Lay out the file under a temporary name."""
        self.path, self.settings, self.grid, self.steps, self.run_id = path, settings, grid, steps, run_id
        self.placeholder = uuid.uuid4().hex
        numbers = len(steps) * len(_fields(settings)) * grid.global_size + 2 * sum(settings.problem.cells)
        numbers += len(settings.cell_fields) * math.prod(settings.problem.cells)
        numbers += sum(math.prod(shape) for shape, _, _ in _series(settings).values())
        self.file = SharedFile(grid.comm, path, 8 * numbers + len(settings.text), self._lay_out, "earliest")
        self.runs = Runs(grid.comm, grid.partition, 1)
        self._unmarked: list[tuple[str, int, Array]] = []  # the times of data that may not be on the disk yet

    def _lay_out(self, file: Any) -> None:
        grid, settings = self.grid, self.settings
        file.attrs["status"] = self.placeholder
        file.attrs.update(_attributes(settings), run_id=self.run_id)
        for name, field in settings.cell_fields.items():
            reserve(file, f"fields/{name}", grid.partition.with_last_face(field.faces).shape)

        file["snapshots/step"] = np.array(self.steps, np.int64)
        scales = [reserve(file, "snapshots/time", (len(self.steps),), fill=np.nan)]
        for axis in grid.axes:
            edges = reserve(file, f"mesh/{axis.name}", (axis.cells + 1,))
            scales.append(reserve(file, f"snapshots/{axis.name}", (axis.cells,)))
            for first in range(0, axis.cells, 2**16):
                x = axis.edges(np.arange(first, min(first + 2**16, axis.cells) + 1))
                edges[first : first + len(x)], scales[-1][first : first + len(x) - 1] = x, (x[:-1] + x[1:]) / 2
            edges.make_scale(axis.name)
        modes = np.arange(grid.basis.size)
        scales += [file.create_dataset(f"snapshots/mode_{axis.name}", data=modes) for axis in grid.axes]
        fields = [reserve(file, f"snapshots/{name}", tuple(map(len, scales))) for name in _fields(settings)]
        errors = reserve(file, "snapshots/l2_error", (len(self.steps),), fill=np.nan)
        _attach(scales, [file["snapshots/step"], errors, *fields])

        *series, time = (reserve(file, _path(name), *layout) for name, layout in _series(settings).items())
        points = np.array(settings.output.probes).reshape(-1, grid.dimension)
        probe = file.create_dataset("series/probe", data=np.arange(len(points)))
        _attach([time, probe], series)
        file["series/probes"].attrs["points"] = points if points.size < 4000 else "see the options"

    def prepare(self, restarting: bool) -> None:
        """Write all that the file must hold before it is published."""
        self.status_offset = on_root(self.grid.comm, self._find_status)
        self._set_status("running")
        self._store_fields()
        if restarting:
            self._adopt()
        self._mark()  # until it is renamed, nobody reads the marks
        self.file.sync()

    def _find_status(self) -> int:
        with self.file.current.open("rb") as file:
            return file.read(2**16).index(self.placeholder.encode())

    def _set_status(self, status: str) -> None:
        """Overwrite the attribute's characters where they lie. HDF5 would take two writes, and a kill can part them."""
        self.file.overwrite(self.status_offset, status.encode().ljust(len(self.placeholder), b"\0"))

    def _store_fields(self) -> None:
        for name, field in self.settings.cell_fields.items():
            boxes = self.grid.partition.with_last_face(field.faces)
            with together(self.grid.comm):
                values = field.read(boxes.indices(self.grid.comm.rank))
            self.file.write_boxes(f"fields/{name}", 0, Runs(self.grid.comm, boxes, 1), values)

    def _adopt(self) -> None:
        """Copy in all that is whole in the result being restarted."""
        comm = self.grid.comm
        times, steps, errors = on_root(
            comm, lambda: self._old(["snapshots/time", "snapshots/step", "snapshots/l2_error"])
        )
        for index in np.flatnonzero(np.isfinite(times)).tolist():
            with together(comm), open_result(self.path) as old:
                runs = {name: read_run(old["snapshots"][name], index, self.runs) for name in _fields(self.settings)}
            fields = {name: self.runs.to_box(run) for name, run in runs.items()}
            self.write_snapshot(self.steps.index(steps[index]), times[index], fields, errors[index])
        for first in range(0, self.settings.stepping.steps + 1, 2**16):
            series = {}
            with together(comm):
                if comm.rank == 0:
                    with open_result(self.path) as old:
                        series = {
                            _path(name): _stored(old, name)[first : first + 2**16] for name in _series(self.settings)
                        }
            self.file.write(first, series)

    def _old(self, names: list[str]) -> list[Array]:
        with open_result(self.path) as old:
            return [old[name][:] for name in names]

    def write_series(self, first: int, series: dict[str, Array]) -> None:
        self.file.write(first, {_path(name): values for name, values in series.items() if name != "time"})
        self._unmarked.append(("series/time", first, series["time"]))

    def write_snapshot(self, index: int, t: float, fields: dict[str, Array], error: float) -> None:
        for name, values in fields.items():
            self.file.write_boxes(f"snapshots/{name}", index, self.runs, values)
        self.file.write(index, {"snapshots/l2_error": np.array([error])})
        self._unmarked.append(("snapshots/time", index, np.array([t])))

    def commit(self) -> None:
        """Mark what has been written as whole, once it is on the disk."""
        if self._unmarked and not self.file.failed:
            self.file.sync()
            self._mark()

    def _mark(self) -> None:
        marks, self._unmarked = self._unmarked, []
        for name in ("series/time", "snapshots/time"):
            rows = [(first, times) for marked, first, times in marks if marked == name]
            while rows:  # adjacent rows go in one write
                count = 1
                while count < len(rows) and rows[count][0] == rows[count - 1][0] + len(rows[count - 1][1]):
                    count += 1
                self.file.write(rows[0][0], {name: np.concatenate([times for _, times in rows[:count]])})
                del rows[:count]

    def finish(self, status: str) -> None:
        self.commit()
        if not self.file.failed:
            self.file.sync()
        self._set_status(status)
        self.file.sync()

    def result(self) -> Result:
        return load(self.path)


def _attach(scales: list[Any], datasets: list[Any]) -> None:
    """Label the datasets' axes, as xarray and netCDF expect."""
    for scale in scales:
        scale.make_scale(scale.name.rpartition("/")[2])
    for dataset in datasets:
        for dimension, scale in zip(dataset.dims, scales):
            dimension.attach_scale(scale)
