"""The names of the files that belong to one result.

Beside the result STEM.h5 lie its history file STEM.history.h5 and its lock file STEM.h5.lock. A file that is still
being laid out has a name that ends in .partial.
"""

import os
import re
import uuid
from contextlib import suppress
from pathlib import Path

from ..errors import InputError

_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")


def history_path(result: Path) -> Path:
    return result.with_name(_stem(result) + ".history.h5")


def _stem(result: Path) -> str:
    """Return the result's name without its suffix, if that is one of HDF5's. Any other suffix is part of the stem."""
    return result.stem if result.suffix.lower() in _HDF5_SUFFIXES else result.name


def lock_path(result: Path) -> Path:
    return result.with_name(_stem(result) + ".h5.lock")


def partial_path(path: Path) -> Path:
    """Return a name under which to write a file until it is whole.

    It is a new one each time. Another machine's NFS client may remember which file a name stood for, even after that
    file was renamed, and would then write into the last checkpoint.
    """
    return path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")


def remove_partial_files(result: Path) -> None:
    """Remove the unfinished files that a killed job has left. Only the holder of the result's lock may do that."""
    names = "|".join(re.escape(path.name) for path in (result, history_path(result)))
    with suppress(OSError):
        for name in os.listdir(result.parent):
            if re.fullmatch(rf"({names})(\.[0-9a-f]{{8}})?\.partial", name):
                result.with_name(name).unlink()


def check_name(result: Path, label: str) -> None:
    """Refuse a name that belongs to a history file or a folder, or that would share another result's history file."""
    if result.name.endswith(".history.h5") or (os.path.exists(result) and not result.is_file()):
        raise InputError(f"{label}: that is not a name a result can have. Give one like run.h5.")
    for suffix in ("", *_HDF5_SUFFIXES):
        namesake = result.with_name(_stem(result) + suffix)
        if namesake != result and os.path.isfile(namesake) and history_path(result).exists() and not result.exists():
            raise InputError(f"{label}: it would share its history file with {namesake.name}. Choose another name.")
