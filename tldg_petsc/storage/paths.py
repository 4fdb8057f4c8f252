"""The names of the files that belong to one result."""

import os
from pathlib import Path

from ..errors import InputError

_SUFFIXES = (".h5", ".hdf5", ".hdf")


def history_path(result: Path) -> Path:
    return result.with_name(_stem(result) + ".history.h5")


def _stem(result: Path) -> str:
    return result.stem if result.suffix.lower() in _SUFFIXES else result.name


def lock_path(result: Path) -> Path:
    return result.with_name(_stem(result) + ".h5.lock")


def check_name(result: Path, label: str) -> None:
    if result.name.endswith(".history.h5") or (os.path.exists(result) and not result.is_file()):
        raise InputError(f"{label}: that is not a name a result can have. Give one like run.h5.")
    for suffix in ("", *_SUFFIXES):
        twin = result.with_name(_stem(result) + suffix)
        if twin != result and os.path.isfile(twin) and history_path(result).exists() and not result.exists():
            raise InputError(f"{label}: it would share its history file with {twin.name}. Choose another name.")
