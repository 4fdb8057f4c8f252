"""The checks of PETSc's own options that can be made before PETSc starts."""

import os
import re
from pathlib import Path

from ..errors import InputError
from ..io.paths import history_path
from ..model.settings import Settings
from .reader import Entries

# Only these types are allowed, because the preconditioners read and write their arrays directly.
TYPES = {"mat_type": ("aij", "seqaij", "mpiaij"), "vec_type": ("standard", "seq", "mpi")}

_VIEWER_OPTION = re.compile(r"view|monitor|_reason")
# The value of each of these options is the name of a file, whereas that of a viewer is TYPE:FILE:FORMAT.
_FILE_OPTIONS = ("info", "log_trace", "log_all", "malloc_view", "citations")
_VIEWER_TYPES = ("", "ascii", "binary", "draw", "socket", "hdf5", "vtk", "matlab", "saws", "glvis", "exodusii", "cgns")
_NO_FILE = ("", "stdout", "stderr")


def is_viewer_option(name: str) -> bool:
    """Return whether an option's value specifies a viewer, as those of -ksp_view and -snes_monitor do."""
    return bool(_VIEWER_OPTION.search(name))


def check_types(entries: Entries, options: dict[str, str]) -> None:
    """Refuse a type of matrix or vector that the preconditioners cannot work with."""
    for name, allowed in TYPES.items():
        if name in options and options[name].lower() not in allowed:
            raise InputError(f"{entries[name].label}: only {allowed[0]} works here, not {options[name]}. Leave it out.")


def check_viewers(settings: Settings) -> None:
    """Refuse a viewer whose file cannot be written, or is one of the run's own.

    Only rank 0 opens a viewer's file, and the other ranks would wait for ever if it could not.
    """
    for name, value in settings.petsc.items():
        file = _file_of(name, value)
        if file in _NO_FILE:
            continue
        # PETSc expands the environment's variables, and some names of its own.
        file = file.replace("${HOMEDIRECTORY}", "${HOME}").replace("${WORKINGDIRECTORY}", ".")
        path = Path(os.path.expandvars(file))
        if "$" not in str(path.parent) and not _is_writable(path):
            raise InputError(f"-{name} {value}: cannot write {path}. Choose a folder that exists and is writable.")
        if settings.output.path:
            result = Path(os.path.expanduser(settings.output.path)).resolve()
            if path.resolve() in (result, history_path(result)):
                raise InputError(f"-{name} {value}: that would overwrite the run's own file. Choose another name.")


def _file_of(name: str, value: str) -> str:
    """Return the file that an option of PETSc's writes to, or "" if it names none. Refuse a malformed viewer."""
    kind, file, style = [*value.split(":"), "", ""][:3]
    if name in _FILE_OPTIONS:
        return "" if kind.lower() in ("true", "false", "0", "1") else kind
    if not is_viewer_option(name) or kind in ("draw", "socket", "saws", "glvis"):
        return ""
    looks_like_a_file = re.search(r"[./]", kind) and not re.fullmatch(r"[\d.e+-]+", kind)
    if kind not in _VIEWER_TYPES and (looks_like_a_file or name == "log_view"):
        raise InputError(f"-{name} {value}: a viewer's file follows a colon. Write -{name} :{value}.")
    if name == "log_view" and (kind not in ("", "ascii") or not re.fullmatch("|default|ascii_.*", style.lower())):
        raise InputError(f"-{name} {value}: it writes only text formats. Write -{name} :FILE, or :FILE:ascii_csv.")
    return file


def _is_writable(path: Path) -> bool:
    if os.path.exists(path):
        return not path.is_dir() and os.access(path, os.W_OK)
    return os.path.isdir(path.parent) and os.access(path.parent, os.W_OK)
