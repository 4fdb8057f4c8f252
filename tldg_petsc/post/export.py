"""Exports the series of a result as a table."""

from pathlib import Path

import numpy as np

from ..io.result import Result


def write_csv(result: Result, path: Path) -> None:
    """Write a row for each level, with a column for each series and for each probe."""
    series = dict(result.series)
    time = series.pop("time")
    prefixes = [own._prefix for own in result._each().values()]
    probes = {
        f"{prefix}probe_{i}": values for prefix in prefixes for i, values in enumerate(series.pop(f"{prefix}probes").T)
    }
    masses = {f"{prefix}mass": series.pop(f"{prefix}mass") for prefix in prefixes}
    columns = {"time": time, "step": np.arange(len(time)), **masses, **dict(sorted(series.items())), **probes}
    rows = np.column_stack(list(columns.values()))
    np.savetxt(path, rows, "%.17g", ",", header=",".join(columns), comments="", encoding="utf-8")
