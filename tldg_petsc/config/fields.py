"""Data that is not an expression: Python callables, and arrays with one value per cell."""

import inspect
import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..problem import Array, CellValues, Function

FILE_FIELD = re.compile(r"(?P<path>.+\.(?:npy|h5|hdf5|hdf|nc))(?::(?P<dataset>.+))?", re.IGNORECASE)


class PythonFunction(Function):
    """A callable. Parameters named x, y, z, t or s get those; with other names, it must take them all, in order."""

    def __init__(self, function: Callable[..., Any], label: str, allowed: str) -> None:
        self.function, self.label = function, label
        names, named = _parameters(function, allowed)
        # An object such as an interpolator calls its argument x whatever it stands for.
        vague = "t" in allowed and names == ["x"] and not (inspect.isroutine(function) or isinstance(function, partial))
        if vague or not (set(names) <= set(allowed) if named else len(names) == len(allowed)):
            raise InputError(
                f"{label}: the function takes ({', '.join(names)}), and only {', '.join(allowed)} exist here. "
                f"Say which it needs by name, as in `lambda {allowed[-1]}: function({allowed[-1]})`."
            )
        self.names = names if named else list(allowed)
        self.variables = frozenset(self.names)

    def __call__(self, **coordinates: Any) -> Array:
        space = [name for name in self.names if name != "t"]
        arrays = [
            array.copy() for array in np.broadcast_arrays(*[coordinates[name] for name in space])
        ]  # its to change
        times = np.asarray(coordinates.get("t", 0.0), dtype=float)
        try:
            with np.errstate(all="ignore"):
                if self.names == ["t"]:  # one at a time, so that `1 if t < 0.1 else 0` works
                    return np.array([self.function(t) for t in times.ravel()], dtype=float).reshape(times.shape)
                given: dict[str, Any] = dict(zip(space, arrays), t=times[()])
                values = np.asarray(self.function(*[given[name] for name in self.names]), dtype=float)
            return np.broadcast_to(values, arrays[0].shape if arrays else ())
        except Exception as error:
            cure = "It must work element by element on NumPy arrays of any shape."
            raise InputError(f"{self.label}: the function raised {type(error).__name__}: {error}. {cure}") from error


def _parameters(function: Callable[..., Any], allowed: str) -> tuple[list[str], bool]:
    """The parameters to pass, and whether their names say what they are."""
    if isinstance(function, np.ufunc):
        return ["array"] * function.nin, False
    try:
        parameters = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()
    except ValueError:
        return list(allowed), False
    plain = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if not plain and any(p.kind == p.VAR_POSITIONAL for p in parameters):
        return list(allowed), False
    names = [p.name for p in itertools.takewhile(lambda p: p.default is p.empty or p.name in tuple(allowed), plain)]
    return names, all(name in tuple("xyzts") for name in names)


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
            path, dataset = Path(os.path.expanduser(match["path"])), match["dataset"]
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
