"""Arrays as people save them: NumPy, HDF5, netCDF and MATLAB files, with their packing and their axes' labels."""

import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.functions import Array, CellValues

ARRAY_FILE = re.compile(r"(?P<path>.+\.(?:npy|npz|h5|hdf5|hdf|nc|nc4|mat))(?::(?P<dataset>.+))?", re.IGNORECASE)

_AXIS_LABELS = (
    r"n?x([cfguvw]|[_\d].*)?|lon.*|easting",
    r"n?y([cfguvw]|[_\d].*)?|lat.*|northing",
    r"n?z([cfguvw]|[_\d].*)?|height|elevation",
)
_SLAB = 2**20  # values read at a time
_NETCDF_FILL = 9.9692099683868690e36  # what netCDF leaves in a float that was never written


@dataclass(frozen=True)
class Stored:
    """An array that may still be on the disk, with what its container says about it."""

    values: Any
    attributes: Mapping[str, Any] = field(default_factory=dict)
    labels: Sequence[str] = ()
    coordinates: Sequence[Any] = ()  # along each dimension, or None
    column_major: bool = False

    def read(self, box: Any = ()) -> Array:
        """Part of the array, unpacked by netCDF's CF conventions. What is missing becomes NaN."""
        raw = self.values[box]
        missing = np.ma.getmaskarray(raw)
        raw = np.ma.getdata(raw)
        for name in ("_FillValue", "missing_value"):
            if name in self.attributes:
                missing = missing | np.isin(raw, np.asarray(self.attributes[name]).astype(raw.dtype))
        if raw.dtype.kind == "i" and "true" in str(self.attributes.get("_Unsigned")).lower():
            raw = raw.astype(f"u{raw.dtype.itemsize}")
        values = np.where(missing, np.nan, raw.astype(float))
        values[values == _NETCDF_FILL] = np.nan
        return values * self._number("scale_factor", 1.0) + self._number("add_offset", 0.0)

    def _number(self, name: str, default: float) -> float:
        return float(np.ravel(self.attributes.get(name, default))[0])

    def descends(self, dimension: int) -> bool:
        coordinate = self.coordinates[dimension] if self.coordinates else None
        return coordinate is not None and coordinate.dtype.kind in "fiu" and bool(coordinate[-1] < coordinate[0])


def find_file(name: str, folder: Path) -> Path:
    """Look from the working folder, and then from the options file's."""
    path = Path(os.path.expanduser(name))
    return folder / path if not path.exists() and (folder / path).exists() else path


@contextmanager
def open_array(source: Any, label: str, folder: Path) -> Iterator[Stored]:
    """`source` is an array, the text FILE or FILE:DATASET, or a pair of those two."""
    if isinstance(source, tuple):
        path = Path(source[0])
        dataset = source[1]
    elif isinstance(source, str) and (match := ARRAY_FILE.fullmatch(source)):
        path = find_file(match["path"], folder)
        dataset = match["dataset"]
    else:
        yield _in_memory(source)
        return
    try:
        with path.open("rb") as file:
            magic = file.read(10)
        if magic.startswith(b"\x93NUMPY"):
            yield Stored(np.load(path, mmap_mode="r", allow_pickle=False))
        elif magic.startswith(b"PK"):
            with np.load(path, allow_pickle=False) as archive:
                yield Stored(_named(archive, dataset, path, label))
        elif magic.startswith(b"MATLAB 5.0"):
            yield _from_matlab(path, dataset, label)
        elif magic.startswith(b"CDF"):
            yield _from_classic_netcdf(path, dataset, label)
        else:
            with _from_hdf5(path, dataset, label) as stored:
                yield stored
    except InputError:
        raise
    except (OSError, ValueError, EOFError, TypeError) as error:
        reason = "it is not a readable array file" if path.exists() else "there is no such file"
        raise InputError(f"{label}: cannot read {path}: {reason}. Check the path and the format.") from error


def _in_memory(source: Any) -> Stored:
    if hasattr(source, "dims") and hasattr(source, "coords"):  # an xarray DataArray
        coordinates = [source.coords[name].values if name in source.coords else None for name in source.dims]
        return Stored(source.values, source.attrs, list(map(str, source.dims)), coordinates)
    return Stored(source if np.ma.isMaskedArray(source) else np.asarray(source))


def _named(container: Any, dataset: str | None, path: Path, label: str) -> Any:
    names = [name for name in container if not name.startswith(("__", "#"))]
    if dataset is None and len(names) == 1:
        dataset = names[0]
    found = container.get(dataset.lstrip("/") or "?") if dataset else None
    if not hasattr(found, "shape"):
        raise InputError(f"{label}: name a dataset as {path}:/NAME. The file holds {names}.")
    return found


def _from_matlab(path: Path, dataset: str | None, label: str) -> Stored:
    from scipy.io import loadmat

    return Stored(np.asarray(_named(loadmat(path), dataset, path, label)))


def _from_classic_netcdf(path: Path, dataset: str | None, label: str) -> Stored:
    from scipy.io import netcdf_file

    with netcdf_file(path, mmap=False) as file:
        variable = _named(file.variables, dataset, path, label)
        coordinates = [file.variables[name].data if name in file.variables else None for name in variable.dimensions]
        return Stored(variable.data, dict(variable._attributes), variable.dimensions, coordinates)


