"""The options that are PETSc's: what can be refused before PETSc starts."""

import os
import re
from pathlib import Path

from ..errors import InputError
from .reader import Entries

# The preconditioners read and write these types' arrays.
TYPES = {"mat_type": ("aij", "seqaij", "mpiaij"), "vec_type": ("standard", "seq", "mpi")}

_REPORTS = re.compile(r"view|monitor|_reason")
_PLAIN_FILES = ("info", "history", "log_trace", "log_all", "malloc_view", "citations")
_VIEWERS = ("", "ascii", "binary", "draw", "socket", "hdf5", "vtk", "matlab", "saws", "glvis", "exodusii", "cgns")
_NO_FILE = ("", "stdout", "stderr")


def is_report(name: str) -> bool:
    return bool(_REPORTS.search(name))


def check_types(entries: Entries, options: dict[str, str]) -> None:
    for name, allowed in TYPES.items():
        if name in options and options[name].lower() not in allowed:
            raise InputError(f"{entries[name].label}: only {allowed[0]} works here, not {options[name]}. Leave it out.")


def check_viewers(options: dict[str, str]) -> None:
    """Only rank 0 opens a viewer's file, and the others would wait for ever if it could not."""
    for name, value in options.items():
        kind, file = [*value.split(":"), ""][:2]
        if name in _PLAIN_FILES:
            file = "" if kind.lower() in ("true", "false", "0", "1") else kind
        elif not is_report(name) or kind in ("draw", "socket", "saws", "glvis"):
            continue
        elif kind not in _VIEWERS and re.search(r"[./]", kind) and not re.fullmatch(r"[\d.e+-]+", kind):
            raise InputError(f"-{name} {value}: a viewer's file follows a colon. Write -{name} :{value}.")
        if file not in _NO_FILE and "$" not in file and not _is_writable(Path(file)):
            raise InputError(f"-{name} {value}: cannot write {file}. Choose a folder that exists and is writable.")


def _is_writable(path: Path) -> bool:
    if os.path.exists(path):
        return not path.is_dir() and os.access(path, os.W_OK)
    return os.path.isdir(path.parent) and os.access(path.parent, os.W_OK)
