"""Writing a result file, and carrying on from one."""

import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..model.functions import Array
from ..model.settings import Settings
from ..runtime.parallel import collective_errors, on_root
from ..runtime.partition import Partition
from . import result_layout
from .result import PLANNED_LEVELS, Result, load, open_result
from .result_layout import field_names, series_layout, series_path, stored_series
from .runs import Runs, read_run
from .shared_file import SharedFile
from .stored_space import StoredSpace


@dataclass(frozen=True)
class Previous:
    """What a restart takes from the result that it continues."""

    run_id: str
    finished: bool
    snapshots: dict[int, bool]  # for each planned step, whether it is whole
    levels: int  # that are whole
    stepper_series: dict[str, Array]  # the series that a stepper needs to go on
    largest_norm: float

    @classmethod
    def read(cls, path: Path, settings: Settings) -> "Previous":
        """`settings` are those of the restart, which may have put new levels among those not yet reached."""
        with open_result(path) as file:
            steps = file["snapshots/step"][:]
            if (times := settings.stepping.listed_times) is not None:
                steps = np.searchsorted(times, file[PLANNED_LEVELS][:][steps])
            whole = np.isfinite(file["snapshots/time"][:])
            levels = int(np.logical_and.accumulate(np.isfinite(file["series/time"][:])).sum())
            uniform = PLANNED_LEVELS not in file
            return cls(
                run_id=file.attrs["run_id"],
                finished=file.attrs["status"] == "finished",
                snapshots=dict(zip(steps.tolist(), whole.tolist())),
                levels=levels,
                stepper_series={"corrected_mass": stored_series(file, "corrected_mass")[:levels]} if uniform else {},
                largest_norm=float(file["series/l2_norm"][:levels].max(initial=0)),
            )


class ResultFile:
    def __init__(self, path: Path, settings: Settings, space: StoredSpace, steps: list[int], run_id: str) -> None:
        """Lay out the file under a temporary name."""
        self.path = path
        self.settings = settings
        self.steps = steps
        self.comm = space.comm
        self.placeholder = uuid.uuid4().hex  # by which the status is found among the file's bytes

        def lay_out(file: Any) -> None:
            file.attrs["status"] = self.placeholder
            file.attrs.update(result_layout.attributes(settings), run_id=run_id)
            result_layout.lay_out(file, settings, steps)

        size = result_layout.size(settings, len(steps))
        self.file = SharedFile(self.comm, path, size, lay_out, "earliest", settings.output.writer)
        self.runs = Runs(self.comm, space.cell_layout, 1)
        self._unmarked: list[tuple[str, int, Array]] = []  # the times of data that may not be on the disk yet

    def prepare(self, restarting: bool) -> None:
        """Write all that the file must hold before it is published."""
        self.status_offset = on_root(self.comm, self._find_status)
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
            boxes = self.runs.boxes
            if isinstance(boxes, Partition):
                boxes = boxes.with_last_face(field.faces)
            with collective_errors(self.comm):
                values = field.read(boxes.indices(self.comm.rank))
            self.file.write_boxes(f"fields/{name}", 0, Runs(self.comm, boxes, 1), values)

    def _adopt(self) -> None:
        """Copy in all that is whole in the result being restarted."""
        comm = self.comm
        times, steps, errors = on_root(
            comm, lambda: self._old(["snapshots/time", "snapshots/step", "snapshots/l2_error"])
        )
        for index in np.flatnonzero(np.isfinite(times)).tolist():
            with collective_errors(comm), open_result(self.path) as old:
                runs = {name: read_run(old["snapshots"][name], index, self.runs) for name in field_names(self.settings)}
            fields = {name: self.runs.to_box(run) for name, run in runs.items()}
            self.write_snapshot(self.steps.index(steps[index]), times[index], fields, errors[index])
        for first in range(0, self.settings.stepping.last_level + 1, 2**16):
            series = {}
            with collective_errors(comm):
                if comm.rank == 0:
                    with open_result(self.path) as old:
                        series = {
                            series_path(name): stored_series(old, name)[first : first + 2**16]
                            for name in series_layout(self.settings)
                        }
            self.file.write(first, series)

    def _old(self, names: list[str]) -> list[Array]:
        with open_result(self.path) as old:
            return [old[name][:] for name in names]

    def write_series(self, first: int, series: dict[str, Array]) -> None:
        self.file.write(first, {series_path(name): values for name, values in series.items() if name != "time"})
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
        marks = self._unmarked
        self._unmarked = []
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
