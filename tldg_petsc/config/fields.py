"""Data that is not an expression: Python callables, and arrays with one value per cell."""

import inspect
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..problem import Array, CellValues, Function

FILE_FIELD = re.compile(r"(?P<path>.+\.(?:npy|h5|hdf5|hdf|nc))(?::(?P<dataset>.+))?", re.IGNORECASE)


class PythonFunction(Function):
    """A callable. Parameters named x, y, z, t or s get those; others get the coordinates in order."""

    def __init__(self, function: Callable[..., Any], label: str, allowed: str) -> None:
        self.function, self.label = function, label
        try:
            parameters = inspect.signature(function).parameters.values()
            plain = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
            names = [p.name for p in plain if p.default is p.empty]
        except ValueError:
            names = list(allowed[: getattr(function, "nin", len(allowed))])
        if isinstance(function, np.ufunc) or not all(name in tuple("xyzts") for name in names):
            names = [*allowed, *names][: len(names)]
        if not set(names) <= set(allowed):
            raise InputError(f"{label}: the function takes ({', '.join(names)}), but only {', '.join(allowed)} exist")
        self.names, self.variables = names, frozenset(names)

    def __call__(self, **coordinates: Any) -> Array:
        if self.names == ["t"]:  # so that `1 if t < 0.1 else 0` works
            with np.errstate(all="ignore"):
                times = np.asarray(coordinates["t"], dtype=float)
                return np.array([self.function(t) for t in times.ravel()], dtype=float).reshape(times.shape)
        space = [name for name in self.names if name != "t"]
        given: dict[str, Any] = dict(zip(space, np.broadcast_arrays(*[coordinates[name] for name in space])))
        given["t"] = np.float64(coordinates.get("t", 0.0))
        with np.errstate(all="ignore"):
            return np.asarray(self.function(*[given[name] for name in self.names]), dtype=float)


class CellArray(CellValues):
    """Values per cell, in an array, a .npy file or an HDF5 dataset. Only the cells asked for are read."""

    def __init__(self, source: Any, label: str, cells: tuple[int, ...], folder: Path = Path()) -> None:
        self.source, self.label, self.folder = source, label, folder
        with self._open() as values:
            if values.shape != cells:
                raise InputError(
                    f"{label}: the array has shape {values.shape}, but -tldg_cells asks for {cells}. "
                    "Give one value per cell, with x as the first index."
                )
            if values.dtype.kind not in "fiub":
                raise InputError(f"{label}: the array holds {values.dtype}. Store real numbers.")

    @contextmanager
    def _open(self) -> Iterator[Any]:
        match = FILE_FIELD.fullmatch(self.source) if isinstance(self.source, str) else None
        if isinstance(self.source, tuple):
            path, dataset = Path(self.source[0]), self.source[1]
        elif match:
            path, dataset = Path(match["path"]).expanduser(), match["dataset"]
        else:
            yield np.asarray(self.source)
            return
        if not path.exists() and (self.folder / path).exists():
            path = self.folder / path
        try:
            if dataset is None and path.suffix.lower() == ".npy":
                yield np.load(path, mmap_mode="r", allow_pickle=False)
                return
            import h5py

            with h5py.File(path, "r") as file:
                if not isinstance(file.get(dataset or "/"), h5py.Dataset):
                    raise InputError(f"{self.label}: name a dataset as {path}:/NAME. The file holds {list(file)}.")
                yield file[dataset]
        except InputError:
            raise
        except (OSError, ValueError, EOFError) as error:
            reason = "it is not a readable array file" if path.exists() else "there is no such file"
            raise InputError(f"{self.label}: cannot read {path}: {reason}. Check the path and the format.") from error

    def read(self, cells: Sequence[Array]) -> Array:
        # Periodic neighbours make the cells of an axis a few runs of consecutive numbers.
        runs = [np.split(np.arange(len(c)), np.flatnonzero(np.diff(c) != 1) + 1) for c in cells]
        result = np.empty([len(c) for c in cells])
        with self._open() as values:
            for box in itertools.product(*runs):
                stored = tuple(slice(c[run[0]], c[run[-1]] + 1) for c, run in zip(cells, box))
                result[tuple(slice(run[0], run[-1] + 1) for run in box)] = values[stored]
        return result
