"""Results in other programs' formats."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from numpy.polynomial import legendre

from ..problem import AXES, Array
from ..storage.result import Result

_LAGRANGE_CELL = {1: 68, 2: 70, 3: 72}  # VTK's curve, quadrilateral and hexahedron
# VTK lists a cell's corners, then the points inside its edges, its faces and itself. 0 and 1 are ends; - is between.
_PARTS = {
    1: "0 1 -",
    2: "00 10 11 01 -0 1- -1 0- --",
    3: "000 100 110 010 001 101 111 011 -00 1-0 -10 0-0 -01 1-1 -11 0-1 00- 10- 11- 01- 0-- 1-- -0- -1- --0 --1 ---",
}


def write_csv(result: Result, path: Path) -> None:
    series = dict(result.series)
    time, prefixes = series.pop("time"), [own._prefix for own in result._each().values()]
    probes = {
        f"{prefix}probe_{i}": values for prefix in prefixes for i, values in enumerate(series.pop(f"{prefix}probes").T)
    }
    masses = {f"{prefix}mass": series.pop(f"{prefix}mass") for prefix in prefixes}
    columns = {"time": time, "step": np.arange(len(time)), **masses, **dict(sorted(series.items())), **probes}
    np.savetxt(path, np.column_stack(list(columns.values())), "%.17g", ",", header=",".join(columns), comments="")


def _nodes(dimension: int, order: int) -> Array:
    """A Lagrange cell's points as fractions of the cell, in VTK's order."""
    ranges = {"0": [0], "1": [order], "-": range(1, order)}
    parts = (itertools.product(*(ranges[c] for c in part[::-1])) for part in _PARTS[dimension].split())
    return np.array([node[::-1] for part in parts for node in part]) / order


def _fields(result: Result) -> dict[str, str]:
    """The stored name of each field, by the name to show."""
    fields: dict[str, str] = {}
    for species, own in result._each().items():
        gradients = [f"{own._prefix}p_{axis}" for axis in AXES]
        fields |= {species: f"{own._prefix}u"} | {name: name for name in gradients if name in result._stored}
    return fields


def write_vtkhdf(result: Result, path: Path) -> None:
    """One mesh of Lagrange cells that share no points, and u on it at each time. The polynomials carry over exactly."""
    d, shape = len(result.edges), [len(edges) - 1 for edges in result.edges]
    nodes, steps = _nodes(d, max(1, result.degree)), len(result.times)
    cells = math.prod(shape)
    points = cells * len(nodes)
    values = np.ones((len(nodes), 1))
    for fractions in nodes.T:
        values = (values[:, :, None] * legendre.legvander(2 * fractions - 1, result.degree)[:, None]).reshape(
            len(nodes), -1
        )

    def slabs() -> Iterator[tuple[slice, int, int]]:
        """Ranges of x cells of a modest size, with their first cell and the one after their last."""
        plane = cells // shape[0]
        thickness = max(1, 2**19 // (plane * len(nodes)))
        for first in range(0, shape[0], thickness):
            stop = min(first + thickness, shape[0])
            yield slice(first, stop), first * plane, stop * plane

    with h5py.File(path, "w", locking=False) as file, result._source() as data:
        root = file.create_group("VTKHDF")
        root.attrs["Version"] = (2, 0)
        root.attrs["Type"] = np.bytes_("UnstructuredGrid")
        root["NumberOfPoints"] = root["NumberOfConnectivityIds"] = np.array([points])
        root["NumberOfCells"] = np.array([cells])
        root["Types"] = np.full(cells, _LAGRANGE_CELL[d], np.uint8)
        root["Offsets"] = np.arange(cells + 1) * len(nodes)
        connectivity = root.create_dataset("Connectivity", (points,), np.int64)
        positions = root.create_dataset("Points", (points, 3), float)
        for _, first, stop in slabs():
            rows, xyz = slice(first * len(nodes), stop * len(nodes)), np.zeros((stop - first, len(nodes), 3))
            for a, (edges, i) in enumerate(zip(result.edges, np.unravel_index(np.arange(first, stop), shape))):
                xyz[..., a] = edges[i, None] * (1 - nodes[:, a]) + edges[i + 1, None] * nodes[:, a]
            connectivity[rows], positions[rows] = np.arange(rows.start, rows.stop), xyz.reshape(-1, 3)

        timing = root.create_group("Steps")
        timing.attrs["NSteps"] = steps
        timing["Values"], timing["NumberOfParts"] = result.times, np.ones(steps, np.int64)
        for name in ("PartOffsets", "PointOffsets", "CellOffsets", "ConnectivityIdOffsets"):
            timing[name] = np.zeros(steps, np.int64)  # every step points at the one mesh
        fields = _fields(result)
        for title, name in fields.items():
            timing[f"PointDataOffsets/{title}"] = np.arange(steps) * points
            field = root.create_dataset(f"PointData/{title}", (steps * points,), float)
            for snapshot, (part, first, stop) in itertools.product(range(steps), slabs()):
                coefficients = result._read(data, snapshot, name, (part,)).reshape(stop - first, -1)
                start = snapshot * points + first * len(nodes)
                field[start : start + (stop - first) * len(nodes)] = (coefficients @ values.T).ravel()
        root["PointData"].attrs["Scalars"] = np.bytes_(next(iter(fields)))