@contextmanager
def _from_hdf5(path: Path, dataset: str | None, label: str) -> Iterator[Stored]:
    from .opening import open_hdf5

    with open_hdf5(path) as file:
        values = _named(file, dataset, path, label)
        scales = [dimension[0] if len(dimension) else None for dimension in values.dims]
        labels = [
            dimension.label or ("" if scale is None else scale.name.rpartition("/")[2])
            for dimension, scale in zip(values.dims, scales)
        ]
        yield Stored(values, values.attrs, labels, scales, column_major="MATLAB_class" in values.attrs)


def _axis_order(stored: Stored) -> list[int]:
    """The stored dimensions that are longer than 1, in the order x, y, z."""
    long = [dimension for dimension, length in enumerate(stored.values.shape) if length != 1]
    named = {}
    for dimension, name in enumerate(stored.labels):
        for axis, pattern in enumerate(_AXIS_LABELS):
            if dimension in long and re.fullmatch(pattern, name, re.IGNORECASE):
                named[axis] = dimension
    unnamed = [dimension for dimension in long if dimension not in named.values()]
    if not named:
        return long[::-1] if stored.column_major else long
    # Dimensions whose labels say nothing take the axes that are left, in order.
    named |= dict(zip([axis for axis in range(len(long) + 3) if axis not in named], unnamed))
    return [named[axis] for axis in sorted(named)]


class CellArray(CellValues):
    """Values per cell or, along the axis `flow_axis`, per face. Only those asked for are read."""

    def __init__(
        self, source: Any, label: str, cells: tuple[int, ...], folder: Path = Path(), flow_axis: int | None = None
    ) -> None:
        self.source = source
        self.label = label
        self.folder = folder
        with open_array(source, label, folder) as stored:
            if stored.values.dtype.kind not in "fiub":
                raise InputError(f"{label}: the array holds {stored.values.dtype}. Store real numbers.")
            order = _axis_order(stored)
            shape = self._fitting_shape(stored.values.shape, order, cells, flow_axis)
            self.faces = None if shape == cells else flow_axis
            # For each axis that is longer than 1: where it is stored, and whether backwards.
            self.dimensions = dict(zip([a for a, length in enumerate(shape) if length != 1], order))
            self.reversed = {a for a, dimension in self.dimensions.items() if stored.descends(dimension)}

    def _fitting_shape(
        self, stored: tuple[int, ...], order: list[int], cells: tuple[int, ...], flow_axis: int | None
    ) -> tuple[int, ...]:
        faces = tuple(count + (a == flow_axis) for a, count in enumerate(cells))
        for shape in (cells, faces):
            if [length for length in shape if length != 1] == [stored[dimension] for dimension in order]:
                return shape
        seen = f"{stored}" if order == sorted(order) else f"{tuple(stored[i] for i in order)} by its labels"
        other = "" if flow_axis is None else f", or {faces} for one per face"
        raise InputError(
            f"{self.label}: the array has shape {seen}, but -tldg_cells asks for {cells}. "
            f"Give one value per cell{other}, with x as the first index."
        )

    def read(self, cells: Sequence[Array]) -> Array:
        with open_array(self.source, self.label, self.folder) as stored:
            shape = stored.values.shape
            wanted = [np.zeros(1, int)] * len(shape)
            for a, dimension in self.dimensions.items():
                wanted[dimension] = shape[dimension] - 1 - cells[a] if a in self.reversed else cells[a]
            values = _gather(stored, wanted)
        order = list(self.dimensions.values())
        values = values.transpose(*order, *(dimension for dimension in range(len(shape)) if dimension not in order))
        values = values.reshape([len(numbers) if a in self.dimensions else 1 for a, numbers in enumerate(cells)])
        return np.broadcast_to(values, [len(numbers) for numbers in cells]).copy()


def _gather(stored: Stored, wanted: Sequence[Array]) -> Array:
    """The tensor product of the indices, read in boxes: periodic neighbours make a few runs of consecutive ones."""
    distinct = [np.unique(indices) for indices in wanted]
    runs = [np.split(np.arange(len(indices)), np.flatnonzero(np.diff(indices) != 1) + 1) for indices in distinct]
    values = np.empty([len(indices) for indices in distinct])
    for box in itertools.product(*runs):
        in_file = tuple(slice(indices[run[0]], indices[run[-1]] + 1) for indices, run in zip(distinct, box))
        values[tuple(slice(run[0], run[-1] + 1) for run in box)] = stored.read(in_file)
    return values[np.ix_(*map(np.searchsorted, distinct, wanted))]


class MeshArray(CellValues):
    """A value for each cell of a mesh's file, in its order. Refined cells have their parents'."""

    def __init__(self, source: Any, label: str, cells: int, children: int = 1, folder: Path = Path()) -> None:
        self.source = source
        self.label = label
        self.folder = folder
        self.children = children
        with open_array(source, label, folder) as stored:
            shape = stored.values.shape
            count = cells // children
            if stored.values.dtype.kind not in "fiub" or count not in shape or math.prod(shape) != count:
                raise InputError(
                    f"{label}: the array has shape {shape} and type {stored.values.dtype}, but the mesh's file has "
                    f"{count} cells. Give one real number for each, in the file's order."
                )

    def read(self, cells: Sequence[Array]) -> Array:
        parents = cells[0] // self.children
        values = np.empty(len(cells[0]))
        with open_array(self.source, self.label, self.folder) as stored:
            for first in np.unique(parents // _SLAB) * _SLAB:
                box = tuple(slice(first, first + _SLAB) if n > 1 else slice(None) for n in stored.values.shape)
                own = (first <= parents) & (parents < first + _SLAB)
                values[own] = stored.read(box).ravel()[parents[own] - first]
        return values
