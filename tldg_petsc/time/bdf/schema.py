"""The schema of an adaptive run's checkpoint: the name under which each number is stored, and its place in a row.

The keys and the orders here are part of history format 2, which docs/file-format.md defines. They never change. The
attributes beside them are only Python's names, and may be renamed freely.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.functions import Array


class Stored(NamedTuple):
    """One number in a checkpoint. The file holds it as a double, whatever its type."""

    key: str
    attribute: str
    type: type = float


# Each is a dataset with one number, from the `IntegratorState`.
INTEGRATOR_STATE = (
    Stored("start", "start"),
    Stored("elapsed", "elapsed"),
    Stored("need", "time_to_output"),
    Stored("level", "level", int),
    Stored("h", "h"),
    Stored("order", "order", int),
    Stored("error", "error"),
    Stored("equal", "equal_steps", int),
    Stored("sampling", "sampling", bool),
    Stored("steps", "steps", int),
    Stored("rejections", "rejections", int),
    Stored("changes", "rebuilds", int),
    Stored("solves", "solves", int),
    Stored("iterations", "iterations", int),
    Stored("vectors", "vectors", int),
    Stored("longest", "longest_step"),
    Stored("grown", "steps_when_longest", int),
)

# Each is a dataset with a number for each species, from its `ErrorScale`.
ERROR_SCALE = (
    Stored("size", "size"),
    Stored("size_before", "size_before"),
    Stored("largest", "largest"),
    Stored("expected", "expected"),
    Stored("delay", "delay"),
    Stored("allowed", "allowed"),
    Stored("lasting", "undamped_fraction"),
)

# These are the first columns of the dataset `delivered`, in order. They describe a table on the last accepted step.
TABLE_STEP = ("h", "value", "factor", "allowed", "roughness")


def to_datasets(schema: Sequence[Stored], records: Sequence[Any]) -> dict[str, Array]:
    """Return a dataset for each entry of the schema, with a number from each of the records."""
    return {entry.key: np.array([getattr(record, entry.attribute) for record in records], float) for entry in schema}


def from_datasets(schema: Sequence[Stored], records: Sequence[Any], datasets: Mapping[str, Array]) -> None:
    """Set the records' attributes to the numbers that `to_datasets` took from them."""
    for entry in schema:
        for record, value in zip(records, datasets[entry.key].tolist()):
            setattr(record, entry.attribute, entry.type(value))
