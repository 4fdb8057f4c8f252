"""Opening HDF5 files to read, on any file system."""

from pathlib import Path
from typing import Any

import h5py


def open_hdf5(path: Path) -> Any:
    """Without a lock, which some file systems lack, and which would get in a writer's way."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
    return h5py.File(path, "r")  # this process has it open already, and HDF5 wants both to lock alike
